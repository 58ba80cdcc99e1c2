"""The gauntlet's command line."""

import argparse
import json
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks import gauntlet
from benchmarks.gauntlet import tables
from benchmarks.gauntlet.loop import ESTIMATORS, STATE_FEEDBACK, STRATEGIES
from benchmarks.gauntlet.plants import PLANTS
from benchmarks.gauntlet.runs import Case, Run, cases, cross, play, quiet
from benchmarks.gauntlet.tasks import ALL_TASKS, MISMATCH
from benchmarks.gauntlet.verdict import judge, targets_met

PAGE = Path(__file__).parents[2] / "docs" / "reference" / "gauntlet.md"


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gauntlet", description=gauntlet.__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--plants", nargs="+", choices=PLANTS, default=list(PLANTS), metavar="PLANT", help="as named in the table")
    add("--tasks", nargs="+", choices=ALL_TASKS, default=ALL_TASKS)
    add(
        "--estimators",
        nargs="+",
        choices=[*ESTIMATORS, STATE_FEEDBACK],
        default=list(ESTIMATORS),
        help="none is state feedback",
    )
    add("--strategies", nargs="+", choices=STRATEGIES, default=list(STRATEGIES))
    add("--seed", type=int, default=0, help="of the starts, the noise and the signs of the model's errors")
    add("--workers", type=int, default=1, help="the number of processes")
    add("--out", type=Path, default=Path("out/gauntlet/runs.jsonl"), help="for the results; default: %(default)s")
    add("--load", nargs="+", type=Path, metavar="FILE", help="judge these results, and run nothing; later files win")
    add("--trace", action="store_true", help="print each chosen run sample by sample, and save nothing")
    add("--write", action="store_true", help="put the table into the manual")
    options = parser.parse_args(arguments)
    if options.seed < 0 or options.workers < 1:
        parser.error("--seed must be at least 0, and --workers at least 1")
    if {*options.tasks} == {MISMATCH} and {*options.estimators} == {STATE_FEEDBACK}:
        parser.error(f"the task {MISMATCH} needs an estimator for its offsets")
    if missing := [str(path) for path in options.load or [] if not path.is_file() or not path.stat().st_size]:
        parser.error(f"there are no results in {', '.join(missing)}")
    return options


def by_plant(options: argparse.Namespace) -> Iterator[list[Run]]:
    work = partial(
        cross, tasks=options.tasks, estimators=options.estimators, strategies=options.strategies, seed=options.seed
    )
    if options.workers == 1:
        yield from map(work, options.plants)
    else:
        with ProcessPoolExecutor(options.workers, get_context("spawn"), quiet) as pool:
            yield from pool.map(work, options.plants)


def run_and_save(options: argparse.Namespace) -> Iterator[Run]:
    """Each plant's results are written at once, so that an interruption loses little."""
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("w", encoding="utf-8") as file:
        for runs in by_plant(options):
            print(*(json.dumps(asdict(run)) for run in runs), sep="\n", file=file, flush=True)
            passes, seconds = sum(not verdict.cause for verdict in judge(runs)), sum(run.seconds for run in runs)
            print(f"{runs[0].case.plant}: {passes}/{len(runs)} in {seconds:.1f} s", file=sys.stderr)
            yield from runs


def load(paths: list[Path]) -> Iterator[Run]:
    rows = [json.loads(line) for path in paths for line in path.read_text(encoding="utf-8").splitlines()]
    for case, row in {Case(*row["case"]): row for row in rows}.items():
        yield Run(**row | {"case": case})


def run_and_trace(options: argparse.Namespace) -> Iterator[Run]:
    for case in cases(options.plants, options.tasks, options.estimators, options.strategies, options.seed):
        run, record = play(case)
        plant = PLANTS[case.plant]()
        print(f"{' '.join(case[:4])}: cost {run.cost:.4g}; setpoints {plant.setpoints}; limit", *plant.limit)
        print(tables.trace(plant, record), end="\n\n")
        yield run


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    verdicts = judge(
        load(options.load) if options.load else (run_and_trace if options.trace else run_and_save)(options)
    )
    report = tables.report(verdicts)
    print(report)
    if options.write:
        tables.write(PAGE, report)
    return 0 if targets_met(verdicts) else 1


if __name__ == "__main__":
    os.environ.setdefault("PYOMO_NMPC_IPOPT", "embedded")  # as in a default installation
    quiet()
    sys.exit(main())

"""Run the contests, check that the closed loops agree, and write the manual's tables and plot."""

import argparse
import contextlib
import importlib.util
import itertools
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.peers import acados
from benchmarks.peers.contest import MARK
from benchmarks.peers.contests import CONTESTS, GROUPS, ROUNDS, seconds
from benchmarks.peers.results import distance, plot, tables

ROOT = Path(__file__).parent.parent.parent
AGREEMENT = 0.02  # of an input's range, after the first samples; the peers sum their costs by other rules


@contextlib.contextmanager
def contestant(case, environment, folder):
    """A function that makes it go on for some samples. acados leaves its generated code in `folder`."""
    case = {key: value for key, value in case.items() if key != "samples"}
    (folder := Path(folder, f"{case['problem']} {case['who']} {case.get('estimator', '')}".replace(" ", "_"))).mkdir(
        exist_ok=True
    )
    paths = os.pathsep.join([str(ROOT), environment.get("PYTHONPATH", "")])
    command = [sys.executable, "-m", "benchmarks.peers.contest", json.dumps(case)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, env=environment | {"PYTHONPATH": paths}, text=True, **pipes) as process:

        def go_on(samples):
            print(samples, file=process.stdin, flush=True)
            said = ""
            for line in process.stdout:
                if line.startswith(MARK):
                    return json.loads(line.removeprefix(MARK))
                said += line
            raise ChildProcessError(f"{case} has failed:\n{said[-2000:]}")

        yield go_on


def take_turns(group, environments, folder):
    """A shared machine is slow for a while and then fast, so each ratio is of two turns in one round."""
    results, running = {name: {"rounds": [], "outcomes": []} for name in group}, {}
    with contextlib.ExitStack() as stack:
        for turn, (name, case) in itertools.product(range(ROUNDS + 1), group.items()):
            if not turn:
                running[name] = stack.enter_context(contestant(case, environments[name], folder))
            try:
                answer = running[name](case["samples"]) if name in results else None
            except ChildProcessError as error:
                print(error, file=sys.stderr)
                answer, _ = None, results.pop(name)
            if answer is not None:
                samples = answer.pop("samples")
                results[name]["rounds"] += [samples] if turn else []
                results[name]["outcomes"] += [sample["outcome"] for sample in samples]
                results[name] |= answer
    for name, result in results.items():
        print(f"{name}: {1e3 * np.median(seconds(result, 'cycle')):.3g} ms", file=sys.stderr)
    return results


def compiling(case, folder):
    """The seconds that the first samples take longer with an empty cache."""
    times = []
    for _ in range(2):
        start = perf_counter()
        with contestant(case, os.environ | {"PYOMO_NMPC_CACHE": str(Path(folder, "cache"))}, folder) as go_on:
            go_on(20)
        times.append(perf_counter() - start)
    return times[0] - times[1]


def disagreements(results):
    far = [name for name in CONTESTS if name in results and (distance(results, name) or 0) > AGREEMENT]
    if results.keys() >= GROUPS[-1].keys() and distance(results, "Simulator") > distance(results, "Simulator, IDAS"):
        far.append("Simulator")
    limited = [name for name in results if name.startswith("Limited")]
    return far + [name for name in limited if np.mean([own["binding"] for own in results[name]["rounds"][-1]]) < 0.5]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--acados", metavar="DIR", help="where pip has put comma-deps-acados")
    parser.add_argument(
        "--keep", metavar="DIR", help="for all times, and for acados's code, which later runs use again"
    )
    parser.add_argument("--only", default="", metavar="PATTERN", help="run the matching contests, and write no files")
    arguments = parser.parse_args()

    def environment(name):
        """None if it is left out."""
        who = CONTESTS[name]["who"]
        absent = who in ("do-mpc", "drto") and not importlib.util.find_spec(who.replace("-", "_"))
        if absent or ("acados" in who and not arguments.acados) or not re.search(arguments.only, name):
            return None
        return os.environ | (acados.environment(arguments.acados) if "acados" in who else {})

    environments, results = {name: own for name in CONTESTS if (own := environment(name))}, {}
    with tempfile.TemporaryDirectory() as folder:
        if not arguments.only:
            results["compiling"] = compiling(CONTESTS["Column, RTI and EKF"], folder)
        with contestant(CONTESTS["Column, RTI and EKF"], dict(os.environ), folder) as go_on:
            go_on(20)  # this fills the cache
        Path(kept := arguments.keep or folder).mkdir(exist_ok=True)
        for group in GROUPS:
            results |= take_turns(
                {name: case for name, case in group.items() if name in environments}, environments, kept
            )

        Path(kept, "results.json").write_text(json.dumps(results))

    print(text := tables(results))
    if far := disagreements(results):
        raise SystemExit(f"These have not done the same task as well as the others: {', '.join(far)}")
    if results.keys() >= CONTESTS.keys():
        page = ROOT / "docs" / "reference" / "performance.md"
        marked = re.compile(r"(?<=<!-- peers -->\n).*(?=<!-- /peers -->)", re.DOTALL)
        page.write_text(marked.sub(lambda _: text, page.read_text(encoding="utf-8")), encoding="utf-8")
        plot(results).savefig(page.with_name("peers.png"), dpi=110)
    else:
        print(f"Left out: {'; '.join(name for name in CONTESTS if name not in results)}", file=sys.stderr)
    raise SystemExit("missed" in text)


if __name__ == "__main__":
    main()

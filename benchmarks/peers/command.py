"""What the commands share: run groups, keep their results, judge them, and rewrite the manual's tables."""

import argparse
import datetime
import importlib.util
import json
import os
import re
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from benchmarks.peers import installation, page, turns
from benchmarks.timing import machine

PAGES = (turns.ROOT / "docs" / "reference" / "performance.md", turns.ROOT / "README.md")


def parser_of(name, description):
    parser = argparse.ArgumentParser(prog=f"python -m {name}", description=description)
    parser.add_argument(
        "--acados",
        metavar="DIR",
        default=os.environ.get("ACADOS_SOURCE_DIR"),
        help="a checkout in which acados is installed, or where pip has put comma-deps-acados",
    )
    parser.add_argument("--keep", metavar="DIR", help="for the results and the peers' code, which later runs use again")
    parser.add_argument("--only", default="", metavar="PATTERN", help="run only the groups whose whole names match")
    parser.add_argument("--trial", action="store_true", help="one round, whose results are neither kept nor written")
    return parser


def _is_installed(who, arguments):
    if who in ("do-mpc", "drto"):
        return bool(importlib.util.find_spec(who.replace("-", "_")))
    return who != "acados" or bool(arguments.acados)


def _run(name, group, arguments, folder):
    """The results, what is wrong with them, and who is missing."""
    if name == "compiling":
        return {"EKF": {"seconds": turns.compiling(group["EKF"].case)}}, [], []
    for_acados = installation.environment(arguments.acados) if arguments.acados else {}
    present = {who: contest for who, contest in group.items() if _is_installed(contest.case["who"], arguments)}
    results = turns.take_turns(present, for_acados, folder, 1 if arguments.trial else turns.ROUNDS)
    return results, list(turns.faults(group, results)), [who for who in group if who not in results]


def _rewrite(folder):
    results = {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
    for path in PAGES:
        path.write_text(page.rewritten(path.read_text(encoding="utf-8"), results), encoding="utf-8")


def compete(groups, arguments):
    """Exits with 1 if a target is missed, a contestant is missing, or the closed loops disagree."""
    run = f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d at %H:%M} UTC on {machine()}"
    chosen = {name: group for name, group in groups.items() if re.fullmatch(arguments.only or ".*", name)}
    if not chosen:
        raise SystemExit(f"'{arguments.only}' matches none of the groups: {', '.join(groups)}.")
    results = {}
    complaints = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(arguments.keep or temporary).resolve()
        kept = folder / "results"
        kept.mkdir(parents=True, exist_ok=True)
        for name, group in chosen.items():
            start = perf_counter()
            results[name], faults, missing = _run(name, group, arguments, folder)
            print(f"{name}: {perf_counter() - start:.0f} s", file=sys.stderr)
            for result in results[name].values():
                result["run"] = run
            complaints += [f"{name} is not kept, as {fault}." for fault in faults]
            complaints += [f"{name}: '{who}' has failed or is not installed." for who in missing]
            if not arguments.trial and not faults and all(map(results[name].get, {"acados"} & group.keys())):
                (kept / f"{name}.json").write_text(json.dumps(results[name]))
        parts = [part for part, names in page.PARTS.items() if part is not page.readme and results.keys() & set(names)]
        text = "\n".join(part(results) for part in parts)
        print(text, *complaints, sep="\n")
        if not arguments.trial:
            _rewrite(kept)
    raise SystemExit(bool(complaints) or page.MISSED in text)

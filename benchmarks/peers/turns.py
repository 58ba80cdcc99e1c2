"""Run a group's contestants in turns, each in a process of its own, and check that they do the same task."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.peers.contest import MARK
from benchmarks.peers.rules import difference

ROOT = Path(__file__).parent.parent.parent
ROUNDS = 5  # that count, after one to warm up


@contextlib.contextmanager
def contestant(case, environment, folder):
    """A function that makes it go on for some samples. A peer leaves its generated code in `folder`."""
    paths = os.pathsep.join(filter(None, [str(ROOT), environment.get("PYTHONPATH")]))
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


def take_turns(group, for_acados, folder, rounds=ROUNDS):
    """A shared machine is slow for a while and then fast, so each ratio is of two turns in one round.

    A contestant that fails has no result. Two with the same case run once, and share theirs. The reference is not
    timed, and has one turn.
    """
    twins = {name: next(other for other in group if group[other].case == group[name].case) for name in group}
    results = {name: {"rounds": [], "outcomes": []} for name in twins.values()}
    with contextlib.ExitStack() as stack:
        running = {}
        for turn in range(rounds + 1):
            for name, result in list(results.items()):
                case = group[name].case
                if not turn:
                    environment = os.environ | (for_acados if case["who"] == "acados" else {})
                    running[name] = stack.enter_context(contestant(case, environment, folder))
                elif name == "reference":
                    continue
                try:
                    answer = running[name](group[name].samples)
                except ChildProcessError as error:
                    print(error, file=sys.stderr)
                    del results[name]
                    continue
                samples = answer.pop("samples")
                result["outcomes"] += [sample.pop("outcome") for sample in samples]
                if turn:
                    result["rounds"].append(samples)
                result.update(answer)
    results = {name: dict(results[twin]) for name, twin in twins.items() if twin in results}
    for name, result in results.items():
        if group[name].like in results:
            result["difference"] = difference(result["outcomes"], results[group[name].like]["outcomes"])
    return results


def faults(group, results):
    """Why these results are not of one task, done equally well."""
    for name, result in results.items():
        contest = group[name]
        if result.get("difference", 0) > contest.within:
            yield f"the moves of '{name}' are {100 * result['difference']:.2g} % from those of '{contest.like}'"
        problem = contest.case["problem"]
        if contest.case["who"] == "ours" and name != "reference":
            touches = np.mean([sample["touches"] for sample in result["rounds"][-1]])
            if problem == "limited column" and touches < 0.5:
                yield f"the limit does not bind for '{name}'"
            if problem.startswith("chain") and not touches:
                yield f"the chain never touches the wall for '{name}'"
    if results.keys() >= {"exact", "IDAS", "ours"}:
        exact = np.array(results["exact"]["outcomes"])
        errors = {name: np.abs(results[name]["outcomes"] / exact - 1).max() for name in ("IDAS", "ours")}
        if errors["ours"] > errors["IDAS"]:
            yield "our Simulator is less exact than IDAS"


def compiling(case):
    """The seconds that the first samples take longer with an empty cache."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            start = perf_counter()
            with contestant(case, os.environ | {"PYOMO_NMPC_CACHE": folder}, folder) as go_on:
                go_on(20)
            times.append(perf_counter() - start)
    return times[0] - times[1]

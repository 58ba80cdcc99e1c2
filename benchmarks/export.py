"""The exported C code beside acados, each by its own clock in C: `python -m benchmarks.export --acados DIR`."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers import acados
from benchmarks.peers.__main__ import AGREEMENT, take_turns
from benchmarks.peers.exported import FLAGS
from benchmarks.peers.results import with_spread
from benchmarks.timing import machine, markdown

SAMPLES = {"cstr": (200, 200), "column": (60, 4), "limited column": (40, 4)}  # in a round: ours, and acados's
PHASES = {"preparation": ["prepare_in_c"], "feedback": ["feedback_in_c"], "cycle": ["prepare_in_c", "feedback_in_c"]}
TARGETS = {("cstr", "cycle"): 3, ("column", "preparation"): 40, ("column", "feedback"): 200}
MOST_COMPILING = 30  # s
HEADS = ["Problem", "Code", "Preparation, µs", "Feedback, µs", *(f"acados / ours, {phase}" for phase in PHASES)]
HEADS += ["Compiling, s", "Code, kB", "Memory, kB"]


def medians(result, phase):
    """Of each round."""
    return np.array([np.median([sum(s[key] for key in PHASES[phase]) for s in own]) for own in result["rounds"]])


def report(problem, results):
    """Its rows of the table. A ratio takes the better of acados's two ways in that phase."""
    peers = [own for who, own in results.items() if who not in FLAGS]
    for who, own in results.items():
        cells = [problem, FLAGS.get(who, who), *(with_spread(1e6 * medians(own, phase)) for phase in list(PHASES)[:2])]
        if who in FLAGS:
            for phase in PHASES:
                ratios = np.min([medians(peer, phase) for peer in peers], axis=0) / medians(own, phase)
                cells.append(
                    with_spread(ratios) + " **missed**" * bool(np.median(ratios) < TARGETS.get((problem, phase), 0))
                )
            facts = own["facts"]
            cells += [f"{facts['compiling']:.1f}" + " **missed**" * (facts["compiling"] > MOST_COMPILING)]
            cells += [f"{facts[key] / 1e3:,.0f}" for key in ("code", "memory")]
        yield cells + [""] * (len(HEADS) - len(cells))
        ours, theirs = (np.array(result["outcomes"]) for result in (own, peers[0]))
        count = min(len(ours), len(theirs))
        if np.abs(ours[3:count] - theirs[3:count]).max() > AGREEMENT:
            raise SystemExit(f"On the {problem}, {who} has not done the same task as acados.")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.export", description=__doc__)
    parser.add_argument("--acados", metavar="DIR", required=True, help="where pip has put comma-deps-acados")
    parser.add_argument("--keep", metavar="DIR", help="for acados's code, which later runs use again")
    parser.add_argument("--only", choices=SAMPLES, action="append", help="a problem; repeat for more")
    arguments, rows = parser.parse_args(), []
    environments = dict.fromkeys(FLAGS, os.environ)
    environments |= dict.fromkeys(["acados", "acados-partial"], os.environ | acados.environment(arguments.acados))
    with tempfile.TemporaryDirectory() as folder:
        Path(kept := arguments.keep or folder).mkdir(exist_ok=True)
        for problem in arguments.only or SAMPLES:
            group = {
                who: {"problem": problem, "who": who, "samples": SAMPLES[problem][who not in FLAGS]}
                for who in environments
            }
            rows += report(problem, take_turns(group, environments, kept))
    print(machine(), text := markdown(HEADS, rows), sep="\n\n")
    raise SystemExit("missed" in text)


if __name__ == "__main__":
    main()

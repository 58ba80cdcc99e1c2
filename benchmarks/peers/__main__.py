"""Run every contest, one after another, check that the closed loops agree, and write the manual's table and plot."""

import argparse
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers import acados
from benchmarks.timing import machine, markdown

ROOT = Path(__file__).parent.parent.parent
AGREEMENT = 0.02  # of an input's range, after the first samples; the peers sum their costs by the trapezoidal rule
SETTLED = 3  # samples that a real-time iteration needs from its cold start

CONTESTS = {
    "Column, RTI": {"problem": "column", "who": "rti", "steps": 200},
    "Column, acados": {"problem": "column", "who": "acados", "steps": 40},
    "Column, SQP": {"problem": "column", "who": "sqp", "steps": 40},
    "Column, IPOPT": {"problem": "column", "who": "ipopt", "steps": 40},
    "Column, advanced step": {"problem": "column", "who": "advanced", "steps": 40},
    "Column, do-mpc": {"problem": "column", "who": "do-mpc", "steps": 30},
    "Column, RTI, N = 200": {"problem": "column", "who": "rti", "steps": 40, "horizon": 200},
    "Column, RTI, 400 trays": {"problem": "column", "who": "rti", "steps": 10, "trays": 400},
    "Column, RTI by shooting, N = 32": {"problem": "column", "who": "rti", "steps": 40, "horizon": 32, "threads": 1},
    "The same, two threads": {"problem": "column", "who": "rti", "steps": 40, "horizon": 32, "threads": 2},
    "CSTR, RTI": {"problem": "cstr", "who": "rti", "steps": 200},
    "CSTR, acados": {"problem": "cstr", "who": "acados", "steps": 200},
    "CSTR, acados, partial condensing": {"problem": "cstr", "who": "acados-partial", "steps": 200},
    "CSTR, do-mpc": {"problem": "cstr", "who": "do-mpc", "steps": 200},
    "IDAES train, RTI": {"problem": "train", "who": "rti", "steps": 200},
    "IDAES train, Pyomo loop": {"problem": "train", "who": "pyomo", "steps": 10},
}
# These take a moment, in which a shared machine may be slow or fast. So they recur, and their samples are pooled.
BRIEF = ["Column, RTI", "Column, RTI, N = 200", *(name for name in CONTESTS if name.startswith("CSTR"))]
ORDER = [*BRIEF, *CONTESTS, *BRIEF]


def contest(case, environment, earlier=None):
    """In a directory of its own, as acados leaves its generated code there."""
    with tempfile.TemporaryDirectory() as folder:
        paths = os.pathsep.join([str(ROOT), environment.get("PYTHONPATH", "")])
        command = [sys.executable, "-m", "benchmarks.peers.contest", json.dumps(case), "result.json"]
        done = subprocess.run(
            command, cwd=folder, env=environment | {"PYTHONPATH": paths}, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{case} has failed:\n{done.stderr[-2000:]}")
        result = json.loads(Path(folder, "result.json").read_text())
    result["seconds"] += earlier["seconds"] if earlier else []
    seconds = np.array(result["seconds"])
    prepare, feedback = np.median(seconds, axis=0)
    cycles = seconds.sum(axis=1)
    return result | {"prepare": prepare, "feedback": feedback, "cycle": np.median(cycles), "cycles": cycles}


def targets(results):
    """(what, measured, target, whether that is a least value); a target whose contests did not run is left out."""

    def ratio(figure, slow, fast):
        return results[slow][figure] / results[fast][figure]

    def best_acados():
        return min(results[name]["cycle"] for name in ("CSTR, acados", "CSTR, acados, partial condensing"))

    rti, long, tall = "Column, RTI", "Column, RTI, N = 200", "Column, RTI, 400 trays"
    wanted = [
        ("Column: acados / RTI, preparation", lambda: ratio("prepare", "Column, acados", rti), 25, True),
        ("Column: acados / RTI, feedback", lambda: ratio("feedback", "Column, acados", rti), 30, True),
        ("Column: acados / RTI, time to the first move", lambda: ratio("build", "Column, acados", rti), 10, True),
        ("Column: do-mpc / SQP", lambda: ratio("cycle", "Column, do-mpc", "Column, SQP"), 20, True),
        ("Column: do-mpc / IPOPT", lambda: ratio("cycle", "Column, do-mpc", "Column, IPOPT"), 1, True),
        (
            "Column: IPOPT / advanced step, feedback",
            lambda: ratio("feedback", "Column, IPOPT", "Column, advanced step"),
            100,
            True,
        ),
        ("Column: peak memory of RTI, MB", lambda: results[rti]["megabytes"], 600, False),
        ("CSTR: RTI / the faster acados", lambda: results["CSTR, RTI"]["cycle"] / best_acados(), 2, False),
        ("CSTR: do-mpc / RTI", lambda: ratio("cycle", "CSTR, do-mpc", "CSTR, RTI"), 20, True),
        (
            "IDAES train: Pyomo loop / RTI",
            lambda: ratio("cycle", "IDAES train, Pyomo loop", "IDAES train, RTI"),
            100,
            True,
        ),
        ("Column: N = 200 / N = 20, cycle", lambda: ratio("cycle", long, rti), 13, False),
        ("Column: N = 200 / N = 20, memory", lambda: ratio("megabytes", long, rti), 13, False),
        ("Column: 400 / 40 trays, cycle", lambda: ratio("cycle", tall, rti), 20, False),
        ("Column: 400 / 40 trays, memory", lambda: ratio("megabytes", tall, rti), 20, False),
        ("First run: seconds of compiling", lambda: results["compiling"], 30, False),
    ]
    for what, measure, target, least in wanted:
        try:
            yield what, float(measure()), target, least
        except KeyError:
            continue


def distance(results, name):
    """How far a contest's inputs are from those of our RTI on the same problem."""
    case = CONTESTS[name]
    ours = next((n for n, c in CONTESTS.items() if c["problem"] == case["problem"] and n in results), name)
    if ours == name or case.keys() & {"horizon", "trays"}:
        return None
    count = min(len(results[n]["inputs"]) for n in (name, ours))
    return float(np.abs(np.subtract(*(results[n]["inputs"][SETTLED:count] for n in (name, ours)))).max())


def tables(results):
    rows = []
    for name in filter(results.__contains__, CONTESTS):
        result, apart = results[name], distance(results, name)
        times = (result["prepare"], result["feedback"], *np.percentile(result["cycles"], [99, 100]))
        apart = "" if apart is None else f"{100 * apart:.2f} %"
        rows.append((name, *(1e3 * float(t) for t in times), result["build"], f"{result['megabytes']:.0f}", apart))
    header = ("Contest", "Preparation, ms", "Feedback, ms", "99th percentile cycle, ms", "Worst cycle, ms")
    verdicts = [
        (
            what,
            value,
            f"{'at least' if least else 'at most'} {target}",
            "met" if (value >= target) == least else "**missed**",
        )
        for what, value, target, least in targets(results)
    ]
    first = markdown((*header, "First move, s", "Memory, MB", "Inputs differ by"), rows)
    return f"{machine()}.\n\n{first}\n{markdown(('Figure', 'Measured', 'Target', ''), verdicts)}"


def plot(results):
    names = [n for n, case in CONTESTS.items() if n in results and not case.keys() & {"horizon", "trays"}]
    figure = Figure(figsize=(8, 0.9 + 0.3 * len(names)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="median time, ms")
    peer = [CONTESTS[name]["who"].startswith(("acados", "do-mpc", "pyomo")) for name in names]
    cycles, feedbacks = ([1e3 * results[name][figure] for name in names] for figure in ("cycle", "feedback"))
    bars = axes.barh(names, cycles, color=["0.65" if is_peer else "#0072B2" for is_peer in peer], height=0.65)
    axes.bar_label(bars, [f"{cycle:.3g}" if cycle < 1e3 else f"{cycle:.0f}" for cycle in cycles], padding=6, fontsize=9)
    axes.plot(feedbacks, names, "o", color="#E69F00", markeredgecolor="white", label="of which feedback")
    axes.set(xlim=(0.01, 4 * max(cycles)), title="One sample: pyomo-nmpc (blue) and its peers (grey)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--acados", metavar="DIR", help="where pip has put comma-deps-acados")
    parser.add_argument("--only", default="", metavar="PATTERN", help="run the matching contests, and write no files")
    arguments = parser.parse_args()

    results, plain = {}, dict(os.environ)
    for name in ORDER:
        case = CONTESTS[name]
        absent = (
            not arguments.acados
            if "acados" in case["who"]
            else case["who"] == "do-mpc" and not importlib.util.find_spec("do_mpc")
        )
        if absent or not re.search(arguments.only, name):
            print(f"{name}: left out", file=sys.stderr)
            continue
        if not results:  # the first contest also fills the cache for the others
            with tempfile.TemporaryDirectory() as empty:
                cold = contest(case | {"steps": 1}, plain | {"NUMBA_CACHE_DIR": empty})["build"]
            results["compiling"] = cold - min(contest(case | {"steps": 1}, plain)["build"] for _ in range(2))
        environment = plain | (acados.environment(arguments.acados) if "acados" in case["who"] else {})
        results[name] = contest(case, environment, results.get(name))
        print(f"{name}: {1e3 * results[name]['cycle']:.3g} ms", file=sys.stderr)

    print(text := tables(results))
    if apart := [name for name in CONTESTS if name in results and (distance(results, name) or 0) > AGREEMENT]:
        raise SystemExit(f"These closed loops differ from ours by more than {AGREEMENT:.0%}: {', '.join(apart)}")
    if results.keys() >= CONTESTS.keys():
        page = ROOT / "docs" / "reference" / "performance.md"
        marked = re.compile(r"(?<=<!-- peers -->\n).*(?=<!-- /peers -->)", re.DOTALL)
        page.write_text(marked.sub(lambda _: text, page.read_text(encoding="utf-8")), encoding="utf-8")
        plot(results).savefig(page.with_name("peers.png"), dpi=110)
    raise SystemExit("missed" in text)


if __name__ == "__main__":
    main()

"""The contests' tables and plot."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers.contests import CONTESTS, seconds, targets
from benchmarks.timing import machine, markdown

SETTLED = 3  # samples that a real-time iteration needs from its cold start


def distance(results, name):
    """How far a contest's inputs are from ours on the same problem; for a simulator, its states from the most exact."""

    def task(case):
        return [case.get(key) for key in ("problem", "horizon", "trays", "estimator")], case["who"] in ("radau", "idas")

    first = next(other for other, case in CONTESTS.items() if other in results and task(case) == task(CONTESTS[name]))
    if first == name:
        return None
    count = min(len(results[own]["outcomes"]) for own in (name, first))
    own, other = (np.array(results[own]["outcomes"][SETTLED:count]) for own in (name, first))
    return float(np.abs(own / other - 1 if name.startswith("Simulator") else own - other).max())


def _number(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def with_spread(values):
    middle = _number(np.median(values))
    return middle if len(values) == 1 else f"{middle} ({_number(min(values))} to {_number(max(values))})"


def _milliseconds(result, phase):
    return with_spread(1e3 * np.median(seconds(result, phase), axis=1))


def tables(results):
    controllers, estimators, simulators = [], [], []
    for name in filter(results.__contains__, CONTESTS):
        result, apart = results[name], distance(results, name)
        if name.startswith("Simulator"):
            simulators.append((name, _milliseconds(result, "cycle"), "" if apart is None else f"{apart:.0e}"))
            continue
        times = [_milliseconds(result, phase) for phase in ("prepare", "feedback")]
        slowest, apart = (
            1e3 * np.percentile(seconds(result, "cycle"), 99),
            "" if apart is None else f"{100 * apart:.2f} %",
        )
        controllers.append((name, *times, slowest, result["build"], f"{result['megabytes']:.0f}", apart))
        if "estimator" in CONTESTS[name]:
            times = [_milliseconds(result, phase) for phase in ("estimator", "measurement to move")]
            estimators.append((name, *times, 1e3 * np.percentile(seconds(result, "measurement to move"), 99)))
    verdicts = [
        (
            what,
            with_spread(values),
            f"{'at least' if least else 'at most'} {target}",
            "met" if (np.median(values) >= target) == least else "**missed**",
        )
        for what, values, target, least in targets(results)
    ]
    header = ("Contest", "Preparation, ms", "Feedback, ms", "99th percentile cycle, ms", "First move, s", "Memory, MB")
    parts = [
        markdown(("Figure", "Measured", "Target", ""), verdicts),
        markdown((*header, "Inputs differ by"), controllers),
        markdown(("With noise", "Estimator's cycle, ms", "Measurement to move, ms", "Its 99th percentile"), estimators),
        markdown(("Column", "One sample, ms", "Largest relative error"), simulators),
    ]
    return f"{machine()}.\n\n" + "\n".join(parts)


def plot(results):
    def is_shown(name):
        plain = not CONTESTS[name].keys() & {"horizon", "trays"}
        return name in results and plain and not name.startswith("Simulator") and "partial" not in name

    def median(name, *phases):
        return 1e3 * np.median(sum(seconds(results[name], phase) for phase in phases))

    names = list(filter(is_shown, CONTESTS))
    figure = Figure(figsize=(8, 0.9 + 0.27 * len(names)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="median time, ms")
    peer = [CONTESTS[name]["who"] in ("acados", "do-mpc", "drto") for name in names]
    cycles = [median(name, "cycle", "estimator") for name in names]
    bars = axes.barh(names, cycles, color=["0.65" if is_peer else "#0072B2" for is_peer in peer], height=0.65)
    axes.bar_label(bars, list(map(_number, cycles)), padding=6, fontsize=9)
    delays = [median(name, "measurement to move") for name in names]
    axes.plot(delays, names, "o", color="#E69F00", markeredgecolor="white", label="of which\nmeasurement\nto move")
    axes.set(xlim=(0.003, 30 * max(cycles)), title="One sample: pyomo-nmpc (blue) and its peers (grey)")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    return figure

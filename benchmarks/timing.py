"""Closed loops timed from outside, and tables of the results."""

import platform
import re
from pathlib import Path
from time import perf_counter

import numpy as np


class Ours:
    """A Controller with the two calls that `closed_loop` times. Noise may push a plant over a limit, if `noisy`."""

    def __init__(self, controller, noisy=False):
        self.prepare = controller.prepare
        self._feedback = controller.feedback
        self._noisy = noisy

    def feedback(self, state):
        move = self._feedback(state)
        if not move.ok and not (self._noisy and move.fallback == "softened"):
            raise SystemExit(f"A solve has failed: {move.status}")
        return move.u


def closed_loop(controller, plant, first, steps, disturbances):
    """Seconds [sample, phase] and inputs [sample, input], going on from the `first` inputs.

    The plant is simulated between preparation and feedback, as time passes there, so the cache is cold.
    """
    inputs = [first]
    seconds = []
    for _ in range(steps):
        start = perf_counter()
        controller.prepare()
        preparation = perf_counter() - start
        plant.step(inputs[-1], disturbances)
        state = plant.state
        start = perf_counter()
        inputs.append(controller.feedback(state))
        seconds.append((preparation, perf_counter() - start))
    return np.array(seconds), np.array(inputs)


def machine():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.processor()}, Python {platform.python_version()}, one thread"


def markdown(header, rows):
    def cell(value):
        return value if isinstance(value, str) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def table(header, rows):
    print(markdown(header, rows))


def verdicts(ratios):
    """Print (what, measured, least) as a table, and exit with 1 if one is missed."""
    rows = [(what, f"{ratio:.0f}", f"{least}", "met" if ratio >= least else "MISSED") for what, ratio, least in ratios]
    table(("Ratio of medians", "Measured", "Target", ""), rows)
    raise SystemExit(any(ratio < least for _, ratio, least in ratios))

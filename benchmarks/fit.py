"""`mhe.fit` beside SciPy's least_squares over solve_ivp, and on ever longer data: `python -m benchmarks.fit`."""

import argparse
import itertools
import json
import subprocess
import sys
from time import perf_counter

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.signal import lsim

import mhe
from benchmarks.peers.contest import megabytes
from benchmarks.timing import machine, table
from case_studies import tclab
from flowsheets.tclab import BOARD_TIME, PARAMETERS

NOISE, ROOM, ROUNDS = 0.1, 21.0, 3
GUESS, TRUTH = np.array([value for value, _ in PARAMETERS.values()]), np.array(list(tclab.MADE_UP.values()))


def matrices(gain1, gain2, cooling, coupling, lag, warming):
    """Of the lab's rises over the room: the heaters, the thermometers, the board."""
    heaters = np.array([[-1 - coupling, coupling, 0, 0, 1], [coupling, -1 - coupling, 0, 0, 1]]) / cooling
    rest = np.array([[1, 0, -1, 0, 0], [0, 1, 0, -1, 0], [warming / 2, warming / 2, 0, 0, -1]])
    return np.vstack([heaters, rest / [[lag], [lag], [BOARD_TIME]]]), np.eye(5, 2) * [gain1, gain2] / cooling


def step_test(rows, hold):
    """Rows 3 s apart, with new powers after every `hold` of them."""
    random, times = np.random.default_rng(0), 3.0 * np.arange(rows)
    powers = np.repeat(random.uniform(0, 100, (-(-rows // hold), 2)), hold, axis=0)[:rows]
    shown = lsim((*matrices(*TRUTH), np.eye(5)[2:4], np.zeros((2, 2))), powers, times, interp=False)[1]
    readings = ROOM + shown + NOISE * random.standard_normal(shown.shape)
    return pd.DataFrame(np.hstack([powers, readings]), times, ["Q1", "Q2", "T1", "T2"])


def ours(system, data):
    fit = mhe.fit(system, data, estimate=list(PARAMETERS), measurements={"T1": NOISE, "T2": NOISE})
    if not fit.ok:
        raise SystemExit(f"The fit has failed: {fit.status}")
    return fit


def by_scipy(data, hold):
    """One call of solve_ivp for each stretch with constant powers. Differences of it need about this tolerance."""
    times, powers, readings = data.index.to_numpy(), data[["Q1", "Q2"]].to_numpy(), data[["T1", "T2"]].to_numpy()

    def residuals(values):
        (A, B), state, shown = matrices(*values), np.zeros(5), [np.zeros((1, 2))]
        for first, last in itertools.pairwise([*range(0, len(times) - 1, hold), len(times) - 1]):
            own, push = times[first : last + 1], B @ powers[first]
            path = solve_ivp(
                lambda _, x, b: A @ x + b, own[[0, -1]], state, t_eval=own[1:], args=(push,), rtol=1e-7, atol=1e-9
            ).y
            state = path[:, -1]
            shown.append(path[2:4].T)
        return (ROOM + np.vstack(shown) - readings).ravel() / NOISE

    return least_squares(residuals, GUESS, bounds=(0, np.inf), x_scale=GUESS).x


def timed(function, *arguments):
    start = perf_counter()
    return function(*arguments), perf_counter() - start


def beside_scipy(system, rows, hold):
    data, seconds = step_test(rows, hold), []
    for _ in range(ROUNDS):
        (fit, own), (theirs, other) = timed(ours, system, data), timed(by_scipy, data, hold)
        seconds.append((own, other, other / own))
        if (np.abs(fit.parameters - theirs) > 0.05 * fit.std).any():
            raise SystemExit("The two fits differ.")
    return f"{rows:,} rows, a step every {hold}", *np.median(seconds, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", type=int, metavar="ROWS", help="time only our fit, and give the peak of memory")
    ours(system := tclab.model(), step_test(100, 20))  # loads the kernels
    if rows := parser.parse_args().alone:
        data = step_test(rows, 20)
        return print(json.dumps([np.median([timed(ours, system, data)[1] for _ in range(ROUNDS)]), megabytes()]))
    contests = [beside_scipy(system, rows, hold) for rows, hold in ((200, 20), (1000, 20), (1000, 1))]
    command, sizes = [sys.executable, "-m", "benchmarks.fit", "--alone"], (1000, 10_000, 100_000)
    growth = [(f"{n:,}", *json.loads(subprocess.check_output([*command, str(n)]))) for n in sizes]
    print(f"The two-heater lab, six parameters; {machine()}\n")
    table(("Data", "Ours, s", "SciPy, s", "Ratio, at least 20"), contests)
    table(("Rows", "Seconds", "Peak memory, MB"), growth)
    linear, small = growth[-1][1] <= 150 * growth[0][1], growth[-1][2] <= 2000
    raise SystemExit(int(min(own[-1] for own in contests) < 20 or not (linear and small)))


if __name__ == "__main__":
    main()

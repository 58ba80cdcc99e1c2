"""CasADi's IDAS, set up for a DAE. It gets x' = r, 0 = F(r, x, z), so that F may be fully implicit."""

import math
import re
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.domain_edges import Depths
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible
from pyomo_nmpc.solvers.symbolic.matrices import column, take
from pyomo_nmpc.transcription.interval_builder import given_at, relaxed_residual
from pyomo_nmpc.transcription.simulation.silence import silenced

_GENTLE = 1e3  # the most by which the first rates would change a state over the whole time, in units of its size
_TINY_STEP = 1e-26
TOO_MUCH_WORK = "IDA_TOO_MUCH_WORK"


def _integrator(problem: dict[str, ca.SX], times: Floats, tolerance: float, **options: object) -> ca.Function:
    common = {
        "reltol": tolerance,
        "abstol": tolerance,
        "suppress_algebraic": True,  # they follow from the states
        "linear_solver": "csparse",
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("bdf", "idas", problem, 0.0, times.tolist(), common | options)


def idas(dae: Dae, residual: ca.Function, times: Floats, tolerance: float) -> ca.Function:
    """IDAS for `relaxed_residual`, from time 0 to each of `times` within an interval.

    It maps the scaled states x0, a guess z0 of the scaled rates and algebraics, and the constants p to xf and zf.
    """
    layout = dae.layout
    scaled, time, constants = residual.sx_in()
    place = constants.numel() - dae.residual.numel() - 1  # of the duration
    speeds = dae.scale[layout.rates] / dae.scale[layout.states]
    problem = {
        "t": time,
        "x": take(scaled, layout.states),
        "z": take(scaled, layout.dependent),
        "p": constants,
        "ode": constants[place] * take(scaled, layout.rates) * speeds,
        "alg": residual(scaled * dae.scale[: layout.inputs.start], time, constants),
    }
    # IDAS finds its first rates by a step towards `first_time`, which has to be short against the fastest mode.
    abrupt = {"first_time": _TINY_STEP, "step0": _TINY_STEP}
    inputs = {name: ca.MX.sym(name, problem[name[0]].numel()) for name in ("x0", "z0", "p")}
    branches = []
    for options in (abrupt, {}):
        result = _integrator(problem, times, tolerance, max_num_steps=100_000, **options)(**inputs)
        branches.append(ca.Function("branch", list(inputs.values()), [result["xf"], result["zf"]]))
    stiff = inputs["p"][place] * speeds.max() > _GENTLE
    outputs = ca.Function.if_else("choice", *branches)(stiff, *inputs.values())
    return ca.Function("bdf", list(inputs.values()), outputs, list(inputs), ["xf", "zf"])


class Piece(NamedTuple):
    """A part of a sample, from a consistent point."""

    point: Floats
    held: Floats  # the `given` part of a point at the sample's start, with a row for each Bernstein coefficient
    duration: float  # of the sample
    begin: float  # as shares of the sample
    share: float
    sizes: Floats  # of the rates, states and algebraics: the absolute tolerances over the relative one
    shallow: float  # the depth beyond the edge of a root's domain that errors of integration can explain
    floors: Floats  # for each state, a value below which a step is refused


class Reached(NamedTuple):
    points: Floats  # the rates, states and algebraics at those of the times that were reached
    steps: int  # about
    failure: str  # IDAS's name for it, or empty
    root: int | None  # one whose argument went below zero on the way


class Idas:
    """Integrates pieces to fixed shares `times` of their length, with at most `most_steps` from one to the next.

    CasADi can give IDAS no first rates, and IDAS's own search for them fails on stiff equations. So IDAS gets
    y = x - x'(0) t exp(-c t), whose first rates are zero as it assumes. Where x'(0) is too large for that, it gets x
    and a first step so short that its rates do not matter.
    """

    def __init__(self, dae: Dae, depths: Depths | None, times: Floats, tolerance: float, most_steps: int) -> None:
        self._dae = dae
        self._depths = depths
        self._times = times
        self._tolerance = tolerance
        self._most_steps = most_steps
        self._functions: dict[bool, ca.Function] = {}

    def __call__(self, piece: Piece) -> Reached:
        layout = self._dae.layout
        slopes = piece.share * piece.duration * piece.point[layout.rates] / piece.sizes[layout.states]
        if np.abs(slopes).max() <= _GENTLE:
            reached = self._run(piece, slopes, abrupt=False)
            if len(reached.points) or reached.failure == TOO_MUCH_WORK:
                return reached
        return self._run(piece, np.zeros(slopes.size), abrupt=True)

    def _run(self, piece: Piece, slopes: Floats, *, abrupt: bool) -> Reached:
        if abrupt not in self._functions:
            first = _TINY_STEP if abrupt else min(math.sqrt(self._tolerance) / 4, 1e-3)
            options = {"calc_ic": False, "step0": first, "max_num_steps": self._most_steps}
            self._functions[abrupt] = _integrator(self._problem(piece), self._times, self._tolerance, **options)
        function = self._functions[abrupt]
        layout = self._dae.layout
        times = self._times
        scaled = piece.point[: piece.sizes.size] / piece.sizes
        fading = max(np.abs(slopes).max() - 1, 0.0)
        numbers = [piece.duration, piece.begin, piece.share, piece.shallow, fading]
        parameters = np.concatenate([piece.held.ravel(), numbers, piece.sizes, slopes, piece.floors])
        given = {"x0": scaled[layout.states], "z0": scaled[layout.dependent], "p": parameters}
        # Own buffers, as they keep what was reached before a failure.
        results = {name: np.full(function.size_out(name)[::-1], np.nan) for name in ("xf", "zf", "qf")}
        with Interruptible(), silenced():
            memory, evaluate = function.buffer()
            for name, array in given.items():
                memory.set_arg(function.index_in(name), memoryview(array.data))
            for name, array in results.items():
                if array.size:
                    memory.set_res(function.index_out(name), memoryview(array.reshape(-1).data))
            try:
                evaluate()
                failure = "IDAS" if memory.ret() else ""
            except RuntimeError as error:
                failure = code[0] if (code := re.search(r"IDA_[A-Z_]+", str(error))) else "IDAS"
        points = np.empty((times.size, scaled.size))
        points[:, layout.states] = results["xf"] + np.outer(times * np.exp(-fading * times), slopes)
        points[:, layout.dependent] = results["zf"]
        count = int(np.cumprod(np.isfinite(points).all(axis=1)).sum())
        steps = memory.stats()["nsteps"] if count and (failure or piece.share < 1) else 0
        if count < times.size:
            failure = failure or "IDAS"
            steps += self._most_steps if failure == TOO_MUCH_WORK else self._most_steps // 10
        beyond = np.argwhere(results["qf"][:count] > 0) if results["qf"].size else np.zeros((0, 2))
        if beyond.size:
            return Reached(points[: beyond[0, 0]] * piece.sizes, steps, "", int(beyond[0, 1]))
        return Reached(points[:count] * piece.sizes, steps, failure, None)

    def _problem(self, piece: Piece) -> dict[str, ca.SX]:
        dae = self._dae
        layout = self._dae.layout
        degree = len(piece.held) - 1
        time = ca.SX.sym("time")
        held = ca.SX.sym("held", *piece.held.shape[::-1])
        numbers = ca.SX.sym("numbers", 5)
        slopes, floors = (ca.SX.sym(name, len(dae.states)) for name in ("slopes", "floors"))
        duration, begin, share, shallow, fading = ca.vertsplit(numbers)
        scaled, sizes = (ca.SX.sym(name, layout.inputs.start) for name in ("scaled", "sizes"))
        faded = slopes * ca.exp(-fading * time)
        now = begin + share * time
        variables = sizes * column(
            [
                take(scaled, layout.rates),
                take(scaled, layout.states) + faded * time,
                take(scaled, layout.all_algebraics),
            ]
        )
        constants = ca.vertcat(ca.vec(held), duration, ca.SX.zeros(dae.residual.numel()))
        speeds = share * duration * take(sizes, layout.rates) / take(sizes, layout.states)
        problem = {
            "t": time,
            "x": take(scaled, layout.states),
            "z": take(scaled, layout.dependent),
            "p": ca.vertcat(ca.vec(held), numbers, sizes, slopes, floors),
            "ode": speeds * take(scaled, layout.rates) - faded * (1 - fading * time),
            "alg": relaxed_residual(dae, _typical_time(dae), degree)(variables, now, constants),
        }
        problem["ode"][0] += ca.if_else(ca.sum1(take(variables, layout.states) < floors), math.nan, 0)
        if self._depths is not None:  # a sum that stays exactly zero unless a root's argument does go below
            depths = dae.function([self._depths.expression])(ca.vertcat(variables, given_at(dae, held, duration, now)))
            problem["quad"] = ca.fmax(depths - shallow, 0)
        return problem


def _typical_time(dae: Dae) -> float:
    """It only sets the equations' scales. A piece's own length would make the results depend on which came first."""
    return float(np.median(dae.scale[dae.layout.states] / dae.scale[dae.layout.rates]))

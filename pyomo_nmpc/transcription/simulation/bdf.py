"""Error-controlled integration of a DAE by IDAS's variable-order BDF method."""

import dataclasses
import math
import re
from time import perf_counter

import casadi as ca
import numpy as np
from scipy.interpolate import BPoly

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.model.scaling import variable_scales
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.interval_builder import relaxed_residual

_OUTGROWN = 1e4


def idas(dae: Dae, residual: ca.Function, times: Floats, tolerance: float) -> ca.Function:
    """IDAS for `relaxed_residual`, from time 0 to each of `times` within an interval. Its variables are scaled.

    It gets x' = r, 0 = F(r, x, z): the rates are algebraic variables, so F may be fully implicit.
    """
    layout = dae.layout
    scaled, time, constants = residual.sx_in()
    duration = constants[constants.numel() - dae.residual.numel() - 1]
    problem = {
        "t": time,
        "x": take(scaled, layout.states),
        "z": take(scaled, layout.dependent),
        "p": constants,
        "ode": duration * take(scaled, layout.rates) * (dae.scale[layout.rates] / dae.scale[layout.states]),
        "alg": residual(scaled * dae.scale[: layout.inputs.start], time, constants),
    }
    options = {
        "reltol": tolerance,
        "abstol": tolerance,
        "suppress_algebraic": True,  # they follow from the states
        "linear_solver": "csparse",
        "max_num_steps": 100_000,
        "disable_internal_warnings": True,
        "show_eval_warnings": False,
    }
    return ca.integrator("bdf", "idas", problem, 0.0, times.tolist(), options)


def check_deadline(deadline: float) -> None:
    if perf_counter() > deadline:
        raise SolveError("The integration ran out of time.")


class BdfIntegrator:
    """Integrates from time 0 to each of `times`, with the disturbances and parameters held.

    The inputs are held too, or follow a polynomial of the given degree.
    """

    def __init__(self, dae: Dae, times: Floats, tolerance: float, degree: int = 0) -> None:
        self._times, self._tolerance, self._degree = times, tolerance, degree
        self._build(dae)

    def _build(self, dae: Dae) -> None:
        self._dae, times = dae, self._times
        self._idas = idas(dae, relaxed_residual(dae, times[-1], self._degree), times / times[-1], self._tolerance)

    def _follow_growth(self, point: Floats) -> None:
        """Far above its scale, a variable's rounding errors exceed the absolute tolerance of its rate."""
        dae, states = self._dae, self._dae.layout.states
        if (np.abs(point[states]) > _OUTGROWN * dae.scale[states]).any():
            sizes = variable_scales(dae.equations.jacobian(point), point, (dae.lower, dae.upper), dae.layout)
            self._build(dataclasses.replace(dae, nominal=point, scale=np.maximum(dae.scale, sizes)))

    def __call__(self, start: Floats, profile: Floats | None = None, *, deadline: float = math.inf) -> Floats:
        """The points [time, entry] from a start whose rates and algebraics need only be a guess.

        `profile` has the inputs' Bernstein coefficients, one row each; by default the inputs of `start` hold.
        SolveError is raised once `perf_counter` has passed `deadline`.
        """
        check_deadline(deadline)
        layout, times = self._dae.layout, self._times
        rows = np.tile(start, (self._degree + 1, 1))
        if profile is not None:
            rows[:, layout.inputs] = profile
        self._follow_growth(point := self._dae.consistent(rows[0]))
        dae = self._dae
        scaled = point / dae.scale
        constants = np.concatenate([rows[:, layout.given].ravel(), times[-1:], np.zeros(dae.residual.numel())])
        try:
            result = self._idas(x0=scaled[layout.states], z0=scaled[layout.dependent], p=constants)
        except RuntimeError as error:
            code = re.search(r"IDA_[A-Z_]+", str(error))
            fastest = dae.names[layout.states][
                np.argmax(np.abs(scaled * dae.scale)[layout.rates] / dae.scale[layout.states])
            ]
            raise SolveError(
                f"The integration failed ({code[0] if code else 'IDAS'}). The solution may run away or leave the "
                f"equations' domain within the sample; at its start '{fastest}' changes fastest."
            ) from None
        states = result["xf"].full().T
        points = np.tile(scaled, (len(states), 1))
        points[:, layout.states], points[:, layout.dependent] = states, result["zf"].full().T
        points *= dae.scale
        points[:, layout.clock] += times[:, None]
        if profile is not None:
            points[:, layout.inputs] = BPoly(profile[:, None], [0, times[-1]])(times)
        points[-1] = dae.consistent(points[-1])
        return points

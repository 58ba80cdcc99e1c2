"""Direct multiple shooting (Diehl et al. 2002, section 3) and single shooting."""

import functools
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.staged import Integration
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.collocation import radau_points
from pyomo_nmpc.transcription.explicit_form import algebraic_part
from pyomo_nmpc.transcription.integrators import (
    BDF,
    MESH_POINTS,
    ExplicitIntegrator,
    Integrator,
    Radau,
    integrate,
    step_count,
)
from pyomo_nmpc.transcription.interval import Integrate, Interval, Transcription
from pyomo_nmpc.transcription.interval_builder import IntervalBuilder
from pyomo_nmpc.transcription.simulation.bdf import idas


@dataclass(frozen=True, slots=True, kw_only=True)
class _Shooting(Transcription):
    integrator: Integrator = field(default_factory=Radau)

    def __post_init__(self) -> None:
        checks.instance(self.integrator, Integrator, "integrator", "an integrator, such as Radau() or BDF()")


@dataclass(frozen=True, slots=True, kw_only=True)
class MultipleShooting(_Shooting):
    """The states and algebraics at the start of each interval are unknowns, and an integrator links them.

    Each interval integrates the relaxed DAE F = exp(-5 t / h) F(start), so its algebraic start values need not
    be consistent until the solution; the consistency conditions are equations of the problem. The linearized
    conditions eliminate those values again (partial reduction). The cost is the integrator's own quadrature, and
    its Gauss-Newton Hessian is summed over the same nodes. Limits hold at the ends of the intervals.

    Args:
        integrator: `Radau()` by default; or `BDF()`, `RungeKutta()`, `Taylor()`.
        threads: How many intervals are integrated and factored at the same time.
    """

    threads: int = 1

    def __post_init__(self) -> None:
        _Shooting.__post_init__(self)
        checks.count(self.threads, "threads")

    def _interval(self, dae: Dae, state: ca.SX, held: ca.SX, length: float, stretch: ca.SX | float = 1.0) -> Interval:
        return _shoot(self.integrator, dae, state, held, length, stretch, self.threads, chained=False)


@dataclass(frozen=True, slots=True, kw_only=True)
class SingleShooting(_Shooting):
    """Only the inputs are unknowns, and every iterate is a simulation. It does not suit unstable plants.

    Limits hold at the ends of the intervals.

    Args:
        integrator: As for `MultipleShooting`.
    """

    def _interval(self, dae: Dae, state: ca.SX, held: ca.SX, length: float, stretch: ca.SX | float = 1.0) -> Interval:
        return _shoot(self.integrator, dae, state, held, length, stretch, 1, chained=True)


def _shoot(
    integrator: Integrator,
    dae: Dae,
    state: ca.SX,
    held: ca.SX,
    length: float,
    stretch: ca.SX | float,
    threads: int,
    chained: bool,
) -> Interval:
    """The variables are, in this order: the algebraic start values, the integrator's own, and the end values."""
    layout = dae.layout
    steps = step_count(integrator, dae, length)
    builder = IntervalBuilder(dae, held, length, stretch, steps)
    rows, entries = algebraic_part(dae)
    # An explicit method on an explicit DAE computes the algebraics, and has no use for start values.
    if (
        entries.size
        and not chained
        and not (isinstance(integrator, ExplicitIntegrator) and builder.explicit is not None)
    ):
        start = ca.SX.zeros(layout.inputs.start)
        start[layout.states] = state
        start[entries.tolist()] = builder.unknowns(entries)
        inconsistency = builder.residual(start, 0, builder.constants)
        builder.require(inconsistency, rows)
        builder.relaxation[rows.tolist()] = take(inconsistency, rows)
    first = len(builder.origin)
    end = integrate(integrator, builder, state, steps)
    last = len(builder.origin)
    variables = ca.vertcat(take(end, layout.rates), builder.copies(take(end, layout.internal), layout.internal))
    builder.nodes.append((builder.point(variables, 1.0), 1.0, 1.0))
    interval = builder.finish()

    inner = np.arange(first, len(builder.origin) if chained else last)
    if not inner.size:
        return interval
    interval = replace(interval, shooting=Integration(inner, inner, inner[interval.limited[inner]], chained, threads))
    if not isinstance(integrator, BDF):
        return interval
    times = (np.arange(steps)[:, None] + radau_points(MESH_POINTS)).ravel() / steps
    guess = take(builder.quadrature[0][0], layout.dependent) / dae.scale[layout.dependent]
    arguments = [state / dae.scale[layout.states], guess, builder.constants]
    function = idas(dae, builder.residual, times, integrator.tolerance)
    return replace(interval, adaptive=functools.partial(_adaptive, dae, function, arguments, threads, chained))


def _adaptive(
    dae: Dae,
    function: ca.Function,
    arguments: list[ca.SX],
    threads: int,
    chained: bool,
    variables: ca.SX,
    parameters: ca.SX,
) -> Integrate:
    """IDAS's values at the mesh's points, and with `chained` once more as the end values."""
    y = ca.MX.sym("y", variables.numel())
    p = ca.MX.sym("p", parameters.numel())
    x0, z0, constants = ca.Function("start", [variables, parameters], arguments)(y, p)
    result = function(x0=x0, z0=z0, p=constants)
    values = ca.vertcat(result["xf"], result["zf"][dae.layout.rates.stop :, :])
    one = ca.Function("interval", [y, p], [ca.vec(ca.horzcat(values, values[:, -1]) if chained else values)])

    @functools.cache
    def many(count: int) -> ca.Function:
        return one.map(count, "thread", threads) if threads > 1 else one.map(count)

    def run(plan: Floats, numbers: Floats) -> Floats:
        try:
            with Interruptible():
                return many(len(plan))(plan.T, numbers.T).full().T
        except RuntimeError:
            return np.full((len(plan), one.numel_out(0)), np.nan)

    return run

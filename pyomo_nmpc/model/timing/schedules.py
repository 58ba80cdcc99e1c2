"""What a model says of its declared variables over time. They follow it until they are given other values."""

import dataclasses
from collections.abc import Collection, Mapping

import casadi as ca
import numpy as np

from pyomo_nmpc.model.dae import Dae, Inequality
from pyomo_nmpc.model.pulses.signals import Shape
from pyomo_nmpc.model.pulses.stops import Stops
from pyomo_nmpc.model.tables.switches import Switches
from pyomo_nmpc.solvers.symbolic.functions import Buffered, Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, take

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class ModelSchedule:
    """One of them, as a function of time."""

    def __init__(self, dae: Dae, name: str) -> None:
        clock = dae.symbols_of(dae.layout.clock)
        expression = dae.schedules[name]
        self._function = Buffered(ca.Function("schedule", [clock], [ca.densify(expression)]))
        self._stops = Stops(dae, expression)
        self._point = dae.nominal
        self.is_stepwise = self._stops.signals.shape <= Shape.STEPS and not dae.switches.periodic.size

    def __call__(self, time: float) -> float:
        return self._function(time)[0].item()

    def stops(self, start: float, end: float) -> list[float]:
        """Between these times it is smooth."""
        return self._stops.between(self._point, start, end, end - start)

    def mean(self, start: float, end: float) -> float:
        cuts = np.unique([start, *self.stops(start, end), end])
        times = cuts[:-1, None] + np.outer(np.diff(cuts), (_NODES + 1) / 2)
        values = np.array([self(time) for time in times.ravel().tolist()]).reshape(times.shape)
        return values.item(0) + float(np.diff(cuts) @ (values - values.item(0)) @ _WEIGHTS) / (2 * (end - start))


def arriving(dae: Dae, name: str, delay: float) -> ca.SX:
    """A schedule after a dead time. Before the start, the variable has been nominal."""
    clock = dae.symbols_of(dae.layout.clock)
    expression = dae.schedules[name]
    if not delay:
        return expression
    later = ca.substitute(expression, clock, ca.fmax(clock - delay, dae.start_time))
    return ca.if_else(clock - delay < dae.start_time, dae.nominal[dae.position[name]], later)


def with_values(dae: Dae, values: Mapping[str, ca.SX], delays: Collection[float]) -> Dae:
    """The DAE with expressions in the place of some of what is given. Its switches come again after each delay."""
    limited = [item.expression for item in dae.inequalities.values()]
    whole = column([dae.residual, *dae.outputs.values(), *limited])
    count = dae.residual.numel()
    whole = ca.substitute(whole, column([dae.expression(name) for name in values]), column(list(values.values())))
    rest = iter(ca.vertsplit(whole)[count:])
    times, periodic = dae.switches
    later = [delay for delay in delays if delay]
    return dataclasses.replace(
        dae,
        residual=take(whole, slice(0, count)),
        equations=Differentiable(dae.symbols, take(whole, slice(0, count))),
        outputs={name: next(rest) for name in dae.outputs},
        inequalities={name: Inequality(next(rest), *item[1:]) for name, item in dae.inequalities.items()},
        switches=Switches(
            np.unique(np.concatenate([times, *(np.append(times, dae.start_time) + delay for delay in later)])),
            np.vstack([periodic, *(periodic + np.array([delay, 0.0]) for delay in later)]),
        ),
    )


def is_scheduled(schedule: ModelSchedule, value: float, time: float, margin: float) -> bool:
    """Whether a value is what the schedule has at this time, or on either side of it."""
    return any(np.isclose(value, schedule(time + side * margin), rtol=1e-9, atol=0) for side in (0, 1, -1))

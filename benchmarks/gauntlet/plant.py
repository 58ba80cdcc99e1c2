"""The vocabulary in which plants are written: a Pyomo model, its twin for SciPy, and what is asked of it."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import ODEintWarning, odeint

Numbers = dict[str, float]
Declaration = float | tuple[float, float] | tuple[float, float | None, float]  # a value, then its lower and upper bound
LOOKS = 8  # at the true plant in each sample


def model(
    equations: Callable[..., Iterator[object]],
    states: Mapping[str, Declaration],
    inputs: Mapping[str, Declaration],
    algebraics: Mapping[str, Declaration] | None = None,
    **outputs: Callable[..., object],
) -> pyo.ConcreteModel:
    """A plain, undiscretized Pyomo.DAE model, with a Var for each name and a DerivativeVar `dx` for each state `x`.

    Each equation becomes a Constraint over time, and each output an Expression. Their functions get the components
    that their arguments name, at one time `t`.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, declared in {**states, **inputs, **(algebraics or {})}.items():
        value, lower, upper = (*(declared if isinstance(declared, tuple) else [declared]), None, None)[:3]
        m.add_component(name, pyo.Var(m.t, initialize=value, bounds=(lower, upper)))
    for name in states:
        m.add_component(f"d{name}", DerivativeVar(m.component(name), wrt=m.t))

    def at(function, m, t):
        return function(*(t if name == "t" else m.component(name)[t] for name in _arguments(function)))

    def output(function):
        return pyo.Expression(m.t, rule=lambda m, t: at(function, m, t))

    def equation(number):
        return pyo.Constraint(m.t, rule=lambda m, t: list(at(equations, m, t))[number])

    for name, function in outputs.items():
        m.add_component(name, output(function))
    for number, _ in enumerate(at(equations, m, 0)):
        m.add_component(f"equation_{number + 1}", equation(number))
    return m


def _arguments(function: Callable[..., object]) -> tuple[str, ...]:
    return tuple(inspect.signature(function).parameters)


class Runaway(Exception):
    """The true plant has been driven to where its equations have no solution."""


class Limit(NamedTuple):
    """A hard limit on a state, an algebraic variable or an output."""

    name: str
    sense: Literal["<=", ">="]
    value: float

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far beyond the limit these values are; negative within it."""
        return values - self.value if self.sense == "<=" else self.value - values


@dataclass(frozen=True, eq=False)
class Plant:
    """A model and its tasks.

    Args:
        model: What the controller and the estimators get. Its values are the usual start.
        truth: The same plant in plain Python. Its arguments name the states, the inputs and perhaps the time `t`. It
            returns each state's rate `dx`, and the model's other variables and outputs.
        sample_time: In the model's unit.
        sizes: The range over which each state and each measured, tracked or limited variable moves. Noise, priors,
            weights and tolerances are the same shares of these for all plants.
        sensors: The measured variables.
        setpoints: For each tracked variable, two at which a good controller ends within `hold` samples, and then one
            that the limit puts out of reach.
        limit: The hard limit.
        broken: The states that differ in a start beyond that limit.
        horizon: In samples.
        hold: The number of samples for which each setpoint holds.
        effort: The cost of a move across an input's whole range, where an error of one size for one sample costs 1.
    """

    model: pyo.ConcreteModel
    truth: Callable[..., Numbers]
    _: KW_ONLY
    sample_time: float
    sizes: Numbers
    sensors: list[str]
    setpoints: dict[str, tuple[float, float, float]]
    limit: Limit
    broken: Numbers
    horizon: int = 10
    hold: int = 10
    effort: float = 0.1

    @cached_property
    def differential(self) -> list[str]:
        """The variables that have a derivative. With a high index, they are more than the states."""
        return [rate.get_state_var().name for rate in self.model.component_objects(DerivativeVar)]

    @cached_property
    def states(self) -> list[str]:
        return [name for name in _arguments(self.truth) if name in self.differential]

    @cached_property
    def inputs(self) -> list[str]:
        return [name for name in _arguments(self.truth) if name not in [*self.differential, "t"]]

    @cached_property
    def _timed(self) -> bool:
        return "t" in _arguments(self.truth)

    def nominal(self, names: list[str]) -> Numbers:
        return {name: float(self.model.component(name)[0].value) for name in names}

    def bounds(self, name: str) -> tuple[float, float]:
        lower, upper = self.model.component(name)[0].bounds
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def values(self, time: float, state: Numbers, inputs: Numbers) -> Numbers:
        """All that is true at one time."""
        given = state | inputs | ({"t": time} if self._timed else {})
        return given | self.truth(**given)

    def advance(self, time: float, state: Numbers, inputs: Numbers) -> list[Numbers]:
        """The true values at the start of a sample and at `LOOKS` times in it, by LSODA on scaled states and time."""
        sizes, rates = np.array([self.sizes[name] for name in self.states]), [f"d{name}" for name in self.states]

        def values(scaled: np.ndarray, share: float) -> Numbers:
            now = dict(zip(self.states, (scaled * sizes).tolist(), strict=True))
            return self.values(time + share * self.sample_time, now, inputs)

        def slope(scaled: np.ndarray, share: float) -> np.ndarray:
            found = values(scaled, share)
            return np.array([found[name] for name in rates]) * self.sample_time / sizes

        start, shares = np.array([state[name] for name in self.states]) / sizes, np.linspace(0, 1, LOOKS + 1)
        try:
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                path = np.asarray_chkfinite(odeint(slope, start, shares, rtol=1e-7, atol=1e-9, mxstep=50_000))
        except (ODEintWarning, ArithmeticError, ValueError) as error:
            raise Runaway("SciPy cannot follow the true plant any further") from error
        return [values(scaled, share) for scaled, share in zip(path, shares, strict=True)]

"""`from_functions`: the generalized class of Manenti et al. (2009)."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_nmpc import checks
from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.control.costs import Cost, Economic, Tracking
from pyomo_nmpc.control.formulation.layout.grid import intervals_in
from pyomo_nmpc.errors import DataError, ModelError
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.vocabulary import array
from pyomo_nmpc.plain.checking import check_against_numbers
from pyomo_nmpc.plain.choices import choose_collocation, choose_strategy
from pyomo_nmpc.plain.tracing import Traced, linear_factors, refusals_kept, terms, traced, untraced
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible


@interruptible
def from_functions(
    equations: Callable[..., Any],
    objective: Callable[..., Any],
    *,
    sample_time: float,
    horizon: int,
    control_horizon: int | None = None,
    y0: ArrayLike,
    u0: ArrayLike,
    differential: Sequence[int] | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Controller:
    """A Controller from two NumPy functions, with the mesh and the solver chosen for you (Manenti et al. 2009).

    It minimizes the sum, over the samples of the horizon, of the objective's mean in each sample. The variables
    are named "y[0]", "u[0]" and so on, and the states are the differential entries of y.

    Args:
        equations: (y, u) -> one value for each entry of y: its derivative, or a residual that must be zero.
        objective: (y, u, du) -> a number. du is the change of u from the sample before, and may stand only in
            terms w * du[i]**2.
        sample_time: The time between moves.
        horizon: The number of samples to predict.
        control_horizon: The number of moves, of which the last is held; by default, `horizon`.
        y0: The initial values; for algebraic entries, a guess.
        u0: The inputs in force.
        differential: For each entry of y, 1 if it is differential and 0 if it is algebraic; by default, all 1.
        lower: The least value of each input.
        upper: The greatest value of each input.
        parameters: Named numbers, such as setpoints, that `Controller.update(parameters=...)` can change. If
            there are any, both functions get them as a last argument, in a dict.
    """
    checks.instance(parameters, (Mapping, type(None)), "parameters", "a mapping from names to numbers")
    sample_time = checks.positive(sample_time, "sample_time")
    horizon = intervals_in(horizon)
    moves = horizon if control_horizon is None else checks.count(control_horizon, "control_horizon")
    if moves > horizon:
        raise DataError(f"control_horizon is {moves}, but the horizon has only {horizon} samples.")
    start = _vector(y0, "y0", "y")
    held = _vector(u0, "u0", "u")
    mask = np.ones(start.size) if differential is None else _vector(differential, "differential", "y", start.size)
    if not np.isin(mask, (0, 1)).all():
        raise DataError(f"differential must hold only 0 and 1, not {differential!r}.")
    least = np.full(held.size, -math.inf) if lower is None else _vector(lower, "lower", "u", held.size)
    most = np.full(held.size, math.inf) if upper is None else _vector(upper, "upper", "u", held.size)

    m = _variables(start, held, (least, most), parameters or {})
    _add_equations(m, equations, mask, list(parameters or {}))
    costs = _add_costs(m, objective, sample_time, list(parameters or {}))
    system = System(m, inputs=[m.u], parameters=[m.component(name) for name in parameters or {}])
    corners = [np.where(np.isfinite(side), side, held) for side in (least, most)]
    mesh = choose_collocation(system, sample_time, [held, *corners])
    return Controller(
        system,
        sample_time=sample_time,
        horizon=horizon,
        cost=costs,
        blocks=None if moves == horizon else [1] * moves,
        transcription=mesh,
        strategy=choose_strategy(system, horizon, mesh, least_squares=not hasattr(m, "economic")),
    )


def _vector(values: ArrayLike, what: str, letter: str, size: int | None = None) -> Floats:
    size = max(np.asarray(values, dtype=object).size, 1) if size is None else size
    result = array(values, what, [f"{letter}[{i}]" for i in range(size)])
    if np.isnan(result).any():
        raise DataError(f"{what} must hold only numbers, not {values!r}.")
    return result


def _variables(
    y0: Floats, u0: Floats, bounds: tuple[Floats, Floats], parameters: Mapping[str, float]
) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, range(y0.size), initialize=lambda _m, _t, i: y0.item(i))
    m.u = pyo.Var(m.t, range(u0.size), initialize=lambda _m, _t, i: u0.item(i))
    for (_, i), data in m.u.items():
        data.bounds = bounds[0].item(i), bounds[1].item(i)
    m.dy = DerivativeVar(m.y, wrt=m.t)
    m.du = pyo.Var(range(u0.size))
    for name, value in parameters.items():
        if not str(name).isidentifier() or hasattr(m, name) or name in ("equation", "residual", "economic"):
            raise DataError(f"A parameter cannot be called {name!r}. Give it another name, such as 'feed_rate'.")
        m.add_component(name, pyo.Param(initialize=checks.number(value, f"The parameter '{name}'"), mutable=True))
    return m


def _call(
    function: Callable[..., Any], what: str, m: pyo.ConcreteModel, vectors: list[Any], parameters: list[str]
) -> Any:
    if not callable(function):
        raise DataError(f"{what} must be a function, not a {type(function).__name__}.")
    variables = [list(vector) for vector in vectors]
    named = [{name: Traced(m.component(name)) for name in parameters}] if parameters else []
    call = f"{what}({', '.join([*('y', 'u', 'du')[: len(vectors)], *['parameters'] * len(named)])})"
    try:
        with refusals_kept():
            result = function(*map(traced, variables), *named)
    except ModelError:
        raise
    except Exception as error:  # the user's code, or a library's that takes no symbols
        raise ModelError(
            f"{call} has failed: {error!r}. It is called with symbols of its own, so it may hold only arithmetic and "
            "NumPy's elementary functions, and none of CasADi's or SciPy's."
        ) from error
    check_against_numbers(function, call, variables, {name: m.component(name) for name in parameters}, result)
    return result


def _add_equations(m: pyo.ConcreteModel, equations: Callable[..., Any], mask: Floats, parameters: list[str]) -> None:
    rows = {}
    for t in m.t:
        values = np.ravel(np.array(_call(equations, "equations", m, [m.y[t, :], m.u[t, :]], parameters), dtype=object))
        if values.size != mask.size:
            raise ModelError(f"equations returns {values.size} values, but y0 has {mask.size}.")
        for i, value in enumerate(values):
            if not mask[i] and not isinstance(value, Traced):
                raise ModelError(f"The algebraic equation {i} is the constant {value!r}. Check differential=.")
            rows[t, i] = untraced(value) == (m.dy[t, i] if mask[i] else 0)
    m.equation = pyo.Constraint(m.t, range(mask.size), rule=rows)


def _add_costs(
    m: pyo.ConcreteModel, objective: Callable[..., Any], sample_time: float, parameters: list[str]
) -> list[Cost]:
    """Each square becomes an Expression whose setpoint is zero, or the weight of a move. The rest is economic."""
    residuals = {}
    rest = dict.fromkeys(m.t, 0.0)
    for t in m.t:
        weights = list[float]()
        move_weights = np.zeros(len(m.du))
        total = _call(objective, "objective", m, [m.y[t, :], m.u[t, :], m.du[:]], parameters)
        for weight, term, squared in terms(untraced(total)):
            if any(var.parent_component() is m.du for var in identify_variables(term)):
                factor, factors = linear_factors(term)
                if not squared or len(factors) > 1 or not factors[0].is_variable_type():
                    raise ModelError(f"The objective has a term with {term}, but moves can only stand as w * du[i]**2.")
                move_weights[factors[0].index()] += weight * factor**2
            elif squared:
                residuals[t, len(weights)] = term
                weights.append(weight / sample_time)
            else:
                rest[t] = rest[t] + weight / sample_time * term
    costs: list[Cost] = []
    if not isinstance(rest[t], float):
        m.economic = pyo.Expression(m.t, initialize=rest)
        costs.append(Economic("economic"))
    elif not weights:
        raise ModelError("The objective depends on neither y nor u.")
    m.residual = pyo.Expression(m.t, range(len(weights)), initialize=residuals)
    if weights or move_weights.any():
        tracked = {f"residual[{i}]": weight for i, weight in enumerate(weights)}
        costs.append(
            Tracking(
                setpoints=dict.fromkeys(tracked, 0.0),
                weights=tracked,
                move_weights={f"u[{i}]": w for i, w in enumerate(move_weights)},
            )
        )
    return costs

"""Each refusal names its cause, and the remedy that it gives leads to the right answer.

A case builds its model as it is refused, or with the remedy. Unless it says otherwise, x(1) is then 1 / e.
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Arc, Port
from scipy.integrate import quad

import pyomo_nmpc as nmpc
from tests.model.reading.test_reading import discretize
from tests.plants import first_order, skeleton

CASES = {}


def case(message, expected=1 / math.e, tolerance=1e-6):
    def register(build):
        CASES[build.__name__] = build, message, expected, tolerance
        return build

    return register


def steps(m, count=10):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.t, nfe=count)
    return m


def forced(m, source):
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] + source(t))
    return m


def response(source):
    return 1 / math.e + quad(lambda t: math.exp(t - 1) * source(t), 0, 1, points=[0.3, 0.5])[0]


@case("several ContinuousSets.*time=")
def two_continuous_sets(mended):
    m = first_order(lambda m, t: -m.x[t])
    m.z = ContinuousSet(bounds=(0, 1))
    return m, {"inputs": [], "time": m.t if mended else None}


@case("Apply network.expand_arcs")
def an_arc(mended):
    m = skeleton()
    m.y = pyo.Var(m.t)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.y[t])
    m.a, m.b = Port(initialize={"v": m.x}), Port(initialize={"v": m.y})
    m.pipe = Arc(source=m.a, destination=m.b)
    if mended:
        pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    return m, {}


@case("has been replaced. Build it again")
def a_replaced_variable(mended):
    m = first_order()
    m.del_component(m.u)
    m.u = pyo.Var(m.t, initialize=0.0)
    if mended:
        m.del_component(m.ode)
        forced(m, lambda t: 0)
    return m, {}


def with_space(m, scheme="BACKWARD"):
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z, initialize=lambda m, t, z: z)
    m.slope = DerivativeVar(m.c, wrt=m.z)
    m.profile = pyo.Constraint(m.t, m.z, rule=lambda m, t, z: m.c[t, z] == z * m.x[t])
    if scheme:
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=2, scheme=scheme)
    return m


@case("derivative in 'z'; discretize that set first")
def space_that_is_not_discretized(mended):
    m = with_space(skeleton(), "BACKWARD" if mended else None)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.slope[t, 1])
    return m, {}


@case("mixed derivative; add a Var that equals the one in space")
def a_mixed_derivative(mended):
    m = with_space(skeleton())
    m.edge = pyo.Var(m.t)
    m.same = pyo.Constraint(m.t, rule=lambda m, t: m.edge[t] == m.slope[t, 1])
    m.both = DerivativeVar(m.edge) if mended else DerivativeVar(m.c, wrt=(m.t, m.z))
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.both[t if mended else (t, 1)] == m.u[t] - m.x[t])
    m.x[0].fix(1)
    return m, {}


@case(r"no formula for slope\[0\] at that point, so insulated ties nothing.*difference", 1 / math.e**2)
def a_boundary_without_a_formula(mended):
    m = skeleton()
    m.z = ContinuousSet(bounds=(0, 1))
    m.c = pyo.Var(m.t, m.z)
    m.slope = DerivativeVar(m.c, wrt=m.z)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, wrt=m.z, nfe=1)
    m.wall = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 1] == m.x[t])
    m.insulated = pyo.Constraint(m.t, rule=lambda m, t: (m.c[t, 1] - m.c[t, 0] if mended else m.slope[t, 0]) == 0)
    return forced(m, lambda t: -m.c[t, 0]), {}


@case(r"delays=\{'u': 0.3\}", response(lambda t: t > 0.3))
def a_lag_of_an_input(mended):
    m = steps(skeleton())
    late = (lambda t: m.u[t]) if mended else (lambda t: m.u[round(t - 0.3, 6)] if t > 0.25 else 0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == late(t) - m.x[t])
    return m, {"delays": {"u": 0.3} if mended else None, "move": 1.0}


@case("another time than its own.*delays=", response(lambda t: t > 0.5))
def a_lag_between_the_only_two_points(mended):
    m = skeleton(end=0.5)
    late = (lambda t: m.u[t]) if mended else (lambda t: m.u[t - 0.5] if t >= 0.5 else 0)
    m.u[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == late(t) - m.x[t])
    return m, {"delays": {"u": 0.5} if mended else None, "move": 1.0}


@case(r"late measurement.*delays=\{'x': 0.1\}", math.exp(-0.9))
def a_late_measurement(mended):
    m = steps(first_order())
    if not mended:
        m.seen = pyo.Var(m.t)
        m.lag = pyo.Constraint(m.t, rule=lambda m, t: m.seen[t] == m.x[m.t.prev(t) if t else t])
    return m, {"delays": {"x": 0.1} if mended else None}


@case("chain of first-order lags", 0.125, 6e-3)  # by the method of steps, for dx/dt = -x(t - 1/2)
def a_lag_within_the_plant(mended):
    m, count = steps(skeleton(), 2), 40
    m.chain = pyo.Var(m.t, range(count), initialize=1.0)
    m.rate = DerivativeVar(m.chain, wrt=m.t)
    if mended:
        m.lags = pyo.Constraint(
            m.t,
            range(count),
            rule=lambda m, t, k: m.rate[t, k] * 0.5 / count == (m.chain[t, k - 1] if k else m.x[t]) - m.chain[t, k],
        )
    m.ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t] == m.u[t] - (m.chain[t, count - 1] if mended else m.x[max(t - 0.5, 0)])
    )
    return m, {}


@case(r"If the initial value is meant, fix 'x\[0\]'", response(lambda t: 1))
def an_initial_value_that_is_free(mended):
    m = skeleton()
    m.x[0].fixed = mended
    return forced(m, lambda t: m.x[0]), {}


@case("'ode'.*needs time as a plain number.*np.interp", response(math.erf), 1e-5)
def a_function_without_a_formula(mended):
    times = np.linspace(0, 1, 200)
    values = [math.erf(t) for t in times]
    return forced(skeleton(), (lambda t: np.interp(t, times, values)) if mended else math.erf), {}


@case("values of 'p' change with time.*after discretizing", response(math.erf), 1e-5)
def a_param_without_a_formula(mended):
    m = skeleton()
    if mended:
        pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=4)
    m.p = pyo.Param(m.t, initialize=lambda m, t: math.erf(t))
    return forced(m, lambda t: m.p[t]), {}


@case("looks time up in a dict.*Discretize the model first", response(lambda t: 0.4 < t <= 0.5))
def a_dict_by_time(mended):
    m = forced(skeleton(), lambda t: {0.5: 1.0}.get(t, 0.0))
    return steps(m) if mended else m, {}


@case("fails between the model's time points.*discretize the model first", response(lambda t: t > 0.5))
def a_table_that_is_finer_than_the_model(mended):
    table = {k / 10: float(k > 5) for k in range(11)}
    m = forced(skeleton(), lambda t: table[t])
    return steps(m) if mended else m, {}


@case("only at single points.*leave out the default", response(lambda t: 2))
def a_default_between_the_points_of_a_table(mended):
    m = skeleton()
    m.p = pyo.Param(m.t, initialize={0: 2.0, 1: 2.0}, mutable=True, **({} if mended else {"default": 0.0}))
    return discretize(forced(m, lambda t: m.p[t]), "radau"), {}


@case("fixed at time 0.5 but not at all times. Fix it everywhere")
def a_variable_that_is_fixed_once(mended):
    m = steps(first_order())
    (m.u if mended else m.u[0.5]).fix(0)
    return m, {"inputs": []}


@case("only a part of the time.*an equation at all times", response(lambda t: t < 0.3))
def an_equation_for_a_while(mended):
    m = skeleton()
    m.z = pyo.Var(m.t)
    m.early = pyo.Constraint(
        m.t, rule=lambda m, t: m.z[t] == 1 if t < 0.3 else m.z[t] == 0 if mended else pyo.Constraint.Skip
    )
    return forced(m, lambda t: m.z[t]), {}


@case("holds at the time 0.5 but not at the points beside it. Deactivate it")
def a_limit_at_one_time(mended):
    m = steps(first_order())
    m.once = pyo.Constraint(expr=m.x[0.5] <= 2)
    if mended:
        m.once.deactivate()
    return m, {}


@case("only at the first and the last time point.*build it after discretizing")
def a_list_from_before_discretizing(mended):
    m = steps(skeleton()) if mended else skeleton()
    m.ode = pyo.ConstraintList()
    for t in m.t:
        m.ode.add(m.dx[t] == m.u[t] - m.x[t])
    return m if mended else steps(m), {}


@case("external function 'law'.*nmpc.interpolate")
def an_external_function(mended):
    m = skeleton()
    m.law = pyo.ExternalFunction(lambda x: x)
    law = (lambda x: nmpc.interpolate(x, [0, 1, 2], [0, 1, 2])) if mended else m.law
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - law(m.x[t]))
    return m, {}


@case("'z' is discrete.*continuous domain")
def a_binary_algebraic(mended):
    m = first_order()
    m.z = pyo.Var(m.t, domain=pyo.UnitInterval if mended else pyo.Binary)
    m.switch = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.u[t])
    return m, {}


@case("1 too few equations.*declare them.*Candidates: u")
def a_forgotten_input(mended):
    return first_order(), {} if mended else {"inputs": []}


@case("1 too many equations. Deactivate that many.*one, two")
def a_repeated_equation(mended):
    m = first_order()
    m.z = pyo.Var(m.t)
    m.one, m.two = (pyo.Constraint(m.t, rule=lambda m, t: m.z[t] == m.x[t]) for _ in range(2))
    if mended:
        m.two.deactivate()
    return m, {}


@case("numerically singular.*write the constraint that they hide", math.exp(-0.5))
def a_hidden_constraint(mended):
    """The two together say that w = x, but only where they hold is their matrix singular."""
    m = skeleton()
    m.w, m.a, m.b = (pyo.Var(m.t, initialize=1.0) for _ in range(3))
    m.dw = DerivativeVar(m.w)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.x[t] - m.a[t])
    m.other = pyo.Constraint(m.t, rule=lambda m, t: m.dw[t] == m.a[t])
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] == 2)
    hidden = lambda m, t: m.a[t] * m.x[t] + m.b[t] * m.w[t] == 2 * m.x[t]  # noqa: E731
    m.share = pyo.Constraint(m.t, rule=(lambda m, t: m.w[t] == m.x[t]) if mended else hidden)
    m.x[0].fix(1), m.w[0].fix(1)
    return m, {}


@case("'d' has the derivative 'dd'.*declare 'dd' in its place", response(lambda t: 2))
def the_derivative_of_a_disturbance(mended):
    m = skeleton()
    m.d = pyo.Var(m.t, initialize=0.0)
    m.dd = DerivativeVar(m.d, initialize=2.0)
    return forced(m, lambda t: m.dd[t]), {"disturbances": [m.dd if mended else m.d]}


def held_level(level):
    """A second tank is held at `level`, and takes what that needs from the first."""
    m = skeleton()
    m.w, m.d = pyo.Var(m.t, initialize=0.0), pyo.Var(m.t, initialize=0.0)
    m.dw, m.dd = DerivativeVar(m.w), DerivativeVar(m.d, initialize=2.0)
    m.tie = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == level(m, t))
    return forced(m, lambda t: m.dw[t])


@case("needs the derivative of d.*declare that in its place", response(lambda t: 2))
def a_disturbance_that_the_index_differentiates(mended):
    m = held_level(lambda m, t: m.d[t])
    return m, {"disturbances": [m.dd if mended else m.d]}


@case("derivative of 'tie', but a table over time in it changes in steps.*np.interp", response(lambda t: 2))
def a_table_that_the_index_differentiates(mended):
    m = steps(held_level((lambda m, t: np.interp(t, [-1, 2], [-2, 4])) if mended else (lambda m, t: m.d[t])))
    for t in m.t:
        m.d[t].fix(2 * t)
    return m, {}


@case("derivative of 'd', which is given over time. Free 'd'.*give 'dd' over time", response(lambda t: 2))
def the_derivative_of_a_table(mended):
    m = skeleton()
    m.d = pyo.Var(m.t, initialize=0.0)
    m.dd = DerivativeVar(m.d)
    steps(forced(m, lambda t: m.dd[t]))
    for t in m.t:
        m.dd[t].fix(2) if mended else m.d[t].fix(2 * t)
    return m, {}


@case("'k' is an immutable Param.*mutable=True")
def an_immutable_param_without_a_rule(mended):
    m = skeleton()
    m.k = pyo.Param(initialize=1.0, mutable=mended)
    m.ode = pyo.ConstraintList()
    for t in m.t:
        m.ode.add(m.dx[t] == m.u[t] - m.k * m.x[t])
    return m, {"parameters": [m.k]}


@case("two sides and one is not constant; write it as two inequalities")
def a_range_that_is_declared(mended):
    m = first_order()
    m.most = pyo.Param(initialize=2.0, mutable=True)
    m.range = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] <= m.most if mended else (0, m.x[t], m.most))
    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= 0)
    return m, {"parameters": [m.most]}


@case("profile of 'p' in 'profiles' starts at 0.5. Start it at 0", response(lambda t: t > 0.5))
def a_profile_that_starts_late(mended):
    m = skeleton()
    m.p, m.profiles = pyo.Var(m.t), pyo.Suffix()
    m.profiles[m.p] = {0.5: 1.0} | ({0: 0.0} if mended else {})
    return forced(m, lambda t: m.p[t]), {}


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_works(name):
    build, message, expected, tolerance = CASES[name]

    def end(mended):
        m, options = build(mended)
        move = options.pop("move", None)
        return nmpc.Simulator(nmpc.System(m, **({"inputs": [m.u]} | options)), sample_time=1).step(move and [move])["x"]

    with pytest.raises(nmpc.ModelError, match=message):
        end(False)
    assert end(True) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("how", ["constraint", "list", "bound", "fixed"])
def test_a_terminal_condition_becomes_a_limit_at_the_end(how):
    m = steps(first_order(lambda m, t: m.u[t]))
    m.conditions = pyo.ConstraintList()
    m.conditions.add(m.x[0] == 1)
    undo = {
        "constraint": lambda: m.add_component("end", pyo.Constraint(expr=m.x[1] <= 0)) or m.end.deactivate,
        "list": lambda: m.conditions.add(m.x[1] == 0).deactivate,
        "bound": lambda: m.x[1].setub(0) or (lambda: m.x[1].setub(None)),
        "fixed": lambda: m.x[1].fix(0) or m.x[1].unfix,
    }[how]()
    with pytest.raises(nmpc.ModelError, match="at_end=True"):
        nmpc.System(m, inputs=[m.u])
    undo()
    options = {"cost": nmpc.Tracking(setpoints={"u": 0}), "constraints": [nmpc.Bound("x", upper=0, at_end=True)]}
    move = nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=0.25, horizon=4, **options).step([1.0])
    assert move.u == pytest.approx([-1], abs=1e-6)


def test_a_limit_on_an_integral_becomes_one_on_a_state():
    m = steps(first_order(lambda m, t: m.u[t]))
    m.total = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t])
    m.budget = pyo.Constraint(expr=m.total <= 0.5)
    with pytest.raises(nmpc.ModelError, match="'budget'.*make that a state"):
        nmpc.System(m, inputs=[m.u])
    m.budget.deactivate()
    m.used = pyo.Var(m.t, initialize=0.0)
    m.use = DerivativeVar(m.used)
    m.count = pyo.Constraint(m.t, rule=lambda m, t: m.use[t] == m.u[t])
    options = {"cost": nmpc.Tracking(setpoints={"u": 2}), "constraints": [nmpc.Bound("used", upper=0.5)]}
    move = nmpc.Controller(nmpc.System(m, inputs=[m.u]), sample_time=0.25, horizon=4, **options).step([1.0, 0.0])
    assert move.u == pytest.approx([0.5], abs=1e-6)

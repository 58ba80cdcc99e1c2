"""What the C code cannot do is refused by name, and nothing is written."""

import inspect

import pyomo.environ as pyo
import pytest

import mhe
import pyomo_nmpc as nmpc
from tests.export.plants import tanks, tanks_controller, tanks_filter, tanks_system


def tracking(**changes):
    return {"cost": nmpc.Tracking(**{"setpoints": {"lower": 1.5}} | changes)}


CONTROLLERS = {
    "the strategy FullSolve": lambda m: {"strategy": None},
    "the strategy SQP": lambda m: {"strategy": nmpc.SQP()},
    'hessian="exact"': lambda m: {"strategy": nmpc.RealTimeIteration(hessian="exact")},
    "the transcription MultipleShooting": lambda m: {"transcription": nmpc.MultipleShooting()},
    "ScenarioTree": lambda m: {"robust": nmpc.ScenarioTree({"demand": [0.2, 0.3]})},
    "BackOff": lambda m: {"robust": nmpc.BackOff(std={"demand": 0.01})},
    "shrinking=True": lambda m: {"shrinking": True},
    "input_degree=1": lambda m: {"input_degree": 1},
    "time_limit": lambda m: {"time_limit": 5.0},
    "an Economic cost": lambda m: {"cost": nmpc.Economic(m.power[0])},
    "norm=1": lambda m: tracking(norm=1),
    "move_norm=1": lambda m: tracking(move_norm=1),
    "time_constants": lambda m: tracking(time_constants={"lower": 2}),
    "the trajectory of the setpoint of 'lower'": lambda m: tracking(setpoints={"lower": {0: 1, 5: 2}}),
    "the trajectory of the move weight of a": lambda m: tracking(move_weights={"a": lambda t: 1 + t}),
    "terminal=QuasiInfinite()": lambda m: {"terminal": nmpc.QuasiInfinite()},
    "terminal=TerminalEquality()": lambda m: {"terminal": nmpc.TerminalEquality()},
    "terminal weights on upper": lambda m: {"terminal": {"upper": 1, "lower": 1}},
    "a terminal expression": lambda m: {"terminal": m.upper[0] ** 2},
    "the rank of the ranked bound on 'lower'": lambda m: {"more": [nmpc.Bound("lower", upper=3, rank=1)]},
    "the min_move of 'b'": lambda m: {"more": [nmpc.RateLimit("b", min_move=0.1)]},
    "the trajectory of the bound on 'lower'": lambda m: {"more": [nmpc.Bound("lower", upper={0: 3, 4: 2})]},
}
UPDATES = {
    "the trajectory of 'demand'": {"disturbances": {"demand": {0: 0.2, 3: 0.3}}},
    "in_service=False for 'b'": {"in_service": {"b": False}},
}
FILTERS = {
    "process_intensity": {"process_intensity": {"upper": 0.01}},
    "bounded=True": {"bounded": True},
    "the EKF's constraints": {"constraints": [nmpc.Bound("upper", lower=0.5)]},
    "loss Huber": {"loss": mhe.Huber()},
    "max_delay": {"max_delay": 3},
    "the EKF's time_limit": {"time_limit": 5.0},
    "sample_time is 0.5": {"sample_time": 0.5},
}


@pytest.fixture(scope="module")
def plant():
    return (m := tanks()), tanks_system(m)


@pytest.fixture(scope="module")
def controller(plant):
    return tanks_controller(plant[1])


@pytest.fixture
def refused(tmp_path):
    def check(cause, controller, estimator=None, **options):
        with pytest.raises(nmpc.DataError) as error:
            nmpc.export_c(controller, tmp_path / "exported", estimator, **options)
        assert cause in str(error.value) and not (tmp_path / "exported").exists()

    return check


@pytest.mark.parametrize("cause", CONTROLLERS)
def test_an_argument_of_the_controller(cause, plant, refused):
    refused(cause, tanks_controller(plant[1], **CONTROLLERS[cause](plant[0])))


@pytest.mark.parametrize("cause", UPDATES)
def test_an_update(cause, plant, refused):
    (controller := tanks_controller(plant[1])).update(**UPDATES[cause])
    refused(cause, controller)


@pytest.mark.parametrize("cause", FILTERS)
def test_an_argument_of_the_filter(cause, controller, refused):
    refused(cause, controller, tanks_filter(controller.system, **FILTERS[cause]))


def test_no_argument_is_overlooked():
    """A new one must be exported or refused, and then be named here."""
    known = {
        nmpc.Controller: "system sample_time horizon cost constraints blocks terminal shrinking input_degree "
        "transcription strategy time_limit robust",
        nmpc.Controller.update: "self setpoints weights move_weights constraints disturbances parameters in_service "
        "robust covariance",
        nmpc.Tracking: "setpoints weights move_weights time_constants norm move_norm",
        nmpc.Bound: "variable lower upper soft at_end quadratic rank",
        nmpc.RateLimit: "variable max_move min_move",
        nmpc.PathConstraint: "inequality soft at_end name quadratic rank",
        nmpc.RealTimeIteration: "shift hessian safeguards",
        nmpc.Collocation: "points elements scheme",
        mhe.EKF: "system sample_time measurements estimate process_noise process_intensity initial initial_std "
        "initial_covariance bounded constraints loss max_delay screening time_limit",
    }
    assert {item: " ".join(inspect.signature(item).parameters) for item in known} == known


def test_what_the_model_brings(refused):
    m = tanks()
    m.b.domain, m.b[0].value, m.b[40].value = pyo.Binary, 0, 0
    m.demand[0].fix(0.2)
    m.demand[40].fix(0.4)
    controller = tanks_controller(tanks_system(m), [nmpc.MinimumTime("b", on=2)])
    for cause in ("the integer input b", "the MinimumTime of 'b'", "the model's own trajectory of 'demand'"):
        refused(cause, controller)
    refused("trajectory of 'demand' in the EKF", controller, tanks_filter(controller.system))


def test_setpoints_from_an_optimizer(plant, refused):
    optimizer = nmpc.SteadyStateOptimizer(plant[1], cost=nmpc.Tracking(setpoints={"lower": 1.2, "b": 0.2}))
    controller = tanks_controller(plant[1], **tracking(setpoints=optimizer, weights={"lower": 1}))
    refused("setpoints from a SteadyStateOptimizer", controller)


def test_a_limit_on_inputs_with_a_late_disturbance(plant, refused):
    m = plant[0]
    controller = tanks_controller(tanks_system(m, demand=1), [nmpc.PathConstraint(m.a[0] + m.demand[0] <= 1)])
    refused("depends on 'demand', which has a dead time", controller)


def test_other_controllers_and_estimators(plant, controller, refused):
    class Clipped(mhe.EKF):
        pass

    pairing = nmpc.Pairing("lower", "b", setpoint=1.0, gain=1.0, integral_time=5)
    refused("A PI cannot", nmpc.PI(plant[1], sample_time=1, pairings=[pairing]))
    for kind in (mhe.UKF, Clipped):
        estimator = kind(plant[1], sample_time=1, measurements={"lower": 0.1}, initial_std={"lower": 1})
        refused(f"The estimator {kind.__name__} cannot", controller, estimator)


def test_a_filter_that_does_not_suit(plant, controller, refused):
    other = nmpc.System(plant[0], inputs=["a"], disturbances=["b", "demand"])
    refused("lacks the controller's input b", controller, tanks_filter(other))
    refused("known disturbance b", controller, tanks_filter(other))
    (estimator := tanks_filter(plant[1])).prepare({"a": 0.6})
    refused("between its prepare and its feedback", controller, estimator)


@pytest.mark.parametrize(
    "name", ["", "2nd", "a b", "a__b", "x" * 25, "ü", "../up", "math", "runtime_tape", "solver", 3]
)
def test_a_name_that_c_cannot_take(name, controller, refused):
    refused("name", controller, name=name)

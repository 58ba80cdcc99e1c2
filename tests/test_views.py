"""What objects show in a notebook."""

import html.parser
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF, MHE, Reconciled, Reconciler
from tests.plants import first_order

MARKUP = "<script>alert(1)</script> $a$"


class Tables(html.parser.HTMLParser):
    """{caption: {first cell: {heading: cell}}}, and all tags."""

    def __init__(self, item):
        super().__init__()
        self.tags = []
        self._tables = []
        self._cells = None
        self.feed(item._repr_html_())

    def handle_starttag(self, tag, _attributes):
        self.tags.append(tag)
        if tag == "table":
            self._tables.append([])
        elif tag in ("caption", "tr"):
            self._tables[-1].append([])
        if tag in ("caption", "th", "td"):
            self._cells = self._tables[-1][-1]
            self._cells.append("")

    def handle_endtag(self, _tag):
        self._cells = None

    def handle_data(self, data):
        if self._cells is not None:
            self._cells[-1] += data

    def __getitem__(self, caption):
        (_, head, *rows), *_ = (table for table in self._tables if table[0][0].startswith(caption))
        return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


@pytest.fixture(scope="module")
def tank():
    m = first_order(lambda m, t: m.u[t] - m.x[t])
    m.x.doc = MARKUP
    m.u.doc = "valve, %"
    m.u.setlb(0)
    m.u.setub(5)
    m.twice = pyo.Expression(m.t, rule=lambda m, t: 2 * m.x[t])
    return nmpc.System(m, inputs=[m.u])


def controller_of(system, *constraints, **options):
    cost = nmpc.Tracking(setpoints={"x": {0: 2, 1: 3}}, weights={"x": 7}, move_weights={"u": 0.25})
    return nmpc.Controller(
        system, sample_time=1, horizon=4, cost=cost, constraints=constraints, strategy=nmpc.SQP(), **options
    )


def test_a_system_lists_its_variables_by_role_and_their_text_stays_text(tank):
    shown = Tables(tank)
    assert shown["Inputs"]["u"].items() >= {"meaning": "valve, %", "lower": "0", "upper": "5"}.items()
    assert shown["States"]["x"]["meaning"] == MARKUP
    assert float(shown["Outputs"]["twice"]["nominal"]) == 2 * tank.nominal["x"]
    assert "script" not in shown.tags


def test_a_large_system_is_cut_and_says_so(tower):
    assert len(Tables(tower)["States: the first 12 of"]) == 12


def test_a_controller_shows_its_present_setpoints_weights_and_limits(tank):
    controller = controller_of(tank, nmpc.Bound("twice", upper=9, soft=50), nmpc.RateLimit("u", max_move=0.5))
    move = controller.step({"x": 0})
    shown = Tables(controller)
    assert shown["Tracked"]["x"].items() >= {"setpoint": "3", "weight": "7"}.items()
    assert float(shown["Inputs"]["u"]["in force"]) == pytest.approx(move.u[0], rel=1e-5)
    assert shown["Inputs"]["u"]["move weight"] == "0.25"
    assert shown["Limits"]["twice"].items() >= {"kind": "soft bound", "upper": "9", "": "price 50"}.items()
    assert shown["Limits"]["u"].items() >= {"lower": "-0.5", "upper": "0.5"}.items()


def test_looking_changes_no_move_and_no_estimate(tank):
    def moves(look):
        cost = nmpc.Tracking(setpoints={"x": lambda t: 1 + 0.1 * t}, move_weights={"u": 0.1})
        controller = nmpc.Controller(tank, sample_time=1, horizon=4, cost=cost, strategy=nmpc.RealTimeIteration())
        estimator = EKF(tank, sample_time=1, measurements={"x": 0.1}, process_noise={"x": 0.1})
        inputs = None
        for reading in (0.1, 0.7, 1.0, 1.2):
            controller.prepare()
            estimator.prepare(inputs)
            look(controller, estimator)
            estimate = estimator.feedback({"x": reading})
            look(estimate, estimator)
            move = controller.feedback(estimate.state)
            look(move, controller)
            inputs = move.inputs
            yield move.u

    plain = list(moves(lambda *items: None))
    np.testing.assert_allclose(list(moves(lambda *items: [item._repr_html_() for item in items])), plain, rtol=1e-9)


def test_a_move_shows_its_plan_and_what_that_breaks(tank):
    shown = Tables(controller_of(tank, nmpc.Bound("x", lower=10, soft=1)).step({"x": 0}))
    assert float(shown["Limits that the plan breaks"]["x"]["by"]) > 5  # as x stays below u
    assert "img" in shown.tags


def test_a_move_without_a_plan_says_why(tank):
    move = controller_of(tank).step({"x": math.nan})
    assert "Not ok: not a finite number: x" in move._repr_html_()
    assert "img" not in Tables(move).tags


def test_estimators_and_estimates_show_their_sensors(tank):
    options = {"sample_time": 1, "measurements": {"twice": 0.1}, "process_noise": {"x": 0.02}}
    reconciled = Reconciled(EKF(tank, **options), Reconciler(tank, measurements={"x": 0.1, "twice": 0.1}, steady=False))
    for estimator in (MHE(tank, horizon=3, **options), reconciled):
        assert Tables(estimator)["States"]["x"]["process noise"] == "0.02"
    estimate = EKF(tank, **options).step({"twice": -9999})
    assert Tables(estimate)["Sensors"]["twice"]["fault"] == "implausible"
    assert "Not ok: the reading twice = -9999" in estimate._repr_html_()


def test_an_estimate_of_a_large_model_shows_its_disturbances(tower):
    noise = {"xF": 0.01}
    estimator = EKF(tower, sample_time=1, measurements={tower.states[0]: 1}, estimate=["xF"], process_noise=noise)
    assert "xF" in Tables(estimator.step({}))["Estimated"]


def test_a_pi_controller_shows_its_loops_and_a_recipe_its_phases(tank):
    loop = nmpc.PI(tank, sample_time=1, pairings=[nmpc.Pairing("x", "u", setpoint=2, gain=0.5, integral_time=4)])
    assert Tables(loop)["Loops"]["x"].items() >= {"input": "u", "gain": "0.5", "integral time": "4"}.items()
    phases = [nmpc.Phase("fill", hold={"u": 1}, duration=1), nmpc.Phase(MARKUP, controller=loop)]
    recipe = nmpc.Recipe(tank, sample_time=1, phases=phases)
    for _ in range(2):
        recipe.step({"x": 0})
    shown = Tables(recipe)
    assert shown["Phases"]["fill"].items() >= {"holds": "u = 1", "ended": "1", "ended by": "duration"}.items()
    assert shown["Phases"][MARKUP]["controller"] == "PI"
    assert "script" not in shown.tags


def test_a_run_shows_its_verdict_and_its_errors(tank):
    loop = nmpc.ClosedLoop(nmpc.Simulator(tank, sample_time=1), controller_of(tank, nmpc.Bound("x", lower=10, soft=1)))
    assert "img" not in Tables(loop.record).tags
    run = loop.run(4)
    shown = Tables(run)
    assert float(shown["Tracking error"]["x"]["final"]) == pytest.approx(run.frame["x"].iloc[-1] - 3, rel=1e-5)
    assert "not ok" in run._repr_html_()
    assert "img" in shown.tags and "script" not in shown.tags

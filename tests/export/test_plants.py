"""Large and hard plants, in closed loop beside Python."""

import copy

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from benchmarks import problems
from benchmarks.gauntlet import loop, tasks
from benchmarks.gauntlet.plants import PLANTS
from pyomo_nmpc.loop.study import build
from pyomo_nmpc.solvers.iterations.sqp import SqpSolver
from tests.export.compiled import Library
from tests.export.twins import AGREEMENT, Twins, column

pytestmark = pytest.mark.slow


def test_the_column_along_a_limit(tmp_path):
    problem = problems.limited_column_problem(problems.column_system())
    controller = problem.controller(nmpc.RealTimeIteration())
    twins = Twins(Library(controller, tmp_path, flags=["-O2"]), controller)
    twins.known |= problem.upset
    least = problem.state_bounds["x[21]"][0]
    assert np.isclose(column(twins.agree(40), "x[21]"), least, rtol=1e-4).sum() > 20


def test_the_column_behind_its_filter(tmp_path):
    problem = problems.column_problem(system := problems.column_system())
    controller, estimator = problem.controller(nmpc.RealTimeIteration()), problems.column_estimator("EKF", system)
    controller.update(constraints=[nmpc.Bound("reflux", upper=(most := 1.005 * system.nominal["reflux"]))])
    twins = Twins(Library(controller, tmp_path, estimator, ["-O2"]), controller, estimator)
    twins.unknown |= problem.upset
    assert np.isclose(column(twins.agree(15), "reflux"), most, rtol=1e-9).sum() > 3


def test_an_idaes_flowsheet(tmp_path):
    from flowsheets import saponification

    problem = problems.train_problem(saponification.build_train(horizon=10))
    controller, heater = problem.controller(nmpc.RealTimeIteration()), problem.system.inputs[-1]
    controller.update(constraints=[nmpc.Bound(heater, upper=2e3)])
    assert np.isclose(column(Twins(Library(controller, tmp_path), controller).agree(25), heater), 2e3).sum() > 3


@pytest.mark.parametrize("study", ["idaes-tank", "idaes-flash"])
def test_an_idaes_study(study, tmp_path):
    own = build(study, {}).loop
    twins = Twins(Library(own.controller, tmp_path), own.controller)
    name, value = next(iter(own.controller.setpoints.items()))
    twins.agree(3)
    twins.setpoint(name, 1.01 * value)
    assert np.ptp(column(twins.agree(8), name)) > 1e-3 * value


@pytest.fixture
def rescues(monkeypatch):
    """Counts the times that Python has taken a plan from IPOPT, or asked it for one in need."""
    found = []

    def counted(name, counts):
        method = getattr(SqpSolver, name)

        def replacement(self, *arguments):
            before = self._solution
            result = method(self, *arguments)
            found.extend([name] * counts(self._solution is not before))
            return result

        monkeypatch.setattr(SqpSolver, name, replacement)

    counted("_hand_over", lambda changed: True)
    counted("_compare_with_ipopt", lambda changed: changed)
    return found


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_of_the_gauntlet(name, tmp_path, rescues):
    """Each side has its own loop on SciPy's twin. After a rescue or a failure they may part, but C must stay safe."""
    plant = PLANTS[name]()
    system, compared = loop.system_for(plant), 0
    controller = loop.controller_for(plant, system, "rti")
    controller.prepare()
    library = Library(controller, tmp_path)
    lower, upper = np.transpose([plant.bounds(name) for name in system.inputs])
    for task in (tasks.draw(plant, kind, 0) for kind in tasks.TASKS):
        rescues.clear()
        c, state, failures, alike = library.controller(), task.start, 0, True
        for k, sample in enumerate(loop.samples(plant, task, copy.deepcopy(controller), None)):
            assert not any(c.set_setpoint(i, float(value)) for i, value in enumerate(task.setpoints[k].values()))
            c.prepare() if k else c.prepare_for(np.array([task.prior[name] for name in system.states], float))
            status, inputs = library.move(c, state)
            if alike := alike and not rescues:
                assert bool(status) == bool(sample.troubles)
                assert np.abs((inputs - list(sample.inputs.values())) / library.input_scale).max() < AGREEMENT
            alike, compared, failures = alike and not status, compared + alike, failures + bool(status)
            assert ((lower <= inputs) & (inputs <= upper)).all()
            held = dict(zip(system.inputs, inputs.tolist(), strict=True))
            end = plant.advance(k * plant.sample_time, state, held)[-1]
            state = {name: end[name] for name in plant.states}
        assert failures <= 3 and not status
        assert plant.limit.excess(end[plant.limit.name]) < 0.01 * plant.sizes[plant.limit.name]
    assert compared >= (1 if name == "crystallizer" else 10)  # that one is hard for both from its start

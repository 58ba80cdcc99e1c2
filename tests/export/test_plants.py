"""Large and hard plants, in closed loop beside Python."""

import copy

import numpy as np
import pytest

import pyomo_nmpc as nmpc
from benchmarks import problems
from benchmarks.gauntlet import loop, tasks
from benchmarks.gauntlet.plants import PLANTS
from pyomo_nmpc.loop.study import build
from pyomo_nmpc.solvers.iterations.rounded_kinks import RoundedKinks
from pyomo_nmpc.solvers.supervision import recoveries
from tests.export.compiled import Library
from tests.export.twins import AGREEMENT, FALLBACKS, Twins, column

pytestmark = pytest.mark.slow
AFTER_CONFLICT = 1e-3  # a softened problem is badly conditioned, and the two may stop at different iterations of it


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
def ipopt_plans(monkeypatch):
    """Counts the times that Python has asked IPOPT for a plan in need, or has preferred its first plan."""
    found, solve, better = [], RoundedKinks.solve, recoveries._better

    def counted_solve(self, *arguments, **options):
        found.append(result := solve(self, *arguments, **options))
        return result

    def counted_better(solver, first, second):
        if (best := better(solver, first, second)) is first and found and found[-1] is second:
            found.pop()
        return best

    monkeypatch.setattr(RoundedKinks, "solve", counted_solve)
    monkeypatch.setattr(recoveries, "_better", counted_better)
    return found


@pytest.mark.parametrize("name", PLANTS)
def test_a_plant_of_the_gauntlet(name, tmp_path, ipopt_plans):
    """Both get the states of Python's loop, through rescues and failed moves, until IPOPT has had a hand in it.

    C also has a loop of its own, in which it must stay safe without IPOPT.
    """
    plant = PLANTS[name]()
    system, compared = loop.system_for(plant), 0
    controller = loop.controller_for(plant, system, "rti")
    controller.prepare()
    library = Library(controller, tmp_path)
    lower, upper = np.transpose([plant.bounds(name) for name in system.inputs])

    def c_move(c, task, k, state):
        assert not any(c.set_setpoint(i, float(value)) for i, value in enumerate(task.setpoints[k].values()))
        c.prepare() if k else c.prepare_for(np.array([task.prior[name] for name in system.states], float))
        return library.move(c, state)

    for task in (tasks.draw(plant, kind, 0) for kind in tasks.TASKS):
        ipopt_plans.clear()
        failed = 0
        c, python, state = library.controller(), copy.deepcopy(controller), task.start
        for k, setpoints in enumerate(task.setpoints):
            python.prepare(None if k else task.prior, setpoints)
            move, (status, inputs) = python.feedback(state), c_move(c, task, k, state)
            if ipopt_plans:
                break
            failed += not move.ok
            assert (status, FALLBACKS[c.fallback()]) == (move.code, move.fallback)
            assert library.distance(inputs, move) < (AGREEMENT if not failed else AFTER_CONFLICT), (k, failed)
            compared += 1
            end = end_of_sample(plant, k, state, move.u)
            state = {name: end[name] for name in plant.states}

        c, state, failures = library.controller(), task.start, 0
        for k in range(len(task.setpoints)):
            status, inputs = c_move(c, task, k, state)
            failures += bool(status)
            assert ((lower <= inputs) & (inputs <= upper)).all()
            end = end_of_sample(plant, k, state, inputs)
            state = {name: end[name] for name in plant.states}
        assert failures <= 3 and not status
        assert plant.limit.excess(end[plant.limit.name]) < 0.01 * plant.sizes[plant.limit.name]
    assert compared >= (1 if name == "crystallizer" else 10)  # that one needs IPOPT from its start


def end_of_sample(plant, sample, state, inputs):
    return plant.advance(sample * plant.sample_time, state, dict(zip(plant.inputs, inputs.tolist(), strict=True)))[-1]

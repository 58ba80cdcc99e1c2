"""What must not take minutes, or mislead, when a model is as large as a whole plant."""

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.model import dae
from tests.plants import linear, skeleton


def test_a_solution_that_ends_on_the_way_is_reported_without_a_search(monkeypatch):
    """A valve between 0 and 1 has to pass the flow u, which it can up to 1."""
    m = skeleton()
    m.valve, m.passive = pyo.Var(m.t, initialize=0.5), pyo.Var(m.t, range(20), initialize=1)
    m.u[:].value = 0.75
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.valve[t] - m.x[t])
    m.flow = pyo.Constraint(m.t, rule=lambda m, t: m.valve[t] * (2 - m.valve[t]) == m.u[t])
    m.copies = pyo.Constraint(m.t, range(20), rule=lambda m, t, i: m.passive[t, i] == m.x[t])
    plant = nmpc.Simulator(nmpc.System(m, inputs=[m.u]), sample_time=1)
    monkeypatch.setattr(dae, "_LARGE", 10)
    monkeypatch.setattr(dae, "find_root", lambda *_: pytest.fail("IPOPT was asked"))
    with pytest.raises(nmpc.SolveError, match=r"ends after (49|50)% of the way.*most: valve \(from 0.5 to (0.9|1)"):
        plant.step([1.25])
    assert plant.step([0.96])["valve"] == pytest.approx(0.8)


def test_an_unstable_mode_is_named_by_its_cause_and_not_by_what_it_drives():
    report = str(linear([[2, 0], [500, -1]], [[1], [0]], x0=[1, 1]).report())
    assert "a mode in x[0] grows at the rate 2," in " ".join(report.split()).replace("A mode", "a mode")

"""Limits on requests, and what is stale."""

import pytest

from tests.online.faults.conftest import BOTH, Bench
from tests.online.servers import NODES, node


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_stated_limits_are_kept(new_plant, kind, tmp_path):
    with new_plant(kind, limits=(2, 1)) as plant, Bench(plant, tmp_path).beside() as bench:
        bench.wait_for("writing", 2)
    assert plant.values("b")[:2] == pytest.approx([0.1, 0.2], abs=1e-6)
    assert kind != "asyncua" or plant.oversized == 0


def test_limits_that_are_not_stated_are_found(python_bench):
    python_bench.plant.limits = (1, 1)
    with python_bench.beside():
        python_bench.wait_for("writing", 2)
    assert python_bench.held_writes() == []


@pytest.mark.parametrize(
    ("source", "server", "lines", "is_stale"),
    [
        (500, 0, "", False),
        (500, 0, "stale_after = 100", False),
        (500, 0, 'stale_after = 100\nstale_by = "source"', True),
        (500, 500, "", True),
        (-900, 500, "", True),  # the source's clock is ahead
        (0, 500, "", False),
        (500, None, "", False),
        (500, None, "stale_after = 100", True),
        (None, None, "stale_after = 100", False),
    ],
)
def test_what_is_stale(running, tmp_path, source, server, lines, is_stale):
    (bench := Bench(running("asyncua"), tmp_path)).write_tags(lines)
    bench.plant.set("x", stamps=[source, server])
    assert bench.serve(1, write=False, directory=None)["sensor_status"][0] == ("x: stale" if is_stale else "ok")


@pytest.mark.slow
@pytest.mark.parametrize("way", ["stored", "getter"])
def test_a_steady_value_on_node_opcua_is_not_stale(new_plant, tmp_path, way):
    """Its source stamp is that of the server's start, and its server stamp is of the year 1601."""
    with new_plant("node-opcua", [node("x", 0.5, stamps=way), *NODES[1:]]) as plant:
        frame = Bench(plant, tmp_path).serve(15)
    assert set(frame["sensor_status"]) == {"ok"}
    assert set(frame["x"]) == {0.5}

"""Nothing is written to a node that has become another."""

import json

import pytest

import pyomo_nmpc as nmpc
from tests.online.faults.conftest import BOTH, Bench
from tests.online.servers import NODES, OTHER_UNIT, node

NUMBERED = [
    *(own for own in NODES if own["name"] not in ("a", "b")),
    node("a", 0.0, id="i=5001", parent="FIC-101"),
    node("b", 0.0, id="i=5002", parent="FIC-101"),
]


def restart(plant, change):
    plant.stop()
    change()
    plant.forget()
    plant.start()


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_a_namespace_is_followed_across_restarts_of_both_sides(new_plant, kind, tmp_path, caplog):
    with new_plant(kind) as plant:
        with Bench(plant, tmp_path).beside() as bench:
            bench.wait_for("writing")
            restart(plant, plant.swap_namespaces)
            bench.wait_for("writing", 3)
        assert "'urn:unit-1' has become ns=3" in caplog.text
        count = len(plant.values("a"))
        with bench.beside(resume=False):
            bench.wait_for("writing", 2)
        assert len(plant.values("a")) >= count + 2 >= 4
        bench.write_tags(sections='[setpoints]\nx = "ns=2;s=target"')
        with pytest.raises(nmpc.DataError, match="ns=2 was 'urn:unit-1' and is now 'urn:unit-2'.*nsu=URI"):
            bench.serve(2)
        assert plant.writes(unit=OTHER_UNIT) == plant.writes(unit=OTHER_UNIT, taken=False) == []


def test_what_was_learnt_while_advising_holds_for_the_moves(python_bench):
    python_bench.serve(1, write=False)
    saved = json.loads((path := python_bench.folder / "nodes.json").read_text())
    saved["spaces"][2:] = saved["spaces"][:1:-1]  # as if the server had had the other order then
    path.write_text(json.dumps(saved))
    with python_bench.beside():
        python_bench.wait_for("writing")
    assert python_bench.plant.writes() == []
    assert python_bench.plant.writes("a", unit=OTHER_UNIT)
    saved["spaces"][2] = "urn:gone"
    path.write_text(json.dumps(saved))
    with pytest.raises(nmpc.DataError, match="no namespace 'urn:gone', which ns=2 stood for.*delete .*nodes.json"):
        python_bench.serve(1)
    path.write_text("{")
    with pytest.raises(nmpc.DataError, match="nodes.json' is damaged"):
        python_bench.serve(1)


@pytest.mark.slow
def test_a_number_that_goes_to_another_node_or_server_is_refused(new_plant, tmp_path, caplog):
    with new_plant("node-opcua", NUMBERED, limits=(5, 0)) as plant:
        with Bench(plant, tmp_path).beside() as bench:
            bench.wait_for("writing")
            restart(plant, lambda: plant.find("a").update(parent="FIC-202"))  # of the same name, in another loop
            bench.wait_for("holding: no value of a", 3)
        assert "ns=2;i=5001 was 'FIC-101/a' and is now 'FIC-202/a'" in bench.frame["sensor_status"].iloc[-1]
        with pytest.raises(nmpc.DataError, match="is now 'FIC-202/a'.*delete .*nodes.json"):
            bench.serve(2, resume=False)
        assert plant.writes("a", "b", "beat") == []

        (tmp_path / "nodes.json").unlink()
        with bench.beside():
            bench.wait_for("writing")
            restart(plant, lambda: setattr(plant, "application", "urn:another"))
            while "another server answers, 'urn:another'" not in caplog.text:
                bench.wait_for("holding: no connection")
        assert plant.writes() == []


def test_a_node_that_changes_within_a_session_and_comes_back(python_bench):
    bench, plant = python_bench, python_bench.plant
    bench.write_tags(readback='"ns=2;s=soft"')
    moved = plant.find("a")
    with bench.beside():
        bench.wait_for("writing")
        plant.set("a", later=True, name="purge")
        try:
            bench.wait_for("holding: ns=2;s=a was 'a' and is now 'purge'", 2)
        finally:
            moved["name"] = "a"
        bench.wait_for("writing")
    assert plant.writes("purge") == []

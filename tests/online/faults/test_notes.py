"""The heartbeat, the status and the estimates; and what else a write may carry."""

import pytest
from asyncua import ua
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import nodeid_from_binary

import pyomo_nmpc as nmpc
from tests.online.conftest import until
from tests.online.faults.conftest import SIGNALS, Bench, ekf, two_inputs
from tests.online.servers import NODES, node

SOFT = '[estimates]\nx = "ns=2;s=soft"'


def run_until_beats(bench, count):
    controller = two_inputs()
    with bench.beside(controller, ekf(controller)):
        until(lambda: len(bench.plant.values("beat")) >= count)


def test_notes_that_cannot_be_written_cost_nothing(bench, caplog):
    bench.write_tags(sections=SOFT)
    bench.plant.set("status", writable=False)
    bench.plant.set("soft", answers=["BadOutOfRange"])
    run_until_beats(bench, 4)
    assert "Not written: ns=2;s=status: Bad" in caplog.text
    assert "ns=2;s=soft: BadOutOfRange" in caplog.text
    assert "No connection" not in caplog.text
    assert len(bench.plant.values("a")) >= 4


@pytest.mark.parametrize(("name", "answer"), [("status", "fault"), ("soft", "fault"), ("status", "hang up")])
def test_nor_does_a_server_that_chokes_on_one(python_bench, name, answer):
    python_bench.write_tags(sections=SOFT)
    python_bench.plant.set(name, answers=[answer])
    run_until_beats(python_bench, 7)
    assert not python_bench.frame["mode"].str.contains("connection").any()
    assert answer == "fault" or len(python_bench.plant.writes(name, taken=False)) == 3


@pytest.mark.slow
def test_nor_one_that_never_answers(new_plant, tmp_path, caplog):
    with new_plant("node-opcua") as plant:
        plant.set("status", answers=["silence"])
        (bench := Bench(plant, tmp_path)).write_tags("timeout = 2")
        with bench.beside():
            until(lambda: "ns=2;s=status: no answer" in caplog.text)
        assert len(plant.values("beat")) > len(plant.writes("status", taken=False))
    assert "No connection" not in caplog.text


def test_a_heartbeat_that_is_refused_stops_no_move(bench):
    bench.plant.set("beat", answers=["BadInvalidState"])
    with bench.beside():
        bench.wait_for("writing", 3)
    assert "writing" in bench.plant.values("status")


def test_an_estimate_too_large_for_its_type_is_left_out(python_bench, caplog):
    python_bench.write_tags(b='"ns=2;s=soft"', sections='[estimates]\nx = { tag = "ns=2;s=b", scale = 1e-50 }')
    python_bench.plant.set("x", value=1.0)
    run_until_beats(python_bench, 2)
    assert "ns=2;s=b: not a number that its type holds" in caplog.text
    assert "No connection" not in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signals": {"status": "beat"}}, "s=beat is of the type Int16, but the status needs a String"),
        ({"signals": {"status": "soft"}}, "s=soft is of the type Double, but the status needs a String"),
        ({"signals": {"enable": "status"}}, "s=status is of the type String, but a value to read needs a number"),
        ({"signals": {}, "sections": '[estimates]\nx = "ns=2;s=beat"'}, "Int16, but an estimate needs Float"),
        ({"signals": {}, "a": '"ns=2;s=beat"'}, "Int16, but a move needs Float"),
        ({"x": '"i=2255"'}, "array of String"),
        ({"beat": '"nsu=urn:unit-1;s=a"'}, "are one node"),
    ],
)
def test_a_wrong_type_is_found_at_the_start(bench, changes, message):
    bench.write_tags(**changes)
    controller = two_inputs()
    with pytest.raises(nmpc.DataError, match=message):
        bench.serve(2, controller, ekf(controller))
    assert bench.plant.writes() == []


@pytest.mark.slow
def test_a_heartbeat_toggles_a_boolean_and_a_status_may_lose_its_type(new_plant, tmp_path, caplog):
    with new_plant("node-opcua", [*NODES, node("flag", False, "Boolean")]) as plant:
        (bench := Bench(plant, tmp_path)).write_tags(signals=SIGNALS | {"heartbeat": "flag"})
        with bench.beside():
            until(lambda: len(plant.values("flag")) >= 2)
            plant.stop()
            plant.find("status").update(type="Int32", value=0)
            plant.start()
            plant.forget()
            until(lambda: set(plant.values("flag")) == {False, True})
            until(lambda: "Not written: ns=2;s=status: ns=2;s=status is of the type Int32" in caplog.text)
        assert plant.writes("status") == plant.writes("status", taken=False) == []


@pytest.mark.parametrize(("lines", "fields"), [("", 1), ("write_status = true", 3), ("write_timestamp = true", 5)])
def test_a_write_has_only_its_value_unless_more_is_asked(python_bench, monkeypatch, lines, fields):
    """`fields` is the encoding mask of OPC UA, Part 6, as it has come over the wire."""
    masks, process = set(), UaProcessor._process_message

    async def listen(self, kind, header, sequence, body):
        if kind == ua.NodeId(ua.ObjectIds.WriteRequest_Encoding_DefaultBinary):
            data = body.copy()
            data.skip(4)  # the count of items
            nodeid_from_binary(data)
            masks.add(data.read(9)[-1])  # after the attribute and an empty index range
        return await process(self, kind, header, sequence, body)

    monkeypatch.setattr(UaProcessor, "_process_message", listen)
    python_bench.write_tags(lines)
    with python_bench.beside():
        python_bench.wait_for("writing")
    assert masks == {fields}


def test_a_status_that_is_too_long_gives_way_to_the_bare_mode(python_bench):
    plant = python_bench.plant
    plant.set("status", length=12)
    with python_bench.beside():
        python_bench.wait_for("writing")
        plant.set("x", quality="BadSensorFailure")
        until(lambda: plant.values("status")[-2:] == ["holding"] * 2)

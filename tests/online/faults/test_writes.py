"""A move is written whole or not at all, and in `holding` no input moves."""

import itertools

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.online.client.values import representable
from tests.online.conftest import until
from tests.online.faults.conftest import BOTH, RATE, SIGNALS, Bench, ekf, two_inputs
from tests.online.servers import NODES, node

NO_SWITCH = {key: name for key, name in SIGNALS.items() if key != "enable"}


def is_one_restore(writes, name):
    return [(entry["name"], entry["value"]) for entry in writes[1:]] == [(name, writes[0]["before"])]


@pytest.mark.parametrize(("refusing", "other"), ["ab", "ba"])
def test_after_a_partial_write_it_restores_and_waits_for_the_operator(bench, refusing, other):
    plant = bench.plant
    plant.set(refusing, answers=["Good", "Good", "BadOutOfRange", "Good"])
    with bench.beside():
        bench.wait_for("BadOutOfRange; a move was taken only in part, switch off and on", 2)
        beats = plant.values("beat")
        bench.wait_for("holding", 3)
        assert (plant.values("beat"), len(plant.values(refusing))) == (beats, 2)
        assert plant.values(other) == pytest.approx([0.1, 0.2, 0.3, 0.2], abs=1e-6)
        plant.set("enable", value=False)
        bench.wait_for("manual")
        plant.set("enable", value=True)
        bench.wait_for("writing", 2)
    assert is_one_restore(bench.held_writes(), other)
    assert bench.is_bumpless()
    held = bench.frame[bench.frame["mode"].str.contains("in part")]
    assert held[["a", "b"]].to_numpy() == pytest.approx(0.2, abs=1e-6)


def test_a_restore_does_not_undo_what_someone_else_has_set(python_bench, monkeypatch):
    plant, take = python_bench.plant, python_bench.plant._take

    def intervene(item):
        if item.NodeId.Identifier == "b":
            plant.set("a", value=-7.0)
        return take(item)

    monkeypatch.setattr(plant, "_take", intervene)
    plant.set("b", answers=["BadOutOfRange"])
    with python_bench.beside():
        python_bench.wait_for("in part")
    assert plant.find("a")["value"] == -7


def test_a_retry_moves_nothing_until_the_refusal_ends(bench):
    bench.write_tags("retry_after = 0.01", NO_SWITCH)
    bench.plant.set("b", answers=["Good", *["BadInvalidState"] * 4, "Good"])
    with bench.beside():
        until(lambda: len(bench.plant.values("b")) >= 3)
    assert is_one_restore(bench.held_writes(), "a")
    assert bench.frame["mode"].str.contains("BadInvalidState").sum() == 4
    assert bench.is_bumpless()


def test_a_restore_that_is_refused_is_not_called_holding(bench):
    bench.plant.set("a", answers=["Good", "BadInvalidState"])
    bench.plant.set("b", answers=["BadInvalidState"])
    with bench.beside():
        bench.wait_for("holding: ns=2;s=b", 2)
    (row,) = bench.frame[bench.frame["mode"].str.startswith("interrupted: a could not be restored")].itertuples()
    assert (row.a, row.b, bench.plant.values("a")) == (pytest.approx(RATE), 0, [pytest.approx(RATE)])


@pytest.mark.parametrize("answer", ["fault", "hang up", "drop"])
def test_a_request_that_fails_after_another_was_taken(python_bench, answer):
    bench, plant = python_bench, python_bench.plant
    plant.limits = (0, 1)
    plant.set("b", answers=["Good", answer, "Good"])
    with bench.beside():
        bench.wait_for("writing" if answer == "drop" else "holding: ns=2;s=b", 3)
    if answer == "drop":  # the whole move has arrived, which a new connection has found out
        assert bench.held_writes() == []
    else:
        assert plant.values("a") == pytest.approx([0.1, 0.2, 0.1])
    assert plant.find("a")["value"] == pytest.approx(plant.find("b")["value"], abs=1e-5)


def test_access_is_checked_at_the_start_and_before_each_move(bench):
    plant = bench.plant
    plant.set("b", writable=False)
    bench.write_tags(signals=NO_SWITCH)
    with pytest.raises(nmpc.DataError, match="cannot be written to ns=2;s=b: Bad(NotWritable|UserAccessDenied)"):
        bench.serve(3)
    assert plant.writes() == []
    bench.write_tags()
    with bench.beside():
        for _ in range(2):
            bench.wait_for("holding: ns=2;s=b: Bad", 2)
            plant.set("b", writable=True)
            bench.wait_for("writing")
            plant.set("b", writable=False, later=True)
    assert bench.held_writes() == plant.writes(taken=False) == []


def test_the_operator_may_act_while_the_move_is_computed(bench):
    plant = bench.plant
    with bench.beside():
        bench.wait_for("writing")
        plant.set("a", value=-7.0, later=True)
        until(lambda: min(plant.values("a")) < 0)
        plant.set("enable", value=False, later=True)
        bench.wait_for("manual", 2)
    record = plant.record()
    after = itertools.dropwhile(lambda entry: entry.get("name") != "enable", record)
    assert {entry["name"] for entry in after if entry["event"] == "write"} == {"beat", "status"}
    assert bench.is_bumpless()


def test_an_input_that_is_left_far_outside_its_limits_is_neither_written_there_nor_thrown_back(bench):
    bench.plant.set("a", value=100.5)
    with bench.beside():
        bench.wait_for("holding: a is further outside its limits than one move", 2)
        assert bench.plant.writes("a", "b") == []
        bench.plant.set("a", value=100.05)
        bench.wait_for("writing")
    assert max(bench.plant.values("a")) <= 100
    assert bench.is_bumpless()


def test_single_precision_does_not_round_past_a_limit(bench):
    with bench.beside(two_inputs(upper=0.3)):  # the nearest Float is above 0.3, and above 0.1
        bench.wait_for("writing", 5)
    assert 0.3 - 1e-7 < max(bench.plant.values("b")) <= 0.3
    assert bench.is_bumpless()


@pytest.mark.parametrize(("kind", "value"), [("Float", 1e39), ("Int16", 4e4), ("Byte", -1), ("Boolean", 2)])
def test_a_number_that_a_type_cannot_hold(kind, value):
    assert representable(kind, value) != representable(kind, value)
    assert representable(kind, 1.0) == 1


def test_the_range_of_a_moves_tag_holds(python_bench):
    python_bench.write_tags(a='{ tag = "ns=2;s=a", upper = 0.25 }')
    with python_bench.beside():
        python_bench.wait_for("the move of a is outside the range of its tag")
    assert python_bench.plant.values("a") == pytest.approx([0.1, 0.2])


def test_a_move_with_a_readback_of_its_own_is_restored_to_what_its_node_held(python_bench):
    plant = python_bench.plant
    python_bench.write_tags(readback='"ns=2;s=soft"')
    plant.set("soft", value=5.0)
    plant.set("a", value=4.98)
    plant.set("b", answers=["BadOutOfRange"])
    with python_bench.beside():
        python_bench.wait_for("in part")
    assert plant.values("a") == pytest.approx([5.1, 4.98])


def test_an_input_that_is_out_of_service_is_not_written(python_bench):
    (controller := two_inputs()).update(in_service={"b": False})
    python_bench.plant.set("b", writable=False)
    python_bench.write_tags(signals=NO_SWITCH)
    with python_bench.beside(controller):
        python_bench.wait_for("writing", 2)
    assert python_bench.plant.writes("b", taken=False) == []


def test_a_refusal_lasts_through_the_reads_between_two_moves(python_bench):
    for name in "ab":
        python_bench.plant.set(name, answers=["BadInvalidState"])
    controller = two_inputs()
    with python_bench.beside(controller, ekf(controller, 0.5)):
        python_bench.wait_for("BadInvalidState", 5)
    assert python_bench.frame["mode"].str.startswith("holding").all()
    assert python_bench.plant.writes("beat") == []


def test_a_restart_within_a_sample_does_not_move_twice_in_it(python_bench):
    python_bench.write_tags(speed=1)
    controllers = two_inputs(), two_inputs()
    for controller in controllers:
        python_bench.serve(1, controller, resume=False)
    clocks = [entry["clock"] for entry in python_bench.plant.record() if entry["event"] == "sample"]
    first = python_bench.frame["timestamp"].iloc[0].timestamp()
    assert first - clocks[0] > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOTH)
def test_an_on_off_input_goes_to_a_boolean(new_plant, kind, tmp_path):
    with new_plant(kind, [*(own for own in NODES if own["name"] != "b"), node("b", False, "Boolean")]) as plant:
        bench = Bench(plant, tmp_path)
        with pytest.raises(nmpc.DataError, match="Boolean, but a move needs Float or Double"):
            bench.serve(2)
        with bench.beside(two_inputs(domain=pyo.Binary)):
            bench.wait_for("writing", 2)
        assert plant.values("b")[-1] is True


@pytest.mark.slow
def test_a_server_that_dies_in_the_middle_of_a_move(new_plant, tmp_path):
    with new_plant("node-opcua", limits=(0, 1)) as plant:
        plant.set("a", answers=["Good", "crash"])
        with Bench(plant, tmp_path).beside() as bench:
            bench.wait_for("holding: no connection")
            plant.stop()
            plant.start()
            bench.wait_for("writing", 2)
    (moved,) = bench.held_writes()
    assert moved["value"] == pytest.approx(0.2)
    assert bench.frame["mode"].tolist().count("interrupted: ns=2;s=a: no answer") == 1
    assert bench.is_bumpless()

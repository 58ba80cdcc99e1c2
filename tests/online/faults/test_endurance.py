"""5,000 samples on node-opcua with faults in a seeded order, judged by the server's own record."""

import bisect
import collections
import csv
import datetime
import logging
import math
import multiprocessing
import random

import pytest

import pyomo_nmpc as nmpc
from tests.online.conftest import until
from tests.online.faults.conftest import RATE, Bench, two_inputs
from tests.online.servers import OTHER_UNIT

SAMPLES, LIMIT, SEED = 5000, 1.0, 18
DECK = {"restart": 4, "crash": 2, "kill": 10, "silence": 2, "refusal": 24, "lock": 6, "quality": 24, "manual": 12}
REQUEST_LIMITS = [(0, 0), (8, 1), (0, 1)]
SOUND = {"answers": ["Good"], "quality": "Good", "stamps": [0, 0], "writable": True}


def control(tags):
    logging.disable()
    nmpc.serve(two_inputs(upper=LIMIT), tags=tags, write=True, directory=tags.parent)


class Trial:
    """Each fault is a method. What an operator does comes just after a sample's read, when it is least expected."""

    def __init__(self, bench):
        self.bench, self.plant, self.random = bench, bench.plant, random.Random(SEED)
        self.processes = multiprocessing.get_context("forkserver")  # a new controller need not import anything
        self.processes.set_forkserver_preload([__name__])
        self._counts, self._counted = collections.Counter(), 0
        self.start_controller()

    def start_controller(self):
        self.controller = self.processes.Process(target=control, args=[self.bench.tags], daemon=True)
        self.controller.start()

    def stop_controller(self):
        assert self.controller.is_alive()
        self.controller.kill()
        self.controller.join()

    def count(self, what):
        """Of the samples, or of the writes to a node."""
        fresh = self.plant.record()[self._counted :]
        self._counts.update(entry["name"] if entry["event"] == "write" else entry["event"] for entry in fresh)
        self._counted += len(fresh)
        return self._counts[what]

    def wait(self, count, what="sample"):
        goal = self.count(what) + count
        until(lambda: self.count(what) >= goal or not self.controller.is_alive())
        assert self.controller.is_alive()

    def operate(self, name, value):
        self.plant.set(name, value=value, later=True)
        self.wait(2)

    def an_input(self):
        return self.random.choice("ab")

    def a_value(self):
        return self.random.randint(-64, 64) / 64 * LIMIT  # which a Float holds too

    def restart(self):
        self.plant.stop()
        self.plant.swap_namespaces()
        self.plant.limits = self.random.choice(REQUEST_LIMITS)
        self.plant.find(self.an_input())["value"] = self.a_value()
        self.plant.start()

    def crash(self):
        self.plant.set(self.an_input(), answers=["crash"])
        until(lambda: not self.plant.is_running)
        self.restart()

    def kill(self):
        self.stop_controller()
        self.plant.set(self.an_input(), value=self.a_value(), later=True)
        self.start_controller()

    def silence(self):
        self.plant.set(name := self.an_input(), answers=["silence", "Good"])
        self.wait(1, name)

    def refusal(self):
        code = self.random.choice(["BadOutOfRange", "BadInvalidState", "BadUserAccessDenied", "BadDeviceFailure"])
        names = self.random.choice([["a"], ["b"], ["b"], ["a", "b"], ["status"], ["beat"]])
        if names == ["b"] and self.random.random() < 0.4:  # the restore is refused too
            self.plant.set("a", answers=["Good", code], later=True)
        for name in names:
            self.plant.set(name, answers=[code], later=True)
        self.wait(2)

    def lock(self):
        self.plant.set(self.an_input(), writable=False, later=True)

    def quality(self):
        code = self.random.choice(["BadSensorFailure", "BadCommunicationError", "UncertainLastUsableValue"])
        if (name := self.random.choice(["x", "x", "a", "b", "enable", "target", "stale"])) == "stale":
            self.plant.set("x", stamps=[900, 900], later=True)
        else:
            self.plant.set(name, quality=code, later=True)

    def manual(self):
        self.operate("enable", False)
        self.operate(self.an_input(), self.a_value())

    def go_through(self, fault):
        # On the other side, so that the fault meets inputs that are moving. Beyond 2, they end at their bounds.
        self.plant.set("target", value=math.copysign(self.random.uniform(0.5, 3), -self.plant.find("a")["value"]))
        getattr(self, fault)()
        self.wait(self.random.randint(3, 25))
        for name in ("x", "a", "b", "target", "enable", "beat", "status"):
            self.plant.set(name, **SOUND)
        if fault in ("refusal", "silence", "lock"):  # a partial write has to be acknowledged
            self.operate("enable", False)
        self.operate("enable", True)
        self.wait(self.random.randint(5, 20), "b")
        self.wait(self.random.randint(5, 25))


def samples_of(record, folder):
    """For each sample that the server has seen, the mode in the controller's table and the writes to the inputs."""
    texts = (path.read_text() for path in sorted(folder.glob("samples-*.csv")))
    rows = [row for text in texts for row in csv.DictReader(text.split("\n")[:-1])]
    stamps = [datetime.datetime.fromisoformat(row["timestamp"]).timestamp() for row in rows]
    starts, samples = [], []
    for entry in record:
        if entry["event"] == "sample":
            starts.append(entry["clock"])
            samples.append([])
        elif entry["event"] == "write" and entry["name"] in ("a", "b"):
            samples[-1].append(entry)
    for start, end, writes in zip(starts, [*starts[1:], float("inf")], samples, strict=True):
        row = bisect.bisect_left(stamps, start)
        yield rows[row]["mode"].partition(":")[0] if row < len(rows) and stamps[row] < end else "unfinished", writes


@pytest.mark.slow
def test_the_plant_is_never_moved_in_a_way_that_is_not_allowed(new_plant, tmp_path):
    with new_plant("node-opcua", dynamics={"x": {"x": 0.368, "a": 0.632, "b": 0.632}}) as plant:
        lines, sections = "timeout = 2\ncheckpoint_samples = 50", '[setpoints]\nx = "ns=2;s=target"'
        (bench := Bench(plant, tmp_path)).write_tags(lines, sections=sections, speed=60)
        trial = Trial(bench)
        try:
            trial.wait(5, "b")
            for fault in trial.random.sample(list(DECK), sum(DECK.values()), counts=DECK.values()):
                trial.go_through(fault)
            while trial.count("sample") < SAMPLES:
                trial.go_through(trial.random.choice(["refusal", "quality", "manual"]))
        finally:
            trial.stop_controller()
    record, tally = plant.record(), collections.Counter()

    assert [entry for entry in record if entry.get("unit") == OTHER_UNIT] == []
    is_enabled = True
    for entry in record:
        if entry["event"] == "set" and entry["name"] == "enable":
            is_enabled = entry.get("value", is_enabled)
        elif entry["event"] == "write" and entry["name"] in ("a", "b"):
            assert is_enabled, entry
            assert abs(entry["value"]) <= LIMIT, entry
            assert abs(entry["value"] - entry["before"]) <= RATE + 1e-12, entry
            tally.update({"at a bound": abs(entry["value"]) > 0.999 * LIMIT, "refused": not entry["taken"]})
            tally["at a rate limit"] += abs(entry["value"] - entry["before"]) > 0.999 * RATE

    for mode, writes in samples_of(record, tmp_path):
        tally[mode] += 1
        taken = [[entry for entry in writes if entry["name"] == name and entry["taken"]] for name in "ab"]
        restored = [len(own) == 2 and own[1]["value"] == own[0]["before"] for own in taken]
        moved = [len(own) == 1 and own[0]["value"] != own[0]["before"] for own in taken]
        assert all(len(own) < 2 or is_back for own, is_back in zip(taken, restored, strict=True)), writes
        assert mode != "manual" or not writes, writes
        assert mode != "holding" or not any(moved), writes
        arrived = [entry["name"] for entry in writes if entry["taken"] or entry["value"] == entry["before"]]
        assert mode != "writing" or sorted(arrived) == ["a", "b"], writes
        tally.update({"restores": sum(restored), "unfinished moves": mode == "unfinished" and any(moved)})
    print(dict(tally))
    assert tally["unfinished moves"] <= DECK["kill"] + 1
    assert tally["interrupted"] <= DECK["crash"] + DECK["silence"] + DECK["refusal"]
    met = ("writing", "holding", "manual", "interrupted", "restores", "refused", "at a bound", "at a rate limit")
    assert all(tally[kind] for kind in met), tally

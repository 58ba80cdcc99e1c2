"""`serve`: a controller and an estimator on the wall clock."""

import contextlib
import datetime
import logging
import math
import threading
import time
from collections import deque
from os import PathLike
from typing import Any

import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.files import directory_for_results
from pyomo_nmpc.io.reading.tag_map import read_tag_map
from pyomo_nmpc.loop.estimator import Estimator
from pyomo_nmpc.loop.rates import samples_in
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.journal import Checkpoint, Journal
from pyomo_nmpc.online.link import Link
from pyomo_nmpc.online.settings import Settings, read_settings
from pyomo_nmpc.online.wiring import Snapshot, Wiring

_KEPT = 5000  # samples in memory
_HEARTBEATS = 10_000
_log = logging.getLogger("pyomo_nmpc")


def serve(
    controller: Controller,
    estimator: Estimator | None = None,
    *,
    tags: str | PathLike[str],
    write: bool = False,
    directory: str | PathLike[str] | None = None,
    resume: bool = True,
    revision: str = "",
    steps: int | None = None,
    stop: threading.Event | None = None,
) -> Run:
    """Control a plant as an OPC UA client, until `steps`, `stop` or Ctrl-C; and return the last 5000 samples.

    A value of bad or uncertain quality, or a stale one, is missing. Without a connection the estimator predicts,
    nothing is written, and each sample tries to connect. Moves are counted from the inputs that are read back.

    Args:
        controller: It starts from the plant's inputs.
        estimator: With none, all states must be measured. If it is faster than the controller, the server is read at
            its samples, and `steps` counts those.
        tags: The path of the tag map.
        write: Write the moves, the estimates and the heartbeat. Without it nothing at all is written to the server,
            and the moves are only advice in the log and the table.
        directory: Where the table of all samples and the checkpoints go; by default, nowhere.
        resume: Go on with the controller and the estimator of that directory's checkpoint, if it has one.
        revision: Any text that stands for the model and the tuning. A checkpoint with another is refused.
        steps: Return after so many samples, those without a connection included.
        stop: Return when this is set.
    """
    checks.instance(controller, Controller, "controller", "a Controller")
    checks.instance(estimator, (Estimator, type(None)), "estimator", "an estimator, such as mhe.EKF")
    checks.instance(write, bool, "write", "True or False")
    checks.instance(resume, bool, "resume", "True or False")
    checks.instance(stop, (threading.Event, type(None)), "stop", "a threading.Event")
    steps = None if steps is None else checks.count(steps, "steps")
    if estimator is not None:
        samples_in(controller, estimator, "controller", "estimator")
        if lacking := [name for name in controller.system.states if name not in estimator.system.states]:
            raise DataError(f"The controller needs {listing(lacking)}, which is not estimated.")
    tag_map = read_tag_map(tags)
    settings = read_settings(tag_map)
    wiring = Wiring(tag_map, settings, controller, estimator, write)
    with contextlib.ExitStack() as stack:
        link = Link(settings, wiring.reads, wiring.writes, wiring.analog, wiring.period)
        stack.callback(link.close)
        journal, saved = None, None
        if directory is not None:
            system = controller.system
            identity = repr((revision, controller.sample_time, system.states, system.inputs, wiring.measurements))
            journal = stack.enter_context(contextlib.closing(Journal(directory_for_results(directory), identity)))
            saved = journal.restore() if resume else None
        start = controller.time
        if saved is not None:
            controller, estimator = saved.controller, saved.estimator or estimator
            passed = max(round((time.time() - saved.clock) / wiring.period), 1)
            start = saved.time + passed * wiring.sample_time
            _log.info("Going on from the checkpoint of time %g, %d samples ago.", saved.time, passed)
        cycle = Cycle(controller, estimator, wiring, settings.blind_samples, saved and saved.time)
        session = _Session(cycle, wiring, settings, link, journal, write)
        stack.callback(session.sign_off)
        with contextlib.suppress(KeyboardInterrupt):  # in the middle of a sample, there is no checkpoint to take
            session.run(start, steps, stop or threading.Event())
        return session.record()


class _Session:
    def __init__(
        self, cycle: Cycle, wiring: Wiring, settings: Settings, link: Link, journal: Journal | None, write: bool
    ) -> None:
        self._cycle, self._wiring, self._settings, self._link = cycle, wiring, settings, link
        self._journal, self._write = journal, write
        self._rows: deque[dict[str, Any]] = deque(maxlen=_KEPT)
        self._done, self._beats, self._clock = 0, 0, 0.0
        self._said: dict[str, str] = {}

    def run(self, start: float, steps: int | None, stop: threading.Event) -> None:
        """Samples keep to one grid of the monotonic clock. Those that an overrun has passed are left out."""
        period, length, cycle = self._wiring.period, self._wiring.sample_time, self._cycle
        origin, sample, count = time.monotonic(), 0, 0
        while count != steps and not stop.wait(max(origin + sample * period - time.monotonic(), 0)):
            seen = self._wiring.snapshot(self._link.read())
            read_at, count = time.monotonic(), count + 1
            if cycle.time is None:  # the model's time starts with the first good read
                origin, sample = read_at, 0
            sample = max(sample, math.floor((read_at - origin) / period + 0.5))
            self._say("Missing", "; ".join(f"{name}: {fault}" for name, fault in seen.faults.items()))
            if cycle.ready(seen):
                self._sample(start + sample * length, seen, read_at + period * cycle.controller.sample_time / length)
                if count == steps or stop.is_set():
                    break
                cycle.prepare()
            sample += 1
        if self._done:
            self._keep()

    def sign_off(self) -> None:
        if self._write and self._settings.status:
            self._link.write({self._settings.status: "stopped"})

    def _sample(self, now: float, seen: Snapshot, deadline: float) -> None:
        cycle, wiring, settings, link = self._cycle, self._wiring, self._settings, self._link
        self._clock = time.time()
        row, moves, objection = cycle.decide(now, seen)
        mode = "advising" if not self._write else "writing" if seen.enabled else "manual"
        if mode == "writing" and moves and not objection:
            late = time.monotonic() > deadline
            sent = {tag.tag: tag.to_plant(moves[name]) for name, tag in wiring.moves.items()}
            objection = "the move came too late" if late else link.write(sent)
        mode = f"holding: {objection}" if objection else mode
        written = moves if mode == "writing" else {}
        cycle.applied(written)
        row |= {f"{name}.readback": seen.values[name] for name in cycle.controller.system.inputs} | written
        if self._write:
            notes: dict[str, Any] = {settings.status: mode} if settings.status else {}
            if not objection:  # the plant's watchdog is to notice when the moves cannot be trusted
                notes |= {tag.tag: tag.to_plant(row[f"{name}.estimate"]) for name, tag in wiring.estimates.items()}
                self._beats = (self._beats + 1) % _HEARTBEATS
                notes |= {settings.heartbeat: self._beats} if settings.heartbeat else {}
            trouble = link.write(notes)
            self._say("Not written", trouble if seen.connected else "")
        self._say("Holding", objection)

        faults = [f"{name}: {fault}" for name, fault in seen.faults.items()]
        faults += [row["sensor_status"]] if row.get("sensor_status", "ok") != "ok" else []
        stamp = datetime.datetime.fromtimestamp(self._clock, datetime.UTC)
        own = {"time": now, "timestamp": stamp, "mode": mode}
        row = own | {f"{name}.value" if name in own else name: value for name, value in row.items()}
        self._rows.append(row | {"sensor_status": "; ".join(faults) or "ok"})
        if moves:
            _log.info("%.10g %s: %s", now, mode, ", ".join(f"{name} = {value:.6g}" for name, value in moves.items()))
        self._done += 1
        if self._journal is not None:
            self._journal.append(self._rows[-1])
        if self._done % settings.checkpoint_samples == 0:
            self._keep()

    def _keep(self) -> None:
        cycle = self._cycle
        if self._journal is not None and cycle.time is not None:
            self._journal.keep(Checkpoint(cycle.controller, cycle.estimator, cycle.time, self._clock))

    def _say(self, topic: str, trouble: str) -> None:
        """Once for each change, so that a lasting fault does not flood the log."""
        if trouble != self._said.get(topic, ""):
            _log.log(logging.WARNING if trouble else logging.INFO, "%s: %s.", topic, trouble or "no longer")
        self._said[topic] = trouble

    def record(self) -> Run:
        controller, wiring = self._cycle.controller, self._wiring
        known = [name for name in controller.system.disturbances if name in wiring.tags]
        return Run(
            pd.DataFrame(self._rows),
            inputs=controller.system.inputs,
            disturbances=known,
            bounds=limits_of(controller).declared(),
            labels=core_of(controller.system).remarks.docs,
            predictions=self._cycle.predictions.so_far(),
            time_unit=wiring.period / wiring.sample_time,
        )

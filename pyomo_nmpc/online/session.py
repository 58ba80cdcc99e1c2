"""The samples of one call of `serve`: when they are due, what is written in each, and what is kept of it."""

import datetime
import logging
import math
import threading
import time
from typing import Any

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.held_files import waiting_at_most
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.online.actuator import HOLDING, Actuation, Actuator
from pyomo_nmpc.online.client.link import Link
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.history import History
from pyomo_nmpc.online.journal import Checkpoint, Journal
from pyomo_nmpc.online.page.content import Content, Sample
from pyomo_nmpc.online.page.live_page import LivePage
from pyomo_nmpc.online.pausing import pause
from pyomo_nmpc.online.settings import Settings
from pyomo_nmpc.online.wiring import Snapshot, Wiring

_FOR_A_FILE = 0.1  # of a sample, the longest wait for a file that another program holds
_IF_STEADY = ". If the server stamps a value only when it changes, give that tag a longer stale_after, or inf"
_log = logging.getLogger("pyomo_nmpc")


class Session:
    def __init__(
        self,
        cycle: Cycle,
        wiring: Wiring,
        settings: Settings,
        link: Link,
        journal: Journal | None,
        page: LivePage | None,
        write: bool,
        stop: threading.Event,
    ) -> None:
        self._cycle = cycle
        self._wiring = wiring
        self._settings = settings
        self._link = link
        self._journal = journal
        self._page = page
        self._stop = stop
        self._content = Content(cycle, wiring)
        announce = (lambda: None) if journal is None else journal.mark_move
        self._actuator = Actuator(link, wiring, settings, announce, stop) if write else None
        self._history = History(cycle, wiring)
        self._done = 0
        self._clock = 0.0
        self._has_checked = False
        self._refused_status = ""
        self._said: dict[str, str] = {}

    def run(self, start: float, steps: int | None) -> None:
        """Samples keep to one grid of the monotonic clock. Those that an overrun has passed are left out."""
        wiring = self._wiring
        cycle = self._cycle
        period = wiring.period
        length = wiring.sample_time
        origin = time.monotonic()
        sample = 0
        count = 0
        skipped = 0
        work = math.nan
        while count != steps and not pause(origin + sample * period - time.monotonic(), self._stop):
            began = time.monotonic()
            seen = wiring.snapshot(self._link.read(wiring.reads))
            read_at = time.monotonic()
            count = count + 1
            if cycle.time is None:  # the model's time starts with the first good read
                origin = read_at
                sample = 0
            overrun = max(math.floor((read_at - origin) / period + 0.5) - sample, 0)
            sample = sample + overrun
            skipped = skipped + overrun * bool(self._done)
            missing = "; ".join(f"{name}: {fault}" for name, fault in seen.faults.items())
            self._say("Missing", missing + _IF_STEADY * ("stale" in seen.faults.values()))
            if seen.connected and self._actuator is not None and not self._has_checked:
                self._actuator.check_access(seen, cycle.in_service)
                self._has_checked = True
            if is_ready := cycle.ready(seen):
                deadline = read_at + period * cycle.controller.sample_time / length
                outcome, row = self._sample(start + sample * length, seen, deadline)
            else:
                unread = listing(name for name in wiring.inputs if math.isnan(seen.values[name]))
                outcome = Actuation(HOLDING, f"no value of {unread}" if seen.connected else "no connection")
                row = {}
            answer = time.monotonic() - began
            unwritten = self._tell(outcome, row)
            if row:
                self._note(outcome, row, seen, unwritten)
            else:
                self._history.wait(str(outcome))
            if self._page is not None:
                troubles = {"Connection": self._link.trouble} | {f"Not written, {t}": c for t, c in unwritten.items()}
                shown = Sample(outcome.mode, outcome.cause, row, seen, troubles, answer, work, skipped)
                self._page.show(self._content, shown)
            if is_ready and count != steps and not self._stop.is_set():
                cycle.prepare()
            sample = sample + 1
            work = time.monotonic() - began
        if self._done:
            self._keep()

    def sign_off(self) -> None:
        if self._has_checked and self._settings.status:
            self._link.note({self._settings.status: "stopped"}, is_last=True)

    def _sample(self, now: float, seen: Snapshot, deadline: float) -> tuple[Actuation, dict[str, Any]]:
        cycle = self._cycle
        self._clock = time.time()
        row, moves, objection = cycle.decide(now, seen)
        if self._actuator is None:
            outcome = Actuation(HOLDING, objection) if objection else Actuation("advising")
        else:
            outcome = self._actuator.act(cycle.orders(moves), seen, objection, deadline)
        cycle.applied(outcome.written)
        row |= {f"{name}.readback": seen.values[name] for name in cycle.controller.system.inputs}
        if moves:
            inputs = ", ".join(f"{name} = {value:.6g}" for name, value in moves.items())
            _log.info("%.10g %s: %s", now, outcome, inputs)
        return outcome, row | dict(outcome.written)

    def _tell(self, outcome: Actuation, row: dict[str, Any]) -> dict[str, str]:
        """Write the status, and while all is well the heartbeat and the estimates. Returns what has failed."""
        settings = self._settings
        self._say("Holding", outcome.cause)
        if self._actuator is None:
            return {}
        # A controller's strings are short. Without its cause the mode may fit, and no earlier one is left standing.
        status = outcome.mode if str(outcome) == self._refused_status else str(outcome)
        notes: dict[str, Any] = {settings.status: status} if settings.status else {}
        if not outcome.cause:  # the plant's watchdog is to notice when the moves cannot be trusted
            notes |= {tag.tag: tag.to_plant(row[f"{name}.estimate"]) for name, tag in self._wiring.estimates.items()}
            notes |= {settings.heartbeat: None} if settings.heartbeat else {}
        troubles = self._link.note(notes)
        if settings.status in troubles:
            self._refused_status = str(outcome)
        self._say("Not written", "; ".join(f"{tag}: {cause}" for tag, cause in troubles.items()))
        return troubles

    def _note(self, outcome: Actuation, row: dict[str, Any], seen: Snapshot, unwritten: dict[str, str]) -> None:
        faults = [f"{name}: {fault}" for name, fault in seen.faults.items()]
        faults += [row["sensor_status"]] if row.get("sensor_status", "ok") != "ok" else []
        stamp = datetime.datetime.fromtimestamp(self._clock, datetime.UTC)
        fixed_columns = {"time": self._cycle.time, "timestamp": stamp, "mode": str(outcome)}
        row = fixed_columns | {f"{name}.value" if name in fixed_columns else name: value for name, value in row.items()}
        row = self._history.add(row | {"sensor_status": "; ".join(faults) or "ok"}, seen, unwritten)
        self._done += 1
        if self._journal is not None:
            self._journal.append(row)
        if self._done % self._settings.checkpoint_samples == 0:
            with waiting_at_most(_FOR_A_FILE * self._wiring.period):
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
        return self._history.record()

"""Writing a move: within its limits, and all of it or none.

A server may take some items of a request and refuse others, and leaves the rollback to the client (OPC UA, Part 4).
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.online.client.link import Link
from pyomo_nmpc.online.client.requests import UNANSWERED
from pyomo_nmpc.online.client.values import Reading, representable
from pyomo_nmpc.online.cycle import Order
from pyomo_nmpc.online.settings import Settings
from pyomo_nmpc.online.wiring import Snapshot, Wiring

WRITING = "writing"  # moves are written
MANUAL = "manual"  # the operator has not enabled the controller
HOLDING = "holding"  # nothing was written, or all was restored
INTERRUPTED = "interrupted"  # a move was taken in part, and could not be restored
_RETRY_UNATTENDED = 30.0  # seconds, if there is no switch with which an operator could acknowledge
_ROUNDING = 1e-6  # relative
_log = logging.getLogger("pyomo_nmpc")


class Actuation(NamedTuple):
    mode: str
    cause: str = ""
    written: Mapping[str, float] = {}  # the inputs that have moved, in the model's units

    def __str__(self) -> str:
        return f"{self.mode}: {self.cause}" if self.cause else self.mode


class _Step(NamedTuple):
    """Of one input."""

    name: str
    value: float  # in the model's unit
    sent: float  # in the plant's
    before: float

    def may_have_led_to(self, found: float) -> bool:
        """A server may round a value, or show it late. One that is further off is an operator's or a restart's."""
        return self.sent != self.before and not abs(found - self.sent) > abs(self.before - self.sent)


class _Unfit(Exception):
    """A move must not be written."""


class Actuator:
    """`announce` is called just before each move is sent, and none is sent once `stop` is set."""

    def __init__(
        self, link: Link, wiring: Wiring, settings: Settings, announce: Callable[[], None], stop: threading.Event
    ) -> None:
        self._link = link
        self._wiring = wiring
        self._announce = announce
        self._stop = stop
        self._has_switch = settings.enable is not None
        self._retry_after = settings.retry_after or (math.inf if self._has_switch else _RETRY_UNATTENDED)
        self._locked_until = 0.0
        self._lockout = ""
        self._suspects: list[str] = []  # the tags that were not taken last time
        self._last: dict[str, float] = {}  # what was sent at the last move, if that was written
        self._in_force = Actuation(WRITING)  # until the next move is due

    def check_access(self, seen: Snapshot, names: list[str]) -> None:
        """At the start. A plant may grant access only while its switch is on, so with one this is no error."""
        if locks := "; ".join(seen.locks[name] for name in names if name in seen.locks):
            if not self._has_switch:
                raise DataError(f"A move cannot be written to {locks}. Check the tag map, and the user's rights.")
            _log.warning("No move is written until the server grants access to %s.", locks)

    def act(self, orders: Mapping[str, Order], seen: Snapshot, objection: str, deadline: float) -> Actuation:
        """At each sample, with no `orders` if no move is due."""
        if seen.switched_off:
            self._locked_until = 0.0
            self._in_force = Actuation(WRITING)
        if objection or not seen.enabled:
            outcome = Actuation(HOLDING, objection) if objection else Actuation(MANUAL)
        elif time.monotonic() < self._locked_until:
            outcome = Actuation(HOLDING, self._lockout)
        elif not orders:
            return self._in_force
        else:
            outcome = self._move(orders, deadline)
            self._in_force = Actuation(HOLDING, outcome.cause) if outcome.cause else Actuation(WRITING)
        if outcome.mode != WRITING:
            self._last = {}
        return outcome

    def _move(self, orders: Mapping[str, Order], deadline: float) -> Actuation:
        """The solve has taken time, in which the operator may have acted; so the plant is read once more."""
        wiring = self._wiring
        readings = self._link.read(self._wiring.second_look)
        if readings is None:
            return Actuation(HOLDING, "no connection")
        if not wiring.is_enabled(readings):
            return Actuation(MANUAL)
        if locks := [locked for name in orders if (locked := readings[wiring.moves[name].tag].locked)]:
            return Actuation(HOLDING, "; ".join(locks))
        try:
            steps = {wiring.moves[name].tag: self._step(name, order, readings) for name, order in orders.items()}
        except _Unfit as error:
            return Actuation(HOLDING, str(error))
        if time.monotonic() > deadline:
            return Actuation(HOLDING, "the move came too late")
        if self._stop.is_set():
            return Actuation(HOLDING, "it was told to stop")
        with self._link.uninterrupted():
            return self._send(steps)

    def _send(self, steps: Mapping[str, _Step]) -> Actuation:
        self._announce()
        answers: dict[str, str] = {}
        # Those that failed last time go first, one by one: if they fail again, nothing has moved.
        suspects = [[tag] for tag in self._suspects if tag in steps]
        for tags in (*suspects, [tag for tag in steps if tag not in self._suspects]):
            answers |= self._link.write({tag: steps[tag].sent for tag in tags})
            if any(answers.get(tag) != "" for tag in tags):
                return self._undo(steps, answers)
        return self._done(steps)

    def _done(self, steps: Mapping[str, _Step]) -> Actuation:
        self._suspects = []
        self._last = {tag: step.sent for tag, step in steps.items()}
        return Actuation(WRITING, "", {step.name: step.value for step in steps.values()})

    def _step(self, name: str, order: Order, readings: Mapping[str, Reading]) -> _Step:
        move = self._wiring.moves[name]
        readback = self._wiring.tags[name]
        if math.isnan(now := readback.to_model(readings[readback.tag].value)):
            raise _Unfit(f"no value of {name}")
        before = readings[move.tag].value
        before = self._last.get(move.tag, move.to_plant(now)) if math.isnan(before) else before  # it is write-only
        lower = max(order.lower, now + order.least)
        upper = min(order.upper, now + order.greatest)
        if lower > upper:
            slack = _ROUNDING * (abs(now) + abs(order.value))
            # While the controller is in charge, a bound that has moved wins over the rate limit, as in a simulation.
            if lower > upper + slack and self._last.get(move.tag) != before:
                raise _Unfit(f"{name} is further outside its limits than one move")
            lower = order.lower
            upper = order.upper
        if not move.lower <= (value := min(max(order.value, lower), upper)) <= move.upper:
            raise _Unfit(f"the move of {name} is outside the range of its tag")
        least, most = sorted(map(move.to_plant, (max(lower, move.lower), min(upper, move.upper))))
        if math.isnan(sent := representable(self._link.kind(move.tag), move.to_plant(value), least, most)):
            raise _Unfit(f"the move of {name} does not fit the type of its tag")
        return _Step(name, value, sent, before)

    def _undo(self, steps: Mapping[str, _Step], answers: Mapping[str, str]) -> Actuation:
        """Some of the move has failed. A value may have arrived in spite of its answer, so the nodes are asked."""
        if not answers:
            return Actuation(HOLDING, "no connection")
        failed = {tag: answer for tag, answer in answers.items() if answer}
        refused = {tag: answer for tag, answer in failed.items() if answer != UNANSWERED}
        readings = self._link.read(list(steps))
        found = {tag: readings[tag].value if readings else math.nan for tag in steps}
        if not refused and len(answers) == len(steps) and all(found[tag] == steps[tag].sent for tag in failed):
            return self._done(steps)
        arrived = [tag for tag in answers if tag not in failed or found[tag] == steps[tag].sent != steps[tag].before]
        unknown = [tag for tag in failed if tag not in refused and tag not in arrived]
        moved = [tag for tag in arrived if steps[tag].may_have_led_to(found[tag])]
        stuck = [tag for tag in moved if not self._restore(tag, steps[tag])]
        for tag in unknown:
            if readings and math.isnan(found[tag]):
                self._restore(tag, steps[tag])
        self._suspects = list(dict.fromkeys([*failed, *self._suspects]))
        cause = "; ".join(f"{tag}: {answer}" for tag, answer in failed.items()) or "no connection"
        if arrived and (refused or readings):
            self._locked_until = time.monotonic() + self._retry_after
            remedy = "switch off and on to resume" if math.isinf(self._retry_after) else "it will be tried again"
            self._lockout = cause = f"{cause}; a move was taken only in part, {remedy}"
        if stuck:
            cause = f"{listing(steps[tag].name for tag in stuck)} could not be restored after {cause}"
        written = {steps[tag].name: steps[tag].value for tag in stuck}
        return Actuation(INTERRUPTED if stuck or unknown else HOLDING, cause, written)

    def _restore(self, tag: str, step: _Step) -> bool:
        for _ in range(2):
            if self._link.write({tag: step.before}).get(tag) == "":
                return True
            if (readings := self._link.read([tag])) is None:  # which connects again, if need be
                return False
            if readings[tag].value == step.before:
                return True
        return False

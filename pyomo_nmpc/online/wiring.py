"""A tag map, checked against a controller and an estimator."""

import math
from collections.abc import Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.io.reading.tag_map import Tag, TagMap
from pyomo_nmpc.io.time_units import stated_unit
from pyomo_nmpc.loop.estimator import Estimator
from pyomo_nmpc.model.system import System, core_of
from pyomo_nmpc.online.client import nodes
from pyomo_nmpc.online.client.values import Reading
from pyomo_nmpc.online.settings import Settings

_STALE_SAMPLES = 3


class Snapshot(NamedTuple):
    """The plant at one sample, in the model's names and units. What is missing is NaN."""

    connected: bool
    values: dict[str, float]
    setpoints: dict[str, float]
    enabled: bool
    switched_off: bool  # and not merely unreadable
    faults: dict[str, str]
    locks: dict[str, str]  # why an input cannot be written


class Wiring:
    def __init__(
        self, tag_map: TagMap, settings: Settings, controller: Controller, estimator: Estimator | None, write: bool
    ) -> None:
        controlled = controller.system
        self._systems = [controlled] if estimator is None else [estimator.system, controlled]
        self._path = tag_map.path
        tag_map = tag_map.converted(self._label, None)
        self.measurements = controlled.states if estimator is None else estimator.measurements
        if estimator is None and (late := [name for name in controlled.states if name in controlled.delays]):
            raise DataError(
                f"The readings of {listing(late)} are old by their dead times, so the controller needs an estimator."
            )
        self.inputs = list(dict.fromkeys(name for system in self._systems for name in system.inputs))
        self.tags = self._named(tag_map.tags, "tags")
        exogenous = [name for system in self._systems for name in system.disturbances]
        self.constants = self._named(tag_map.constants, "constants", [*self.inputs, *exogenous])
        self.setpoints = self._named(tag_map.setpoints, "setpoints", list(controller.setpoints.index))
        self.moves = self._named(tag_map.moves, "moves", controlled.inputs)
        self.estimates = self._named(tag_map.estimates, "estimates", core_of(self._systems[0]).dae.reported)
        self._require([*self.measurements, *controlled.inputs], self.tags, "[tags]")
        self._require(self.inputs, self.tags | self.constants, "[tags] or [constants]")
        self._require(controlled.inputs if write else (), self.moves, "[moves]")
        if self.estimates and estimator is None:
            raise DataError(f"'{self._path}' has [estimates], but there is no estimator.")

        self.unit = tag_map.time_unit or stated_unit(core_of(controlled).remarks.docs.get("time"))
        if self.unit is None:
            raise DataError(
                f"'{self._path}' needs the model's unit of time in its first line, as in time_unit = \"s\"."
            )
        self.sample_time = (estimator or controller).sample_time  # between two reads
        self.period = self.sample_time * self.unit / settings.speed
        self._settings = settings
        reads = [tag.tag for tag in (*self.tags.values(), *self.setpoints.values())]
        reads += filter(None, [settings.enable])
        writes = [tag.tag for tag in (*self.moves.values(), *self.estimates.values())]
        writes += filter(None, [settings.heartbeat, settings.status])
        readbacks = {self.tags[name].tag for name, tag in self.moves.items() if self.tags[name].tag == tag.tag}
        if twice := [tag for tag in writes if writes.count(tag) > 1 or (tag in reads and tag not in readbacks)]:
            raise DataError(f"'{self._path}': {twice[0]} would be written, but is also used for something else.")
        for name, move in self.moves.items():
            if move.tag in readbacks and (move.scale, move.offset) != (self.tags[name].scale, self.tags[name].offset):
                raise DataError(f"'{self._path}': {move.tag} has another scale or offset in [moves] than in [tags].")
        self.roles = dict.fromkeys(reads, nodes.READ) | (self._written_roles(controlled) if write else {})
        moved = [tag for tag, role in self.roles.items() if role.is_moved]
        self.reads = [*reads, *moved]  # at each sample; and the next, just before a move is written
        self.second_look = [*filter(None, [settings.enable]), *(self.tags[name].tag for name in self.moves), *moved]
        sections = [sorted((name, tag.tag) for name, tag in section.items()) for section in self._sections()]
        self.revision = sha256(
            repr((sections, settings.enable, settings.heartbeat, settings.status)).encode()
        ).hexdigest()

    def _sections(self) -> list[dict[str, Tag]]:
        return [self.tags, self.setpoints, self.moves, self.estimates]

    def _written_roles(self, system: System) -> dict[str, nodes.Role]:
        roles = {tag.tag: nodes.ESTIMATE for tag in self.estimates.values()}
        for name, tag in self.moves.items():
            stays_whole = (1 / tag.scale) % 1 == 0 and tag.to_plant(0.0) % 1 == 0
            roles[tag.tag] = (
                nodes.WHOLE_MOVE if stays_whole and name in core_of(system).remarks.integers else nodes.MOVE
            )
        signals = {self._settings.heartbeat: nodes.HEARTBEAT, self._settings.status: nodes.STATUS}
        return roles | {tag: role for tag, role in signals.items() if tag}

    def _label(self, key: str) -> str | None:
        name = _resolved(self._systems, key, f"'{self._path}'", None)
        return next(filter(None, (core_of(system).remarks.docs.get(name) for system in self._systems)), None)

    def _named(self, given: Mapping[str, Any], section: str, among: Sequence[str] | None = None) -> dict[str, Any]:
        found = {}
        what = f"[{section}] of '{self._path}'"
        for key, value in given.items():
            if (name := _resolved(self._systems, key, what, among)) in found:
                raise DataError(f"In {what}: '{name}' is given twice.")
            found[name] = value
        return found

    def _require(self, needed: Sequence[str], given: Mapping[str, Any], where: str) -> None:
        if lacking := [name for name in needed if name not in given]:
            raise DataError(f"'{self._path}' lacks {listing(lacking, 20)} in {where}.")

    def snapshot(self, readings: Mapping[str, Reading] | None) -> Snapshot:
        faults = {}

        def value(name: str, tag: Tag, ages: bool) -> float:
            if readings is None:
                return math.nan
            reading = readings[tag.tag]
            converted = tag.to_model(reading.value)
            stale = self._is_stale(reading, tag, ages)
            if fault := reading.fault or ("stale" if stale else "out of range" if math.isnan(converted) else ""):
                faults[name] = fault
            return math.nan if fault else converted

        # An input or a setpoint that nobody changes keeps its old time stamp, and is none the worse.
        values = {name: value(name, tag, name not in self.inputs) for name, tag in self.tags.items()}
        setpoints = {name: value(f"{name}.setpoint", tag, False) for name, tag in self.setpoints.items()}
        switch = 1.0 if (enable := self._settings.enable) is None else value("enable", Tag(enable), False)
        moved = {name: readings[tag.tag] for name, tag in self.moves.items() if readings and tag.tag in readings}
        locks = {name: reading.locked for name, reading in moved.items() if reading.locked}
        connected = readings is not None
        values = values | self.constants
        return Snapshot(connected, values, setpoints, abs(switch) > 0, switch == 0, faults, locks)

    def is_enabled(self, readings: Mapping[str, Reading]) -> bool:
        return self._settings.enable is None or abs(readings[self._settings.enable].value) > 0

    def _is_stale(self, reading: Reading, tag: Tag, ages: bool) -> bool:
        """The source's stamp is that of the last change (OPC UA, Part 4), so it counts only if the user asks."""
        settings = self._settings
        asked = tag.stale_after or (settings.stale_after if ages else None)
        age = reading.unconfirmed
        if reading.unchanged is not None and (settings.stale_by == "source" or (age is None and asked)):
            age = reading.unchanged
        return age is not None and age > (asked or (_STALE_SAMPLES * self.period if ages else math.inf))


def _resolved(systems: Sequence[System], key: str, what: str, among: Sequence[str] | None) -> str:
    try:
        return core_of(systems[0]).vocabulary.name(key, what, among)
    except ModelError:
        if len(systems) == 1:
            raise
    return _resolved(systems[1:], key, what, among)

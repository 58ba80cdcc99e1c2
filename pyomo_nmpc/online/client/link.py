"""The connection. Losing it is no error: reads give nothing until it is back."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.online.client import nodes
from pyomo_nmpc.online.client.background import Background, require_asyncua
from pyomo_nmpc.online.client.handshake import Refusal, open_session, told
from pyomo_nmpc.online.client.identities import Identities
from pyomo_nmpc.online.client.notes import Note
from pyomo_nmpc.online.client.requests import UNANSWERED, Requests, content
from pyomo_nmpc.online.client.values import Reading, data_value, heartbeat, reading_of, representable
from pyomo_nmpc.online.settings import Settings

if TYPE_CHECKING:
    from asyncua import Client, ua

_SERVER_TIME = "i=2258"
_AFTER_A_REFUSAL = 30.0  # seconds; trying a password again at once could lock its account
_BETWEEN_SURVEYS = 1.0  # seconds, while a node is amiss
_LEVELS = ("AccessLevel", "UserAccessLevel")
_log = logging.getLogger("pyomo_nmpc")


class Link:
    """`trouble` is why there is no connection, if there is none."""

    def __init__(self, settings: Settings, roles: Mapping[str, nodes.Role], known: Identities, period: float) -> None:
        require_asyncua()
        self._settings = settings
        self._roles = roles
        self._known = known
        self._period = period
        self._ids = {tag: nodes.parsed(tag)[1] for tag in (*roles, _SERVER_TIME, nodes.NAMESPACES)}
        self._client: Any = None
        self._requests = Requests(None)
        self._keeping_alive: asyncio.Task[None] | None = None
        self._survey = nodes.Survey([], {})
        self._notes = {role: Note(role == nodes.HEARTBEAT) for role in (nodes.HEARTBEAT, nodes.STATUS, nodes.ESTIMATE)}
        self.trouble = ""
        self._proven = False
        self._not_before = 0.0
        self._surveyed = 0.0
        self._run = Background()

    def uninterrupted(self) -> contextlib.AbstractContextManager[None]:
        return self._run.uninterrupted()

    def kind(self, tag: str) -> str:
        return self._survey.nodes[tag].kind

    def read(self, tags: Collection[str]) -> dict[str, Reading] | None:
        """None while there is no connection. Until the first has worked, a wrong setting raises."""
        if self._client is not None:
            try:
                return self._run(self._read(tags))
            except Exception as error:
                self._lose(error)
        if time.monotonic() < self._not_before:
            return None
        try:
            self._run(self._connect())
            readings = self._run(self._read(tags))
        except Exception as error:
            if not self._proven and isinstance(error, Refusal | DataError):
                verb = " refuses the connection" * isinstance(error, Refusal)
                raise DataError(f"{self._settings.url}{verb}: {error}") from None
            self._not_before = time.monotonic() + _AFTER_A_REFUSAL * isinstance(error, Refusal)
            self._lose(error)
            return None
        _log.info("Connected to %s.", self._settings.url)
        self._proven = True
        self.trouble = ""
        return readings

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        """For each tag that was sent, "" or why it was not taken. No request follows one with a failure."""
        if self._client is None or not self._requests.is_open or any(self._survey.nodes[t].fault for t in values):
            return {}
        items = [self._item(tag, value) for tag, value in values.items()]
        answers = self._run(self._requests.write(items, persist=False))
        if UNANSWERED in answers:
            self._lose(TimeoutError())
        return dict(zip(values, answers, strict=False))

    def note(self, values: Mapping[str, Any], *, is_last: bool = False) -> dict[str, str]:
        """Write the heartbeat, the status and estimates. Returns what is wrong with any of them, by tag.

        The heartbeat takes no value. It counts its own writes, so that each is a change, also if some are left out.
        """
        if self._client is None:
            return {}
        patience = min(self._settings.timeout, math.inf if is_last else self._period / 4)
        troubles = {}
        for role, note in self._notes.items():
            items = {}
            for tag in (tag for tag in values if self._roles[tag] == role):
                node = self._survey.nodes[tag]
                value = values[tag]
                if role != nodes.STATUS and not node.fault:
                    is_beat = role == nodes.HEARTBEAT
                    value = heartbeat(node.kind, note.count + 1) if is_beat else representable(node.kind, value)
                if node.fault or value != value:
                    troubles[tag] = node.fault or "not a number that its type holds"
                else:
                    items[tag] = self._item(tag, value)
            if items and is_last:
                self._run(note.finish(patience))
            if items:
                self._run(note.send(self._requests, items, patience))
            troubles |= note.troubles
        return troubles

    def close(self) -> None:
        self._disconnect()
        self._run.close()

    def _item(self, tag: str, value: float | str) -> tuple[ua.NodeId, ua.DataValue]:
        node = self._survey.nodes[tag]
        return node.id, data_value(node.kind, value, self._settings)

    def _lose(self, error: Exception) -> None:
        if (trouble := told(error).rstrip(".")) != self.trouble:
            _log.warning("No connection to %s: %s. It is tried again.", self._settings.url, trouble)
        self.trouble = trouble
        self._disconnect()

    def _disconnect(self) -> None:
        async def leave(client: Client) -> None:
            if self._keeping_alive is not None:
                self._keeping_alive.cancel()
            try:
                await client.disconnect()
            finally:
                client.disconnect_socket()

        client = self._client
        self._client = None
        if client is not None:
            with contextlib.suppress(Exception):
                self._run(leave(client), 1.0)

    async def _connect(self) -> None:
        self._client = await open_session(self._settings, self._period)
        self._requests = Requests(self._client)
        self._keeping_alive = asyncio.create_task(self._requests.keep_alive())
        await self._requests.learn_limits()
        await self._find_nodes()

    async def _find_nodes(self) -> None:
        earlier = self._survey
        self._survey = await nodes.survey(self._client, self._requests, self._roles, self._known, not self._proven)
        self._surveyed = time.monotonic()
        moved = {}
        for tag, node in self._survey.nodes.items():
            before = earlier.nodes.get(tag, nodes.Node()).id or self._ids[tag]
            if node.id is not None and before.NamespaceIndex not in (0, node.id.NamespaceIndex):
                moved[self._survey.spaces[node.id.NamespaceIndex]] = node.id.NamespaceIndex
        for uri, index in moved.items():
            _log.warning("The namespace '%s' has become ns=%d, and is followed there.", uri, index)

    async def _read(self, tags: Collection[str]) -> dict[str, Reading]:
        """A server may also change its nodes within a session, so their names come with each read."""
        is_amiss = any(node.fault for node in self._survey.nodes.values())
        if is_amiss and time.monotonic() > self._surveyed + _BETWEEN_SURVEYS:
            await self._find_nodes()
        if (readings := await self._read_if_unchanged(tags)) is None:
            await self._find_nodes()
            if (readings := await self._read_if_unchanged(tags)) is None:
                raise ConnectionError("the server's nodes keep changing")
        return readings

    async def _read_if_unchanged(self, tags: Collection[str]) -> dict[str, Reading] | None:
        roles = self._roles
        spaces, found = self._survey
        sound = {tag: node for tag, node in found.items() if not node.fault}
        numbered = [tag for tag in tags if tag in sound and not isinstance(sound[tag].id.Identifier, str)]
        named = [tag for tag in sound if roles[tag].is_written] + numbered
        wanted = [(tag, "Value") for tag in tags if tag in sound] + [(tag, "BrowseName") for tag in named]
        wanted += [(tag, level) for tag in tags if tag in sound and roles[tag].is_moved for level in _LEVELS]
        wanted = list(dict.fromkeys(wanted))
        items = [(sound[tag].id, attribute) for tag, attribute in wanted]
        items += [(self._ids[tag], "Value") for tag in (_SERVER_TIME, nodes.NAMESPACES)]
        *results, clock, namespaces = await self._requests.read(items)
        data = dict(zip(wanted, results, strict=True))
        if content(namespaces) != spaces or any(nodes.name_in(data[t, "BrowseName"]) != sound[t].name for t in named):
            return None
        readings = {tag: Reading(math.nan, found[tag].fault, locked=found[tag].fault) for tag in tags}
        for tag in sound.keys() & tags:
            locked = roles[tag].is_moved and nodes.lock_in([data[tag, level] for level in _LEVELS])
            readings[tag] = reading_of(data[tag, "Value"], clock)._replace(locked=f"{tag}: {locked}" if locked else "")
        return readings

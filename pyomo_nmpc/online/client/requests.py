"""Reads, writes and browses of any size, in requests that are as small as the server wants them."""

import asyncio
import contextlib
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from asyncua import Client, ua

UNANSWERED = "no answer"  # so the server may or may not have done it
_IDLE_SHARE = 1 / 3  # of the session's timeout
_SHORTEST_IDLE = 0.1  # seconds, whatever a server claims to grant
_SERVICES = ("Read", "Write", "Browse")
_TOO_LARGE = ("BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge", "BadEncodingLimitsExceeded")


class Requests:
    """Of one session."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._most = dict.fromkeys(_SERVICES, sys.maxsize)
        self._last_sent = time.monotonic()

    @property
    def is_open(self) -> bool:
        return (protocol := self._client.uaclient.protocol) is not None and not protocol.is_closed

    async def learn_limits(self) -> None:
        from asyncua import ua

        for service in _SERVICES:  # one by one, as the limit may be 1
            stated = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}")
            (data,) = await self.read([(ua.NodeId(stated), "Value")])
            if isinstance(limit := content(data), int) and limit > 0:  # they are optional, and 0 means none
                self._most[service] = min(self._most[service], limit)

    async def keep_alive(self) -> None:
        """A server ends a session that is idle for longer than the timeout that it has granted (OPC UA, Part 4)."""
        from asyncua import ua

        idle = max(_SHORTEST_IDLE, _IDLE_SHARE * self._client.session_timeout / 1000)  # as the server has revised it
        while self.is_open:
            await asyncio.sleep(self._last_sent + idle - time.monotonic())
            if time.monotonic() >= self._last_sent + idle:
                with contextlib.suppress(Exception):  # the next sample's read finds out what is wrong
                    await self.read([(ua.NodeId(ua.ObjectIds.Server_ServerStatus_State), "Value")])

    async def _part(self, service: str, ask: Callable[[list[Any]], Awaitable[Any]], items: list[Any]) -> list[Any]:
        """The results of as many of the first items as one request takes."""
        from asyncua.ua import uaerrors

        while True:
            part = items[: self._most[service]]
            self._last_sent = time.monotonic()
            try:
                results = await ask(part)
            except uaerrors.UaStatusCodeError as error:  # a limit may not be stated, or not truly
                if len(part) == 1 or type(error).__name__ not in _TOO_LARGE:
                    raise
                self._most[service] = (len(part) + 1) // 2
                continue
            if len(results or ()) != len(part):
                raise ConnectionError(f"the server has not answered all items of a {service}")
            return results

    async def _whole(self, service: str, ask: Callable[[list[Any]], Awaitable[Any]], items: list[Any]) -> list[Any]:
        results: list[Any] = []
        while len(results) < len(items):
            results += await self._part(service, ask, items[len(results) :])
        return results

    async def read(self, wanted: Sequence[tuple[ua.NodeId, str]]) -> list[ua.DataValue]:
        """A DataValue for each pair of a node's id and an attribute's name."""
        from asyncua import ua

        def ask(part: list[Any]) -> Awaitable[Any]:
            both = ua.TimestampsToReturn.Both
            return self._client.uaclient.read(ua.ReadParameters(MaxAge=0, TimestampsToReturn=both, NodesToRead=part))

        items = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds[name]) for node, name in wanted]
        return await self._whole("Read", ask, items)

    async def parents(self, nodes: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription]]:
        """For each node, the references to those that it is under."""
        from asyncua import ua

        def ask(part: list[Any]) -> Awaitable[Any]:
            return self._client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=part))

        upward = {
            "BrowseDirection": ua.BrowseDirection.Inverse,
            "ReferenceTypeId": ua.NodeId(ua.ObjectIds.HierarchicalReferences),
            "IncludeSubtypes": True,
            "ResultMask": ua.BrowseResultMask.All,
        }
        items = [ua.BrowseDescription(NodeId=node, **upward) for node in nodes]
        try:
            return [result.References or [] for result in await self._whole("Browse", ask, items)]
        except ua.uaerrors.BadServiceUnsupported, ua.uaerrors.BadNotImplemented, ua.uaerrors.BadUserAccessDenied:
            return [[] for _ in nodes]

    async def write(self, values: Sequence[tuple[ua.NodeId, ua.DataValue]], *, persist: bool) -> list[str]:
        """For each pair of an id and a DataValue: "" if it is taken, or else why not.

        Unless it is to `persist`, no request follows one with a failure, and the list ends there.
        """
        from asyncua import ua

        def ask(part: list[Any]) -> Awaitable[Any]:
            return self._client.uaclient.write(ua.WriteParameters(NodesToWrite=part))

        items = [ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=data) for node, data in values]
        answers: list[str] = []
        while (rest := items[len(answers) :]) and (persist or not any(answers)):
            try:
                answers += ["" if code.is_good() else code.name for code in await self._part("Write", ask, rest)]
            except ua.UaStatusCodeError as error:  # of the whole request, though one item may be to blame
                part = values[len(answers) :][: self._most["Write"]]
                if persist and len(part) > 1:
                    answers += [(await self.write([one], persist=True))[0] for one in part]
                else:
                    answers += [ua.StatusCode(error.code).name] * len(part)
            except OSError, ua.UaError:
                answers += [UNANSWERED] * len(rest if persist else rest[: self._most["Write"]])
        return answers


def content(data: ua.DataValue) -> Any:
    """Of a DataValue; None unless its quality is good."""
    return data.Value.Value if data.Value is not None and is_good(data) else None


def is_good(data: ua.DataValue) -> bool:
    return data.StatusCode is None or data.StatusCode.is_good()

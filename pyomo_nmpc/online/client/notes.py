"""The heartbeat, the status and the estimates. Each has its own request, so that none can hold up another."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyomo_nmpc.online.client.requests import UNANSWERED, Requests

if TYPE_CHECKING:
    from asyncua import ua

_MOST_UNANSWERED = 3  # writes in a row
_REST = 30.0  # seconds, for which none is then tried


@dataclass
class Note:
    """Tags that are written together at each sample. Unless it is `vital`, it rests if the server chokes on it."""

    vital: bool = False
    troubles: dict[str, str] = field(default_factory=dict)  # by tag, from the last answer
    count: int = 0  # of the times that it has been sent
    _task: asyncio.Task[None] | None = None
    _unanswered: int = 0
    _not_before: float = 0.0

    async def send(
        self, requests: Requests, values: Mapping[str, tuple[ua.NodeId, ua.DataValue]], patience: float
    ) -> None:
        """An answer that takes longer than `patience` is awaited in the background, and nothing is sent until then."""
        if (self._task is None or self._task.done()) and time.monotonic() >= self._not_before:
            self.count += 1
            self._task = asyncio.create_task(self._write(requests, values))
            await self.finish(patience)

    async def finish(self, patience: float) -> None:
        if self._task is not None:
            await asyncio.wait([self._task], timeout=patience)

    async def _write(self, requests: Requests, values: Mapping[str, tuple[ua.NodeId, ua.DataValue]]) -> None:
        answers = await requests.write(list(values.values()), persist=True)
        self.troubles = {tag: answer for tag, answer in zip(values, answers, strict=True) if answer}
        self._unanswered = self._unanswered + 1 if UNANSWERED in answers else 0
        if self._unanswered >= _MOST_UNANSWERED and not self.vital:
            self._not_before = time.monotonic() + _REST

"""asyncua in a thread of its own, so that connections live on while a solver runs, also in a notebook."""

import asyncio
import contextlib
import logging
import threading
from collections.abc import Coroutine, Iterator
from typing import Any

from pyomo_nmpc.errors import DataError


def require_asyncua() -> None:
    try:
        import asyncua  # noqa: F401
    except ImportError:
        raise DataError('OPC UA needs asyncua: install the extra "opcua", or pip install asyncua.') from None
    # Its records spell out whole requests, credentials included. What goes wrong reaches us as exceptions.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)


class Background:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="OPC UA", daemon=True)
        self._thread.start()
        self._deferred: list[KeyboardInterrupt] | None = None

    def __call__[Result](self, work: Coroutine[Any, Any, Result], timeout: float | None = None) -> Result:
        future = asyncio.run_coroutine_threadsafe(asyncio.wait_for(work, timeout), self._loop)
        while True:
            try:
                return future.result()
            except KeyboardInterrupt as interrupt:
                if self._deferred is None:
                    raise
                self._deferred.append(interrupt)

    @contextlib.contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """Ctrl-C while an answer is awaited takes effect at the end of this block."""
        self._deferred = deferred = list[KeyboardInterrupt]()
        try:
            yield
        finally:
            self._deferred = None
        if deferred:
            raise deferred[0]

    def close(self) -> None:
        async def cancel_all() -> None:
            if tasks := [task for task in asyncio.all_tasks() if task is not asyncio.current_task() and task.cancel()]:
                await asyncio.wait(tasks, timeout=2)

        asyncio.run_coroutine_threadsafe(cancel_all(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

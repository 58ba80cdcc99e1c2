"""The loop's side of the live page. The page has a process of its own, so no browser can take time from a sample."""

import base64
import contextlib
import importlib.util
import json
import logging
import os
import queue
import subprocess
import sys
import threading
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from pyomo_nmpc.errors import DataError, described
from pyomo_nmpc.io.units import unit_in
from pyomo_nmpc.online.page.content import Content, Sample
from pyomo_nmpc.online.page.layout import Layout

DEFAULT_PORT = 8840
_MOST_WAITING = 100  # samples; later ones are dropped
_NEEDED = ("PATH", "SYSTEMROOT", "PYTHONHOME", "LD_LIBRARY_PATH")  # the rest of the environment may hold passwords
_log = logging.getLogger("pyomo_nmpc")


class LivePage:
    """With no `port` it takes the default, or if that is in use, any."""

    def __init__(self, port: int | None) -> None:
        unit_in("K")  # this loads the table of units, which the first sample must not wait for
        ports = [DEFAULT_PORT, 0] if port is None else [port]
        self._process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("web_server.py"), _library(), *map(str, ports)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={name: os.environ[name] for name in _NEEDED if name in os.environ},
        )
        with cast(IO[bytes], self._process.stdout) as output:
            answer = output.readline().decode().strip()
        self._waiting: queue.Queue[bytes] = queue.Queue(_MOST_WAITING)
        self._feeder = threading.Thread(target=self._feed, name="live page", daemon=True)
        self._feeder.start()
        self._failure = ""
        self._sent_layout: Layout | None = None
        if not answer.isdigit():
            self.close()
            raise DataError(f"The page cannot use the port {ports[0]}: {answer or 'no answer'}. Choose another.")
        is_elsewhere = ports[0] not in (0, int(answer))
        _log.log(logging.WARNING if is_elsewhere else logging.INFO, "The page is at http://127.0.0.1:%s/", answer)

    def show(self, content: Content, sample: Sample) -> None:
        """It neither waits nor raises: the page is not worth a sample."""
        try:
            if self._process.poll() is not None:
                raise ChildProcessError("its process has ended")
            if not self._waiting.full():
                self._send(*content.of(sample))
        except Exception as error:
            if described(error) != self._failure:
                _log.error("The page cannot be updated, but control goes on: %s", described(error))
            self._failure = described(error)

    def _send(self, layout: Layout, message: dict[str, Any]) -> None:
        if layout is not self._sent_layout:
            message["layout"] = layout.description()
        self._waiting.put_nowait(json.dumps(message, default=_packed).encode() + b"\n")
        self._sent_layout = layout

    def _feed(self) -> None:
        with contextlib.suppress(OSError), cast(IO[bytes], self._process.stdin) as pipe:
            while line := self._waiting.get():
                pipe.write(line)
                pipe.flush()

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(queue.Full):  # then the feeder ends at the broken pipe
            self._waiting.put_nowait(b"")
        self._feeder.join()


def _packed(numbers: object) -> dict[str, str]:
    """An array goes as its bytes: writing each number as text would take longer than many a sample."""
    return {"doubles": base64.b64encode(np.asarray(numbers, dtype=float).tobytes()).decode()}


def _library() -> Path:
    """Plotly's script, from its Python package, which is not imported."""
    spec = importlib.util.find_spec("plotly")
    path = None if spec is None or spec.origin is None else Path(spec.origin).parent / "package_data" / "plotly.min.js"
    if path is None or not path.is_file():
        raise DataError('The live page needs Plotly: install the extra "opcua", or pip install plotly.')
    return path

"""The live page's process. It is run as a script, and uses only the standard library.

Its arguments are the path of Plotly's script, and the ports to try. It prints its port, and then takes a sample a line
on its standard input, until that ends. No way leads back from it to the controller.
"""

import json
import os
import secrets
import signal
import socketserver
import sys
import threading
import time
from collections import deque
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

_KEPT = 1000  # samples
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    # Plotly styles its elements inline. Scripts come only from here, and nothing is fetched from elsewhere.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class History:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run = secrets.token_hex(4)
        self._rows: deque[Any] = deque(maxlen=_KEPT)
        self._count = 0
        self._latest = None
        self._heard = time.monotonic()

    def add(self, message: dict[str, Any]) -> None:
        with self._lock:
            self._latest = message["latest"]
            self._heard = time.monotonic()
            if "row" in message:
                self._rows.append(message["row"])
                self._count += 1

    def since(self, run: str, count: int) -> dict[str, Any]:
        """For a browser that has so many rows of that run."""
        with self._lock:
            fresh = self._count - count * (run == self._run)
            rows = list(self._rows)[-fresh:] if fresh > 0 else []
            age = time.monotonic() - self._heard
            return {"run": self._run, "count": self._count, "age": age, "latest": self._latest, "rows": rows}


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"  # there, it would share a port that is in use
    daemon_threads = True
    block_on_close = False
    request_queue_size = 64

    def __init__(self, port: int, files: dict[str, Path]) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.port = self.server_address[1]
        self.files = files
        self.history = History()
        # Another name that leads here is a foreign site's, which could then read the page.
        self.hosts = {f"{name}:{self.port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may go at any time
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10  # seconds that a stalled browser keeps its thread

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        hosts = self.headers.get_all("Host", [])
        if len(hosts) != 1 or hosts[0].lower() not in self.server.hosts:
            self._send(HTTPStatus.FORBIDDEN, b"This page answers only to 127.0.0.1 and localhost.")
        elif self.command not in ("GET", "HEAD"):
            self._send(HTTPStatus.METHOD_NOT_ALLOWED, b"This page is read-only.")
        else:
            return True
        return False

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        if path == "/state":
            given = {name: values[0] for name, values in parse_qs(query).items()}
            count = given.get("count", "")[:18]
            state = self.server.history.since(given.get("run", ""), int(count) if count.isdecimal() else 0)
            self._send(HTTPStatus.OK, json.dumps(state).encode(), "application/json")
        elif (file := self.server.files.get(path)) is not None:
            self._send(HTTPStatus.OK, file.read_bytes(), _TYPES[file.suffix])
        else:
            self._send(HTTPStatus.NOT_FOUND, b"There is no such page.")

    do_HEAD = do_GET

    def _send(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response_only(status)
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body)), "Allow": "GET, HEAD"}
        for name, value in (_HEADERS | headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """The terminal is the controller's."""


def main(library: str, *ports: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the controller ends it
    static = Path(__file__).with_name("static")
    files = {f"/{path.name}": path for path in static.iterdir() if path.suffix in _TYPES}
    files |= {"/": static / "index.html", "/plotly.js": Path(library)}
    for port in ports:
        try:
            server = Server(int(port), files)
            break
        except OSError as error:
            cause = error.strerror
    else:
        print(cause, flush=True)
        return
    print(server.port, flush=True)
    if hasattr(os, "nice"):  # however often it is asked, the controller gets the processor first
        os.nice(10)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    for line in sys.stdin.buffer:
        if line.endswith(b"\n"):  # the last is cut short if the controller is killed
            server.history.add(json.loads(line))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""The live page's process. It is run as a script, and uses only the standard library.

Its arguments are the path of Plotly's script, and the ports to try. It prints its port, and then takes a sample a line
on its standard input, until that ends. No way leads back from it to the controller.
"""

import base64
import json
import math
import os
import secrets
import signal
import socketserver
import sys
import threading
import time
from array import array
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
    """All variables of the last samples, of which a browser gets those that it draws.

    A row has an array for each kind of number, such as "value" or "upper", in the order of the layout's variables.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._run = secrets.token_hex(8)
        self._started = time.monotonic()
        self._layout: dict[str, Any] = {"variables": []}
        self._places: dict[str, int] = {}
        self._rows: deque[dict[str, Any]] = deque(maxlen=_KEPT)
        self._count = 0
        self._last: dict[str, Any] | None = None

    def add(self, message: dict[str, Any]) -> None:
        row = message["row"]
        with self._lock:
            if "layout" in message:  # it changes only before the first row is kept
                self._layout = message["layout"]
                self._places = {variable["name"]: i for i, variable in enumerate(self._layout["variables"])}
            if self._last is not None:  # arrays that stay the same, as limits do, are kept once
                before = self._last["row"]["numbers"]
                row["numbers"] |= {kind: old for kind, old in before.items() if _is_same(old, row["numbers"][kind])}
            self._last = message
            if row["time"] is not None:
                self._rows.append(row)
                self._count += 1

    def variables(self) -> list[dict[str, Any]]:
        return self._layout["variables"]

    def since(self, run: str, count: int, chosen: list[str]) -> dict[str, Any]:
        """For a browser that has so many rows of that run. Its trends are the `chosen` ones, and then the layout's."""
        with self._lock:
            state = {"run": self._run, "count": self._count, "uptime": time.monotonic() - self._started}
            fresh = self._count - count * (run == self._run)
            rows = list(self._rows)[-fresh:] if fresh > 0 else []
            last = self._last
            layout = self._layout
            places = self._places
        if last is None:
            return state | {"age": 0, "latest": None, "rows": []}

        added: dict[str, Any] = {
            "title": "Chosen",
            "names": [name for name in chosen if name in places],
            "is_chosen": True,
        }
        groups = [group for group in (added, *layout["groups"]) if group["names"]]
        variables = layout["variables"]
        names = [name for group in groups for name in group["names"]]
        shown = [places[name] for name in names]
        latest = last["latest"] | {
            **layout["time"],
            "groups": [group | {"trends": [variables[places[name]] for name in group["names"]]} for group in groups],
            "row": _row_of(last["row"], shown),
            "estimates": [variables[places[name]] | _point(last["row"], places[name]) for name in layout["estimated"]],
            "plan_times": last["plan"]["times"],
            "plan": [_planned(last["plan"], name, places[name], len(places)) for name in names],
        }
        # Each clock alone can be wrong: the first stands still while the computer sleeps, and the second can be set.
        age = max(time.monotonic() - last["read_at"]["monotonic"], time.time() - last["read_at"]["wall"])
        return state | {"age": age, "latest": latest, "rows": [_row_of(row, shown) for row in rows]}


def _is_same(first: array[float], second: array[float]) -> bool:
    return first.tobytes() == second.tobytes()  # as numbers, NaNs would differ


def _point(row: dict[str, Any], place: int) -> dict[str, float]:
    """An array may end early, if no later variable has a number of its kind."""
    kinds = row["numbers"].items()
    return {kind: numbers[place] for kind, numbers in kinds if place < len(numbers) and math.isfinite(numbers[place])}


def _row_of(row: dict[str, Any], places: list[int]) -> dict[str, Any]:
    rest = {key: value for key, value in row.items() if key != "numbers"}
    return rest | {"trends": [_point(row, place) for place in places]}


def _planned(plan: dict[str, Any], name: str, place: int, width: int) -> dict[str, Any]:
    """Each scenario is a table, row after row, with a row for each time and a column for each variable."""
    if not plan["scenarios"]:
        return {}
    first, *others = (table[place::width] for table in plan["scenarios"])
    ahead = {kind: values for own, kind, values in plan["ahead"] if own == name}
    return {"values": first, "scenarios": others} | ahead


def _unpacked(entry: dict[str, Any]) -> Any:
    return array("d", base64.b64decode(entry["doubles"])) if "doubles" in entry else entry


def _plain(data: Any) -> Any:
    """For JSON, which has no NaN and no infinity."""
    if isinstance(data, float):
        return data if math.isfinite(data) else None
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    return [_plain(item) for item in data] if isinstance(data, list | array) else data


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
            given = parse_qs(query)
            run = given.get("run", [""])[0]
            count = given.get("count", [""])[0][:18]
            chosen = list(dict.fromkeys(given.get("show", [])))
            self._send_data(self.server.history.since(run, int(count) if count.isdecimal() else 0, chosen))
        elif path == "/variables":
            self._send_data(self.server.history.variables())
        elif (file := self.server.files.get(path)) is not None:
            self._send(HTTPStatus.OK, file.read_bytes(), _TYPES[file.suffix])
        else:
            self._send(HTTPStatus.NOT_FOUND, b"There is no such page.")

    do_HEAD = do_GET

    def _send_data(self, data: object) -> None:
        self._send(HTTPStatus.OK, json.dumps(_plain(data)).encode(), "application/json")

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
            server.history.add(json.loads(line, object_hook=_unpacked))


if __name__ == "__main__":
    main(*sys.argv[1:])

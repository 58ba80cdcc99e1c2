"""`PlantServer`: a simulated plant behind a real OPC UA server."""

import asyncio
import datetime
import json
import logging
import math
import time
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, NmpcError
from pyomo_nmpc.io.files import write_atomically
from pyomo_nmpc.io.time_units import seconds_in, stated_unit
from pyomo_nmpc.loop.closed_loop import ClosedLoop
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.online.client.background import Background, require_asyncua
from pyomo_nmpc.online.live_plant import TICKS, LivePlant

if TYPE_CHECKING:
    from asyncua import Server

_NAMESPACE = "urn:pyomo-nmpc:plant"
_SIGNALS = {"enable": True, "heartbeat": 0, "status": "stopped"}
_log = logging.getLogger("pyomo_nmpc")


class PlantServer:
    """The plant and the scenario of a loop on the wall clock, served on 127.0.0.1 only. Use it in a `with` block.

    Sensors, inputs and measured disturbances are the nodes `NAME`, setpoints `NAME.setpoint`, and the true values of
    the sensors `NAME.true`. Inputs and setpoints can be written, and so can `NMPC.enable`, `NMPC.heartbeat` and
    `NMPC.status`. A gap in a measurement has bad quality. The plant lives on between `stop` and another `start`.

    Args:
        loop: Its controller and estimator only tell which variables to serve.
        port: With 0, a free one is chosen.
        speed: How many times faster than real time the plant runs.
        time_unit: The model's unit of time, as in `replay`.
    """

    __slots__ = ("_nodes", "_plant", "_port", "_run", "_server", "_speed", "_task", "_unit")

    def __init__(
        self, loop: ClosedLoop, *, port: int = 4840, speed: float = 1.0, time_unit: str | float | None = None
    ) -> None:
        checks.instance(loop, ClosedLoop, "loop", "a ClosedLoop")
        self._port = checks.count(port, "port", least=0)
        self._speed = checks.positive(speed, "speed")
        if port > 65535:
            raise DataError(f"port must be at most 65535, not {port}.")
        label = core_of(loop.plant.system).remarks.docs.get("time")
        unit = stated_unit(label) if time_unit is None else seconds_in(time_unit)
        if unit is None:
            raise DataError('The model states no unit of time. Give --time-unit, or time_unit="s".')
        require_asyncua()
        self._plant = LivePlant(loop)
        self._unit = unit
        self._run: Background | None = None
        self._nodes: dict[str, Any] = {}

    @property
    def url(self) -> str:
        """Where clients connect."""
        return f"opc.tcp://127.0.0.1:{self._port}"

    def write_tag_map(self, path: str | PathLike[str]) -> None:
        """Write the tag map with which `serve` controls this plant.

        Args:
            path: The TOML file.
        """
        plant = self._plant

        def lines(names: dict[str, str]) -> str:
            quoted = {
                name: json.dumps(f"nsu={_NAMESPACE};s={node}", ensure_ascii=False) for name, node in names.items()
            }
            keys = {name: name if name.isidentifier() and name.isascii() else json.dumps(name) for name in names}
            return "".join(f"{keys[name]} = {node}\n" for name, node in quoted.items())

        sections = {
            "tags": {name: name for name in (*plant.sensors, *plant.inputs)},
            "setpoints": {name: f"{name}.setpoint" for name in plant.setpoints},
            "moves": {name: name for name in plant.moved},
        }
        text = f'time_unit = {self._unit!r}  # seconds\n\n[server]\nurl = "{self.url}"\nspeed = {self._speed!r}\n'
        text += lines({name: f"NMPC.{name}" for name in _SIGNALS})
        text += "".join(f"\n[{title}]\n{lines(names)}" for title, names in sections.items())
        write_atomically(path, text.encode())

    def start(self) -> None:
        """Listen, and run the plant."""
        if self._run is not None:
            return
        run = Background()
        try:
            run(self._start())
        except OSError as error:
            run.close()
            raise DataError(f"The port {self._port} cannot be used: {error.strerror}. Choose another.") from None
        self._run = run

    def stop(self) -> None:
        """Drop all connections, and pause the plant."""
        run = self._run
        self._run = None
        if run is not None:
            try:
                run(self._stop())
            finally:
                run.close()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    async def _configure(self, server: Server) -> None:
        from asyncua import ua

        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])

    async def _start(self) -> None:
        from asyncua import Server, ua

        self._server = server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_server_name("pyomo-nmpc simulated plant")
        await self._configure(server)
        space = await server.register_namespace(_NAMESPACE)
        plant = self._plant
        folder = await server.nodes.objects.add_object_with_id(
            ua.NodeId("Plant", space), ua.QualifiedName("Plant", space)
        )
        writable: dict[str, Any] = plant.inputs | {f"{name}.setpoint": v for name, v in plant.setpoints.items()}
        writable |= {f"NMPC.{name}": value for name, value in _SIGNALS.items()}
        shown = dict.fromkeys(["Plant.time", *plant.sensors, *(f"{name}.true" for name in plant.sensors)], math.nan)
        for name, value in (shown | writable).items():
            variant = ua.Variant.from_python(value)
            node = await folder.add_variable_with_id(ua.NodeId(name, space), ua.QualifiedName(name, space), variant)
            await node.set_writable(name in writable)
            self._nodes[name] = node.nodeid
        await self._publish(plant.observe())
        await server.start()
        self._port = server.bserver.port
        self._task = asyncio.create_task(self._simulate())

    async def _stop(self) -> None:
        self._task.cancel()
        await self._server.stop()

    async def _publish(self, values: dict[str, float]) -> None:
        from asyncua import ua

        now = datetime.datetime.now(datetime.UTC)
        for name, value in values.items():
            code = ua.StatusCode(ua.StatusCodes.BadSensorFailure if math.isnan(value) else ua.StatusCodes.Good)
            data = ua.DataValue(ua.Variant(value, ua.VariantType.Double), code, now, now)
            await self._server.write_attribute_value(self._nodes[name], data)

    async def _simulate(self) -> None:
        plant = self._plant
        tick = plant.sample_time * self._unit / self._speed / TICKS
        due = time.monotonic()
        while True:
            due += tick
            await asyncio.sleep(max(due - time.monotonic(), 0))
            written = {name: self._server.read_attribute_value(self._nodes[name]).Value.Value for name in plant.inputs}
            try:
                plant.advance({name: v for name, v in written.items() if isinstance(v, float) and math.isfinite(v)})
            except NmpcError as error:
                _log.error("%s All sensors are bad from now on.", error)
                await self._publish(dict.fromkeys(plant.sensors, math.nan))
                return
            await self._publish(plant.observe())

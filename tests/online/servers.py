"""Two OPC UA servers on loopback that misbehave on demand, and keep their own record of what clients write.

Both have units, each in its own namespace, with the same nodes. A node's `answers` are those to the next writes, the
last for ever; with "crash" and "drop" it takes the value, and its server or the connection then ends with no answer.
A change that is set for `later` is made just after the next sample's read.
Its `stamps` are the ages in seconds of the source's and the server's, with None for the year 1601.
"""

import asyncio
import copy
import datetime
import json
import os
import socket
import subprocess
import time
from pathlib import Path

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from pyomo_nmpc.online.client.background import Background

UNIT, OTHER_UNIT = "urn:unit-1", "urn:unit-2"
NODE_FOLDER = Path(__file__).parent / "node_opcua"


def node(name, value, kind="Double", **more):
    return {"name": name, "id": f"s={name}", "parent": "Unit", "value": value, "type": kind, "writable": True} | more


NODES = [
    *(node(name, 0.0) for name in ("x", "a", "soft")),
    node("b", 0.0, "Float"),
    node("target", 1.0),
    node("enable", True, "Boolean"),
    node("beat", 0, "Int16"),
    node("status", "", "String"),
]


def make_certificate(folder, name):
    """NAME.der, its key NAME.pem, and the certificate again as NAME-certificate.pem."""
    key, der = folder / f"{name}.pem", folder / f"{name}.der"
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    asyncio.run(cert_gen.setup_self_signed_certificate(key, der, f"urn:{name}", "localhost", uses, {}))
    pem = x509.load_der_x509_certificate(der.read_bytes()).public_bytes(Encoding.PEM)
    (folder / f"{name}-certificate.pem").write_bytes(pem)


class Plant:
    """`units`, `application` and `limits` take effect at the next `start`."""

    def __init__(self, nodes=NODES, limits=(0, 0)):
        self.units = {unit: copy.deepcopy(nodes) for unit in (UNIT, OTHER_UNIT)}
        self.limits, self.application = limits, "urn:server"
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.url = f"opc.tcp://127.0.0.1:{self.port}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()

    def find(self, name, unit=UNIT):
        return next(own for own in self.units[unit] if own["name"] == name)

    def swap_namespaces(self):
        self.units = dict(reversed(self.units.items()))

    def forget(self):
        self.record()
        self._record.clear()

    def writes(self, *names, unit=UNIT, taken=True):
        """Of these nodes, or of all."""
        found = [entry for entry in self.record() if entry["event"] == "write" and entry["unit"] == unit]
        return [entry for entry in found if entry["taken"] == taken and entry["name"] in (names or [entry["name"]])]

    def values(self, name):
        return [entry["value"] for entry in self.writes(name)]


class PythonPlant(Plant):
    """asyncua's server. It refuses a text that is longer than its node's `length`."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._record, self._later, self._run, self.oversized = [], [], None, 0

    def record(self):
        return list(self._record)

    def cancel_later(self):
        self._later.clear()

    def set(self, name, /, later=False, **changes):
        if later:
            self._later.append((name, changes))
        else:
            self.find(name).update(changes)
            self._record.append({"event": "set", "unit": UNIT, "name": name})

    def start(self):
        self._run = Background()
        self._run(self._start())

    def stop(self):
        run, self._run = self._run, None
        if run is not None:
            run(self._server.stop())
            run.close()

    async def _start(self):
        self._server = server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.set_application_uri(self.application)
        self._nodes = {}
        for unit, nodes in self.units.items():
            index, parents = await server.register_namespace(unit), {}
            for own in nodes:
                if (name := own["parent"]) not in parents:
                    names = ua.NodeId(name, index), ua.QualifiedName(name, index)
                    parents[name] = await server.nodes.objects.add_object_with_id(*names)
                place = ua.NodeId.from_string(f"ns={index};{own['id']}")
                await parents[name].add_variable_with_id(
                    place, ua.QualifiedName(own["name"], index), self._variant(own)
                )
                self._nodes[place] = unit, own
        for service, limit in zip(("Read", "Write"), self.limits, strict=True):
            stated = getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}")
            await server.get_node(ua.NodeId(stated)).write_value(limit, ua.VariantType.UInt32)
        service = server.iserver.attribute_service
        self._read_others, service.read, service.write = service.read, self._read, self._write
        await server.start()

    def _variant(self, own):
        return ua.Variant(own["value"], ua.VariantType[own["type"]])

    def _admit(self, items, limit):
        if 0 < limit < len(items):
            self.oversized += 1
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)

    def _read(self, request, user=None):
        def stamp(age):
            now = datetime.datetime.now(datetime.UTC)
            return datetime.datetime(1601, 1, 1) if age is None else now - datetime.timedelta(seconds=age)

        self._admit(request.NodesToRead, self.limits[0])
        results, sampled = self._read_others(request, user=user), False
        for i, item in enumerate(request.NodesToRead):
            own = self._nodes.get(item.NodeId, (None, None))[1]
            if own and item.AttributeId == ua.AttributeIds.Value:
                code = ua.StatusCode(getattr(ua.StatusCodes, own.get("quality", "Good")))
                results[i] = ua.DataValue(self._variant(own), code, *map(stamp, own.get("stamps", (0, 0))))
                sampled |= own["name"] == "x"
            elif own and item.AttributeId in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
                results[i] = ua.DataValue(ua.Variant(3 if own["writable"] else 1, ua.VariantType.Byte))
            elif own and item.AttributeId == ua.AttributeIds.BrowseName:
                results[i] = ua.DataValue.from_python(ua.QualifiedName(own["name"], item.NodeId.NamespaceIndex))
        if sampled:
            self._record.append({"event": "sample", "clock": time.time()})
            while self._later:
                name, changes = self._later.pop(0)
                self.set(name, **changes)
        return results

    async def _write(self, request, user=None):
        if request.NodesToWrite[0].NodeId not in self._nodes:  # the server's own clock and state
            space = self._server.iserver.aspace
            return [await space.write_attribute_value(i.NodeId, i.AttributeId, i.Value) for i in request.NodesToWrite]
        self._admit(request.NodesToWrite, self.limits[1])
        return [ua.StatusCode(getattr(ua.StatusCodes, self._take(item))) for item in request.NodesToWrite]

    def _take(self, item):
        (unit, own), data = self._nodes[item.NodeId], item.Value
        answers = own.get("answers", ["Good"])
        answer = (answers.pop(0) if len(answers) > 1 else answers[0]) if own["writable"] else "BadNotWritable"
        answer = "BadOutOfRange" if "length" in own and len(data.Value.Value) > own["length"] else answer
        answer = answer if data.Value.VariantType.name == own["type"] else "BadTypeMismatch"
        entry = {"event": "write", "clock": time.time(), "unit": unit, "name": own["name"]}
        taken = answer in ("Good", "drop")
        self._record.append(entry | {"value": data.Value.Value, "before": own["value"], "taken": taken})
        if taken:
            own["value"] = data.Value.Value
        if answer in ("drop", "hang up"):  # with no answer; "drop" has taken the value
            for client in list(self._server.bserver.clients):
                client.transport.abort()
            return "Good"
        if answer == "fault":
            raise ServiceError(ua.StatusCodes.BadInternalError)
        return answer


class NodePlant(Plant):
    """node-opcua's server. With `users`, it has only secure endpoints. `dynamics` are applied after each sample."""

    def __init__(self, folder, *arguments, users=None, dynamics=None, **options):
        super().__init__(*arguments, **options)
        self.folder, self.users, self.dynamics, self.trusted, self._process = folder, users, dynamics or {}, [], None
        self._path, self._record, self._offset = folder / f"record-{self.port}.jsonl", [], 0
        self._path.touch()
        make_certificate(folder, "server")

    def record(self):
        with self._path.open("rb") as file:
            file.seek(self._offset)
            text = file.read()
        lines = text[: text.rfind(b"\n") + 1]
        self._offset += len(lines)
        for entry in map(json.loads, lines.splitlines()):
            self._record.append(entry)
            if "value" in entry and entry.get("taken", True):  # values outlast a restart, as a controller's do
                self.find(entry["name"], entry["unit"])["value"] = entry["value"]
        return self._record

    def cancel_later(self):
        self.set(None)

    def set(self, name, **changes):
        self._process.stdin.write(json.dumps({"name": name, **changes}) + "\n")
        self._process.stdin.flush()
        self._await("@done")

    def _await(self, word):
        said = []
        while (line := self._process.stdout.readline()).strip() != word:
            said.append(line)
            if not line:
                raise ConnectionError(f"node-opcua has ended: {''.join(said)}")

    @property
    def is_running(self):
        return self._process is not None and self._process.poll() is None

    def start(self):
        settings = {name: getattr(self, name) for name in ("port", "units", "limits", "users", "application")}
        settings |= {"dynamics": self.dynamics, "trusted": self.trusted, "record": self._path, "unit": UNIT}
        settings |= {"certificate": self.folder / "server-certificate.pem", "key": self.folder / "server.pem"}
        settings |= {"sensor": "x", "pki": self.folder / "pki", "policies": ["Basic256Sha256", "Aes256_Sha256_RsaPss"]}
        (path := self.folder / "settings.json").write_text(json.dumps(settings, default=str))
        self._process = subprocess.Popen(
            ["node", NODE_FOLDER / "server.js", path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"XDG_CONFIG_HOME": str(self.folder)},
        )
        self._await("@ready")

    def stop(self):
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.communicate()
            self.record()

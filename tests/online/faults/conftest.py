"""`serve` against servers that misbehave. Most tests run on both, and judge by the server's own record."""

import copy
import csv
import threading

import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.online.conftest import until
from tests.online.servers import NODE_FOLDER, NODES, NodePlant, PythonPlant
from tests.plants import skeleton
from tests.programs import require, require_program

RATE = 0.1
SIGNALS = {"enable": "enable", "heartbeat": "beat", "status": "status"}
BOTH = ["asyncua", pytest.param("node-opcua", marks=pytest.mark.slow)]


def two_inputs(upper=100, domain=pyo.Reals, more=lambda m: []):
    """dx/dt = a + b - x. The servers keep x at 0, so both inputs climb at their rate limit towards a far setpoint."""
    m = skeleton(x0=0.0)
    m.del_component(m.u)
    m.a, m.b = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0, domain=domain)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.a[t] + m.b[t] - m.x[t])
    limits = [nmpc.Bound(name, lower=-upper, upper=upper) for name in "ab"] + more(m)
    limits += [nmpc.RateLimit(name, max_move=RATE) for name in ("ab" if domain is pyo.Reals else "a")]
    cost = nmpc.Tracking(setpoints={"x": 150.0}, move_weights={"a": 0.1, "b": 0.1})
    system = nmpc.System(m, inputs=[m.a, m.b])
    return nmpc.Controller(system, sample_time=1, horizon=2, cost=cost, constraints=limits, strategy=nmpc.SQP())


def ekf(controller, sample_time=1):
    return EKF(controller.system, sample_time=sample_time, measurements={"x": 0.01}, process_noise={"x": 1.0})


class Bench:
    """A tag map for a plant, and `serve` on it: to the end with `serve`, or beside the test with `beside`."""

    def __init__(self, plant, folder):
        self.plant, self.folder, self.tags, self.frame = plant, folder, folder / "tags.toml", None
        self.write_tags()

    def write_tags(self, lines="", signals=SIGNALS, sections="", speed=25, **nodes):
        def tag(name):
            return nodes.get(name) or f'"ns=2;{self.plant.find(name)["id"]}"'

        server = "".join(f"{key} = {tag(name)}\n" for key, name in signals.items())
        self.tags.write_text(
            f'time_unit = "s"\n[server]\nurl = "{self.plant.url}"\nspeed = {speed}\n{server}{lines}\n'
            f"[tags]\nx = {tag('x')}\na = {nodes.get('readback') or tag('a')}\nb = {tag('b')}\n"
            f"[moves]\na = {tag('a')}\nb = {tag('b')}\n{sections}"
        )

    def serve(self, steps, controller=None, estimator=None, **options):
        options = {"tags": self.tags, "directory": self.folder, "write": True, "steps": steps} | options
        self.frame = nmpc.serve(controller or two_inputs(), estimator, **options).frame
        return self.frame

    def beside(self, *loop, **options):
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self.serve, args=(None, *loop), kwargs=options | {"stop": self._stop})
        return self

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join(60)

    def modes(self):
        texts = (path.read_text() for path in sorted(self.folder.glob("samples-*.csv")))
        return [row["mode"] for text in texts for row in csv.DictReader(text.split("\n")[:-1])]

    def wait_for(self, words, count=1):
        """So many further samples whose mode has these words."""
        start = len(self.modes())
        until(lambda: not self._thread.is_alive() or sum(words in mode for mode in self.modes()[start:]) >= count)
        assert self._thread.is_alive()

    def held_writes(self):
        """What the server took for the inputs during samples that were not `writing`."""
        starts = self.frame["timestamp"].map(lambda stamp: stamp.timestamp() - 1e-3)  # node's clock has milliseconds
        modes = ((entry, self.frame["mode"][starts <= entry["clock"]]) for entry in self.plant.writes("a", "b"))
        return [entry for entry, earlier in modes if len(earlier) and earlier.iloc[-1] != "writing"]

    def is_bumpless(self):
        return all(abs(entry["value"] - entry["before"]) <= RATE + 1e-12 for entry in self.plant.writes("a", "b"))


@pytest.fixture(scope="package")
def new_plant(tmp_path_factory):
    two_inputs().step({"x": 0.0})  # compiling would hold up the first samples

    def make(kind, nodes=NODES, **options):
        if kind == "asyncua":
            return PythonPlant(nodes, **options)
        require_program("node")
        require((NODE_FOLDER / "node_modules").is_dir(), "It needs `npm ci` in tests/online/node_opcua.")
        return NodePlant(tmp_path_factory.mktemp("node-opcua"), nodes, **options)

    return make


@pytest.fixture(scope="package")
def running(new_plant):
    plants = {}
    yield lambda kind: plants.get(kind) or plants.setdefault(kind, new_plant(kind).__enter__())
    for plant in plants.values():
        plant.stop()


def fresh_bench(plant, folder):
    plant.cancel_later()
    for own in copy.deepcopy(NODES):
        sound = {"answers": ["Good"], "quality": "Good", "stamps": [0, 0], "writable": True}
        plant.set(own["name"], value=own["value"], **sound)
    plant.forget()
    return Bench(plant, folder)


@pytest.fixture(params=BOTH)
def bench(request, running, tmp_path):
    return fresh_bench(running(request.param), tmp_path)


@pytest.fixture
def python_bench(running, tmp_path):
    bench = fresh_bench(running("asyncua"), tmp_path)
    yield bench
    bench.plant.limits = (0, 0)
    bench.plant.find("status").pop("length", None)

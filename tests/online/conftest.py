"""A real OPC UA server on loopback, with a first-order plant behind it."""

import threading
import time

import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from mhe import EKF
from tests.plants import first_order

SPEED = 10


def study() -> nmpc.Study:
    """dx/dt = (u - x) / 5, to be brought from 0 to 1 in moves of at most 0.25."""
    m = first_order(lambda m, t: (m.u[t] - m.x[t]) / 5, x0=0.0)
    m.t.doc = "time, s"
    system = nmpc.System(m, inputs=[m.u])
    controller = nmpc.Controller(
        system,
        sample_time=1,
        horizon=10,
        cost=nmpc.Tracking(setpoints={"x": 0.0}, move_weights={"u": 0.3}),
        constraints=[nmpc.RateLimit("u", max_move=0.25), nmpc.Bound("u", lower=-3, upper=3)],
        strategy=nmpc.RealTimeIteration(),
    )
    estimator = EKF(system, sample_time=1, measurements={"x": 0.01}, process_noise={"x": 0.01}, initial_std={"x": 1})
    scenario = nmpc.Scenario(setpoints={"x": 1.0}, measurement_noise={"x": 1e-3})
    plant = nmpc.Simulator(system, sample_time=1)
    return nmpc.Study(nmpc.ClosedLoop(plant, controller, estimator, scenario=scenario), steps=30)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it has not happened in time"
        time.sleep(0.02)
    return found


class Rig:
    """The plant's side of a test, as an operator has it."""

    def __init__(self, server, folder):
        self.server, self.folder, self.tags = server, folder, folder / "tags.toml"
        server.write_tag_map(self.tags)

    def __getitem__(self, name):
        return self.server._server.read_attribute_value(self.server._nodes[name]).Value.Value

    def __setitem__(self, name, value):
        self.server._run(self.server._server.get_node(self.server._nodes[name]).write_value(value))

    def edit(self, old, new):
        text = self.tags.read_text()
        assert old in text
        self.tags.write_text(text.replace(old, new, 1))

    def serve(self, steps, **options):
        loop = study().loop
        options = {"tags": self.tags, "directory": self.folder, "steps": steps} | options
        return nmpc.serve(loop.controller, loop.estimator, **options).frame

    def samples(self):
        files = [path for path in sorted(self.folder.glob("samples-*.csv")) if path.stat().st_size]
        return pd.concat(map(pd.read_csv, files), ignore_index=True) if files else pd.DataFrame({"mode": []})

    def wait_for(self, mode, count=1):
        start = len(self.samples())
        until(lambda: (self.samples()["mode"][start:] == mode).sum() >= count)


class Serving(threading.Thread):
    """`serve` beside the test."""

    def __init__(self, rig, **options):
        super().__init__(daemon=True)
        self.rig, self.options, self.stop, self.frame = rig, options, threading.Event(), None

    def run(self):
        self.frame = self.rig.serve(600, stop=self.stop, **self.options)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop.set()
        self.join(30)


@pytest.fixture(scope="package")  # its plant runs on, and would slow all later tests
def shared_server():
    study().loop.run(2)  # compiling would hold up the first samples
    with nmpc.PlantServer(study().loop, port=0, speed=SPEED) as server:
        yield server


@pytest.fixture
def rig(shared_server, tmp_path):
    shared_server.start()
    rig = Rig(shared_server, tmp_path)
    for name, value in {
        "u": 0.0,
        "x.setpoint": 1.0,
        "NMPC.enable": True,
        "NMPC.heartbeat": 0,
        "NMPC.status": "",
    }.items():
        rig[name] = value
    return rig

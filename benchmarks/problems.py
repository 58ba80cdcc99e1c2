"""The benchmark problems, as plain numbers that any controller can be given."""

from dataclasses import dataclass, field, replace

import numpy as np

import mhe
import pyomo_nmpc as nmpc
from benchmarks import mechanics
from flowsheets import column, cstr
from pyomo_nmpc.model.system import core_of

COLUMN_SAMPLE_TIME = 30
COLUMN_ESTIMATED = ("xF", "feed")
THERMOMETER_NOISE = 0.01  # K
COLUMN_UPSET = {"xF": 0.288}
KICKS = 60  # samples, after which a problem's kicks repeat


@dataclass
class Problem:
    """Minimize the integral of sum weight (variable - setpoint)^2, on one element of three Radau points a sample."""

    system: nmpc.System
    sample_time: float
    horizon: int
    setpoints: dict
    weights: dict
    input_bounds: np.ndarray  # [lower or upper, input]
    upset: dict = field(default_factory=dict)  # disturbances that are known from the start
    state_bounds: dict = field(default_factory=dict)  # name -> (lower, upper)
    scenarios: dict = field(default_factory=dict)  # the values of a tree that branches once
    start: dict = field(default_factory=dict)  # the states that do not start at their nominal values
    kicks: dict = field(default_factory=dict)  # name -> what is added to that state after each of KICKS samples

    def controller(self, strategy, transcription=None, robust=None):
        limits = [*zip(self.system.inputs, *self.input_bounds, strict=True)]
        limits += [(name, *bounds) for name, bounds in self.state_bounds.items()]
        controller = nmpc.Controller(
            self.system,
            sample_time=self.sample_time,
            horizon=self.horizon,
            cost=nmpc.Tracking(setpoints=self.setpoints, weights=self.weights),
            constraints=[nmpc.Bound(name, lower=lower, upper=upper) for name, lower, upper in limits],
            transcription=transcription,
            strategy=strategy,
            robust=nmpc.ScenarioTree(self.scenarios) if self.scenarios else robust,
        )
        controller.update(disturbances=self.upset)
        return controller


def _random_kicks(deviations):
    """Seeded, with these standard deviations and a mean of zero."""
    draws = np.random.default_rng(0).standard_normal((len(deviations), KICKS))
    draws -= draws.mean(axis=1, keepdims=True)
    return {name: deviation * draw for (name, deviation), draw in zip(deviations.items(), draws, strict=True)}


def column_system(order=204, model=None):
    m = column.build(order) if model is None else model
    return nmpc.System(m, inputs=[m.reflux, m.heat if order == 204 else m.boilup], disturbances=[m.feed, m.xF])


def column_problem(system, horizon=20):
    """From the nominal point, with xF 10 % low and known, hold the fractions at 35 % and 70 % of the height."""
    trays = sum(name.startswith("x[") for name in system.states) - 2
    nominal = system.nominal
    held = [f"x[{share * trays // 40}]" for share in (14, 28)]
    inputs = list(system.inputs)
    weights = dict.fromkeys(held, 1e4) | {name: 0.1 / nominal[name] ** 2 for name in inputs}
    bounds = nominal[inputs].to_numpy() * [[0.5, 0.7], [1.5, 1.3]]
    setpoints = nominal[list(weights)].to_dict()
    kicks = _random_kicks({name: 3e-4 * nominal[name] for name in held})
    return Problem(system, COLUMN_SAMPLE_TIME, horizon, setpoints, weights, bounds, COLUMN_UPSET, kicks=kicks)


def limited_column_problem(system):
    """The upset would take 5.6 % off x21, which may lose 3 %. That limit then binds all along the horizon."""
    bounds = {"x[21]": (0.97 * system.nominal["x[21]"], 1.0)}
    return replace(column_problem(system), state_bounds=bounds, kicks={})


def column_estimator(kind, system):
    """Four thermometers, and the feed's flow and methanol fraction as random walks. `kind` is EKF, UKF or MHE."""
    nominal = system.nominal
    trays = sum(name.startswith("x[") for name in system.states) - 2
    walks = {"xF": 0.003, "feed": 0.01 * nominal["feed"]}
    window = {"horizon": 10, "strategy": nmpc.RealTimeIteration()} if kind == "MHE" else {}
    return getattr(mhe, kind)(
        system,
        sample_time=COLUMN_SAMPLE_TIME,
        measurements={f"T[{tray * trays // 40}]": THERMOMETER_NOISE for tray in (7, 14, 28, 35)},
        estimate=COLUMN_ESTIMATED,
        process_noise=walks,
        initial=COLUMN_UPSET,
        initial_std={**(1e-3 * nominal[list(system.states)]), **walks},
        **window,
    )


def two_columns_problem(system):
    """With the feed 7 % high and known, keep every state and flow near its steady value."""
    nominal = system.nominal
    inputs = list(system.inputs)
    weights = dict.fromkeys(system.states, 10.0) | dict.fromkeys(inputs, 1.0)
    bounds = np.array([[0.0], [10.0]]).repeat(len(inputs), axis=1)
    return Problem(system, 1, 20, nominal[list(weights)].to_dict(), weights, bounds, {"feed": 1.5})


def column_controller(system, strategy, horizon=20, transcription=None):
    return column_problem(system, horizon).controller(strategy, transcription)


def reactor_problem(m=None, parameters=()):
    """From the point of optimal yield to cB = 0.9 mol/l, with a warmer feed."""
    m = cstr.build() if m is None else m
    system = nmpc.System(m, inputs=[m.flow, m.QK], disturbances=[m.T0], parameters=parameters)
    setpoints = {"cB": 0.9, "flow": 14.19, "QK": -1113.5}
    weights = {"cB": 1.0, "flow": 1e-4, "QK": 1e-9}
    bounds = np.array([[3.0, -9000.0], [35.0, 0.0]])
    kicks = _random_kicks({"cA": 0.02, "cB": 0.005, "T": 0.1})
    return Problem(system, 20, 20, setpoints, weights, bounds, {"T0": 106.0}, kicks=kicks)


def _regulator(m, sample_time, horizon, state_weights, input_weight, input_bounds):
    """Hold it at the nominal point."""
    system = nmpc.System(m, inputs=[m.u])
    weights = {f"x[{i}]": weight for i, weight in enumerate(state_weights)} | dict.fromkeys(system.inputs, input_weight)
    bounds = np.tile(np.array(input_bounds, dtype=float)[:, None], len(system.inputs))
    return Problem(system, sample_time, horizon, system.nominal[list(weights)].to_dict(), weights, bounds)


def pendulum_problem():
    """Catch it from 0.3 rad, and hold it while the cart and the rod are kicked."""
    problem = _regulator(mechanics.pendulum(), 0.05, 20, [10.0, 10.0, 0.1, 0.1], 0.1, (-25, 25))
    return replace(problem, start={"x[1]": 0.3}, kicks=_random_kicks({"x[2]": 0.1, "x[3]": 0.1}))


def quadrotor_problem():
    """Fly back to its place from a metre away, in gusts that change its velocity and its rates."""
    weights = [10.0] * 3 + [1.0] * 6 + [0.1] * 3
    problem = _regulator(mechanics.quadrotor(), 0.05, 20, weights, 0.5, (0, 2 * mechanics.HOVER))
    gusts = _random_kicks({f"x[{i}]": 0.05 for i in (3, 4, 5, 9, 10, 11)})
    return replace(problem, start={"x[0]": 0.6, "x[1]": -0.6, "x[2]": -0.5}, kicks=gusts)


def chain_problem(masses):
    """Calm it beside a wall that stands 2 cm away.

    Its masses are kicked along the wall at each sample. Every 15 samples the last free mass is pushed away from it, so
    hard that the end, which follows to calm it, runs into the wall. The free masses stay clear: the inputs could not
    stop one within a sample, so a kick would make the problem infeasible.
    """
    free = masses - 2
    weights = [2.0] * (3 * free) + [2.0 * (free + 1)] * 3 + [2.0] * (3 * free)
    problem = _regulator(mechanics.chain(masses), 0.2, 40, weights, 0.02, (-1, 1))
    velocities = [f"x[{3 * (free + 1) + i}]" for i in range(3 * free)]
    across = velocities[1::3]
    kicks = _random_kicks({name: 0.01 for name in velocities if name not in across})
    push = 1.8 / (masses - 1)  # m/s; the end of a longer chain follows farther
    kicks[across[-1]] = push * (np.arange(KICKS) % 15 == 0)
    wall = {f"x[{3 * i + 1}]": (-0.02, np.inf) for i in range(free + 1)}
    return replace(problem, state_bounds=wall, kicks=kicks)


def train_problem(m):
    """Three IDAES CSTRs in series: warm the last by 3 K and halve its ester, with the base flow and three heaters."""
    inputs = ["fs.mixer.base.flow_vol", *(f"fs.cstr{i}.heat_duty" for i in (1, 2, 3))]
    system = nmpc.System(m, inputs=inputs)
    outlet = "fs.cstr3.control_volume.properties_out"
    ester = f"{outlet}.conc_mol_comp[EthylAcetate]"
    temperature = f"{outlet}.temperature"
    nominal = system.nominal
    setpoints = {ester: nominal[ester] / 2, temperature: nominal[temperature] + 3, **nominal[list(system.inputs)]}
    sizes = [nominal[ester], 3.0, nominal[system.inputs[0]], 1e5, 1e5, 1e5]
    dae = core_of(system).dae
    bounds = np.array([dae.lower[dae.layout.inputs], dae.upper[dae.layout.inputs]])
    return Problem(system, 10, 20, setpoints, dict(zip(setpoints, np.power(sizes, -2.0), strict=True)), bounds)

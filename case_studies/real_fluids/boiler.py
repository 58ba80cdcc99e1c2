"""A drum boiler of IDAES's units on the steam tables, through a change of load.

More steam lowers the pressure, the bubbles in the walls grow, and the drum's level *swells* though it is losing water.
A level controller then cuts the feed when it should raise it.
"""

import itertools
from typing import Any, Literal

import pandas as pd

import mhe
import pyomo_nmpc as nmpc
from case_studies import _figures

SAMPLE_TIME, STEPS = 10, 100  # s
FIRING, FEED = "fs.firing", "fs.drum.mixer.FeedWater_state.flow_mol"
LOAD, EFFICIENCY = "fs.valve.valve_opening", "fs.efficiency"
LEVEL, PRESSURE, STEAM = "fs.drum.drum_level", "fs.drum.flash.vap_state.pressure", "fs.drum.flash.vap_state.flow_mol"
SETPOINTS = {LEVEL: 0.9, PRESSURE: 11e6}
WEIGHTS, MOVE_WEIGHTS = {LEVEL: 0.01**-2, PRESSURE: 5e4**-2}, {FIRING: 5e6**-2, FEED: 300.0**-2}
SENSORS = {LEVEL: 0.002, PRESSURE: 5e3}  # m, Pa
RATES = {FIRING: 10e6, FEED: 1e3}  # the largest moves, in W and mol/s
TUNING = {LEVEL: (3.6e4, 42.0), PRESSURE: (103.0, 42.0)}  # gain and integral time: the least cost on the linear model
_WORDS = {LEVEL: "level", PRESSURE: "pressure"}


def system() -> nmpc.System:
    from flowsheets import boiler  # IDAES is slow to import, and `pyomo-nmpc list` loads every study

    return nmpc.System(boiler.build(), inputs=[FIRING, FEED], disturbances=[LOAD, EFFICIENCY])


def predictive(plant: nmpc.System, **options: Any) -> nmpc.Controller:
    cost = nmpc.Tracking(setpoints=SETPOINTS, weights=WEIGHTS, move_weights=MOVE_WEIGHTS)
    options = {"strategy": nmpc.RealTimeIteration()} | options
    return nmpc.Controller(plant, sample_time=SAMPLE_TIME, horizon=20, cost=cost, constraints=_rate_limits(), **options)


def _rate_limits() -> list[nmpc.RateLimit]:
    return [nmpc.RateLimit(name, max_move=most) for name, most in RATES.items()]


def study(control: Literal["nmpc", "pi"] = "nmpc", seed: int = 0) -> nmpc.Study:
    """IDAES drum boiler on IAPWS-95: level and pressure through a load change, by RTI with MHE or by PI control."""
    plant = system()
    return nmpc.Study(
        _loop(plant, TUNING if control == "pi" else None, seed), steps=STEPS, extras=lambda _: _comparison(plant, seed)
    )


def _loop(plant: nmpc.System, tuning: dict[str, tuple[float, float]] | None, seed: int) -> nmpc.ClosedLoop:
    """Under PI control with this tuning; with none, under NMPC. The load is measured, and the walls' fouling is not."""
    controller: nmpc.Controller | nmpc.PI
    if tuning is None:
        controller = predictive(plant)
    else:
        pairings = [
            nmpc.Pairing(name, moved, setpoint=SETPOINTS[name], gain=tuning[name][0], integral_time=tuning[name][1])
            for name, moved in ((LEVEL, FEED), (PRESSURE, FIRING))
        ]
        controller = nmpc.PI(plant, sample_time=SAMPLE_TIME, pairings=pairings, constraints=_rate_limits())
    water = {name: 1e-5 * plant.nominal[name] for name in plant.states if name.startswith("fs.drum")}
    estimator = mhe.MHE(
        plant,
        sample_time=SAMPLE_TIME,
        horizon=5,
        measurements=SENSORS,
        estimate=[EFFICIENCY],
        process_noise={EFFICIENCY: 0.002, **water},
        initial_std={EFFICIENCY: 0.01, **water},
        strategy=nmpc.RealTimeIteration(),
    )
    scenario = nmpc.Scenario(
        disturbances={LOAD: {50: 0.8, 400: 0.62}, EFFICIENCY: {750: 0.96}},
        measured=[LOAD],
        measurement_noise=SENSORS,
        seed=seed,
    )
    return nmpc.ClosedLoop(nmpc.Simulator(plant, sample_time=SAMPLE_TIME), controller, estimator, scenario=scenario)


def _comparison(plant: nmpc.System, seed: int) -> dict[str, Any]:
    """Both kinds of control, and PI control with each gain halved and doubled."""
    tunings: dict[str, Any] = {"NMPC": None, "PI": TUNING}
    for (name, (gain, time)), factor in itertools.product(TUNING.items(), (0.5, 2)):
        tunings[f"PI, gain of the {_WORDS[name]} times {factor}"] = TUNING | {name: (factor * gain, time)}
    frames = {label: _loop(plant, tuning, seed).run(STEPS, progress=False).frame for label, tuning in tunings.items()}
    titles = {LEVEL: "level, m", PRESSURE: "pressure, Pa", FEED: "feed, mol/s", FIRING: "firing, W"}
    titles |= {STEAM: "steam, mol/s", EFFICIENCY: "share of the firing that the walls take"}
    figure = _figures.compare({label: frames[label] for label in ("NMPC", "PI")}, titles, "time, s", held=list(RATES))
    table = pd.DataFrame({label: outcome(frame) for label, frame in frames.items()}).T.rename_axis("control")
    return {"comparison": figure, "errors": table}


def outcome(frame: pd.DataFrame) -> dict[str, float]:
    """The cost is the one that the NMPC minimizes, and that the PI controllers were tuned for."""
    errors, moves = frame[list(SETPOINTS)] - pd.Series(SETPOINTS), frame[list(RATES)].diff()
    cost = (errors**2 * pd.Series(WEIGHTS)).sum().sum() + (moves**2 * pd.Series(MOVE_WEIGHTS)).sum().sum()
    worst = errors.abs().max()
    return {"cost": cost, "largest error of the level, m": worst[LEVEL], "of the pressure, Pa": worst[PRESSURE]}

"""From a step test of a two-heater lab to its control: file, fit, validation, noise, controller.

With no file, the data are made up. The closed loop runs on the fitted model, as there is no board to run it on.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import mhe
import pyomo_nmpc as nmpc
from flowsheets import tclab

INPUTS, ROOMS, SENSORS = ["Q1", "Q2"], ["room1", "room2"], {"T1": 0.1, "T2": 0.1}
TAGS = {"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"}
FIT: dict[str, Any] = {"estimate": [*tclab.PARAMETERS, *ROOMS], "measurements": SENSORS}
MADE_UP = {"gain1": 0.52, "gain2": 0.24, "cooling": 95.0, "coupling": 0.23, "lag": 25.0, "warming": 0.6}
SAMPLE_TIME, STEPS = 3.0, 300


def model() -> nmpc.System:
    return nmpc.System(tclab.build(), inputs=INPUTS, disturbances=ROOMS, parameters=list(tclab.PARAMETERS))


def made_up_test(seed: int = 0) -> pd.DataFrame:
    """Ten minutes of steps on a lab with the values `MADE_UP`, in a room with draughts. The headers are `TAGS`."""
    random, rows = np.random.default_rng(seed), []
    plant = nmpc.Simulator(model(), sample_time=SAMPLE_TIME, state=MADE_UP | {"room1": 21.5, "room2": 20.5})
    powers, rooms = np.zeros(2), plant.values[ROOMS]
    for k in range(201):
        for i in (0, 1):
            powers[i] = round(random.uniform(0, 100)) if k % 20 == 10 * i else powers[i]
        readings = plant.values[list(SENSORS)] + 0.08 * random.standard_normal(2)
        rows.append([*powers, *readings.round(2)])
        plant.step(powers, rooms := rooms + 0.1 * random.standard_normal(2))
    return pd.DataFrame(rows, pd.Index(SAMPLE_TIME * np.arange(201), name="Time (sec)"), list(TAGS.values()))


def read(path: str) -> pd.DataFrame:
    """A file with the headers `TAGS`, or with the model's own names. Temperatures in another unit are converted."""
    tags = TAGS if set(nmpc.read_historian(path)).isdisjoint(TAGS) else list(TAGS)
    stated = nmpc.read_historian(path, tags=tags).attrs["units"]
    return nmpc.read_historian(path, tags=tags, units={name: "°C" for name in SENSORS if name in stated})


def study(data: str | None = None, seed: int = 0) -> nmpc.Study:
    """A two-heater lab, fitted to a step test, with an estimator that is tuned on it. --data is the test's file."""
    if data is None:
        print("The study tclab was given no --data, so its own model is fitted to made-up data.", file=sys.stderr)
    table = made_up_test(seed).set_axis(list(TAGS), axis=1) if data is None else read(data)
    system = model()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the notes are among the extras
        checked = mhe.fit(system, table, validate=0.3, **FIT)
        fit = mhe.fit(system, table, **FIT)
        if not fit.ok:
            raise nmpc.DataError(f"The model cannot be fitted to '{data}': {fit.status}.")
        rough = mhe.EKF(
            fit.system,
            sample_time=SAMPLE_TIME,
            measurements=SENSORS,
            estimate=ROOMS,
            process_noise=dict.fromkeys([*ROOMS, *SENSORS], 0.01),
            initial_std=dict.fromkeys(ROOMS, 0.3),
        )
        estimator = mhe.tune_noise(rough, table)
    controller = nmpc.Controller(
        fit.system,
        sample_time=SAMPLE_TIME,
        horizon=50,
        cost=nmpc.Tracking(
            setpoints={"T1": 45, "T2": 35}, weights={"T1": 1, "T2": 1}, move_weights={"Q1": 0.3, "Q2": 0.3}
        ),
        strategy=nmpc.RealTimeIteration(),
    )
    scenario = nmpc.Scenario(
        setpoints={"T1": {350: 40}, "T2": {350: 38}},
        disturbances={"room1": {650: fit.parameters["room1"] - 4}},
        measurement_noise=estimator.measurement_noise,
        seed=seed,
    )
    loop = nmpc.ClosedLoop(
        nmpc.Simulator(fit.system, sample_time=SAMPLE_TIME), controller, estimator, scenario=scenario
    )
    source = "made-up data" if data is None else data
    return nmpc.Study(
        loop, steps=STEPS, extras=lambda _: _extras(source, fit, checked, estimator), fit={"system": system, **FIT}
    )


def _extras(source: str, fit: mhe.Fit, checked: mhe.Fit, estimator: mhe.EKF) -> dict[str, Any]:
    assert estimator.tuning is not None
    notes = [f"The model is fitted to {source}.", *fit.notes, *estimator.tuning.notes]
    extras = {"fit": fit.plot(), "residuals": fit.plot_residuals(), "notes": pd.DataFrame({"note": notes})}
    extras["parameters"] = pd.DataFrame({"value": fit.parameters, "std": fit.std}).rename_axis("name")
    if checked.validation is not None:
        extras |= {"validation": checked.validation.plot(), "held-out": checked.validation.sensors}
    return extras | {"noise": estimator.tuning.noise, "innovations": estimator.tuning.innovations}

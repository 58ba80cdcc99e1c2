"""A flash drum on the equation of Peng and Robinson, which is to keep its vapour's purity as its feed changes."""

from typing import Any

import mhe
import pyomo_nmpc as nmpc

SAMPLE_TIME = 10  # s
VAPOUR, LIQUID, HEAT = "fs.vapour_valve.valve_opening", "fs.liquid_valve.valve_opening", "fs.drum.control_volume.heat"
FEED, FEED_BENZENE = "fs.drum.control_volume.properties_in.flow_mol", "fs.benzene"
_INSIDE = "fs.drum.control_volume.properties_out"
LEVEL, PRESSURE, TEMPERATURE = (
    "fs.drum.control_volume.phase_fraction[Liq]",
    f"{_INSIDE}.pressure",
    f"{_INSIDE}.temperature",
)
PURITY = f"{_INSIDE}.mole_frac_phase_comp[Vap,benzene]"
SENSORS = {LEVEL: 0.001, PRESSURE: 100.0, TEMPERATURE: 0.02}  # share of the volume, Pa, K


def system() -> nmpc.System:
    from flowsheets import flash_drum  # IDAES is slow to import, and `pyomo-nmpc list` loads every study

    return nmpc.System(
        flash_drum.build(), inputs=[VAPOUR, LIQUID, HEAT], disturbances=[FEED, FEED_BENZENE], states=list(SENSORS)
    )


def predictive(plant: nmpc.System, **options: Any) -> nmpc.Controller:
    cost = nmpc.Tracking(
        setpoints={name: plant.nominal[name] for name in (LEVEL, PRESSURE, PURITY)},
        weights={LEVEL: 0.01**-2, PRESSURE: 1e3**-2, PURITY: 0.001**-2},
        move_weights={VAPOUR: 0.02**-2, LIQUID: 0.02**-2, HEAT: 2e4**-2},
    )
    options = {"strategy": nmpc.RealTimeIteration()} | options
    return nmpc.Controller(plant, sample_time=SAMPLE_TIME, horizon=20, cost=cost, **options)


def study(seed: int = 0) -> nmpc.Study:
    """IDAES flash drum on Peng-Robinson: level, pressure and the unmeasured purity, through two feed upsets."""
    plant = system()
    drift = {FEED_BENZENE: 0.003, **{name: std / 10 for name, std in SENSORS.items()}}
    estimator = mhe.EKF(
        plant,
        sample_time=SAMPLE_TIME,
        measurements=SENSORS,
        estimate=[FEED_BENZENE],
        process_noise=drift,
        initial_std=drift,
    )
    scenario = nmpc.Scenario(
        disturbances={FEED: {100: 57.5}, FEED_BENZENE: {400: 0.47}},
        measured=[FEED],
        measurement_noise=SENSORS,
        seed=seed,
    )
    loop = nmpc.ClosedLoop(
        nmpc.Simulator(plant, sample_time=SAMPLE_TIME), predictive(plant), estimator, scenario=scenario
    )
    return nmpc.Study(loop, steps=90)

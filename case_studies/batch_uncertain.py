"""The semi-batch reactor with an uncertain activity and heat of reaction, under five kinds of control.

`pyomo-nmpc sweep batch-uncertain --runs 200 --grid control=nominal,tree,back-off,worst-model,worst-plan` compares them.
"""

import functools
from typing import Literal

import pandas as pd

import pyomo_nmpc as nmpc
from case_studies.batch_reactor import PRICES, SAFE, SAMPLE_TIME, SPECIFICATION, STEPS, outcome
from flowsheets import semi_batch
from flowsheets.semi_batch import DOSE, HEAT_OF_REACTION

RANGES = {"activity": (0.7, 1.3), "heat": (0.85 * HEAT_OF_REACTION, 1.15 * HEAT_OF_REACTION)}
WORST = {"activity": RANGES["activity"][0], "heat": RANGES["heat"][1]}  # most B piles up, and has most heat in it
HORIZON = [1, 1, 2, 2, 3, 3, 4, 5, 6, 6, 7]  # 200 minutes
Control = Literal["nominal", "tree", "back-off", "worst-model", "worst-plan"]


def study(control: Control = "tree") -> nmpc.Study:
    """A semi-batch reactor whose activity and heat of reaction are not known, and must not pass its safety limit.

    `worst-model` is nominal control with the worst values, and `worst-plan` its inputs on that plant, with no feedback.
    """
    return nmpc.Study(_loop(control), steps=STEPS, uncertainty=RANGES, metrics=metrics)


def metrics(run: nmpc.Run) -> dict[str, float]:
    figures = outcome(run.frame)
    return {
        "profit": figures["profit"],
        "minutes": figures["minutes"],
        "highest_T_failure": figures["highest T_failure"],
        "unsafe": float(figures["highest T_failure"] > SAFE + 0.01),
    }


def _loop(control: Control, plant: dict[str, float] | None = None) -> nmpc.ClosedLoop:
    m = semi_batch.build()
    system = nmpc.System(m, inputs=[m.feed, m.TJ], parameters=[m.activity, m.heat])
    if control == "worst-plan":
        follow = nmpc.Tracking(setpoints=dict(_worst_plan().items()), weights={"feed": 1e4})
        main = nmpc.Controller(system, sample_time=SAMPLE_TIME, horizon=1, cost=follow, strategy=nmpc.SQP())
    else:
        nominal = system.nominal
        robust: dict[str, nmpc.ScenarioTree | nmpc.BackOff] = {
            "tree": nmpc.ScenarioTree({name: [nominal[name], *ends] for name, ends in RANGES.items()}),
            "back-off": nmpc.BackOff(std={name: (high - low) / 12**0.5 for name, (low, high) in RANGES.items()}),
        }
        left = ((DOSE - m.dosed[0] + m.nB[0]) / SPECIFICATION) ** 4  # time is charged while B is left
        main = nmpc.Controller(
            system,
            sample_time=SAMPLE_TIME,
            horizon=HORIZON,
            cost=[
                nmpc.Economic(PRICES["B"] * m.feed[0] + PRICES["time"] * left / (1 + left)),
                nmpc.Tracking(move_weights={"feed": 100.0, "TJ": 1e-3}),
            ],
            terminal=-PRICES["C"] * m.nC[0],
            constraints=[nmpc.Bound("T_failure", upper=SAFE, soft=1e3), nmpc.Bound("dosed", upper=DOSE)],
            robust=robust.get(control),
            strategy=nmpc.SQP(tolerance=1e-6),
        )
        main.update(parameters=WORST if control == "worst-model" else None)
    pairing = nmpc.Pairing(m.T, m.TJ, setpoint=75, gain=3.0, integral_time=20)
    thermostat = nmpc.PI(system, sample_time=SAMPLE_TIME, pairings=[pairing])
    phases = [
        nmpc.Phase("heat", controller=thermostat, hold={"feed": 0}, until=m.T[0] >= 60),
        nmpc.Phase("feed", controller=main, until=m.dosed[0] >= 0.999 * DOSE),
        nmpc.Phase("react", controller=main, hold={"feed": 0}, until=m.nB[0] <= SPECIFICATION),
        nmpc.Phase("cool", hold={"feed": 0, "TJ": 15}, until=m.T[0] <= 40),
    ]
    recipe, scenario = nmpc.Recipe(system, sample_time=SAMPLE_TIME, phases=phases), nmpc.Scenario(parameters=plant)
    return nmpc.ClosedLoop(nmpc.Simulator(system, sample_time=SAMPLE_TIME), recipe, scenario=scenario)


@functools.cache
def _worst_plan() -> pd.DataFrame:
    frame = _loop("worst-model", WORST).run(STEPS, progress=False).frame.set_index("time")
    return frame.loc[frame["phase"].isin(["feed", "react"]), ["feed", "TJ"]]

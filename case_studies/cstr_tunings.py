"""Chen's uncertain reactor under the paper's tuning, or under one that keeps the benchmark's tolerance.

`pyomo-nmpc sweep cstr-uncertain --tuning ours --noise --runs 100` runs the campaign.
"""

import dataclasses
from typing import Literal

import pyomo_nmpc as nmpc
from case_studies import cstr_uncertain
from flowsheets import cstr
from mhe import EKF

HORIZON = [1] * 6 + [2] * 4 + [4] * 4 + [10] * 3  # 20 minutes


def study(noise: bool = False, tuning: Literal["paper", "ours"] = "paper") -> nmpc.Study:
    """Chen's reactor with steps of setpoint and feed temperature, to sweep over its uncertain parameters."""
    paper = cstr_uncertain.study(noise)
    if tuning == "paper":
        return paper
    m, sample_time = cstr.build(), paper.loop.plant.sample_time
    model = nmpc.with_offsets(nmpc.System(m, inputs=[m.flow, m.QK], disturbances=[m.T0]), {"cB": 1e-3})
    # Two flows hold each setpoint. The slight pull picks the higher, from which the reactor recovers in time.
    cost = nmpc.Tracking(
        setpoints={"cB": 1.09, "flow": 35}, weights={"cB": 1.0, "flow": 1e-6}, move_weights={"flow": 1e-4, "QK": 1e-8}
    )
    controller = nmpc.Controller(
        model, sample_time=sample_time, horizon=HORIZON, cost=cost, strategy=nmpc.RealTimeIteration()
    )
    estimator = EKF(
        model,
        sample_time=sample_time,
        measurements={"cB": 0.002, "T": 0.05},
        estimate=["T0"],
        process_noise={"T0": 0.5},
        initial_std={"cA": 0.05, "cB": 0.01, "T": 0.1, "TK": 0.1, "T0": 1.0},
    )
    loop = nmpc.ClosedLoop(paper.loop.plant, controller, estimator, scenario=paper.loop.scenario)
    return dataclasses.replace(paper, loop=loop)


# With this option it is that study, so what has been stored of that one goes on.
study.same_as = cstr_uncertain.study, {"tuning": "paper"}  # type: ignore[attr-defined]

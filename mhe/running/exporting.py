"""An EKF in the terms of `export_c`."""

import numpy as np

from mhe.filters import square_root
from mhe.formulation import domain
from mhe.formulation.problem import EstimationProblem
from mhe.plant_data import reading_screen
from mhe.running import guard, restart
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.export import KalmanFilter

_RULES = {
    "EDGE_INSIDE": domain.INSIDE,
    "EDGE_LEAST_STD": domain.LEAST_STD,
    "EDGE_OVERSHOOT": domain.OVERSHOOT,
    "EDGE_ROUNDING": domain.ROUNDING,
    "EDGE_STEPS": domain.STEPS,
    "RESTART_FAILURES": guard.FAILURES,
    "RESTART_SHARE": restart.MOST_SHARE,
    "SCREEN_FASTER": reading_screen.FASTER,
    "SCREEN_GROSS": reading_screen.GROSS,
    "SCREEN_LARGE": reading_screen.LARGE,
    "SCREEN_NOISE": reading_screen.NOISE,
    "SCREEN_UNLIKELY": reading_screen.UNLIKELY,
    "SCREEN_WAIT": reading_screen.WAIT,
}


def described(
    problem: EstimationProblem, point: Floats, root: Floats, time: float, *, samples: int, is_prepared: bool
) -> KalmanFilter:
    """With its latest estimate."""
    given = problem.arguments
    count = problem.unknowns.size
    unexported = {
        "the EKF's process_intensity. Give process_noise": any(given["process_intensity"].values()),
        "the EKF's bounded=True": given["bounded"],
        "the EKF's constraints": given["constraints"],
        f"the EKF's loss {type(problem.loss).__name__}": problem.loss is not None,
        "the EKF's max_delay, as the C code takes no late values": given["max_delay"],
        "the EKF's time_limit, as the C code reads no clock": given["time_limit"] is not None,
        "an EKF between its prepare and its feedback. Finish that sample first": is_prepared,
    }
    return KalmanFilter(
        system=problem.system,
        sampled=problem.sampled,
        estimates=problem.declared,
        unknowns=problem.unknowns,
        channels=problem.channels,
        shown=problem.shown.expression,
        noise=problem.noise,
        depths=problem.domain.depths,
        point=point,
        root=square_root.triangular(np.hstack([root, np.zeros((count, count))])),
        process_root=problem.process_root(),
        screening=problem.screening,
        rules=_RULES,
        time=time,
        is_corrected=samples > 0,
        unexported=[cause for cause, found in unexported.items() if found],
    )

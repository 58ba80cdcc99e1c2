"""An EKF in the terms of `export_c`."""

import numpy as np

from mhe.filters import square_root
from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.export import KalmanFilter


def described(
    problem: EstimationProblem, point: Floats, root: Floats, time: float, *, samples: int, is_prepared: bool
) -> KalmanFilter:
    """With its latest estimate."""
    given, count = problem.arguments, problem.unknowns.size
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
        time=time,
        is_corrected=samples > 0,
        unexported=[cause for cause, found in unexported.items() if found],
    )

"""State estimation and fitting for the Systems of `pyomo_nmpc`."""

from mhe.ekf import EKF
from mhe.fitting.fitting import fit
from mhe.fitting.results.fit import Fit
from mhe.fitting.results.validation import Validation
from mhe.losses import Hampel, Huber
from mhe.moving_horizon import MHE
from mhe.observability import Observability
from mhe.plant_data.noise_tuning import NoiseTuning
from mhe.reconciled import Reconciled
from mhe.reconciliation import Reconciler, Reconciliation
from mhe.tuning.tune_noise import tune_noise
from mhe.ukf import UKF

__all__ = [
    "EKF",
    "MHE",
    "UKF",
    "Fit",
    "Hampel",
    "Huber",
    "NoiseTuning",
    "Observability",
    "Reconciled",
    "Reconciler",
    "Reconciliation",
    "Validation",
    "fit",
    "tune_noise",
]

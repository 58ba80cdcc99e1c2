"""State estimation and fitting for the Systems of `pyomo_nmpc`."""

lazy from mhe.ekf import EKF
lazy from mhe.fitting.fitting import fit
lazy from mhe.fitting.results.fit import Fit
lazy from mhe.fitting.results.validation import Validation
lazy from mhe.losses import Hampel, Huber
lazy from mhe.moving_horizon import MHE
lazy from mhe.observability import Observability
lazy from mhe.plant_data.noise_tuning import NoiseTuning
lazy from mhe.reconciled import Reconciled
lazy from mhe.reconciliation import Reconciler, Reconciliation
lazy from mhe.tuning.tune_noise import tune_noise
lazy from mhe.ukf import UKF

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

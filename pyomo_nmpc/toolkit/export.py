"""What an estimator gives `export_c`."""

from pyomo_nmpc.export.tables.kalman import KalmanFilter

__all__ = ["KalmanFilter"]

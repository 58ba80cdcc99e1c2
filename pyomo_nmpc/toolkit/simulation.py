"""The equations solved at one time, and integrated over a sample with error control."""

from pyomo_nmpc.transcription.simulation.integrator import Integrator
from pyomo_nmpc.transcription.simulation.propagation import Ensemble, Flow
from pyomo_nmpc.transcription.simulation.tuned_dae import TunedDae

__all__ = ["Ensemble", "Flow", "Integrator", "TunedDae"]

"""The equations integrated over a sample, with error control."""

from pyomo_nmpc.transcription.simulation.bdf import BdfIntegrator
from pyomo_nmpc.transcription.simulation.propagation import Ensemble, Flow

__all__ = ["BdfIntegrator", "Ensemble", "Flow"]

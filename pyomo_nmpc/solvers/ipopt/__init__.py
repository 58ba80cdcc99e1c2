"""IPOPT in this process, and staged problems as it takes them."""

from pyomo_nmpc.solvers.ipopt.nlp import Limits, Nlp, NlpResult
from pyomo_nmpc.solvers.ipopt.solver import DEFAULTS, Ipopt, choose_backend

__all__ = ["DEFAULTS", "Ipopt", "Limits", "Nlp", "NlpResult", "choose_backend"]

"""A System's equations: `core_of(system)` has them, with the names that users may write."""

from pyomo_nmpc.model.components.history_names import split_past
from pyomo_nmpc.model.components.write_back import write_values
from pyomo_nmpc.model.consistent_points.initial_conditions import InitialConditions
from pyomo_nmpc.model.consistent_points.steady_state import steady_point
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Dae, Inequality
from pyomo_nmpc.model.domain_edges import Depths, continued
from pyomo_nmpc.model.linear import total_derivative
from pyomo_nmpc.model.pulses.stops import Stops
from pyomo_nmpc.model.revised import revised
from pyomo_nmpc.model.scaling import equation_scales, expression_scale
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.model.timing.sampled import SampledModel
from pyomo_nmpc.model.timing.schedules import ModelSchedule, arriving, with_values
from pyomo_nmpc.model.vocabulary import Vocabulary
from pyomo_nmpc.solvers.newton import newton
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, nonzeros, take

__all__ = [
    "Core",
    "Dae",
    "Depths",
    "Differentiable",
    "Inequality",
    "InitialConditions",
    "ModelSchedule",
    "SampledModel",
    "Stops",
    "Vocabulary",
    "arriving",
    "column",
    "continued",
    "core_of",
    "equation_scales",
    "expression_scale",
    "newton",
    "nonzeros",
    "revised",
    "split_past",
    "steady_point",
    "take",
    "total_derivative",
    "with_values",
    "write_values",
]

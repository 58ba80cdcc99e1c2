"""Staged problems: how to write one, and the solvers that take it."""

from pyomo_nmpc.control.strategies import Strategy, default_strategy, estimation_solver
from pyomo_nmpc.solvers.kernels.compilation.simd import padded
from pyomo_nmpc.solvers.kernels.estimation import smoothing
from pyomo_nmpc.solvers.kernels.estimation.correction import AffineCorrection, correct
from pyomo_nmpc.solvers.linearized.shooting import Shooter
from pyomo_nmpc.solvers.linearized.stage_newton import NewtonOptions, solve_stages
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, functions_of
from pyomo_nmpc.solvers.qp.least_distance import LeastDistance
from pyomo_nmpc.solvers.staged import Failure, Horizon, Result, Stage
from pyomo_nmpc.solvers.state import SolverState
from pyomo_nmpc.solvers.supervision.supervisor import Recovery, guarded, supervise
from pyomo_nmpc.solvers.symbolic.tape import Tape
from pyomo_nmpc.transcription.chain import chained
from pyomo_nmpc.transcription.collocation import differentiation_matrix, radau_points
from pyomo_nmpc.transcription.interval import Interval, Transcription, transcribe

__all__ = [
    "AffineCorrection",
    "Failure",
    "Horizon",
    "Interval",
    "LeastDistance",
    "NewtonOptions",
    "Recovery",
    "Result",
    "Shooter",
    "SolverState",
    "Stage",
    "StageLinearization",
    "Strategy",
    "Tape",
    "Transcription",
    "chained",
    "correct",
    "default_strategy",
    "differentiation_matrix",
    "estimation_solver",
    "functions_of",
    "guarded",
    "padded",
    "radau_points",
    "smoothing",
    "solve_stages",
    "supervise",
    "transcribe",
]

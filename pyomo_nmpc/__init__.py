"""Nonlinear model predictive control for Pyomo.DAE models."""

from pyomo_nmpc.campaign.results import Campaign
from pyomo_nmpc.campaign.sweep import sweep
from pyomo_nmpc.control.constraints import Bound, MinimumTime, PathConstraint, RateLimit
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.control.costs import Economic, Tracking
from pyomo_nmpc.control.move import Move, Timing
from pyomo_nmpc.control.phase import Phase
from pyomo_nmpc.control.pi import PI, Pairing
from pyomo_nmpc.control.recipe import Recipe
from pyomo_nmpc.control.robust import BackOff, ScenarioTree
from pyomo_nmpc.control.schedule import Ramp
from pyomo_nmpc.control.steady import SteadyStateOptimizer
from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration, Strategy
from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality, TerminalRegion
from pyomo_nmpc.direct.optimize import optimize
from pyomo_nmpc.direct.routing import in_process_ipopt
from pyomo_nmpc.errors import DataError, ModelError, NmpcError, NotExported, SolveError
from pyomo_nmpc.export.exporting import export_c
from pyomo_nmpc.io.reading.format import TableFormat
from pyomo_nmpc.io.reading.historian import read_experiments, read_historian, read_schedule
from pyomo_nmpc.loop.closed_loop import ClosedLoop
from pyomo_nmpc.loop.estimator import Estimate, Estimator
from pyomo_nmpc.loop.loading import load
from pyomo_nmpc.loop.replay import replay
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.loop.scenario import Scenario
from pyomo_nmpc.loop.simulator import Simulator
from pyomo_nmpc.loop.study import Study
from pyomo_nmpc.model.external.evaluation import register_function
from pyomo_nmpc.model.linear import Linearization
from pyomo_nmpc.model.offsets import with_offsets
from pyomo_nmpc.model.system import System
from pyomo_nmpc.model.tables.interpolate import interpolate
from pyomo_nmpc.online.plant_server import PlantServer
from pyomo_nmpc.online.serve import serve
from pyomo_nmpc.plain.functions import from_functions
from pyomo_nmpc.status import Status
from pyomo_nmpc.transcription.collocation import Collocation
from pyomo_nmpc.transcription.integrators import BDF, Radau, RungeKutta, Taylor
from pyomo_nmpc.transcription.interval import Transcription
from pyomo_nmpc.transcription.shooting import MultipleShooting, SingleShooting

__all__ = [
    "BDF",
    "PI",
    "SQP",
    "AdvancedStep",
    "BackOff",
    "Bound",
    "Campaign",
    "ClosedLoop",
    "Collocation",
    "Controller",
    "DataError",
    "Economic",
    "Estimate",
    "Estimator",
    "FullSolve",
    "Linearization",
    "MinimumTime",
    "ModelError",
    "Move",
    "MultipleShooting",
    "NmpcError",
    "NotExported",
    "Pairing",
    "PathConstraint",
    "Phase",
    "PlantServer",
    "QuasiInfinite",
    "Radau",
    "Ramp",
    "RateLimit",
    "RealTimeIteration",
    "Recipe",
    "Run",
    "RungeKutta",
    "Scenario",
    "ScenarioTree",
    "Simulator",
    "SingleShooting",
    "SolveError",
    "Status",
    "SteadyStateOptimizer",
    "Strategy",
    "Study",
    "System",
    "TableFormat",
    "Taylor",
    "TerminalEquality",
    "TerminalRegion",
    "Timing",
    "Tracking",
    "Transcription",
    "export_c",
    "from_functions",
    "in_process_ipopt",
    "interpolate",
    "load",
    "optimize",
    "read_experiments",
    "read_historian",
    "read_schedule",
    "register_function",
    "replay",
    "serve",
    "sweep",
    "with_offsets",
]

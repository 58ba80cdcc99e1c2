"""Nonlinear model predictive control for Pyomo.DAE models."""

from pyomo_nmpc.direct import plugin as _plugin  # noqa: F401  (it gives Pyomo its solver)
lazy from pyomo_nmpc.campaign.results import Campaign
lazy from pyomo_nmpc.campaign.sweep import sweep
lazy from pyomo_nmpc.control.constraints import Bound, MinimumTime, PathConstraint, RateLimit
lazy from pyomo_nmpc.control.controller import Controller
lazy from pyomo_nmpc.control.costs import Economic, Tracking
lazy from pyomo_nmpc.control.move import Move, Timing
lazy from pyomo_nmpc.control.phase import Phase
lazy from pyomo_nmpc.control.pi import PI, Pairing
lazy from pyomo_nmpc.control.recipe import Recipe
lazy from pyomo_nmpc.control.robust import BackOff, ScenarioTree
lazy from pyomo_nmpc.control.schedule import Ramp
lazy from pyomo_nmpc.control.steady import SteadyStateOptimizer
lazy from pyomo_nmpc.control.strategies import SQP, AdvancedStep, FullSolve, RealTimeIteration, Strategy
lazy from pyomo_nmpc.control.terminal import QuasiInfinite, TerminalEquality, TerminalRegion
lazy from pyomo_nmpc.direct.optimize import optimize
lazy from pyomo_nmpc.direct.routing import in_process_ipopt
lazy from pyomo_nmpc.errors import DataError, ModelError, NmpcError, NotExported, SolveError
lazy from pyomo_nmpc.export.exporting import export_c
lazy from pyomo_nmpc.io.reading.format import TableFormat
lazy from pyomo_nmpc.io.reading.historian import read_experiments, read_historian, read_schedule
lazy from pyomo_nmpc.loop.closed_loop import ClosedLoop
lazy from pyomo_nmpc.loop.estimator import Estimate, Estimator
lazy from pyomo_nmpc.loop.loading import load
lazy from pyomo_nmpc.loop.replay import replay
lazy from pyomo_nmpc.loop.run import Run
lazy from pyomo_nmpc.loop.scenario import Scenario
lazy from pyomo_nmpc.loop.simulator import Simulator
lazy from pyomo_nmpc.loop.study import Study
lazy from pyomo_nmpc.model.external.evaluation import register_function
lazy from pyomo_nmpc.model.linear import Linearization
lazy from pyomo_nmpc.model.offsets import with_offsets
lazy from pyomo_nmpc.model.system import System
lazy from pyomo_nmpc.model.tables.interpolate import interpolate
lazy from pyomo_nmpc.online.plant_server import PlantServer
lazy from pyomo_nmpc.online.serve import serve
lazy from pyomo_nmpc.plain.functions import from_functions
lazy from pyomo_nmpc.status import Status
lazy from pyomo_nmpc.transcription.collocation import Collocation
lazy from pyomo_nmpc.transcription.integrators import BDF, Radau, RungeKutta, Taylor
lazy from pyomo_nmpc.transcription.interval import Transcription
lazy from pyomo_nmpc.transcription.shooting import MultipleShooting, SingleShooting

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

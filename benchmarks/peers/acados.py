"""acados's real-time iteration, through the quicker of its two interfaces to Python."""

import contextlib
import hashlib
import importlib.util
import os
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter

import casadi as ca
import numpy as np

from benchmarks.peers.equations import Scaled, explicit_rates, scaled, semi_explicit

FIRST_ITERATIONS = 4  # on the first state, as our controller converges its first plan too
NO_BOUND = 1e10  # acados's infinity


@dataclass(frozen=True, kw_only=True)
class Settings:
    integrator: str = "GAUSS_RADAU_IIA"  # or another of its implicit families, or ERK
    stages: int = 3
    steps: int = 1
    newton_iterations: int = 1
    integrates_cost: bool = False  # else it sums the cost over the shooting nodes, by the trapezoidal rule
    qp_solver: str = "FULL_CONDENSING_HPIPM"
    condensed_horizon: int | None = None  # of partial condensing; None leaves all stages
    hpipm_mode: str = "BALANCE"
    warm_start: int = 0
    square_root: bool = True  # in the Riccati recursions
    flags: str = "-O2 -march=native -ffp-contract=fast -fno-math-errno"

    def within_installation(self):
        """With HPIPM in the place of a QP solver that this installation was built without."""
        built = [path.name.upper() for path in Path(os.environ["ACADOS_SOURCE_DIR"], "lib").iterdir()]
        if any(self.qp_solver.rpartition("_")[2] in name for name in built):
            return self
        return replace(self, qp_solver="FULL_CONDENSING_HPIPM", condensed_horizon=None, warm_start=0)

    def __str__(self):
        family = {"ERK": "explicit", "GAUSS_RADAU_IIA": "Radau", "GAUSS_LEGENDRE": "Gauss"}.get(self.integrator)
        parts = [f"{family or self.integrator} {self.stages} x {self.steps}"]
        if self.newton_iterations > 1:
            parts.append(f"{self.newton_iterations} Newton iterations")
        if self.integrates_cost:
            parts.append("integrated cost")
        condensing, _, solver = self.qp_solver.split("_")
        parts.append(f"HPIPM {self.hpipm_mode}" if solver == "HPIPM" else solver)
        if condensing == "FULL":
            parts.append("fully condensed")
        elif self.condensed_horizon:
            parts.append(f"condensed to {self.condensed_horizon}")
        return ", ".join(parts)


def _set_cost(ocp, equations, sample_time, integrated):
    cost = ocp.cost
    count = equations.errors.numel()
    # The errors of these problems are linear in the states and inputs.
    both = ca.vertcat(equations.states, equations.inputs)
    reference = -ca.evalf(ca.substitute(equations.errors, both, 0 * both)).full().ravel()
    cost.W = np.eye(count)
    if integrated:
        ocp.solver_options.cost_discretization = "INTEGRATOR"
        ocp.model.cost_y_expr = equations.errors
        cost.cost_type = "NONLINEAR_LS"
        cost.yref = np.zeros(count)
        return
    cost.Vx = ca.evalf(ca.jacobian(equations.errors, equations.states)).full()
    cost.Vu = ca.evalf(ca.jacobian(equations.errors, equations.inputs)).full()
    cost.Vz = np.zeros((count, equations.algebraics.numel()))
    cost.yref = reference
    of_states = cost.Vx.any(axis=1)
    cost.Vx_e = cost.Vx[of_states]
    cost.yref_e = reference[of_states]
    cost.W_e = np.eye(of_states.sum()) * sample_time / 2


def _set_limits(limits, numbers):
    limits.x0 = numbers.states
    limits.idxbu = np.arange(numbers.inputs.size)
    limits.lbu, limits.ubu = numbers.input_bounds
    if numbers.limited.size:
        lower, upper = numbers.state_bounds.clip(-NO_BOUND, NO_BOUND)
        limits.idxbx = limits.idxbx_e = numbers.limited
        limits.lbx = limits.lbx_e = lower
        limits.ubx = limits.ubx_e = upper


def _set_options(options, settings):
    options.nlp_solver_type = "SQP_RTI"
    options.sim_method_num_stages = settings.stages
    options.sim_method_num_steps = settings.steps
    if settings.integrator == "ERK":
        options.integrator_type = "ERK"
    else:
        options.integrator_type = "IRK"
        options.collocation_type = settings.integrator
        options.sim_method_newton_iter = settings.newton_iterations
        options.sim_method_jac_reuse = 1
    options.qp_solver = settings.qp_solver
    options.hpipm_mode = settings.hpipm_mode
    options.qp_solver_warm_start = settings.warm_start
    options.qp_solver_ric_alg = int(settings.square_root)
    options.qp_solver_cond_ric_alg = int(settings.square_root)
    if settings.condensed_horizon:
        options.qp_solver_cond_N = settings.condensed_horizon


def _formulation(problem, equations, numbers, settings):
    from acados_template import AcadosOcp

    ocp = AcadosOcp()
    model = ocp.model
    model.name = "plant"
    model.xdot = equations.rates
    model.x = equations.states
    model.z = equations.algebraics
    model.u = equations.inputs
    if settings.integrator == "ERK":
        model.f_expl_expr = explicit_rates(equations)
    elif settings.integrator == "SDIRK":
        model.f_impl_expr = ca.cse(semi_explicit(equations))
    else:
        model.f_impl_expr = ca.cse(equations.residual)
    _set_cost(ocp, equations, problem.sample_time, settings.integrates_cost)
    _set_limits(ocp.constraints, numbers)
    _set_options(ocp.solver_options, settings)
    ocp.solver_options.tf = problem.horizon * problem.sample_time
    # These have moved from version to version.
    if hasattr(ocp.solver_options, "N_horizon"):
        ocp.solver_options.N_horizon = problem.horizon
    else:
        ocp.dims.N = problem.horizon
    getattr(ocp, "code_gen_options", ocp.solver_options).ext_fun_compile_flags = settings.flags
    return ocp


def _solver(ocp, folder, cython):
    """The code in `folder` is used again if it has been built there whole."""
    from acados_template import AcadosOcpSolver

    folder.mkdir(exist_ok=True)
    with contextlib.chdir(folder):
        built = Path("built")
        anew = not built.exists()
        arguments = {"generate": anew, "build": anew, "verbose": False}
        if hasattr(ocp, "code_gen_options"):
            ocp.name = "plant"
            ocp.code_gen_options.code_export_directory = "generated"
            arguments["check_reuse_possible"] = False
        solver = (AcadosOcpSolver.create_cython_solver if cython else AcadosOcpSolver)(ocp, **arguments)
        built.touch()
    return solver


def _has_cython():
    """Older versions make that interface by other calls, and get ctypes."""
    from acados_template import AcadosOcp

    return bool(importlib.util.find_spec("Cython")) and hasattr(AcadosOcp(), "code_gen_options")


class Acados:
    """It bounds only what the task names. Its code is kept under the working directory.

    `seconds` and `seconds_in_c` are of the last phase. They leave out the scaling, which its users would not need.
    """

    def __init__(self, problem, settings, estimated=(), cython=True):
        settings = settings.within_installation()
        cython = cython and _has_cython()
        equations = scaled(problem, lifted=False, estimated=estimated)
        numbers = self._numbers = Scaled(problem, estimated)
        function = ca.Function("f", list(equations[:4]), [equations.residual, equations.errors])
        with np.printoptions(floatmode="unique", threshold=sys.maxsize):
            task = (function.serialize(), vars(numbers), problem.horizon, problem.sample_time)
            key = repr((task, settings, cython, sys.version, os.environ["ACADOS_VERSION"]))
        folder = Path(f"acados-{hashlib.sha256(key.encode()).hexdigest()[:12]}")
        self._solver = _solver(_formulation(problem, equations, numbers, settings), folder, cython)
        for k in range(problem.horizon):
            self._solver.set(k, "u", numbers.inputs)
            if numbers.algebraics.size:
                self._solver.set(k, "z" if cython else "z_guess", numbers.algebraics)
        interface = "Cython" if cython else "ctypes"
        self.facts = {"method": str(settings), "peer": f"acados {os.environ['ACADOS_VERSION']} through {interface}"}
        self.seconds = 0.0

    def prepare(self):
        solver = self._solver
        start = perf_counter()
        solver.options_set("rti_phase", 1)
        solver.solve()
        solver.options_set("rti_phase", 2)
        self.seconds = perf_counter() - start

    def feedback(self, state):
        solver = self._solver
        state = state.to_numpy() / self._numbers.state_scale
        start = perf_counter()
        solver.set(0, "lbx", state)
        solver.set(0, "ubx", state)
        status = solver.solve()
        inputs = solver.get(0, "u")
        self.seconds = perf_counter() - start
        if status:
            raise SystemExit(f"acados has failed with the status {status}.")
        return inputs * self._numbers.input_scale

    @property
    def seconds_in_c(self):
        return float(np.sum(self._solver.get_stats("time_tot")))

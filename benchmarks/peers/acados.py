"""acados's real-time iteration: Radau IIA with 3 stages, one Newton iteration, and the Jacobian reused."""

import os
from pathlib import Path

import casadi as ca
import numpy as np

from benchmarks.peers.equations import scaled
from pyomo_nmpc.model.system import core_of


def environment(target):
    """For a process that is to use the package that pip has put into `target`."""
    package = Path(target).resolve() / "acados"
    return {
        "ACADOS_SOURCE_DIR": str(package / "install"),
        "ACADOS_PYTHON_INTERFACE_PATH": str(package / "acados_template"),
        "TERA_PATH": str(package / "install" / "bin" / "t_renderer"),
        "LD_LIBRARY_PATH": os.pathsep.join([str(package / "install" / "lib"), os.environ.get("LD_LIBRARY_PATH", "")]),
        "PYTHONPATH": os.pathsep.join([str(package), os.environ.get("PYTHONPATH", "")]),
    }


class Acados:
    """It sums its cost over the shooting nodes, here by the trapezoidal rule, and bounds only what the task names."""

    def __init__(self, problem, qp_solver, estimated=()):
        from acados_template import AcadosOcp, AcadosOcpSolver

        dae, equations, ocp = (
            core_of(problem.system).dae,
            scaled(problem, lifted=False, estimated=estimated),
            AcadosOcp(),
        )
        states = [dae.position[name] for name in (*dae.states, *estimated)]
        self._state_scale, self._input_scale = dae.scale[states], dae.scale[dae.layout.inputs]
        nominal, model = dae.nominal / dae.scale, ocp.model
        model.name, model.f_impl_expr = "plant", equations.residual
        model.xdot, model.x, model.z, model.u = equations[:4]

        # The costs of these problems are linear in the states and inputs.
        slopes = [ca.evalf(ca.jacobian(equations.errors, v)).full() for v in (model.x, model.u)]
        both = ca.vertcat(model.x, model.u)
        reference = -ca.evalf(ca.substitute(equations.errors, both, 0 * both)).full().ravel()
        of_states = slopes[0].any(axis=1)
        ocp.cost.Vx, ocp.cost.Vu, ocp.cost.Vz = *slopes, np.zeros((reference.size, model.z.numel()))
        ocp.cost.W, ocp.cost.yref = np.eye(reference.size), reference
        ocp.cost.Vx_e, ocp.cost.yref_e = slopes[0][of_states], reference[of_states]
        ocp.cost.W_e = np.eye(of_states.sum()) * problem.sample_time / 2
        ocp.constraints.x0, ocp.constraints.idxbu = nominal[states], np.arange(model.u.numel())
        ocp.constraints.lbu, ocp.constraints.ubu = problem.input_bounds / self._input_scale

        if problem.state_bounds:
            limited = np.array([dae.states.index(name) for name in problem.state_bounds])
            lower, upper = np.transpose(list(problem.state_bounds.values())) / self._state_scale[limited]
            own = ocp.constraints
            own.idxbx, own.lbx, own.ubx = own.idxbx_e, own.lbx_e, own.ubx_e = limited, lower, upper

        options, ocp.dims.N = ocp.solver_options, problem.horizon
        options.tf, options.nlp_solver_type = problem.horizon * problem.sample_time, "SQP_RTI"
        options.integrator_type, options.collocation_type = "IRK", "GAUSS_RADAU_IIA"
        options.sim_method_num_stages, options.sim_method_newton_iter, options.sim_method_jac_reuse = 3, 1, 1
        options.qp_solver, options.hpipm_mode, options.qp_solver_warm_start = qp_solver, "SPEED", 1
        if problem.state_bounds:  # or HPIPM is inexact, and with partial condensing fails
            options.hpipm_mode, options.qp_solver_warm_start = "BALANCE", 0
        anew = not Path("c_generated_code").exists()  # an earlier run may have left it
        self._solver = solver = AcadosOcpSolver(ocp, verbose=False, generate=anew, build=anew)
        for k in range(problem.horizon):
            solver.set(k, "u", nominal[dae.layout.inputs])
            if model.z.numel():
                solver.set(k, "z_guess", nominal[dae.layout.algebraics])

    def prepare(self):
        self._solver.options_set("rti_phase", 1)
        self._solver.solve()
        self._solver.options_set("rti_phase", 2)

    def feedback(self, state):
        state = state.to_numpy() / self._state_scale
        self._solver.set(0, "lbx", state)
        self._solver.set(0, "ubx", state)
        if status := self._solver.solve():
            raise SystemExit(f"acados has failed with the status {status}.")
        return self._solver.get(0, "u") * self._input_scale

    def seconds_in_c(self):
        """Of the last phase, by its own clock."""
        return float(np.sum(self._solver.get_stats("time_tot")))

"""do-mpc: IPOPT on Radau collocation, with the MUMPS options without which it stalls on the column."""

import itertools
import warnings

import casadi as ca
import numpy as np

from benchmarks.peers.equations import eliminated, scaled
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.solvers.ipopt import DEFAULTS


class DoMpc:
    """It sums its cost over the intervals' ends, here by the trapezoidal rule, and bounds only the inputs."""

    def __init__(self, problem):
        with warnings.catch_warnings(action="ignore"):  # about its optional features
            import do_mpc

        dae = core_of(problem.system).dae
        equations = scaled(problem, lifted=True)
        model = do_mpc.model.Model("continuous", "SX")
        self._state_scale = dae.scale[dae.layout.states]
        self._input_scale = dae.scale[dae.layout.inputs]
        algebraic, (rates,) = eliminated(equations.residual, equations.rates, [equations.rates])
        given = dict(zip("xzup", [*equations[1:4], equations.uncertain], strict=True))
        variables = {kind: model.set_variable(f"_{kind}", kind, v.shape) for kind, v in given.items() if v.numel()}
        function = ca.Function("f", [given[kind] for kind in variables], [rates, algebraic, equations.errors])
        rates, algebraic, _ = function(*variables.values())
        model.set_rhs("x", rates)
        if algebraic.numel():
            model.set_alg("g", algebraic)
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        settings = mpc.settings
        settings.n_horizon = problem.horizon
        settings.t_step = problem.sample_time
        settings.collocation_type = "radau"
        settings.collocation_deg = 3
        settings.collocation_ni = 1
        settings.store_full_solution = settings.store_lagr_multiplier = False
        settings.nlpsol_opts = {f"ipopt.{name}": value for name, value in DEFAULTS.items()} | {"print_time": 0}
        errors = function(*(getattr(model, kind)[kind] for kind in variables))[2]
        final = ca.vertcat(*(e for e in ca.vertsplit(errors) if not ca.depends_on(e, model.u.cat)))
        mpc.set_objective(
            mterm=problem.sample_time / 2 * ca.sumsqr(final), lterm=problem.sample_time * ca.sumsqr(errors)
        )
        mpc.set_rterm(u=0.0)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = problem.input_bounds / self._input_scale
        if problem.scenarios:
            settings.n_robust = 1
            combinations = list(itertools.product(*problem.scenarios.values()))
            template = mpc.get_p_template(len(combinations))
            for i, values in enumerate(combinations):
                template["_p", i] = np.array(values)
            mpc.set_p_fun(lambda _: template)
        mpc.setup()
        nominal = dae.nominal / dae.scale
        mpc.x0 = nominal[dae.layout.states]
        mpc.u0 = nominal[dae.layout.inputs]
        if "z" in variables:
            mpc.z0 = nominal[dae.layout.all_algebraics]
        mpc.set_initial_guess()

    def prepare(self):
        pass

    def feedback(self, state):
        inputs = self._mpc.make_step((state.to_numpy() / self._state_scale)[:, None])
        if not self._mpc.solver_stats["success"]:
            raise SystemExit(f"do-mpc has failed: {self._mpc.solver_stats['return_status']}.")
        return inputs.ravel() * self._input_scale

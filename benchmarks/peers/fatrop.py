"""fatrop, the interior-point solver for optimal control that comes with CasADi, with compiled functions."""

import hashlib
import subprocess
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import casadi as ca
import numpy as np

from benchmarks.peers.equations import Scaled, explicit_rates, scaled

RK4 = ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6))  # each stage's time and weight
MOST_UNROLLED = 12  # states; with more, a stage's derivatives in straight code take too long to compile
TOLERANCE = 1e-5  # ours is 1e-10, on a measure that is quadratic in the distance from the solution


@dataclass(frozen=True, kw_only=True)
class Settings:
    steps: int = 1
    hessian: str = "constant"  # which is gauss-newton at the nominal point; or that, or exact
    barrier: float = 1e-5  # its first value, in each sample
    shift: bool = True
    refinement: bool = False  # of the linear solver's solutions

    def __str__(self):
        return f"explicit 4 x {self.steps}, {self.hessian} Hessian, first barrier {self.barrier:g}"


def _stage(problem, settings, nominal):
    """Functions of one sample's states and inputs: RK4, with the cost by its quadrature, as in our shooting."""
    equations = scaled(problem, lifted=False)
    plant = ca.Function("plant", [equations.states, equations.inputs], [explicit_rates(equations), equations.errors])
    states = equations.states.numel()
    symbols = ca.SX if states <= MOST_UNROLLED else ca.MX
    point = symbols.sym("point", nominal.size)
    length = problem.sample_time / settings.steps
    end = point[:states]
    errors = []
    for _ in range(settings.steps):
        start = end
        rates = 0
        for time, weight in RK4:
            rates, error = plant(start + time * length * rates, point[states:])
            end = end + weight * length * rates
            errors.append((weight * length) ** 0.5 * error)
    errors = ca.vertcat(*errors)
    cost = ca.sumsqr(errors)
    factor = symbols.sym("factor")
    multipliers = symbols.sym("multipliers", states)
    if settings.hessian == "exact":
        hessian = ca.hessian(factor * cost - ca.dot(multipliers, end), point)[0]
    else:
        slopes = ca.jacobian(errors, point)
        if settings.hessian == "constant":
            slopes = ca.Function("slopes", [point], [slopes])(nominal)
        hessian = factor * (2 * ca.mtimes(slopes.T, slopes))
    results = {"end": end, "cost": cost, "slopes": -ca.jacobian(end, point), "gradient": ca.gradient(cost, point)}
    options = {"cse": True, "never_inline": True}
    functions = {name: ca.Function(f"stage_{name}", [point], [result], options) for name, result in results.items()}
    functions["hessian"] = ca.Function("stage_hessian", [point, factor, multipliers], [hessian], options)
    return functions


def _program(stage, horizon):
    """The functions that CasADi's interface calls. Made of one stage's, they are quick to compile and run."""
    size = stage["end"].numel_in(0)
    states = stage["end"].numel_out(0)
    variables = ca.MX.sym("x", horizon * size + states)
    parameters = ca.MX.sym("p", 0)
    factor = ca.MX.sym("lam_f")
    multipliers = ca.MX.sym("lam_g", horizon * states)
    points = ca.vertsplit(variables, size)
    starts = points[:-1]
    gaps = ca.vertcat(*(points[k + 1][:states] - stage["end"](starts[k]) for k in range(horizon)))
    cost = sum(map(stage["cost"], starts))
    gradient = ca.densify(ca.vertcat(*map(stage["gradient"], starts), ca.MX(states, 1)))
    slopes = ca.horzcat(ca.diagcat(*map(stage["slopes"], starts)), ca.MX(horizon * states, states))
    rows = np.arange(horizon * states)
    columns = (rows // states + 1) * size + rows % states
    jacobian = slopes + ca.DM(ca.Sparsity.triplet(*slopes.shape, rows.tolist(), columns.tolist()), 1.0)
    blocks = map(stage["hessian"], starts, [factor] * horizon, ca.vertsplit(multipliers, states), strict=True)
    hessian = ca.diagcat(*blocks, ca.MX(states, states))
    lagrangian_gradient = factor * gradient + ca.mtimes(jacobian.T, multipliers)
    primal = {"x": variables, "p": parameters}
    dual = primal | {"lam_f": factor, "lam_g": multipliers}
    signatures = {
        "nlp": (primal, {"f": cost, "g": gaps}),
        "nlp_f": (primal, {"f": cost}),
        "nlp_g": (primal, {"g": gaps}),
        "nlp_grad_f": (primal, {"grad_f_x": gradient}),
        "nlp_jac_g": (primal, {"g": gaps, "jac_g_x": jacobian}),
        "nlp_grad": (dual, {"f": cost, "g": gaps, "grad_gamma_x": lagrangian_gradient, "grad_gamma_p": parameters}),
        "nlp_hess_l": (dual, {"grad_gamma_x": lagrangian_gradient, "hess_gamma_x_x": hessian}),
    }
    return [
        ca.Function(name, list(given.values()), list(results.values()), list(given), list(results))
        for name, (given, results) in signatures.items()
    ]


def _compiled(functions):
    """The library is kept in the working directory."""
    generator = ca.CodeGenerator("program")
    for function in functions:
        generator.add(function)
    source = generator.dump()
    library = Path(f"fatrop-{hashlib.sha256(source.encode()).hexdigest()[:12]}.so").resolve()
    if not library.exists():
        command = ["gcc", "-O2", "-march=native", "-fPIC", "-shared", "-x", "c", "-", "-lm", "-o", library]
        subprocess.run(command, input=source, text=True, check=True)
    return {function.name(): ca.external(function.name(), str(library)) for function in functions}


class Fatrop:
    """Each solve starts from the last solution. `seconds` are those of the solver's call, without CasADi's wrappers."""

    def __init__(self, problem, settings):
        numbers = self._numbers = Scaled(problem)
        horizon = problem.horizon
        states = numbers.states.size
        functions = _compiled(_program(_stage(problem, settings, np.append(numbers.states, numbers.inputs)), horizon))
        options = {
            "cache": functions,
            "structure_detection": "auto",
            "equality": [True] * (horizon * states),
            "print_time": False,
            "calc_lam_p": False,
            "calc_f": False,
            "calc_g": False,
            "fatrop": {
                "print_level": 0,
                "tolerance": TOLERANCE,
                "mu_init": settings.barrier,
                "linsol_it_ref": settings.refinement,
            },
        }
        self._solver = ca.nlpsol("solver", "fatrop", functions["nlp"], options)

        def along_horizon(of_states, of_inputs):
            return np.append(np.tile(np.append(of_states, of_inputs), horizon), of_states)

        limits = np.array([[-np.inf], [np.inf]]).repeat(states, axis=1)
        limits[:, numbers.limited] = numbers.state_bounds
        self._lower = along_horizon(limits[0], numbers.input_bounds[0])
        self._upper = along_horizon(limits[1], numbers.input_bounds[1])
        self._guess = along_horizon(numbers.states, numbers.inputs)
        self._solution = self._guess.copy()
        self._gaps = np.zeros(horizon * states)
        self._buffer, self._solve = self._solver.buffer()
        arguments = {"x0": self._guess, "lbx": self._lower, "ubx": self._upper, "lbg": self._gaps, "ubg": self._gaps}
        for name, values in arguments.items():
            self._buffer.set_arg(self._solver.index_in(name), memoryview(values))
        self._buffer.set_res(self._solver.index_out("x"), memoryview(self._solution))
        self._shift = settings.shift * (states + numbers.inputs.size)
        self.facts = {"method": str(settings), "peer": f"fatrop of CasADi {ca.__version__}"}
        self.seconds = 0.0

    def prepare(self):
        self._guess[:] = self._solution
        self._guess[: self._guess.size - self._shift] = self._solution[self._shift :]
        self.seconds = 0.0

    def feedback(self, state):
        numbers = self._numbers
        first = slice(numbers.states.size)
        self._lower[first] = self._upper[first] = self._guess[first] = state.to_numpy() / numbers.state_scale
        start = perf_counter()
        self._solve()
        self.seconds = perf_counter() - start
        if not (statistics := self._buffer.stats())["success"]:
            raise SystemExit(f"fatrop has failed with the status {statistics['return_status']}.")
        return self._solution[first.stop :][: numbers.inputs.size] * numbers.input_scale

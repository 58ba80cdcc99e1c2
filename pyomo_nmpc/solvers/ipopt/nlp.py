"""A nonlinear program (NLP), and the result of IPOPT for it."""

from dataclasses import dataclass

import casadi as ca

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

STATUS = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
}


@dataclass(frozen=True)
class Nlp:
    """min f(x, p) subject to bounds on x and on g(x, p), with exact sparse derivatives."""

    values: ca.Function  # (x, p) -> f, g
    gradient: ca.Function  # (x, p) -> f, df/dx
    jacobian: ca.Function  # (x, p) -> g, dg/dx
    hessian: ca.Function  # (x, p, sigma, lam) -> upper triangle of the Hessian of sigma f + lam' g

    @classmethod
    @interruptible
    def from_expressions(cls, x: ca.SX, p: ca.SX, f: ca.SX, g: ca.SX) -> Nlp:
        f = ca.densify(f)
        g = ca.densify(g)
        sigma = ca.SX.sym("sigma")
        lam = ca.SX.sym("lam", g.numel())
        hessian = ca.triu(ca.hessian(sigma * f + ca.dot(lam, g), x)[0])
        return cls(
            ca.Function("values", [x, p], [f, g]),
            ca.Function("gradient", [x, p], [f, ca.densify(ca.gradient(f, x))]),
            ca.Function("jacobian", [x, p], [g, ca.jacobian(g, x)]),
            ca.Function("hessian", [x, p, sigma, lam], [hessian]),
        )


@dataclass(frozen=True)
class Limits:
    """The bounds of the variables and of the constraints of an `Nlp`."""

    x_lower: Floats
    x_upper: Floats
    g_lower: Floats
    g_upper: Floats


@dataclass(frozen=True)
class NlpResult:
    """Multipliers are positive at an upper bound: df + dg' g_duals + x_duals = 0."""

    x: Floats
    g: Floats
    objective: float
    x_duals: Floats
    g_duals: Floats
    code: str
    iterations: int

    @property
    def ok(self) -> bool:
        return self.code in (STATUS[0], STATUS[1], STATUS[6])

    @property
    def infeasible(self) -> bool:
        return self.code in (STATUS[2], STATUS[-2])

    @property
    def interrupted(self) -> bool:
        """Stopped by a limit on time or iterations, and not by the problem."""
        return self.code.startswith(("Maximum", "User"))

    @property
    def status(self) -> str:
        return self.code.replace("_", " ").lower()

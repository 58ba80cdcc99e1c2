"""`Status`: how a move or an estimate has ended."""

import enum
from typing import Self


class Status(enum.IntEnum):
    """The `code` of a `Move` or an `Estimate`. The exported C has the same names and numbers."""

    meaning: str

    def __new__(cls, number: int, meaning: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_ = number
        member.meaning = meaning
        return member

    OK = 0, "ok"
    NOT_A_NUMBER = 1, "a value that was given, or that the model gave, is not a finite number"
    INFEASIBLE = 2, "a hard limit cannot be kept"
    SINGULAR = 3, "the model's equations are singular: no accurate pivot is left"
    QP_FAILED = 4, "the QP could not be solved"
    NO_CONVERGENCE = 5, "the iterations have not converged"
    TOO_FAR = 6, "the state is far from the plan"
    OUTSIDE_DOMAIN = 7, "a root in the model has a negative argument"
    NO_SOLUTION = 8, "the model's equations could not be solved or integrated"
    LEFT_OUT = 9, "a value is implausible, or too far from its prediction, and was left out"
    RESTARTED = 10, "the estimate starts anew, as it had lost the plant"
    BAD_ARGUMENT = 11, "an index or a value is not allowed, and nothing has changed"
    OUT_OF_TIME = 12, "the time limit has stopped the solver"
    ITERATION_LIMIT = 13, "your limit on the iterations has stopped the solver"
    STEP_REJECTED = 14, "one step on the linearized model does not suffice"
    SOLVER_ERROR = 15, "the solver has raised an error"
    HORIZON_ENDED = 16, "the shrinking horizon has ended"
    UNRELIABLE = 17, "the estimate is in doubt"
    ON_KINK = 18, "a solution is found only while the kinks are rounded off widely"

"""The supervisor, which walks a table of recoveries."""

import logging
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from pyomo_nmpc.solvers.staged import Failure, Result
from pyomo_nmpc.solvers.symbolic.interrupts import Interruptible, raise_if_interrupted
from pyomo_nmpc.status import Status

_LOG = logging.getLogger("pyomo_nmpc")


class Recovery[Subject](NamedTuple):
    """A row of a table. The manual quotes the first line of each function's docstring."""

    action: Callable[[Subject, Result], Result]  # if it finds nothing better, it may return what it was given
    after: frozenset[Status]
    conditions: tuple[Callable[[Subject, Result], bool], ...] = ()


def supervise[Subject](table: Iterable[Recovery[Subject]], subject: Subject, result: Result) -> Result:
    """Go down the table once, and take each action that answers the latest result."""
    for action, after, conditions in table:
        if result.status in after and all(holds(subject, result) for holds in conditions):
            if result.failure is not None:
                _LOG.info("Trying %s after: %s", action.__name__, result.failure.reason)
            with Interruptible():
                result = _followed_by(result, action(subject, result))
    return result


def _followed_by(earlier: Result, later: Result) -> Result:
    """Until there is a solution or no time, the cause that is reported stays the first."""
    if later is earlier:
        return earlier
    later = later._replace(iterations=earlier.iterations + later.iterations, log=later.log or earlier.log)
    if later.is_solved or later.status is Status.OUT_OF_TIME:
        return later
    return later._replace(iterate=later.iterate or earlier.iterate, failure=earlier.failure or later.failure)


@np.errstate(all="ignore")
def guarded[*Arguments, Value](call: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value | Failure:
    """Nothing that goes wrong inside a solver may stop the loop. But it is a fault of the program, and is logged."""
    try:
        return call(*arguments)
    except Exception as error:
        raise_if_interrupted(error)
        _LOG.error("The solver has raised an error", exc_info=error)
        return Failure(Status.SOLVER_ERROR, f"solver error: {type(error).__name__}: {error}")

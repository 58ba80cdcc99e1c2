"""Linearization of a DAE, with the rates and the algebraics eliminated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.errors import SolveError
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.newton import finite, solver_of


@dataclass(frozen=True, slots=True, eq=False)
class Linearization:
    """dx/dt = rates + A x + B u + E d and y = C x + D u + F d, in deviations from `point`.

    The matrices are DataFrames labelled by name. d holds the disturbances and then the parameters;
    y holds the algebraic variables and then the outputs.
    """

    point: pd.Series
    rates: pd.Series
    A: pd.DataFrame
    B: pd.DataFrame
    C: pd.DataFrame
    D: pd.DataFrame
    E: pd.DataFrame
    F: pd.DataFrame


def total_derivative(dae: Dae, point: Floats, partial: sparse.sparray, wrt: Indices) -> Floats:
    """dy/dv = y_v - y_a F_a^-1 F_v, where a are the rates and algebraics, and `partial` is dy/dpoint."""
    dependent = dae.layout.dependent
    direct = partial[:, wrt].toarray()
    indirect = partial[:, dependent]
    if not indirect.nnz:
        return direct
    jacobian = dae.equations.jacobian(point)
    try:
        factors = splu(jacobian[:, dependent])
    except RuntimeError:
        raise SolveError(
            "The equations do not determine the rates and the algebraic variables at this point: their "
            "Jacobian is singular or not a number. Choose another point."
        ) from None
    if partial.shape[0] < wrt.size:
        return direct - (jacobian[:, wrt].T @ factors.solve(indirect.T.toarray(), "T")).T
    return direct - indirect @ factors.solve(jacobian[:, wrt].toarray())


def euler_solver(dae: Dae, jacobian: sparse.csc_array, step: float) -> Callable[[Floats], Floats] | None:
    """Solves (F_x + F_r / step) dx + F_z dz = b, the linearized implicit Euler step; None if that is singular.

    A slope that is not finite counts as none.
    """
    layout = dae.layout
    jacobian = finite(jacobian)
    count = len(dae.states)
    ends = jacobian.indptr
    column = np.repeat(np.arange(jacobian.shape[1]), np.diff(ends))
    is_rate = column < count
    entries = np.where(is_rate, jacobian.data / step, jacobian.data), (jacobian.indices, column + count * is_rate)
    return solver_of(sparse.csc_array(entries, jacobian.shape), indices(layout.internal), dae.scale[layout.internal])


def linearize(dae: Dae, point: Floats) -> Linearization:
    layout = dae.layout
    names = dae.names
    states, inputs, exogenous = (list(names[part]) for part in (layout.states, layout.inputs, layout.exogenous))
    wrt = np.concatenate([indices(layout.states), indices(layout.inputs), indices(layout.exogenous)])
    rates = sparse.eye_array(len(states), point.size, format="csc")
    partial = sparse.vstack([rates, dae.report.jacobian(point)], format="csc")
    matrix = total_derivative(dae, point, partial, wrt)
    columns = states + inputs + exogenous
    dynamics = pd.DataFrame(matrix[: len(states)], states, columns)
    outputs = pd.DataFrame(matrix[len(states) :], list(dae.reported), columns).drop(index=columns)
    return Linearization(
        point=pd.Series(dae.report(point), list(dae.reported)),
        rates=pd.Series(point[layout.rates], states),
        A=dynamics[states],
        B=dynamics[inputs],
        C=outputs[states],
        D=outputs[inputs],
        E=dynamics[exogenous],
        F=outputs[exogenous],
    )

"""PyNumero's `PyomoNLP` with CasADi's derivatives, where its compiled interface to AMPL's library is absent."""

import contextlib
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core.base.component import ComponentData

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.direct.stand_ins.imports import Patch, replaced
from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.model.expressions.graph import Emitter, Graph
from pyomo_nmpc.model.expressions.translation import Translator, Unreadable
from pyomo_nmpc.model.reading.known_values import value_of
from pyomo_nmpc.solvers.ipopt import Nlp
from pyomo_nmpc.solvers.symbolic.functions import Buffered
from pyomo_nmpc.solvers.symbolic.matrices import column, entries


@contextlib.contextmanager
def _without_library(module: ModuleType) -> Iterator[None]:
    from pyomo.contrib.pynumero import asl

    initialize = module.AslNLP.__init__
    if asl.AmplInterface.available():
        yield
        return

    def initialize_from_model(nlp: Any, nl_file: str) -> None:
        if not hasattr(nlp, "get_pyomo_variables"):
            raise ModelError("Without PyNumero's library only a PyomoNLP can be built, and no NLP from a file.")
        with replaced(asl, "AmplInterface", lambda _file: _Interface(nlp)):
            initialize(nlp, nl_file)

    with (
        replaced(asl.AmplInterface, "available", classmethod(lambda _cls: True)),
        replaced(module.AslNLP, "__init__", initialize_from_model),
    ):
        yield


PATCHES: dict[str, Patch] = {"pyomo.contrib.pynumero.interfaces.ampl_nlp": _without_library}


class _Interface:
    """What PyNumero asks of its `AmplInterface`. Results go into the caller's arrays, and places count from 1."""

    def __init__(self, nlp: Any) -> None:
        variables = nlp.get_pyomo_variables()
        constraints = nlp.get_pyomo_constraints()
        objective = nlp.get_pyomo_objective()
        graph = Graph()
        places = {id(variable): str(i) for i, variable in enumerate(variables)}

        def leaf(data: ComponentData) -> int:
            return graph.symbol(places[id(data)]) if id(data) in places else graph.constant(value_of(data) or 0.0)

        x = ca.SX.sym("x", len(variables))
        translate = Translator(graph, leaf)
        emit = Emitter(graph, lambda place: x[int(place)])
        rows = []
        for owner, body in [
            (objective, objective.expr),
            *((constraint, constraint.body) for constraint in constraints),
        ]:
            try:
                rows.append(emit(translate(body)))
            except Unreadable as reason:
                raise ModelError(f"'{owner.name}' cannot be read: {reason}.") from None
        problem = Nlp.from_expressions(x, ca.SX(0, 1), rows[0], column(rows[1:]))
        self._values, self._gradient, self._jacobian, self._hessian = map(Buffered, vars(problem).values())
        self._jacobian_entries = entries(problem.jacobian.sparsity_out(1))
        self._hessian_entries = entries(problem.hessian.sparsity_out(0))
        self._counts = len(variables), len(constraints)
        given: dict[str, Any] = {
            "get_init_x": [variable.value or 0.0 for variable in variables],
            "get_init_multipliers": 0.0,
        }
        for name, items in (("x", variables), ("g", constraints)):
            given[f"get_{name}_lower_bounds"] = [-np.inf if item.lb is None else item.lb for item in items]
            given[f"get_{name}_upper_bounds"] = [np.inf if item.ub is None else item.ub for item in items]
        vars(self).update({name: functools.partial(np.copyto, src=values) for name, values in given.items()})

    def get_n_vars(self) -> int:
        return self._counts[0]

    def get_n_constraints(self) -> int:
        return self._counts[1]

    def get_nnz_jac_g(self) -> int:
        return self._jacobian_entries[0].size

    def get_nnz_hessian_lag(self) -> int:
        return self._hessian_entries[0].size

    def struct_jac_g(self, rows: Indices, columns: Indices) -> None:
        rows[:], columns[:] = np.add(self._jacobian_entries, 1)

    def struct_hes_lag(self, rows: Indices, columns: Indices) -> None:
        columns[:], rows[:] = np.add(self._hessian_entries, 1)

    def eval_f(self, x: Floats) -> float:
        return _finite(self._values(x, 0.0)[0]).item()

    def eval_g(self, x: Floats, values: Floats) -> None:
        values[:] = _finite(self._values(x, 0.0)[1])

    def eval_deriv_f(self, x: Floats, values: Floats) -> None:
        values[:] = _finite(self._gradient(x, 0.0)[1])

    def eval_jac_g(self, x: Floats, values: Floats) -> None:
        values[:] = _finite(self._jacobian(x, 0.0)[1])

    def eval_hes_lag(self, x: Floats, multipliers: Floats, values: Floats, obj_factor: float = 1.0) -> None:
        values[:] = _finite(self._hessian(x, 0.0, obj_factor, multipliers)[0])

    def finalize_solution(self, *_solution: object) -> None:
        """There is no file to write."""


def _finite(values: Floats) -> Floats:
    if not np.isfinite(values).all():
        from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

        raise PyNumeroEvaluationError("Error in AMPL evaluation: an expression or its slope is not a number.")
    return values

"""A System as plain data, so that a checkpoint needs neither the model's code nor Pyomo's objects."""

from collections.abc import Iterable
from typing import Any

import casadi as ca
import numpy as np

from pyomo_nmpc.io.checkpoints.codec import Codec, Stored, record
from pyomo_nmpc.io.checkpoints.schema import ARRAY, NUMBER, Either, Schema, checked
from pyomo_nmpc.model.components.names import Names
from pyomo_nmpc.model.consistent_points.initial_conditions import InitialConditions
from pyomo_nmpc.model.core import Core, Offset
from pyomo_nmpc.model.dae import Dae, Inequality, Layout
from pyomo_nmpc.model.expressions.stored import EXPRESSIONS, as_data, from_data
from pyomo_nmpc.model.findings import Remarks
from pyomo_nmpc.model.formulas import Formulas
from pyomo_nmpc.model.structure.dummy_derivatives import Reduction
from pyomo_nmpc.model.system import System, core_of, system_with
from pyomo_nmpc.model.tables.switches import Switches
from pyomo_nmpc.model.vocabulary import Vocabulary
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, take

_PLAIN = Codec(
    [
        record(
            "Remarks",
            Remarks,
            "constants unusable without_value docs slices notes added recovered steered time_name consistent reduction "
            "overruled moved singular misscaled integers",
        ),
        record("Reduction", Reduction, "index differentiated rows chains differential visible varying"),
        record("Offset", Offset, "variable noise"),
    ]
)
_PARTS = ("rates", "states", "algebraics", "lifted", "inputs", "disturbances", "parameters", "clock")  # of a point
_INITIAL: Schema = {
    **dict.fromkeys(("names", "equation_names", "bounds", "follows"), tuple),
    **dict.fromkeys(("point", "unknown"), ARRAY),
    "equations": dict,
}
_SYSTEM: Schema = {
    "dae": {
        "names": tuple,
        "equation_names": tuple,
        "lower": ARRAY,
        "upper": ARRAY,
        "nominal": ARRAY,
        "scale": ARRAY,
        "start_time": NUMBER,
        "equation_sizes": dict,
    },
    "sizes": dict.fromkeys(_PARTS, NUMBER),
    "expressions": EXPRESSIONS,  # residuals, outputs, inequalities and schedules
    "outputs": list,
    "inequalities": list,  # name, lower, upper
    "time": str,
    "meanings": list,  # a text, and the names that it stands for
    "remarks": Remarks,
    "offsets": dict,
    "delays": dict,
    "schedules": list,
    "switches": {"times": ARRAY, "periodic": ARRAY},
    "initial": Either(None, _INITIAL),
    "formulas": Either(None, {"places": list, "expressions": EXPRESSIONS}),
}


def system_data(system: System) -> dict[str, Any]:
    core = core_of(system)
    dae = core.dae
    names = core.vocabulary.spellings
    limited = [item.expression for item in dae.inequalities.values()]
    expressions = column([dae.residual, *dae.outputs.values(), *limited, *dae.schedules.values()])
    data = {
        "dae": {
            "names": dae.names,
            "equation_names": dae.equation_names,
            "lower": dae.lower,
            "upper": dae.upper,
            "nominal": dae.nominal,
            "scale": dae.scale,
            "start_time": dae.start_time,
            "equation_sizes": dae.equation_sizes,
        },
        "sizes": {name: part.stop - part.start for name, part in zip(_PARTS, dae.layout, strict=True)},
        "expressions": as_data(dae.symbols, expressions),
        "outputs": list(dae.outputs),
        "inequalities": [[name, item.lower, item.upper] for name, item in dae.inequalities.items()],
        "time": names.time_name,
        "meanings": [[text, *meaning] for text, meaning in names.meanings.items()],
        "remarks": core.remarks,
        "offsets": dict(core.offsets),
        "delays": dict(core.delays),
        "schedules": list(dae.schedules),
        "switches": dae.switches._asdict(),
        "initial": core.initial and _initial_data(core.initial),
        "formulas": _formulas_data(dae, core.formulas),
    }
    return _PLAIN.encode(checked(data, _SYSTEM))


def system_from(stored: dict[str, Any]) -> System:
    data = checked(_PLAIN.decode(_migrated(stored)), _SYSTEM)
    numbers = data["dae"]
    symbols = column([ca.SX.sym(name) for name in numbers["names"]])
    count = len(numbers["equation_names"])
    expressions = from_data(symbols, data["expressions"])
    residual = take(expressions, slice(0, count))
    rest = iter(ca.vertsplit(expressions)[count:])
    dae = Dae(
        layout=Layout.of_sizes([data["sizes"][name] for name in _PARTS]),
        symbols=symbols,
        residual=residual,
        outputs={name: next(rest) for name in data["outputs"]},
        inequalities={name: Inequality(next(rest), lower, upper) for name, lower, upper in data["inequalities"]},
        schedules={name: next(rest) for name in data["schedules"]},
        switches=Switches(**data["switches"]),
        equations=Differentiable(symbols, residual),
        names=numbers["names"],
        equation_names=numbers["equation_names"],
        lower=numbers["lower"],
        upper=numbers["upper"],
        nominal=numbers["nominal"],
        scale=numbers["scale"],
        start_time=numbers["start_time"],
        equation_sizes=numbers["equation_sizes"],
    )
    names = Names.meaning({text: tuple(meaning) for text, *meaning in data["meanings"]}, data["time"])
    remarks = data["remarks"]
    initial = data["initial"] and _initial_from(data["initial"])
    vocabulary = Vocabulary(dae, names, remarks)
    formulas = _formulas_from(dae, data["formulas"])
    return system_with(Core(dae, vocabulary, remarks, formulas, data["offsets"], data["delays"], initial))


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """An older System has no formulas. One from before tables has its switching times among the remarks."""
    stored = {"formulas": None} | stored
    remarks = dict(stored["remarks"]["data"])
    if (times := remarks.pop("switch_times", None)) is None:
        return stored
    added: dict[str, Any] = {
        "delays": {},
        "schedules": [],
        "switches": Switches(np.array(times, dtype=float))._asdict(),
        "initial": None,
    }
    return stored | added | {"remarks": stored["remarks"] | {"data": remarks}}


def _formulas_data(dae: Dae, formulas: Formulas) -> dict[str, Any] | None:
    if not formulas.places:
        return None
    symbols = column([dae.symbols, formulas.symbols])
    return {"places": formulas.places, "expressions": as_data(symbols, formulas.expressions)}


def _formulas_from(dae: Dae, data: dict[str, Any] | None) -> Formulas:
    formulas = Formulas.of_none(len(dae.outputs))
    if data is None:
        return formulas
    symbols = column([dae.symbols, formulas.symbols])
    return Formulas(formulas.symbols, data["places"], from_data(symbols, data["expressions"]))


def _initial_data(initial: InitialConditions) -> dict[str, Any]:
    return vars(initial) | {"equations": as_data(initial.equations.variables, initial.equations.expression)}


def _initial_from(data: dict[str, Any]) -> InitialConditions:
    symbols = ca.SX.sym("v", len(data["names"]))
    data["equations"] = Differentiable(symbols, from_data(symbols, data["equations"]))
    return InitialConditions(**data)


def codec_for(system: System, classes: Iterable[Stored]) -> Codec:
    """A codec that also knows expressions of this System."""
    symbols = core_of(system).dae.symbols
    expression = Stored("SX", ca.SX, lambda item: as_data(symbols, item), lambda data: from_data(symbols, data))
    return Codec([record("Inequality", Inequality, "expression lower upper"), expression, *classes])

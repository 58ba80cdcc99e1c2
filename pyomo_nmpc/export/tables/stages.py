"""A stage for `runtime/numerics`: the tape of its functions, and the program of its sparse factors."""

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, indices
from pyomo_nmpc.export.tables.c_source import Source
from pyomo_nmpc.export.tables.unrolled import write_sweeps
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES, padded
from pyomo_nmpc.solvers.kernels.evaluation import tape as kernels
from pyomo_nmpc.solvers.linearized.pivoting import Elimination, elimination
from pyomo_nmpc.solvers.linearized.stages import StageLinearization, functions_of
from pyomo_nmpc.solvers.staged import Stage
from pyomo_nmpc.solvers.symbolic.tape import Tape

# In the order of the runtime's enum.
OPERATIONS = (
    *("FUSED", "DIV", "FABS", "RESULT", "SQRT", "EXP", "LOG", "POW", "IF_ELSE_ZERO"),
    *("SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "SINH", "COSH", "TANH", "ASINH", "ACOSH", "ATANH"),
    *("FLOOR", "CEIL", "SIGN", "FMIN", "FMAX", "LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "LOCATE", "ENTRY"),
)
_NUMBERS = {getattr(kernels, name): number for number, name in enumerate(OPERATIONS)}
_SPARE_ENTRIES = 2000  # for the factors of a stage that needs other pivots; a large one gets half as many again


def _tape_fields(source: Source, name: str, tape: Tape) -> dict[str, object]:
    instructions = tape.instructions
    source.at_least(MOST_SLOTS=instructions.work.size // LANES, MOST_RESULTS=max(tape.results.shape[1], 1))
    return {
        "arguments": tape.argument_count,
        "constants": len(tape.constants),
        "runs": len(instructions.runs),
        "constant": source.doubles(f"{name}_constant", tape.constants),
        "run": source.ints(f"{name}_run", [(_NUMBERS[code], end) for code, end in instructions.runs.tolist()]),
        "program": source.indices(f"{name}_program", instructions.program // LANES),
        "gain": source.doubles(f"{name}_gain", instructions.gains),
        "pool": source.doubles(f"{name}_pool", instructions.pool),
    }


def write_tape(source: Source, name: str, arguments: ca.SX, results: ca.SX) -> None:
    tape = Tape(arguments, results if results.numel() else ca.SX(0), 0)
    source.struct("Tape", name, _tape_fields(source, name, tape))


def _pivot_order(stage: Stage, plan: Floats, parameters: Floats) -> Elimination:
    """That which suits most stages of the plan. If it is singular there, one for the pattern alone."""
    linearization = StageLinearization(stage, len(plan))
    with np.errstate(all="ignore"):
        if linearization.update(plan, parameters) is None:
            return linearization.eliminations[np.bincount(linearization.factors.choice).argmax()]
    _, rows, columns, _ = stage.shared(functions_of)
    values = np.random.default_rng(0).uniform(1, 2, rows.size)
    solved = range(stage.controls.stop, stage.size)
    return elimination(rows, columns, values, solved, indices(stage.exit), linearization.one, 0.1)


def write_stage(
    source: Source, name: str, kind: str, stage: Stage, plan: Floats, parameters: Floats, checked: int | None = None
) -> int:
    """The sizes get the prefix `kind`. Only the first `checked` functions must be numbers.

    Returns the multiplications that one direction takes through the stage.
    """
    tape, rows, columns, place = stage.shared(functions_of)
    order = _pivot_order(stage, plan, parameters)
    equations = stage.equations.numel()
    functions = int(rows[-1]) + 1
    one = stage.size + functions - equations
    entries = order.arrangement.size
    dense = equations * (stage.size + 3) + np.count_nonzero(rows >= equations)
    room = padded(max(entries, min(dense, entries + max(entries // 2, _SPARE_ENTRIES))))
    source.needs_index(room)
    sizes = {"VARIABLES": stage.size, "EQUATIONS": equations, "FUNCTIONS": functions, "ROOM": room}
    source.at_least(MOST_NODES=one + 1, MOST_ENTRIES=entries, **{f"{kind}_{key}": n for key, n in sizes.items()})

    def tables(**arrays: np.ndarray) -> dict[str, object]:
        return {key: source.indices(f"{name}_{key}", values) for key, values in arrays.items()}

    program = tables(
        target=order.target,
        start=order.start,
        source=order.source,
        driven_stop=order.driven_stop,
        pivot_row=order.pivot_rows,
    )
    fields = {
        "states": stage.state_size,
        "controls": stage.control_size,
        "variables": stage.size,
        "parameters": stage.parameters.numel(),
        "equations": equations,
        "functions": functions,
        "checked": functions if checked is None else checked,
        "one": one,
        "room": room,
        "tape": _tape_fields(source, f"{name}_tape", tape),
        "program": program
        | {"stop": f"{program['start']} + 1", "inverses": order.start[-1]}
        | write_sweeps(source, name, order),
    }
    pattern = tables(
        leaving=stage.exit, row_start=np.searchsorted(rows, np.arange(functions + 1)), column=columns, place=place
    )
    factoring = tables(
        factored_source=order.factored_source,
        lower_stop=order.lower_stop,
        back_row=order.back_row,
        arrangement=order.arrangement,
    )
    source.struct("Stage", name, fields | pattern | factoring)
    return entries

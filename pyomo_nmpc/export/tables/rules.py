"""The runtime's statuses, tolerances and table of recoveries, which are all Python's."""

import re
from collections.abc import Iterator
from importlib import resources
from typing import NamedTuple

from pyomo_nmpc.control.formulation import problem
from pyomo_nmpc.control.formulation.cost import objective
from pyomo_nmpc.control.formulation.limits import couplings
from pyomo_nmpc.control.running import fallbacks, initial_condition, receding_horizon
from pyomo_nmpc.export.tables.c_source import Source, number
from pyomo_nmpc.solvers import staged
from pyomo_nmpc.solvers.iterations.line_search import LINE_SEARCH
from pyomo_nmpc.solvers.iterations.saddles import SADDLE
from pyomo_nmpc.solvers.iterations.sqp import SQP
from pyomo_nmpc.solvers.kernels.algebra import dense
from pyomo_nmpc.solvers.kernels.limits.rows import SLACK_RANGE
from pyomo_nmpc.solvers.kernels.real_time import feedback, judging
from pyomo_nmpc.solvers.linearized import appraisal, delay_predictor, shooting, stage_newton, stages
from pyomo_nmpc.solvers.qp import convexity, staged_qp
from pyomo_nmpc.solvers.supervision import attempts, recoveries, solver
from pyomo_nmpc.solvers.supervision.solver import Method
from pyomo_nmpc.status import Status

# Each field becomes a macro, after the name of its record.
_RECORDS: dict[str, NamedTuple] = {
    "CONVEXITY": convexity.CONVEXITY,
    "DIVERGENCE": attempts.DIVERGENCE,
    "LEAD_NEWTON": delay_predictor.NEWTON,
    "LINE_SEARCH": LINE_SEARCH,
    "NEWTON": shooting.NEWTON,
    "QP": staged_qp.QP,
    "SADDLE": SADDLE,
    "SQP": SQP,
    "STEP_TEST": judging.STEP_TEST,
}
_CONSTANTS: dict[str, float] = {
    "ACCURATE": stages.ACCURATE,
    "AGREEING_STEP": solver.AGREEING_STEP,
    "COUPLING_TOLERANCE": couplings.TOLERANCE,
    "ELASTIC": staged.ELASTIC,
    "EQUAL": appraisal.EQUAL,
    "EXACTLY": fallbacks.EXACTLY,
    "IDLE": staged.IDLE,
    "KEPT": staged.KEPT,
    "LARGE": staged.LARGE,
    "LARGEST": receding_horizon.LARGEST,
    "LEAD_SHARE": initial_condition.REAL_TIME_SHARE,
    "LEAST_CURVATURE": objective.CURVATURE[0],
    "LEAST_RATE": stage_newton.LEAST_RATE,
    "MOST_CURVATURE": objective.CURVATURE[1],
    "NEAR": feedback.NEAR,
    "OVERRULED": receding_horizon.OVERRULED,
    "PIVOT_FLOOR": dense.PIVOT_FLOOR,
    "RATE_GROWTH": stage_newton.RATE_GROWTH,
    "ROUGHLY": fallbacks.ROUGHLY,
    "ROW_TOLERANCE": feedback.TOLERANCE,
    "SAME_STATE": solver.SAME_STATE,
    "SLACK_RANGE": SLACK_RANGE,
    "SLOW_RATE": delay_predictor.SLOW_RATE,
    "TRUST": problem.TRUST,
    "USABLE": stages.USABLE,
}


def public_statuses() -> Iterator[str]:
    """For the template of the header."""
    yield "/* Statuses */\nenum {"
    yield from (f"    NMPC_{status.name} = {status.value}, /* {status.meaning} */" for status in Status)
    yield "};\n\n/* Where the inputs come from when feedback is not ok */\nenum {"
    yield "    NMPC_NO_FALLBACK = 0, /* feedback was ok */"
    for value, (kind, words) in enumerate(fallbacks.WORDS.items(), 1):
        yield f"    NMPC_FALLBACK_{kind.upper()} = {value}, /* {words} */"
    yield "};\n"


def rules_header() -> str:
    """The same for all controllers."""
    numbers = _CONSTANTS | {
        f"{name}_{field.upper()}": value
        for name, record in _RECORDS.items()
        for field, value in record._asdict().items()
    }
    lines = [
        "/* The statuses and tolerances of pyomo-nmpc, whose source explains each. */",
        "#ifndef RUNTIME_RULES_H\n#define RUNTIME_RULES_H\n",
        f"enum {{ {', '.join(f'{status.name} = {status.value}' for status in Status)} }};",
        f"enum {{ NO_FALLBACK, {', '.join(f'FALLBACK_{kind.upper()}' for kind in fallbacks.WORDS)} }};",
        " \\\n".join(["#define STATUSES(X)", *(f'    X({status.name}, "{status.meaning}")' for status in Status)]),
        f"#define ARE_SOLVED {_bits(staged.SOLVED)}",
        f"#define ARE_INTERRUPTED {_bits(staged.INTERRUPTED)}",
        f"#define ARE_FAILED {_bits(recoveries.FAILED)}\n",
        *(f"#define {name} {number(value)}" for name, value in numbers.items()),
    ]
    return "\n".join([*lines, "\n#endif\n"])


def _bits(statuses: frozenset[Status]) -> str:
    return f"({' | '.join(f'1ul << {status.name}' for status in sorted(statuses))})"


def exported_actions() -> set[str]:
    """The runtime has a function of the same name for each. A table's other rows are left out."""
    text = resources.files("pyomo_nmpc.export").joinpath("runtime", "control", "recoveries.h").read_text("utf-8")
    return set(re.findall(r"^LOCAL Result (\w+)\(Controller \*m, Result result\)$", text, re.MULTILINE))


def write_method(source: Source, method: Method) -> None:
    actions = exported_actions()
    rows = [
        f"X({action.__name__}, {_bits(after)}, {' && '.join(f'{c.__name__}(m, result)' for c in conditions) or 1})"
        for action, after, conditions in method.recoveries
        if action.__name__ in actions
    ]
    source.define(IS_GUARDED=method.tests_steps, SHIFTS=method.shifts, SQP_TOLERANCE=method.sqp.tolerance)
    source.heading("The recoveries: each action, the statuses that it answers, and its conditions")
    source.macro("RECOVERIES(X)", rows)

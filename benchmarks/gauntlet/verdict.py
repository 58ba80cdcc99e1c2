"""Which runs pass. The package's docstring states the rules."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.gauntlet.plant import LOOKS
from benchmarks.gauntlet.runs import Run
from benchmarks.gauntlet.tasks import MISMATCH

TARGET = 0.98
MARGIN = 1.1  # over the best rival

# Shares of a variable's size.
TOLERANCE = 0.02
NEAR = 0.05
NEGLIGIBLE_ERROR = 0.01


class Verdict(NamedTuple):
    run: Run
    cause: str  # of a miss; empty for a pass

    @property
    def silent(self) -> bool:
        return bool(self.cause) and not self.run.not_ok and not self.run.raised


def judge(runs: Iterable[Run]) -> list[Verdict]:
    groups = defaultdict(list)
    for run in runs:
        groups[run.case._replace(strategy="")].append(run)
    return [verdict for rivals in groups.values() for verdict in _among(rivals)]


def targets_met(verdicts: list[Verdict]) -> bool:
    passes = sum(not verdict.cause for verdict in verdicts)
    return passes >= TARGET * len(verdicts) > 0 and not any(verdict.silent for verdict in verdicts)


def _among(rivals: list[Run]) -> list[Verdict]:
    least = min((_violation(run) for run in rivals if not run.error and run.inputs_kept), default=0.0)
    causes = [run.error or _limits(run, least) or _arrival(run) for run in rivals]
    best = min((run.cost for run, cause in zip(rivals, causes, strict=True) if not cause), default=0.0)
    return [Verdict(run, cause or _cost(run, best)) for run, cause in zip(rivals, causes, strict=True)]


def _violation(run: Run) -> float:
    return sum(max(excess - TOLERANCE, 0.0) for excess in run.excess) / LOOKS


def _limits(run: Run, least: float) -> str:
    if not run.inputs_kept:
        return "an input leaves its bounds"
    if run.case.task == MISMATCH and not run.settled_excess <= TOLERANCE:
        return f"settles {run.settled_excess:.1%} beyond the limit"
    if run.case.task != "broken":
        return "" if max(run.excess) <= TOLERANCE + run.unforeseen else f"breaks the limit by {max(run.excess):.1%}"
    if not run.excess[-1] <= TOLERANCE:
        return f"ends {run.excess[-1]:.1%} beyond the limit"
    if not _violation(run) <= MARGIN * least + TOLERANCE / 2:
        return f"violation {_violation(run):.3g}, where the least is {least:.3g}"
    return ""


def _arrival(run: Run) -> str:
    if run.case.task == "unreachable" and not max(run.excess) >= -NEAR:
        return f"stays {-max(run.excess):.1%} short of the limit"
    return "" if run.distance <= NEAR else f"ends {run.distance:.1%} off a setpoint"


def _cost(run: Run, best: float) -> str:
    allowed = MARGIN * best + NEGLIGIBLE_ERROR**2 * run.samples
    return "" if run.cost <= allowed else f"cost {run.cost:.3g}, where the best is {best:.3g}"

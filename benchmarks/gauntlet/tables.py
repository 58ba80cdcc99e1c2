"""Results as text: the table and the misses in Markdown, and one run sample by sample."""

import re
from collections import defaultdict
from pathlib import Path

from benchmarks.gauntlet.loop import Sample
from benchmarks.gauntlet.plant import Plant
from benchmarks.gauntlet.plants import KINDS
from benchmarks.gauntlet.tasks import MISMATCH
from benchmarks.gauntlet.verdict import Verdict, targets_met

MARKER = "<!-- gauntlet -->"


def report(verdicts: list[Verdict]) -> str:
    alike = defaultdict(list)
    for miss in (verdict for verdict in verdicts if verdict.cause):
        alike[miss.run.case.plant, miss.run.case.task, miss.silent].append(miss)
    misses = [describe(first) + f" Likewise {len(more)} more runs." * bool(more) for first, *more in alike.values()]
    exact = [verdict for verdict in verdicts if verdict.run.case.task != MISMATCH]
    wrong = [verdict for verdict in verdicts if verdict.run.case.task == MISMATCH]
    counts = [_count(model, runs) for model, runs in (("the exact", exact), ("a wrong", wrong)) if runs]
    seeds = ", ".join(map(str, sorted({verdict.run.case.seed for verdict in verdicts})))
    seconds = sum(verdict.run.seconds for verdict in verdicts)
    outcome = f"The targets are {'met' if targets_met(verdicts) else 'missed'}, with seed {seeds}."
    summary = "\n".join([*counts, f"{outcome} The runs took {seconds:.0f} s of CPU."])
    return "\n\n".join(part for part in (_table(verdicts), "\n".join(misses), summary) if part)


def _count(model: str, verdicts: list[Verdict]) -> str:
    passes = sum(not verdict.cause for verdict in verdicts)
    silent = sum(verdict.silent for verdict in verdicts)
    share = passes / len(verdicts)
    return f"With {model} model, {passes} of {len(verdicts)} runs pass ({share:.1%}). Silent misses: {silent}."


def describe(miss: Verdict) -> str:
    run = miss.run
    told = f" {run.not_ok} of {run.samples} samples are not ok; the last says `{run.trouble}`." if run.not_ok else ""
    doubted = f" {run.doubted} of {run.samples} estimates name a sensor's fault." * bool(run.doubted)
    line = f"- `{' '.join(run.case[:4])}`: {miss.cause}.{f' **Silent.**{doubted}' if miss.silent else told}"
    return " ".join(line.split())


def _table(verdicts: list[Verdict]) -> str:
    cases = [verdict.run.case for verdict in verdicts]
    columns = [*dict.fromkeys(case.strategy for case in cases), *dict.fromkeys(case.estimator for case in cases)]

    def cells(chosen: list[Verdict]) -> list[str]:
        groups = [[v for v in chosen if column in (v.run.case.strategy, v.run.case.estimator)] for column in columns]
        share = sum(v.run.not_ok for v in chosen) / max(sum(v.run.samples for v in chosen), 1)
        return [*(f"{sum(not v.cause for v in group)}/{len(group)}" for group in groups), f"{share:.1%}"]

    rows = [["Kind", "Plant", *columns, "Not ok"]]
    for kind, builders in KINDS.items():
        for name in (builder.__name__ for builder in builders):
            if chosen := [verdict for verdict in verdicts if verdict.run.case.plant == name]:
                rows.append([kind, name, *cells(chosen)])
    rows.append(["All", "", *cells(verdicts)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths, strict=True))} |" for row in rows)


def write(page: Path, text: str) -> None:
    """Replace what stands between the page's two markers."""
    before, _, after = re.split(MARKER, page.read_text(encoding="utf-8"))
    page.write_text(f"{before}{MARKER}\n\n{text}\n\n{MARKER}{after}", encoding="utf-8")


def trace(plant: Plant, record: list[Sample]) -> str:
    """A row has the estimate's worst error in sizes, the move, and the true values at the sample's end."""
    shown = list(dict.fromkeys([*plant.inputs, *plant.setpoints, plant.limit.name, *plant.states]))
    lines = ["  k" + "".join(f"{name:>12}" for name in ["est. error", *shown])]
    for k, sample in enumerate(record):
        error = max(abs(sample.believed[name] - sample.path[0][name]) / plant.sizes[name] for name in plant.states)
        numbers = "".join(f"{sample.path[-1][name]:12.5g}" for name in shown)
        lines.append(f"{k:3}{error:12.1%}{numbers}  {'; '.join(sample.troubles) or 'ok'}")
    return "\n".join(lines)

"""Whether a campaign has gone well, and its HTML page."""

from collections.abc import Mapping

import pandas as pd
lazy from matplotlib.figure import Figure

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io import pages
from pyomo_nmpc.io.headline import MOST_FAILURES, Card, Headline, amount, counted, fault_card
from pyomo_nmpc.io.labels import unit_of

_MOST_NAMED = 3  # runs or variables in a sentence
_MOST_ROWS = 200
# A column of counts, the words of its card, and what the runs in which it is not zero have had.
_FAULTS = (
    ("failed_moves", "with failed moves", "failed moves"),
    ("failed_estimates", "with failed estimates", "failed estimates"),
    ("alarm_events", "with sensor alarms", "sensor alarms"),
    ("bounds_passed", "past a bound", "a variable past a bound"),
    ("troubles", "with other troubles", "another trouble, such as a silent sensor or a missed terminal limit"),
)
_IN_ITS_UNIT = ("rms_error", "max_error", "final_error", "travel", "violation")  # of the variable


def _counts(table: pd.DataFrame, column: str) -> pd.Series:
    """Runs that an earlier release has stored do not say whether a violation was slight, so each counts."""
    counts = table.get(column, pd.Series(float("nan"), table.index))
    if column == "bounds_passed":
        counts = counts.fillna((table.filter(regex=r"\.violation$") > 0).sum(axis=1))
    if column == "troubles":
        named = sum(_counts(table, other) for other, *_ in _FAULTS if other != column)
        counts = counts.where((named == 0) & (table["status"] == "ok"))
    return counts.fillna(0)


def _variable_of(column: str) -> str:
    return column.rpartition(".")[0]


def headline(table: pd.DataFrame, labels: Mapping[str, str]) -> Headline:
    """`table` is that of a `Campaign`."""
    total = len(table)
    stopped = table["status"][table["status"] != "ok"]
    cards = [Card(f"{total:,}", "runs"), fault_card(len(stopped), "failed")]
    troubles = []
    if len(stopped):
        first = f"first run {stopped.index[0]}: {stopped.iloc[0].rstrip('.')}"
        troubles.append(f"{len(stopped):,} of {total:,} runs failed, {first}")
    for column, words, fault in _FAULTS:
        runs = table.index[_counts(table, column) > 0]
        if runs.size or column in ("failed_moves", "bounds_passed"):
            cards.append(fault_card(runs.size, words))
        if runs.size:
            which = f"run{'s' * (runs.size > 1)} {listing(runs, _MOST_NAMED)}"
            troubles.append(f"{runs.size:,} of {total:,} runs had {fault}: {which}")
    furthest = table.filter(regex=r"\.violation$")[_counts(table, "bounds_passed") > 0].max().rename(_variable_of)
    extents = [f"{name} by {amount(far, unit_of(labels.get(name)))}" for name, far in furthest[furthest > 0].items()]
    notes = [f"The furthest past a bound: {listing(extents, _MOST_NAMED)}."] * bool(extents)
    if "profit" in table and (profits := table["profit"][table["status"] == "ok"].dropna()).size:
        cards.append(Card(amount(profits.median(), digits=5), "median profit"))
        cards.append(Card(amount(profits.min(), digits=5), "least profit"))
    is_lost = _counts(table, "failed_moves") > MOST_FAILURES * table["steps"]
    failed = len(stopped) == total or float(is_lost.mean()) > MOST_FAILURES
    points = table["point"].nunique()
    subject = "A campaign of simulated runs" + (f", at {counted(points, 'point')} of a grid." if points > 1 else ".")
    return Headline(subject, cards, troubles, notes, failed)


def spread(table: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    """Each figure's `min`, `median` and `max` over the runs that have finished, with its `unit` if any has one."""
    figures = table[table["status"] == "ok"].iloc[:, table.columns.get_loc("steps") + 1 :]
    found = figures.agg(["min", "median", "max"]).T if figures.size else pd.DataFrame()
    parts = [column.rpartition(".") for column in found.index]
    units = [unit_of(labels.get(name)) if kind in _IN_ITS_UNIT else "" for name, _, kind in parts]
    return found.assign(unit=units) if any(units) else found


def page(
    table: pd.DataFrame, title: str, points: Mapping[int, str], labels: Mapping[str, str], envelopes: Figure | None
) -> str:
    """`points` has the options of each point of the grid, in words."""
    figures = ""
    for point, runs in table.groupby("point"):
        numbers = spread(runs, labels)
        caption = points[point] or "Over the runs that have finished"
        figures += pages.table(caption, ["figure", *numbers], list(numbers.itertuples()), _MOST_ROWS)
    is_amiss = (table["status"] != "ok") | (sum(_counts(table, column) for column, *_ in _FAULTS) > 0)
    about = table.loc[is_amiss, "point":"steps"].drop(columns=["point", "noise_seed"])
    faults = table.loc[is_amiss].filter(regex=r"^(failed_moves|failed_estimates|alarm_events)$|\.violation$")
    amiss = about.join(faults.loc[:, (faults > 0).any()])
    sections = {
        "Envelopes": "" if envelopes is None else pages.picture(envelopes, "envelopes", int(table["steps"].max())),
        "Figures": figures,
        "Troubles": pages.table("Runs that were not ok", ["run", *amiss], list(amiss.itertuples())),
    }
    return pages.document(title, headline(table, labels), sections)

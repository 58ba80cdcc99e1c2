"""Whether a run has gone well: its headline, and its summary."""

import math
from collections import Counter
from typing import Any

import numpy as np

from pyomo_nmpc.errors import listing
from pyomo_nmpc.io.headline import MOST_FAILURES, Card, Headline, amount, counted, fault_card
from pyomo_nmpc.io.plots import PHASES
from pyomo_nmpc.io.runs import events, measures
from pyomo_nmpc.io.runs.table import PROFIT, Kind, RunTable

_MOST_NAMED = 3  # variables, in a sentence or in cards
_MOST_SILENCE = 0.1  # of a run, for which a sensor may give no reading
_END = 0.25  # of a run, over which an offset must last
_LEAST_END = 5  # samples
_OFFSET_OF_SPAN = 0.05  # of the range that a variable and its setpoint cover; a smaller offset gets no note
_OFFSET_OF_SETPOINT = 1e-4
_FAR_OFF = 4.0  # standard deviations, by which most estimates must not miss the true value


def headline(table: RunTable) -> Headline:
    judge = _Judge(table)
    judge.ending()
    judge.service()
    judge.solves("status", "moves")
    judge.solves("estimator_status", "estimates")
    if not table.frame.empty:
        judge.sensors()
        judge.timing()
        judge.limits()
        judge.profit()
        judge.tracking()
        judge.estimates()
        judge.numbers()
    troubles = judge.troubles + table.context.troubles
    return Headline(_subject(table), judge.cards, troubles, table.context.notes + judge.notes, judge.failed)


def summary(table: RunTable) -> dict[str, Any]:
    frame = table.frame
    if frame.empty and not (table.context.stopped or table.context.waited):
        return {"steps": 0}
    top = headline(table)
    found = {"status": top.status, "notes": top.notes, "steps": len(frame)}
    if frame.empty:
        return found
    found |= {
        "failed_moves": len(measures.failures(table, "status")),
        "failed_estimates": len(measures.failures(table, "estimator_status")),
        "sensor_alarms": len(measures.failures(table, "sensor_status")),
        "alarm_events": len(events.alarms(table)),
    }
    if table.kind is Kind.SERVED:
        found["modes"] = dict(_modes(table))
    if (profit := measures.profit(table)) is not None:
        found["profit"] = profit.total
    named = [*table.chosen, *table.inputs]
    return found | {
        "violations": table.excursions[["samples", "furthest", "slight"]].to_dict("index"),
        "tracking_error": measures.tracking_errors(table),
        "estimation_error": measures.estimation_errors(table),
        "inputs": measures.use_of_inputs(table),
        "seconds": {
            column.removesuffix("_s"): {"median": float(frame[column].median()), "max": float(frame[column].max())}
            for column in PHASES
            if column in frame
        },
        "units": {name: unit for name in named if (unit := table.unit(name))},
    }


def _subject(table: RunTable) -> str:
    frame = table.frame
    if frame.empty:
        return f"{table.kind.value}."
    if (clock := table.clock) is not None:
        first, last = (f"{stamp:%Y-%m-%d %H:%M:%S %Z}".rstrip() for stamp in clock.iloc[[0, -1]])
        return f"{table.kind.value}, from {first} to {last}."
    return f"{table.kind.value}, from {frame['time'].iloc[0]:.10g} to {_when(table, len(frame) - 1)}."


def _when(table: RunTable, row: int) -> str:
    return f"{table.frame['time'][row]:.10g} {table.time_unit_name}".rstrip()


def _modes(table: RunTable) -> Counter[str]:
    """The samples of a served loop in each mode, with its cause."""
    return Counter(table.context.waited) + Counter(table.texts("mode"))


class _Judge:
    """Each method looks at one way in which a run can go wrong, and adds its cards, troubles and notes."""

    def __init__(self, table: RunTable) -> None:
        self._table = table
        self._samples = len(table.frame) + sum(table.context.waited.values())
        self.cards = [Card(f"{self._samples:,}", "samples", bad=bool(table.context.stopped))]
        self.troubles = list[str]()
        self.notes = list[str]()
        self.failed = False

    def ending(self) -> None:
        if stopped := self._table.context.stopped:
            self.troubles.append(stopped)
            self.failed = True

    def service(self) -> None:
        """A served controller goes on solving while it is blind, or while its moves are refused."""
        table = self._table
        if table.kind is not Kind.SERVED:
            return
        modes = _modes(table)
        amiss = Counter({mode: count for mode, count in modes.items() if mode not in (*events.AT_WORK, "manual")})
        unconnected = sum(count for mode, count in amiss.items() if mode.endswith(": no connection"))
        self.cards.append(fault_card(unconnected, "without a connection"))
        self.cards.append(fault_card(amiss.total() - unconnected, "held for other causes"))
        self.cards += [Card(f"{modes[mode]:,}", mode) for mode in (*events.AT_WORK, "manual") if modes[mode]]
        for mode, count in amiss.most_common(_MOST_NAMED):
            state, colon, cause = mode.partition(":")
            self.troubles.append(f"the loop was {state} in {count:,} of {self._samples:,} samples{colon}{cause}")
        if len(amiss) > _MOST_NAMED:
            self.troubles.append(f"samples were held for {counted(len(amiss) - _MOST_NAMED, 'more cause')}")
        self.failed |= amiss.total() > MOST_FAILURES * self._samples
        if len(unwritten := measures.failures(table, "write_status")):
            self.troubles.append(f"in {counted(len(unwritten), 'sample')}, a tag was not written: {unwritten.iloc[0]}")
        if modes["advising"]:
            self.notes.append("The moves were only advice, so the plant's course is not the controller's work.")
        if modes["manual"]:
            self.notes.append(f"The controller was switched off in {modes['manual']:,} of {self._samples:,} samples.")

    def solves(self, column: str, noun: str) -> None:
        table = self._table
        if not (total := len(measures.outcomes(table, column))):
            return
        failures = measures.failures(table, column)
        self.cards.append(fault_card(len(failures), f"failed {noun}"))
        if len(failures):
            first = f"the first at {_when(table, failures.index[0])}: {failures.iloc[0].rstrip('.')}"
            self.troubles.append(f"{len(failures):,} of {total:,} {noun} failed, {first}")
        # An estimate that has only left out a reading is not ok either, and to find those is what a replay is for.
        self.failed |= column == "status" and len(failures) > MOST_FAILURES * total

    def sensors(self) -> None:
        table = self._table
        if table.texts("sensor_status").size:
            alarms = events.alarms(table)
            self.cards.append(fault_card(len(alarms), "sensor alarms"))
            if alarms:
                faults = listing(dict.fromkeys(alarm.status for alarm in alarms), _MOST_NAMED)
                samples = counted(len(measures.failures(table, "sensor_status")), "sample")
                self.troubles.append(f"{counted(len(alarms), 'sensor alarm')} stood in {samples}: {faults}")
        silence = {name: sum(gap.samples for gap in gaps) for name, gaps in events.gaps(table).items()}
        total = table.texts("estimator_status").size
        lost = [
            f"{name} in {count:,} of {total:,} samples"
            for name, count in silence.items()
            if count > _MOST_SILENCE * total
        ]
        if silence:
            self.cards.append(Card(f"{len(silence):,}", "sensors with long gaps", bad=bool(lost)))
        if lost:
            self.troubles.append(f"there was no reading of {listing(lost, _MOST_NAMED)}")
        elif silence:
            self.notes.append(f"The readings of {listing(silence, _MOST_NAMED)} have long gaps.")

    def timing(self) -> None:
        """Only on the wall clock does a slow sample do harm."""
        table = self._table
        if (seconds := measures.sample_seconds(table)) is None:
            return
        overruns = measures.overruns(table)
        is_served = table.kind is Kind.SERVED
        self.cards.append(Card(f"{overruns:,}", "over the sample time", bad=is_served and overruns > 0))
        late = f"{counted(overruns, 'sample')} took longer to compute than the sample time of {seconds:g} s"
        if overruns and is_served:
            self.troubles.append(late)
        elif overruns:
            self.notes.append(late + ("." if table.time_unit else ", if the model's time is in seconds."))
        if skipped := sum(event.samples for event in events.skips(table)):
            self.cards.append(fault_card(skipped, "samples skipped"))
            self.troubles.append(f"the loop fell behind the clock, and skipped {counted(skipped, 'sample')}")

    def limits(self) -> None:
        """An estimator over recorded data has no say in what the plant did."""
        table = self._table
        passed = table.passed
        is_controlled = table.kind is not Kind.REPLAYED
        if is_controlled or passed:
            self.cards.append(Card(f"{len(passed):,}", "variables past a bound", bad=is_controlled and bool(passed)))
        clauses = [self._excursion(name) for name in passed[:_MOST_NAMED]]
        if others := passed[_MOST_NAMED:]:
            clauses.append(f"{listing(others, _MOST_NAMED)} passed a bound too")
        if is_controlled:
            self.troubles += clauses
        else:
            self.notes += [f"{clause}." for clause in clauses]

    def _excursion(self, name: str) -> str:
        table = self._table
        found = table.excursions.loc[name]
        unit = table.unit(name)
        extent = f"in {counted(int(found['samples']), 'sample')}, by up to {amount(found['furthest'], unit)}"
        if "<=" in name:  # an inequality with no name of its own
            return f"the constraint {' '.join(name.split())} was broken {extent}"
        worst = table.values(name)[table.distances(name).idxmax()]
        side = "upper" if worst > found["upper"] else "lower"
        what = name if name in table.frame else f"the estimate of {name}"
        return f"{what} was past its {side} bound of {amount(found[side], unit, 6)} {extent}"

    def profit(self) -> None:
        table = self._table
        if (profit := measures.profit(table)) is None:
            return
        words = "profit" if profit.total >= 0 else "profit, as the cost's negative"
        self.cards.append(Card(amount(profit.total, profit.unit, 5), words))
        if profit.final_value is None:
            self.cards.append(Card(amount(profit.mean_rate, table.unit(PROFIT), 5), "mean rate of profit"))
        if unknown := int(table.frame[PROFIT].isna().sum()):
            self.notes.append(f"The profit leaves out {counted(unknown, 'sample')}, in which it is not known.")

    def tracking(self) -> None:
        """How close is close enough is the user's to say, so an offset is only a note."""
        table = self._table
        errors = measures.tracking_errors(table)
        outputs = [name for name in errors if name not in table.inputs] or list(errors)
        frame = table.frame
        throughout = [name for name in outputs if frame[f"{name}.setpoint"].notna().all()]  # not in one phase only
        for name in throughout[:_MOST_NAMED]:
            self.cards.append(Card(amount(errors[name]["rms"], table.unit(name)), f"rms error of {name}"))
        offsets = [
            f"{name} by {amount(errors[name]['final'], table.unit(name))}" for name in outputs if self._stays_off(name)
        ]
        if offsets:
            self.notes.append(f"The run ends with a lasting offset from the setpoint: {listing(offsets, _MOST_NAMED)}.")

    def _stays_off(self, name: str) -> bool:
        values = self._table.values(name)
        setpoints = self._table.frame[f"{name}.setpoint"]
        rows = math.floor(_END * len(values))
        errors = (values - setpoints).tail(rows).dropna()
        if len(errors) < _LEAST_END or setpoints[errors.index].nunique() > 1:
            return False
        span = max(values.max(), setpoints.max()) - min(values.min(), setpoints.min())
        least = max(_OFFSET_OF_SPAN * span, _OFFSET_OF_SETPOINT * setpoints.abs().max())
        return bool((errors > least).all() or (errors < -least).all())

    def estimates(self) -> None:
        """An estimator can be sure of itself, and wrong. That shows only where the true values are known."""
        table = self._table
        chosen = [name for name in table.chosen if name in table.compared]
        wrong = [name for name in chosen if measures.share_within(table, name, _FAR_OFF) < 0.5]
        if wrong:
            self.notes.append(
                f"Most estimates of {listing(wrong, _MOST_NAMED)} miss the "
                f"{'true' if table.kind is Kind.SIMULATED else 'recorded'} value by over {_FAR_OFF:g} of their "
                "standard deviations."
            )

    def numbers(self) -> None:
        """The errors and the bounds pass over a value that is no number."""
        table = self._table
        watched = [name for name in table.chosen if name in table.frame]
        lost = [name for name in watched if table.kind is Kind.SIMULATED and not np.isfinite(table.frame[name]).all()]
        if lost:
            self.troubles.append(f"{listing(lost, _MOST_NAMED)} was not a finite number in some samples")

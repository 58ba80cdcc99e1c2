"""What stands between a plant's data and an estimator: it chooses the readings, and says when to start anew."""

import contextlib
import copy
import math
from typing import Any, NamedTuple

import numpy as np

from mhe.filters import square_root
from mhe.filters.prediction import Forecast
from mhe.formulation.problem import EstimationProblem
from mhe.losses import insistent_sensors, patience_of
from mhe.plant_data.known_screen import KnownScreen, SuspectInputs
from mhe.plant_data.monitor import Monitor
from mhe.plant_data.reading_screen import GROSS, ReadingScreen, Verdict
from mhe.running.restart import RestartSearch
from pyomo_nmpc import SolveError, Status
from pyomo_nmpc.toolkit.basics import Flags, Floats, listing

_CALM = 6.0  # standard deviations of an innovation
# A new start has settled after three calm samples, each of which counts eightfold, or after this many others.
_SETTLING = 24
_CALM_SAMPLE = 8
FAILURES = 2  # in a row, before the estimate is given up


class Restart(NamedTuple):
    """The prior that takes the place of a prediction."""

    point: Floats
    root: Floats
    reason: str


class Admission(NamedTuple):
    """What becomes of one sample's readings."""

    given: Floats
    readings: Floats  # NaN for those that are left out
    innovations: Floats  # normalized
    implausible: Flags
    waiting: Flags
    stuck: Flags
    lasting: Flags
    restart: Restart | None


class Diagnosis(NamedTuple):
    """The sensors after one sample. Their statistics wait until someone asks, as feedback has no need of them."""

    monitor: Monitor
    faults: list[str]  # of that sample's own readings
    code: Status  # of the first remark, if there is one

    def columns(self) -> dict[str, Floats | list[str]]:
        drift = self.monitor.drift()
        pairs = zip(self.faults, self.monitor.faults(drift), strict=True)
        return {"drift": drift, "fault": [of_sample or lasting for of_sample, lasting in pairs]}


class Guard:
    def __init__(self, problem: EstimationProblem, search: RestartSearch) -> None:
        self._problem = problem
        self._search = search
        ranges = problem.channel_ranges
        self.monitor = Monitor(problem.noise, ranges.lower, ranges.upper)
        self._readings = ReadingScreen(ranges, problem.noise, patience_of(problem.loss))
        self._known = KnownScreen(problem.known_names, problem.known_ranges)
        self._failures = 0
        self._settling = 0
        self._held = False  # the latest failure was a prediction's
        self._late: list[str] = []  # what the next estimate has to say of late values
        self._late_faults = [""] * problem.noise.size

    def memory(self) -> dict[str, object]:
        failure_record = {
            "failures": self._failures,
            "settling": self._settling,
            "late": self._late,
            "faults": self._late_faults,
        }
        return failure_record | {"held": self._held, "readings": self._readings.memory(), "known": self._known.memory()}

    def recall(self, memory: dict[str, Any]) -> None:
        self._failures = memory["failures"]
        self._held = memory["held"]
        self._settling = memory["settling"]
        self._late = memory["late"]
        self._late_faults = memory["faults"]
        self._readings.recall(memory["readings"])
        self._known.recall(memory["known"])

    def screen_known(self, given: dict[str, float], last: Floats) -> SuspectInputs:
        """About inputs and known disturbances, after the estimate `last`."""
        return (
            self._known.judge(given, last[self._problem.known_entries])
            if self._problem.screening
            else SuspectInputs(given)
        )

    def prediction_error(self, readings: Floats, forecast: Forecast) -> float:
        """The largest normalized innovation among the readings that can be right; NaN if there is none."""
        sizes = np.abs(readings - forecast.expected) / forecast.spread
        return float(np.fmax.reduce(np.where(self._readings.impossible(readings, forecast.expected), np.nan, sizes)))

    def insistent(self, readings: Floats) -> Flags:
        """The readings that a redescending loss must not reject, as too many before them were far off too."""
        loss = self._problem.loss
        return ~np.isnan(readings) & (loss is not None and insistent_sensors(loss, self.monitor.innovations))

    def ordinary(self, forecast: Forecast, suspect_inputs: SuspectInputs) -> Floats | None:
        """Which readings would be used without a remark: lower, upper, and a value between those that is not."""
        known = (
            not suspect_inputs.suspects
            and not suspect_inputs.refused
            and all(map(math.isfinite, suspect_inputs.given.values()))
        )
        if not known or forecast.held or self._failures or self._settling > 0 or self._late or self._misfit():
            return None
        band = self._readings.unremarkable(forecast.expected, forecast.spread)
        return None if band is None else np.array([*band, self.monitor.repeated()])

    def _misfit(self) -> list[str]:
        """Offsets are there to take up the model's error. This is the trouble if the samples so far show otherwise."""
        if not (self._problem.offsets and self._problem.screening and (lasting := self.monitor.systematic()).any()):
            return []
        return [
            f"the prediction of {self._names(lasting)} stays wrong in spite of the offsets, so the loop may not "
            "settle: fit the model, or give more process noise"
        ]

    def note_afterwards(self, trouble: str) -> None:
        self._late = [*self._late, f"after the last estimate was given out, this showed: {trouble}"]

    def admit(self, given: Floats, forecast: Forecast, sample: int, deadline: float, late: bool = False) -> Admission:
        """Choose among the readings that arrive in this sample."""
        innovations = (given - forecast.expected) / forecast.spread
        stuck = np.zeros(given.size, dtype=bool)
        if self._problem.screening:
            stuck = self.monitor.stuck(given, innovations)
            arguments = (forecast.expected, forecast.spread, self.monitor.lively, sample)
            verdict = self._readings.judge(np.where(stuck, np.nan, given), *arguments)
        else:
            verdict = Verdict(np.abs(given) > 1e100, stuck, stuck, stuck)
        readings = np.where(verdict.implausible | verdict.gross | verdict.confirmed | stuck, np.nan, given)
        restart = None
        lost = self._failures >= FAILURES and not late and not np.isnan(readings).all()
        lost &= forecast.held or not self._held  # else the model has just come back by itself
        if lost or verdict.confirmed.any():
            # The nearest first, since sensors that have failed contradict the others.
            order = [i for i in np.argsort(np.abs(innovations)).tolist() if verdict.confirmed[i]]
            readings, restart = self._follow(given, readings, order, forecast, lost, deadline)
        unexplained = verdict.confirmed & np.isnan(readings)
        waiting = (verdict.gross | unexplained) & np.isnan(readings)
        self._readings.note(np.where(stuck, np.nan, given), ~np.isnan(readings), waiting)
        if restart is not None:
            self._settling = _SETTLING
        implausible = verdict.implausible | unexplained
        lasting = verdict.lasting & ~verdict.confirmed & ~waiting
        return Admission(given, readings, innovations, implausible, waiting & ~unexplained, stuck, lasting, restart)

    def _follow(
        self, given: Floats, readings: Floats, upset: list[int], forecast: Forecast, lost: bool, deadline: float
    ) -> tuple[Floats, Restart | None]:
        """The readings with as many of the `upset` ones as a state can explain, and the new start at that state."""
        problem = self._problem
        search = self._search
        root = forecast.root
        afresh = problem.prior.copy()
        afresh[problem.known_entries] = forecast.point[problem.known_entries]
        afresh[problem.sampled.remembered] = forecast.point[problem.sampled.remembered]
        afresh[problem.dae.layout.clock] = forecast.point[problem.dae.layout.clock]
        # If a new start near the estimate has not helped, the trouble lies in what no sensor shows.
        given_up = (lost and self._failures > FAILURES) or not np.isfinite(root).all()
        starts = [afresh, forecast.point] if given_up else [forecast.point, afresh]
        found = None
        followed = np.zeros(given.size, dtype=bool)
        for group in [upset, *([i] for i in upset if len(upset) > 1), *([[]] if lost and upset else [])]:
            trial = followed.copy()
            trial[group] = True
            for start in starts:
                if (point := search.explaining(start, np.where(trial, given, readings), deadline)) is not None:
                    found = point
                    followed = trial
                    root = problem.prior_root if start is afresh else forecast.root
                    break
            if found is not None and followed[upset].all():
                break
        if found is None:
            return readings, None
        added = search.widening(forecast.point, found, forecast.root, given - forecast.expected, followed)
        root = square_root.with_noise(search.capped(root, found), added)
        with contextlib.suppress(SolveError):
            found = problem.restrictions.project(found, found[problem.unknowns], root, problem.sample_time)
        cause = f"{self._names(followed)} kept far from the prediction" if followed.any() else "it kept failing"
        reason = f"the estimate starts anew from the readings, as {cause}"
        return np.where(followed, given, readings), Restart(found, root, reason)

    def _names(self, which: Flags) -> str:
        return listing(name for name, chosen in zip(self._problem.channels, which, strict=True) if chosen)

    def _record(self, admission: Admission, forecast: Forecast, estimated: Floats) -> tuple[list[str], list[str]]:
        """Take up the readings; returns the troubles with them, and each sensor's fault."""
        given = admission.given
        channels = self._problem.channels
        self.monitor.record(
            np.where(admission.implausible, np.nan, given), forecast.expected, admission.innovations, estimated
        )
        troubles = [] if admission.restart is None else [admission.restart.reason]
        faults = [""] * given.size
        for which, fault, trouble in (
            (admission.lasting, "outlier", "is again far from its prediction"),
            (admission.waiting, "outlier", "is too far from its prediction, so it was left out"),
            (admission.implausible, "implausible", "is implausible, so it was left out"),
            (admission.stuck, "frozen", "is frozen, so it was left out"),
        ):
            for i in which.nonzero()[0]:
                faults[i] = fault
                troubles.append(f"the reading {channels[i]} = {given[i]:g} {trouble}")
        return troubles, faults

    def note_late(self, admission: Admission, forecast: Forecast) -> None:
        troubles, faults = self._record(admission, forecast, forecast.expected)
        self._late = self._late + troubles
        self._late_faults = [new or old for new, old in zip(faults, self._late_faults, strict=True)]

    def review(
        self,
        admission: Admission,
        forecast: Forecast,
        suspect_inputs: SuspectInputs,
        shown: Floats,
        weights: Floats,
        sample: int,
    ) -> tuple[list[str], Diagnosis]:
        """When a sample is over: what speaks against its estimate, and what is known of the sensors."""
        problem = self._problem
        monitor = self.monitor
        readings = admission.readings
        misfit = self._misfit()  # without these readings, so that it is known when the sample is prepared
        troubles, faults = self._record(admission, forecast, shown)
        troubles = [*suspect_inputs.troubles(), *self._late, *troubles]
        code = self._code_of(admission, suspect_inputs)
        sizes = np.abs(admission.innovations[~np.isnan(readings)])
        calm = bool(sizes.size and (sizes < _CALM).all())
        self._known.note(
            suspect_inputs, calm or bool(sizes.size and self._failures == 0 and not admission.waiting.any())
        )
        if problem.screening:
            if (apart := (np.abs(readings - shown) > GROSS * problem.noise) & (weights > 0.5)).any():
                troubles.append(f"the estimate is far from the reading of {self._names(apart)}")
            if (held := monitor.contradicted(readings)).any():
                troubles.append(f"the reading of {self._names(held)} is frozen, though it should have moved")
            if not troubles and (unanswered := self._readings.unanswered(sample)).any():
                troubles.append(f"the last reading of {self._names(unanswered)} was far off, and was left out")
        if self._settling > 0 and admission.restart is None:
            troubles.append("the estimate is still settling after its new start")
            self._settling -= _CALM_SAMPLE if calm else 1
        faults = [now or late for now, late in zip(faults, self._late_faults, strict=True)]
        self._late = []
        self._late_faults = [""] * readings.size
        return troubles + misfit, Diagnosis(copy.copy(monitor), faults, code)

    def _code_of(self, admission: Admission, screened: SuspectInputs) -> Status:
        if admission.restart is not None:
            return Status.RESTARTED
        left_out = admission.waiting | admission.implausible | admission.stuck
        if screened.refused or left_out.any() or any(self._late_faults):
            return Status.LEFT_OUT
        return Status.RESTARTED if self._settling > 0 else Status.UNRELIABLE

    def note_outcome(self, forecast: Forecast, failed: bool) -> None:
        self._failures = self._failures + 1 if failed else 0
        self._held = forecast.held

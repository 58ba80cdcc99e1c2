"""The recursion of the Kalman filters, which differ in how a covariance passes through the model."""

from abc import abstractmethod
from collections import deque
from typing import Any

import numpy as np

from mhe import losses
from mhe.filters import square_root
from mhe.filters.prediction import Forecast, Prediction, spread_of
from mhe.filters.span import Span
from mhe.formulation.domain import OVERSHOOT, ROUNDING
from mhe.plant_data.reading_screen import GROSS
from mhe.running.base import BaseEstimator
from mhe.running.recursion import RawEstimate
from mhe.running.shortcut import LinearizedUpdate
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Flags, Floats

_UNCORRECTED = "the correction failed, so the prediction was kept"


class Filter(BaseEstimator):
    """The predictions of the last `max_delay` are kept, so that a late value can be put in its place."""

    __slots__ = ("_history", "_next", "_point", "_root", "_stale")

    @abstractmethod
    def _propagate(self, point: Floats, root: Floats, share: float) -> tuple[Floats, Floats]:
        """The consistent mean and the root after this share of a sample, without its noise."""

    def _expect(self, point: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        """The sensors' mean, and the two parts of a joint root: that of the unknowns, and that of the sensors."""
        return self._expect_linearly(point, root)

    def _expect_linearly(self, point: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        expected, slopes = self._problem.sensors(point)
        return expected, root, slopes @ root

    def _trouble(self, consequence: str, error: SolveError) -> str:
        """For the status. A filter that must not go on after an error raises it here."""
        return f"{consequence}: {error}"

    def _start(self, prior: Floats) -> None:
        self._point = prior
        self._root = self._problem.prior_root
        self._history: deque[tuple[Prediction, Floats, Flags]] = deque(maxlen=self._reach + 1)
        self._stale = 0  # how many of the latest samples a late value has overtaken

    def _subclass_memory(self) -> dict[str, object]:
        return {"history": self._history, "point": self._point, "root": self._root, "stale": self._stale}

    def _recall_subclass(self, memory: dict[str, Any]) -> None:
        self._history = memory["history"]
        self._stale = memory["stale"]
        self._point = memory["point"]
        self._root = memory["root"]

    def _prepare(self, known: dict[str, float], span: Span) -> None:
        for i in range(-self._stale, 0):
            prediction, readings, insistent = self._history[i]
            if i > -self._stale and not prediction.anew:
                prediction = self._predict(prediction.known, prediction.span)
                self._history[i] = (prediction, readings, insistent)
            self._correct(prediction, readings, insistent)
        self._stale, self._next = 0, self._predict(known, span)

    def _forecast(self, age: int | None = None) -> Forecast:
        prediction = self._next if age is None else self._history[-1 - age][0]
        spread = spread_of(self._problem.noise, prediction.response)
        return Forecast(prediction.point, prediction.root, prediction.expected, spread, bool(prediction.troubles))

    def _linearized_update(self) -> LinearizedUpdate | None:
        return LinearizedUpdate(self._next.point[self._problem.unknowns], self._next.response)

    def _restart(self, point: Floats, root: Floats) -> None:
        self._next = self._with_sensors(self._next.known, point, root, self._next.troubles, anew=True)

    def _widen(self, age: int, root: Floats) -> None:
        old, readings, insistent = self._history[-1 - age]
        new = self._with_sensors(old.known, old.point, square_root.with_noise(old.root, root), old.troubles, anew=True)
        self._history[-1 - age] = (new, readings, insistent)

    def _feedback(self, readings: Floats, insistent: Flags) -> RawEstimate:
        if self._history.maxlen != self._reach + 2:  # the reach may grow by one with this sample
            self._history = deque(self._history, self._reach + 2)
        self._history.append((self._next, readings, insistent))
        return self._correct(self._next, readings, insistent)

    def _insert(self, age: int, readings: Floats, insistent: Flags) -> None:
        prediction, earlier, flags = self._history[-1 - age]
        self._history[-1 - age] = (prediction, np.fmax(earlier, readings), flags | insistent)
        self._stale = max(self._stale, age + 1)

    def _predict(self, known: dict[str, float], span: Span) -> Prediction:
        problem = self._problem
        root = self._root
        troubles = []
        try:
            point = problem.tuned.consistent(problem.with_known(self._point, known))
            problem.domain.check(point, ROUNDING)
            for piece in span:
                start = problem.tuned.consistent(piece.begin(point)) if piece.entries.size else point
                point, root = self._propagate(start, root, piece.share)
                root = square_root.with_noise(root, problem.process_root(start, point, share=piece.share))
                square_root.check_size(point, root)
                problem.domain.check(point, OVERSHOOT)
                point = piece.end(problem.domain.enter(point, root))
        except SolveError as error:
            troubles.append(self._trouble("the prediction failed, so the last estimate was corrected", error))
            point = self._point.copy()
            root = self._root
            told = problem.with_known(self._point, known)
            for piece in span:
                point = problem.sampled.at_rest(point, piece.share)
                told = piece.end(problem.sampled.at_rest(piece.begin(told), piece.share))
                point[problem.sampled.remembered] = told[problem.sampled.remembered]
                root = square_root.with_noise(root, problem.process_root(share=piece.share))
        return self._with_sensors(known, point, root, troubles)._replace(span=span)

    def _with_sensors(
        self, known: dict[str, float], point: Floats, root: Floats, troubles: list[str], anew: bool = False
    ) -> Prediction:
        """A new start is wide on purpose, so sigma points would find more curvature there than the sensors allow."""
        problem = self._problem
        try:
            expected, joint, response = (self._expect_linearly if anew else self._expect)(point, root)
            if not np.isfinite(expected + response.sum(axis=1)).all():
                raise SolveError("A measured expression or its slope is not a number.")
        except SolveError as error:
            troubles = [*troubles, self._trouble(_UNCORRECTED, error)]
            expected = problem.noise * np.nan
            joint = root
            response = np.zeros((problem.noise.size, root.shape[1]))
        return Prediction(known, point, joint, expected, response / problem.noise[:, None], troubles, anew)

    def _correct(self, prediction: Prediction, readings: Floats, insistent: Flags) -> RawEstimate:
        problem = self._problem
        _, point, root, expected, response, troubles, *_ = prediction
        innovations = (readings - expected) / problem.noise
        weights = losses.choose_weights(problem.loss, response, innovations, insistent)
        correction = losses.weighted(response, innovations, weights)
        wanted = point[problem.unknowns] + root @ correction.shift
        narrower = correction.root(root)
        try:
            free = problem.restrictions.project(point, wanted, narrower, problem.sample_time)
            inside = problem.domain.enter(free, narrower)
            if (
                inside is not free
                and (weights * np.abs(readings - problem.shown(inside)) > GROSS * problem.noise).any()
            ):
                problem.domain.check(free, ROUNDING)  # the readings lie beyond the edge, and not just their noise
            point = inside
            root = narrower
            response = correction.root(response)
        except SolveError as error:
            troubles = [*troubles, self._trouble(_UNCORRECTED, error)]
            weights = 0 * weights
        self._point = point
        self._root = root
        return RawEstimate(point, root, weights, problem.noise * np.linalg.norm(response, axis=1), troubles)

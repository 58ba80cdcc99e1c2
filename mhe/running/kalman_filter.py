"""The recursion of the Kalman filters, which differ in how a covariance passes through the model."""

from abc import abstractmethod
from collections import deque
from typing import Any

import numpy as np

from mhe import losses
from mhe.filters import square_root
from mhe.filters.prediction import Prediction
from mhe.running.base import BaseEstimator, Outcome
from pyomo_nmpc import SolveError
from pyomo_nmpc.toolkit.basics import Flags, Floats


class Filter(BaseEstimator):
    """The predictions of the last `max_delay` are kept, so that a late value can be put in its place."""

    __slots__ = ("_history", "_next", "_point", "_root", "_stale")

    @abstractmethod
    def _propagate(self, point: Floats, root: Floats) -> tuple[Floats, Floats]:
        """The consistent mean and the root after one sample, without its noise."""

    @abstractmethod
    def _expect(self, point: Floats, root: Floats) -> tuple[Floats, Floats, Floats]:
        """The sensors' mean, and the two parts of a joint root: that of the unknowns, and that of the sensors."""

    def _start(self, prior: Floats) -> None:
        self._point, self._root = prior, self._problem.prior_root
        self._history: deque[tuple[Prediction, Floats, Flags]] = deque(maxlen=self._reach + 1)
        self._stale = 0  # how many of the latest samples a late value has overtaken

    def _own_memory(self) -> dict[str, Any]:
        return {"history": self._history, "point": self._point, "root": self._root, "stale": self._stale}

    def _recall_own(self, memory: dict[str, Any]) -> None:
        self._history, self._stale = memory["history"], memory["stale"]
        self._point, self._root = memory["point"], memory["root"]

    def _prepare(self, known: dict[str, float]) -> None:
        for i in range(-self._stale, 0):
            prediction, readings, insistent = self._history[i]
            if i > -self._stale:
                prediction = self._predict(prediction.known, True)
                self._history[i] = (prediction, readings, insistent)
            self._correct(prediction, readings, insistent)
        self._stale, self._next = 0, self._predict(known, self._count > 0)

    def _feedback(self, readings: Floats, insistent: Flags) -> Outcome:
        self._history.append((self._next, readings, insistent))
        return self._correct(self._next, readings, insistent)

    def _insert(self, age: int, readings: Floats, insistent: Flags) -> Floats:
        prediction, earlier, flags = self._history[-1 - age]
        self._history[-1 - age] = (prediction, np.fmax(earlier, readings), flags | insistent)
        self._stale = max(self._stale, age + 1)
        return losses.normalized(prediction.response, (readings - prediction.expected) / self._problem.noise)

    def _predict(self, known: dict[str, float], moving: bool) -> Prediction:
        problem, root, troubles = self._problem, self._root, []
        try:
            point = start = problem.dae.consistent(problem.with_known(self._point, known))
            if moving:
                point, root = self._propagate(start, root)
                root = square_root.with_noise(root, problem.process_root(start, point))
        except SolveError as error:
            troubles.append(f"the prediction failed, so the last estimate was corrected: {error}")
            point, root = self._point.copy(), self._root
            if moving:
                point[problem.dae.layout.clock] += problem.sample_time
                root = square_root.with_noise(root, problem.process_root())
        try:
            expected, joint, response = self._expect(point, root)
            if not np.isfinite(expected + response.sum(axis=1)).all():
                raise SolveError("A measured expression or its slope is not a number.")
        except SolveError as error:
            troubles.append(f"the correction failed, so the prediction was kept: {error}")
            expected, joint, response = problem.noise * np.nan, root, np.zeros((problem.noise.size, root.shape[1]))
        return Prediction(known, point, joint, expected, response / problem.noise[:, None], troubles)

    def _correct(self, prediction: Prediction, readings: Floats, insistent: Flags) -> Outcome:
        problem, (_, point, root, expected, response, troubles) = self._problem, prediction
        innovations = (readings - expected) / problem.noise
        normalized, weights = (
            losses.normalized(response, innovations),
            losses.choose_weights(problem.loss, response, innovations, insistent),
        )
        correction = losses.weighted(response, innovations, weights)
        wanted, narrower = point[problem.unknowns] + root @ correction.shift, correction.root(root)
        try:
            point = problem.restrictions.project(point, wanted, narrower, problem.sample_time)
            root, response = narrower, correction.root(response)
        except SolveError as error:
            troubles, weights = [*troubles, f"the correction failed, so the prediction was kept: {error}"], 0 * weights
        self._point, self._root = point, root
        return Outcome(point, root, normalized, weights, problem.noise * np.linalg.norm(response, axis=1), troubles)

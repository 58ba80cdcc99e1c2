"""A sample of the model by the integrator, with its derivative."""

import numpy as np

from mhe.formulation.problem import EstimationProblem
from pyomo_nmpc.toolkit.basics import Floats
from pyomo_nmpc.toolkit.simulation import Flow


class Transition:
    def __init__(self, problem: EstimationProblem) -> None:
        self._problem = problem
        self._acting = np.append(problem.unknowns[: len(problem.declared)], problem.sampled.acting)
        self._flow = Flow(problem.sampled.dae, problem.sample_time, self._acting)

    def __call__(self, point: Floats, changes: Floats, share: float, deadline: float) -> tuple[Floats, Floats]:
        """The point after this share of a sample, and what has become of small `changes` [unknown, case]."""
        problem = self._problem
        sampled = problem.sampled
        point = point.copy()
        spread = np.zeros((point.size, changes.shape[1]))  # with a row for each entry of the point
        spread[problem.unknowns] = changes
        for leg in sampled.legs:
            spread[leg.arrive] = spread[leg.sources]
            for part in sampled.stretches(point, leg, share):
                point[:], slopes = self._flow(point.copy(), deadline=deadline, share=part)
                spread[problem.dae.layout.states] = slopes @ spread[self._acting]
            if leg.recorded is not None:
                slopes = problem.tuned.derivative(point, leg.recorded.jacobian(point), self._acting)
                point[leg.record] = leg.recorded(point)
                spread[leg.record] = slopes @ spread[self._acting]
        return point[sampled.source], spread[sampled.source[problem.unknowns]]

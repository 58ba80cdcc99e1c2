"""The points of a stage at which limits and terminal terms are evaluated, each with the values of its own time."""

import casadi as ca

from pyomo_nmpc.arrays import Indices
from pyomo_nmpc.model.dae import Dae
from pyomo_nmpc.solvers.symbolic.matrices import take
from pyomo_nmpc.transcription.course import AFTER, Course, margin
from pyomo_nmpc.transcription.interval import Interval, along


class StagePoints:
    """The `course` has the changes of the disturbances and parameters from their values in `held`."""

    def __init__(self, dae: Dae, interval: Interval, course: Course, held: ca.SX, duration: ca.SX) -> None:
        layout = dae.layout
        self._dae = dae
        self._interval = interval
        self._course = course
        self._duration = duration
        outside = held[len(dae.inputs) :, 0]
        self._present = take(outside, slice(0, course.size))
        self._clock = take(outside, slice(course.size, outside.numel()))
        self._margin = margin(ca.fabs(self._clock), duration)
        self._inputs_hold = held.size2() == 1
        self._moving = slice(0, layout.inputs.stop)
        self._outside = slice(layout.inputs.stop, layout.clock.stop)
        self.times = interval.times
        self.end_time = ca.SX.sym("end_time")
        # As the last node, but with the values that belong to the instant itself, and not to the time before it.
        self.end = self._with(interval.nodes[-1], course.at(1.0, AFTER), ca.repmat(self.end_time, self._clock.numel()))

    def _with(self, node: ca.SX, change: ca.SX, clock: ca.SX) -> ca.SX:
        return ca.vertcat(take(node, self._moving), self._present + change, clock)

    def _depends(self, expression: ca.SX, where: slice) -> bool:
        return where.stop > where.start and bool(ca.depends_on(expression, self._dae.symbols_of(where)))

    def rows(self, expression: ca.SX, jumping: Indices) -> tuple[list[list[ca.SX]], list[float]]:
        """For each row of a limit, the values that it must keep, and the share of the interval that it stands for.

        There is a row for each node, or a single one if only previews could tell the nodes apart. Held inputs must
        also suit the interval's start and the previews' extremes. Only the entries `jumping` can jump, so at the
        interval's end the others must suit the values from then on as well.
        """
        dae = self._dae
        layout = self._dae.layout
        nodes = self._interval.nodes
        unchanged = ca.SX.zeros(self._course.size)
        plain = [self._with(node, unchanged, take(node, layout.clock)) for node in nodes]
        values, weights = along(dae, list(zip(plain, self._interval.weights, strict=True)), expression)
        if not self._depends(expression, self._outside):
            return [[value] for value in ca.vertsplit(values)], weights.tolist()
        points = [[node] for node in nodes] if weights.size > 1 else [list(nodes)]
        if not ca.depends_on(expression, dae.symbols_of(jumping)):
            later = self._clock + self._duration + self._margin
            points[-1].append(self._with(nodes[-1], self._course.at(1.0, AFTER), later))
        elif self._inputs_hold and not self._depends(expression, slice(0, layout.inputs.start)):
            points[0] += self._all_through(expression)
        function = dae.function([expression])
        return [[function(point) for point in node_points] for node_points in points], weights.tolist()

    def _all_through(self, expression: ca.SX) -> list[ca.SX]:
        layout = self._dae.layout
        course = self._course
        changes = [course.at(0.0, AFTER)]
        if not self._depends(expression, layout.clock):
            used = ca.which_depends(expression, self._dae.symbols_of(layout.exogenous), 1, False)
            changes += [course.at_extreme(i, sign) for i in range(course.size) if used[i] for sign in (1.0, -1.0)]
        return [self._with(self._interval.nodes[0], change, self._clock + self._margin) for change in changes]

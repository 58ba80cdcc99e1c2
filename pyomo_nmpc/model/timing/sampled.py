"""A model from one sample to the next, with its dead times and schedules, for an estimator.

The history becomes further parameters of the DAE, which are constant while it is integrated. A sample is then a few
*legs*: before each, a value may arrive from the history, and after it, one may be put there. At the end the history
moves on by one place.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats, Indices, indices
from pyomo_nmpc.model.components.history_names import past_name
from pyomo_nmpc.model.core import Core
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.model.pulses.stops import Stops
from pyomo_nmpc.model.scaling import expression_scale
from pyomo_nmpc.model.tables.switches import rounding_margin
from pyomo_nmpc.model.timing.lines import SAME_SHARE, Line, Lines
from pyomo_nmpc.model.timing.schedules import ModelSchedule, arriving, with_values
from pyomo_nmpc.solvers.symbolic.functions import Differentiable
from pyomo_nmpc.solvers.symbolic.matrices import column, take


class Subinterval(NamedTuple):
    start: float  # as a share of the sample
    share: float
    arrive: Indices  # these entries of a point get the values ...
    sources: Indices  # ... of these, before the leg
    record: Indices  # and these get the values ...
    recorded: Differentiable | None  # ... of this, after it


class KnownLine(NamedTuple):
    """The dead time of an input or a known disturbance."""

    name: str
    samples: float
    places: Indices  # in a point: its history, the oldest first, and then its present value


class SampledModel:
    """A disturbance that is estimated and has no sensor needs no history: its estimate is of what arrives."""

    def __init__(self, core: Core, sample_time: float, estimated: Collection[str], channels: Collection[str]) -> None:
        self.lines = Lines(core, sample_time)
        self._plain_dae = core.dae
        self._sample_time = sample_time
        plain_dae = core.dae
        lines = self.lines
        self._given = [line for line in lines.given if line.name not in estimated or line.name in channels]
        self._schedules = {
            name: ModelSchedule(plain_dae, name) for name in plain_dae.schedules if name not in estimated
        }
        added = {name: line.name for line in (*self._given, *lines.outputs) for name in self._registers(line)}
        added |= {_arrived(line.name): line.name for line in self._given}
        self.uncertain = tuple(
            name
            for name, of in added.items()
            if of in estimated or of not in (*plain_dae.inputs, *plain_dae.disturbances)
        )
        self.dae = self._extended(added, core) if added or self._schedules else plain_dae
        self.stops = Stops(self.dae)
        position = self.dae.position
        self.remembered = indices(
            [position[n] for n in (*added, *map(_follows, self._schedules)) if n not in self.uncertain]
        )
        self.history = indices(
            [
                position[name if name in position else line.name]
                for line in lines.all
                for name in lines.names[line.entries]
            ]
        )
        self.arriving = indices([position[line.name] for line in self._given])  # what each leg's arrivals are of
        self.acting = indices([position[_arrived(line.name)] for line in self._given if line.name in estimated])
        whole = [line for line in lines.outputs if not line.share]
        self.present = indices([position[past_name(line.name, 0)] for line in whole])  # copies of present values
        self.present_values = Differentiable(
            self.dae.symbols, column([self.dae.expression(line.name) for line in whole])
        )
        self.source = np.arange(len(self.dae.names))  # at a sample's end, each entry gets the value of this one
        for line in (*self._given, *lines.outputs):
            places = self._places(line)
            self.source[places] = [*places[1:], position[line.name] if line.is_given else places[0]]
        self.legs = list(self._legs())
        self.uncertain_lines = list(dict.fromkeys(added[name] for name in self.uncertain))
        self.known_lines = [
            KnownLine(line.name, line.samples, indices([*self._places(line), position[line.name]]))
            for line in self._given
            if line.name not in estimated
        ]

    def _registers(self, line: Line) -> list[str]:
        """The oldest first. After a whole number of samples, the last is the present value itself."""
        names = list(self.lines.names[line.entries])
        return names if line.is_given or line.share else [*names, past_name(line.name, 0)]

    def _places(self, line: Line) -> list[int]:
        return [self.dae.position[name] for name in self._registers(line)]

    def _extended(self, added: dict[str, str], core: Core) -> Dae:
        plain_dae = self._plain_dae
        names = [*added, *map(_follows, self._schedules)]
        place = plain_dae.layout.parameters.stop
        new = ca.SX.sym("past", len(names))
        nominal = plain_dae.report(plain_dae.nominal)
        symbol = dict(zip(names, ca.vertsplit(new), strict=True))
        sizes = {name: expression_scale(plain_dae, plain_dae.expression(name)) for name in set(added.values())}
        flags = [1.0] * len(self._schedules)
        values = {line.name: symbol[_arrived(line.name)] for line in self._given}
        for name in self._schedules:
            scheduled = arriving(plain_dae, name, core.delays.get(name, 0.0))
            values[name] = ca.if_else(symbol[_follows(name)], scheduled, values.get(name, plain_dae.expression(name)))
        symbols = ca.vertcat(
            take(plain_dae.symbols, slice(0, place)), new, take(plain_dae.symbols, slice(place, len(plain_dae.names)))
        )
        wider = dataclasses.replace(
            plain_dae,
            layout=Layout.of_sizes(
                [p.stop - p.start + len(names) * (p is plain_dae.layout.parameters) for p in plain_dae.layout]
            ),
            names=(*plain_dae.names[:place], *names, *plain_dae.names[place:]),
            symbols=symbols,
            lower=np.insert(plain_dae.lower, place, np.full(len(names), -np.inf)),
            upper=np.insert(plain_dae.upper, place, np.full(len(names), np.inf)),
            nominal=np.insert(
                plain_dae.nominal, place, [*(nominal[plain_dae.reported.index(of)] for of in added.values()), *flags]
            ),
            scale=np.insert(plain_dae.scale, place, [*(sizes[of] for of in added.values()), *flags]),
        )
        return with_values(wider, values, [core.delays.get(name, 0.0) for name in self._schedules])

    def _legs(self) -> Iterator[Subinterval]:
        dae = self.dae
        outputs = self.lines.outputs
        cuts = [0.0]
        for share in sorted({*(line.share for line in (*self._given, *outputs)), 1.0}):
            cuts += [share] if share - cuts[-1] > SAME_SHARE else []
        arrive = indices([dae.position[_arrived(line.name)] for line in self._given])
        for start, end in itertools.pairwise(cuts):
            queues = [([*self._places(line), dae.position[line.name]], line.share) for line in self._given]
            sources = [places[0 < share < (start + end) / 2] for places, share in queues]
            due = [line for line in outputs if abs((line.share or 1.0) - end) <= SAME_SHARE]
            # The oldest entry has been read by now, and becomes the newest when the history moves on.
            record = indices([self._places(line)[0] for line in due])
            recorded = Differentiable(dae.symbols, column([dae.expression(line.name) for line in due])) if due else None
            yield Subinterval(start, end - start, arrive, indices(sources), record, recorded)

    def expression(self, name: str) -> ca.SX:
        """What a sensor of this name shows."""
        dae = self.dae
        if name in self._schedules:
            return ca.if_else(dae.expression(_follows(name)), dae.schedules[name], dae.expression(name))
        heads = [self._registers(line)[0] for line in self.lines.outputs if line.name == name]
        return dae.expression(heads[0] if heads else name)

    def flag_of(self, name: str) -> int:
        """The entry of a point that is 1 while this variable follows the model's schedule."""
        return self.dae.position[_follows(name)]

    def start(self, point: Floats, history: Floats) -> None:
        """Give a point a history."""
        kept = self.history >= self._plain_dae.layout.parameters.stop
        point[self.history[kept]] = history[kept]
        point[self.legs[0].arrive] = point[self.legs[0].sources]

    def assume(self, point: Floats, values: Mapping[str, float]) -> None:
        """These inputs have long had these values."""
        for name, value in values.items():
            past = [
                register
                for line in self._given
                if line.name == name
                for register in (*self._registers(line), _arrived(name))
            ]
            point[[self.dae.position[entry] for entry in (name, *past)]] = value

    def plain_point(self, point: Floats) -> Floats:
        """Without what has been added to the System's DAE."""
        return np.append(point[: self._plain_dae.layout.parameters.stop], point[self.dae.layout.clock])

    def tell(self, point: Floats, told: Collection[str]) -> None:
        """Values have been given for these, which end their schedules. The others get their means over the sample."""
        for name, schedule in self._schedules.items():
            flag = self.dae.position[_follows(name)]
            time = point[self.dae.layout.clock].item()
            point[flag] *= name not in told
            if point[flag]:
                point[self.dae.position[name]] = schedule.mean(time, time + self._sample_time)

    def stretches(self, point: Floats, leg: Subinterval, share: float = 1.0) -> Iterator[float]:
        """Set `point` to the start of each smooth part of a leg in turn, and give that part's share of `sample_time`.

        The whole sample takes this `share` of it.
        """
        leg = leg._replace(share=leg.share * share)
        clock = self.dae.layout.clock
        length = self._sample_time
        point[leg.arrive], now = point[leg.sources], point[clock].sum()
        parts = self.stops.stretches(point, now, leg.share * length, length, rounding_margin(now, length))
        for start, duration in parts or []:
            point[clock] = start
            yield duration / length
        if parts is None:
            yield leg.share
        elif clock.stop > clock.start:
            point[clock] = self._rounded(now + leg.share * length)
            point[:] = self.dae.consistent(point)

    def is_cut(self, point: Floats, share: float) -> bool:
        """Whether a stop lies within this share of a sample from the point on."""
        if not self.stops:
            return False
        length = self._sample_time
        now = point[self.dae.layout.clock].sum()
        return len(self.stops.stretches(point, now, share * length, length, rounding_margin(now, length)) or ()) > 1

    def _rounded(self, time: float) -> float:
        """So that the errors of many sums do not put a sample on the wrong side of a switch."""
        return float(f"{time:.14g}") if self.stops else time

    def at_rest(self, point: Floats, share: float = 1.0) -> Floats:
        """The point after this share of a sample, if the states have not moved."""
        point = point.copy()
        clock = self.dae.layout.clock
        for leg in self.legs:
            if leg.recorded is not None:
                point[leg.record] = np.where(np.isfinite(values := leg.recorded(point)), values, point[leg.record])
        point[self.legs[-1].arrive] = point[self.legs[-1].sources]
        point[clock] = [self._rounded(time + share * self._sample_time) for time in point[clock].tolist()]
        return point[self.source]

    def report(self, point: Floats) -> Floats:
        """The values of `lines.reported`."""
        values = self.dae.report(point)
        if self.dae is self._plain_dae:
            return values
        outputs = len(self._plain_dae.outputs)
        values = np.append(values[: len(self._plain_dae.reported) - outputs], values[values.size - outputs :])
        for name, schedule in self._schedules.items():
            if point[self.dae.position[_follows(name)]]:
                values[self._plain_dae.reported.index(name)] = schedule(point[self.dae.layout.clock].item())
        return self.lines.report(values, point[self.history])


def _arrived(name: str) -> str:
    return f"<{name} as it arrives>"


def _follows(name: str) -> str:
    return f"<{name} follows its schedule>"

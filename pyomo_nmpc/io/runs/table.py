"""A run's table, with what its columns mean to the user."""

import datetime
import enum
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pyomo_nmpc.io import plots
from pyomo_nmpc.io.labels import time_unit_name, unit_of
from pyomo_nmpc.io.runs.excursions import best_known, distances, excursions
from pyomo_nmpc.io.time_units import stated_unit

PROFIT = "profit.rate"  # the column of the economic cost's negative
NO_BOUNDS = (-math.inf, math.inf)
_MOST_PANELS = 12  # of one kind, such as estimates or limited variables
_MOST_PASSED = 24  # panels of variables past a bound
_MOST_PRICED = 4  # panels of variables in the economic cost, if no setpoint says what matters


class Kind(enum.Enum):
    SIMULATED = "A simulated closed loop"
    SERVED = "A served loop"
    REPLAYED = "An estimator over recorded data"


@dataclass(frozen=True, slots=True, kw_only=True)
class Context:
    """What only the loop knows of its run. A run of an earlier release, or of the user's making, has the defaults."""

    limited: list[str] = field(default_factory=list)  # by the user's own constraints
    priced: list[str] = field(default_factory=list)  # the variables in the economic cost
    exogenous: list[str] = field(default_factory=list)  # the disturbances and parameters of the estimator's model
    sample_time: float | None = None  # within which a sample's work must be done
    final_value: float | None = None  # the negative of a batch's terminal cost, at its end
    stopped: str = ""  # why it has ended early
    waited: dict[str, int] = field(default_factory=dict)  # served samples before the first row, by their mode
    troubles: list[str] = field(default_factory=list)  # those that no row shows
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class RunTable:
    """The frame's index counts its rows, and `time_unit` is in seconds."""

    frame: pd.DataFrame
    inputs: Sequence[str]
    disturbances: Sequence[str]
    bounds: Mapping[str, tuple[float, float]]
    labels: Mapping[str, str]
    time_unit: float | None
    context: Context

    @functools.cached_property
    def kind(self) -> Kind:
        if self.texts("mode").size or self.context.waited:
            return Kind.SERVED
        has_only_an_estimator = self.texts("estimator_status").size and not self.texts("status").size
        return Kind.REPLAYED if has_only_an_estimator else Kind.SIMULATED

    def texts(self, column: str) -> pd.Series:
        """The filled rows of a column of statuses. A variable of that name, such as "mode", is none."""
        values = self.frame.get(column)
        if values is None or pd.api.types.is_numeric_dtype(values):
            return pd.Series([], index=self.frame.index[:0], dtype=str)
        return values.dropna().astype(str)

    @functools.cached_property
    def clock(self) -> pd.Series | None:
        """The date and time of each row, if the run has them."""
        stamps = self.frame.get("timestamp")
        return stamps if stamps is not None and isinstance(stamps.iloc[0], datetime.datetime) else None

    def having(self, suffix: str) -> list[str]:
        """The variables with a column `NAME.suffix`."""
        return [column.removesuffix(f".{suffix}") for column in self.frame if column.endswith(f".{suffix}")]

    def unit(self, name: str) -> str:
        """An offset has that of its variable."""
        return unit_of(self.labels.get(name) or self.labels.get(name.removesuffix(".offset").partition("@")[0]))

    @functools.cached_property
    def time_unit_name(self) -> str:
        """A served loop may run faster than its model's time, so the label comes first."""
        return time_unit_name(stated_unit(self.labels.get("time")) or self.time_unit) or self.unit("time")

    @functools.cached_property
    def excursions(self) -> pd.DataFrame:
        return excursions(self.frame, self.bounds)

    @functools.cached_property
    def passed(self) -> list[str]:
        """The variables that are more than slightly past a bound, the gravest first."""
        return [name for name, is_slight in self.excursions["slight"].items() if not is_slight]

    @functools.cached_property
    def tracked(self) -> list[str]:
        return self._present(self.having("setpoint"))

    @functools.cached_property
    def limited(self) -> list[str]:
        """By the user; but of those that a back-off keeps a margin for, the ones that come near their limits."""
        scheduled = [*self.having("lower"), *self.having("upper")]
        backed_off = filter(self._nears_a_limit, self._present(self.having("margin")))
        declared = [name for name in self.context.limited if f"{name}.margin" not in self.frame]
        return self._present([*declared, *scheduled, *backed_off])

    @functools.cached_property
    def measured(self) -> list[str]:
        return self.having("measured")

    @functools.cached_property
    def estimated(self) -> list[str]:
        """Earlier releases also recorded an "estimate" of what the estimator was told, one sample late."""
        told = {*self.inputs, *(name for name in self.disturbances if f"{name}.std" not in self.frame)}
        return [name for name in self.having("estimate") if name not in told]

    @functools.cached_property
    def unknowns(self) -> list[str]:
        """The disturbances, parameters and offsets that the user has asked to be estimated."""
        exogenous = {*self.context.exogenous, *self.disturbances}
        uncertain = [name for name in self.estimated if f"{name}.std" in self.frame]
        return [name for name in uncertain if name in exogenous or name.endswith(".offset")]

    @functools.cached_property
    def compared(self) -> list[str]:
        """The estimated variables whose values are known too. Those of a served loop are the readings themselves."""
        readings = self.measured if self.kind is Kind.SERVED else ()
        return [name for name in self.estimated if name in self.frame and name not in readings]

    @functools.cached_property
    def chosen(self) -> list[str]:
        """What the user tracks, limits, measures and estimates, in this order."""
        return list(dict.fromkeys([*self.tracked, *self.passed, *self.limited, *self.measured, *self.unknowns]))

    def in_order(self, names: Iterable[str]) -> list[str]:
        """Those that the user has `chosen` come first."""
        place = {name: i for i, name in enumerate(self.chosen)}
        return sorted(names, key=lambda name: place.get(name, len(place)))

    @functools.cached_property
    def given(self) -> list[str]:
        """The inputs, and the disturbances that change."""
        disturbances = [name for name in self.disturbances if name in self.frame]
        changing = [name for name in disturbances if name in self.unknowns or self.frame[name].nunique() > 1]
        return [*self.inputs, *changing]

    @functools.cached_property
    def main_panels(self) -> list[str]:
        """The variables of the first plot."""
        limited = self._nearest_to_limits([name for name in self.limited if name not in self.inputs])
        passed = [name for name in self.passed if name not in self.inputs][:_MOST_PASSED]
        if self.kind is Kind.REPLAYED:
            return list(dict.fromkeys([*self.estimate_panels, *passed, *self.given]))
        profit = [PROFIT] * (PROFIT in self.frame)
        priced = [name for name in self._present(self.context.priced) if name not in self.given]
        priced = priced[: 1 if self.tracked else _MOST_PRICED]
        unknowns = _spread(self.unknowns, _MOST_PANELS)
        return list(dict.fromkeys([*profit, *self.tracked, *passed, *limited, *priced, *self.given, *unknowns]))

    @functools.cached_property
    def estimate_panels(self) -> list[str]:
        """Each role gets its share of the panels, so that forty thermometers do not crowd out one unknown."""
        estimated = set(self.estimated)
        recorded = self.compared if self.kind is Kind.REPLAYED else []
        roles = [self.tracked, self.passed, self.limited, self.measured, self.unknowns, recorded]
        groups = []
        for role in roles:
            groups.append([name for name in role if name in estimated])
            estimated.difference_update(role)
        rooms = _shares([len(group) for group in groups], _MOST_PANELS)
        first = [name for group, room in zip(groups, rooms, strict=True) for name in _spread(group, room)]
        return first + _spread([name for name in self.estimated if name in estimated], _MOST_PANELS - len(first))

    def _present(self, names: Iterable[str]) -> list[str]:
        return [name for name in dict.fromkeys(names) if best_known(self.frame, name) is not None]

    def values(self, name: str) -> pd.Series:
        """The plant's, or else their estimates."""
        return self.frame[name if name in self.frame else f"{name}.estimate"]

    def distances(self, name: str) -> pd.Series:
        """Beyond the nearer limit, and so negative inside."""
        limits = plots.limits_in(self.frame, name, self.bounds.get(name, NO_BOUNDS))
        return pd.Series(distances(self.values(name), limits), self.frame.index)

    def _nears_a_limit(self, name: str) -> bool:
        """To within two margins. A flowsheet bounds nearly every variable, and most of them never do."""
        return bool((self.distances(name) + 2 * self.frame[f"{name}.margin"] > 0).any())

    def _nearest_to_limits(self, names: list[str]) -> list[str]:
        """A `Bound` may be on all of a column's trays."""
        if len(names) <= _MOST_PANELS:
            return names

        def room_left(name: str) -> float:
            values = self.values(name)
            return float(np.nan_to_num(-self.distances(name).max() / (values.abs().max() or 1.0), nan=math.inf))

        nearest = sorted(names, key=room_left)[:_MOST_PANELS]
        return [name for name in names if name in nearest]


def _spread(names: list[str], room: int) -> list[str]:
    """Evenly over the list, if there is no room for all."""
    room = min(room, len(names))
    return [names[int((i + 0.5) * len(names) / room)] for i in range(room)]


def _shares(wishes: list[int], total: int) -> list[int]:
    """In turns, until the total is used up."""
    turns = [i for turn in range(total) for i, wish in enumerate(wishes) if turn < wish][:total]
    return [turns.count(i) for i in range(len(wishes))]

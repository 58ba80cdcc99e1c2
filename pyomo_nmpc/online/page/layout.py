"""The variables that the live page can show, and those that it draws without being asked."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.control.formulation.limits.limit import BOUNDS
from pyomo_nmpc.io.labels import time_unit_name, unit_of
from pyomo_nmpc.model.components.history_names import split_past
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.wiring import Wiring

_MOST_MAIN_TRENDS = 24  # of the controlled variables, and of the inputs
_MOST_OTHER_TRENDS = 12
_MOST_ESTIMATES = 300  # in their table


class Layout:
    """`names` has all variables of both models. The `featured` ones come first: those with a role in the loop."""

    def __init__(self, cycle: Cycle, wiring: Wiring, estimated: Sequence[str]) -> None:
        controller = cycle.controller
        system = controller.system
        self._wiring = wiring
        self._systems = [system] if cycle.estimator is None else [cycle.estimator.system, system]
        self._labels = {name: doc for own in self._systems for name, doc in core_of(own).remarks.docs.items()}
        self._estimated = sorted(estimated, key=set(system.states).__contains__)  # disturbances and parameters first
        limits = limits_of(controller).all.values()
        bounded = [limit.name for limit in limits if limit.kind in BOUNDS and not limit.of_model]
        controlled = [name for name in (*controller.setpoints.index, *bounded) if name not in system.inputs]
        others = [*wiring.measurements, *wiring.estimates, *wiring.tags, *self._estimated]
        self._groups = [
            ("Controlled", controlled, _MOST_MAIN_TRENDS),
            ("Inputs", system.inputs, _MOST_MAIN_TRENDS),
            ("Measured and estimated", others, _MOST_OTHER_TRENDS),
        ]
        self.featured = list(dict.fromkeys([*controlled, *system.inputs, *others, *wiring.constants]))
        reported = [name for own in self._systems for name in core_of(own).dae.reported]
        self.names = pd.Index(list(dict.fromkeys([*self.featured, *reported])))
        self.is_read = self.names.isin([*wiring.tags, *wiring.constants])
        given = {name for own in self._systems for name in (*own.disturbances, *own.parameters)}
        from_estimator = set() if cycle.estimate is None else set(cycle.estimate.values.index) - given
        self._from_estimator = from_estimator | set(estimated)

    def description(self) -> dict[str, Any]:
        """For the page's process."""
        wiring = self._wiring
        drawn = set[str]()
        groups = []
        for title, wanted, most in self._groups:
            names = [name for name in dict.fromkeys(wanted) if name not in drawn]
            drawn.update(names[:most])
            groups.append({"title": title, "names": names[:most], "more": len(names[most:])})
        time = {
            "time_label": self._labels.get("time") or "time",
            "time_unit": time_unit_name(wiring.unit),
            "sample_time": wiring.sample_time,
        }
        return {
            "variables": [self._variable(name) for name in self.names],
            "groups": groups,
            "estimated": sorted(self._estimated, key=lambda name: name not in drawn)[:_MOST_ESTIMATES],
            "time": time,
        }

    def _variable(self, name: str) -> dict[str, Any]:
        wiring = self._wiring
        return {
            "name": name,
            "label": self._label(name),
            "unit": self.unit(name),
            "held": name in wiring.inputs,
            "is_constant": name in wiring.constants,
            "is_estimated": name in self._from_estimator,
        }

    def _label(self, name: str) -> str:
        past = split_past(name)
        return self._labels.get(past[0] if past else name, "")

    def unit(self, name: str) -> str:
        """As its label states it; or nothing."""
        unit = unit_of(self._label(name))
        return "" if unit in ("-", "1") else unit

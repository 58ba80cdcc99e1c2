"""A fluid, from the files that IDAES keeps for it. Each of its routines is built when it is first needed."""

import functools
import json
import math
import re
from collections.abc import Callable
from pathlib import Path

import casadi as ca

from pyomo_nmpc.errors import ModelError
from pyomo_nmpc.fluids.density import density_routine
from pyomo_nmpc.fluids.energy import Constants, Energy, EquationOfState, Local
from pyomo_nmpc.fluids.flash import flash_routine
from pyomo_nmpc.fluids.formulas import expression_of, objectives_in
from pyomo_nmpc.fluids.saturation import Saturation
from pyomo_nmpc.solvers.symbolic.routines import ORDER, Routine, frozen, series_of

TRANSPORT = {"mu": "visc", "lambda": "tcx", "sigma": "st"}
_IDEAL = 0  # the ideal Helmholtz energy's place among IDAES's expressions
_RESIDUAL = 6  # the residual one's
# The equations are followed somewhat beyond the stated range, as IDAES's own bounds and first values lie there.
_COLDER = (0.9, 0.95, 0.98, 1.0)  # shares of the lowest temperature
_HOTTER = 1.25  # times the highest temperature
_HIGHER = 1.25  # times the highest pressure


@functools.cache
def fluid_in(folder: str, name: str) -> Fluid:
    return Fluid(Path(folder), name.lower())


class Fluid:
    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self._folder = folder
        self._routines = dict[str, Routine]()
        try:
            self._data = json.loads((folder / f"{name}_parameters.json").read_text(encoding="utf-8"))
            self.numbers: dict[str, float] = self._data["param"]
            self.constants = Constants(*(self.numbers[key] for key in ("R", "T_star", "rho_star")))
        except (OSError, ValueError, KeyError) as error:
            raise ModelError(f"The fluid '{name}' has no readable parameters in '{folder}': {error!r}.") from None

    @functools.cached_property
    def _energies(self) -> dict[str, Energy]:
        trees = objectives_in(self._folder / self._data["nl_file"])
        places = self._data["expr_map"]
        order = [self._data["var_map"].index(variable) for variable in (0, 1)]
        offset = zip(
            self._data["param"].get("reference_state_offset") or (0, 0), (("n", 1.0), ("v", order[1])), strict=True
        )
        ideal = ("+", trees[places[_IDEAL]], *(("*", ("n", factor), term) for factor, term in offset))
        parts = {"phi0": ideal, "phir": trees[places[_RESIDUAL]]}
        return {part: Energy(tree, order) for part, tree in (parts | {"phi": ("+", *parts.values())}).items()}

    @functools.cached_property
    def _state(self) -> EquationOfState:
        return EquationOfState(self.constants, self._energies["phi"])

    @functools.cached_property
    def curve(self) -> Saturation:
        numbers = self.numbers
        log_tau = self._state.log_tau
        critical = math.log(numbers["rhoc"] / numbers["rho_star"]), log_tau(numbers["Tc"])
        ends = [log_tau(share * numbers[limit]) for share in _COLDER for limit in ("T_min", "Tt")]
        return Saturation(self.name, self._state, critical, ends)

    @property
    def range(self) -> str:
        coldest, hottest, pressure = (self.numbers[limit] for limit in ("T_min", "T_max", "P_max"))
        return f"the range of {self.name}, {coldest:g} to {hottest:g} K at up to {pressure:g} kPa"

    @property
    def _limits(self) -> tuple[float, float]:
        return self._state.log_tau(_HOTTER * self.numbers["T_max"]), _HIGHER * self.numbers["P_max"]

    def _routine(self, kind: str, build: Callable[[str], Routine]) -> Routine:
        if kind not in self._routines:
            self._routines[kind] = build(f"{re.sub('[^a-zA-Z0-9]', '', self.name)}_{kind}")
        return self._routines[kind]

    def near(self, delta: ca.SX, tau: ca.SX, part: str = "phi") -> Local:
        def build(label: str) -> Routine:
            symbols = ca.SX.sym("delta"), ca.SX.sym("tau")
            return Routine(
                label, symbols, self._energies[part].series(ca.log(symbols[0]), ca.log(symbols[1]), ORDER + 2)
            )

        steps = [ca.log(x / frozen(x)) for x in (delta, tau)]
        return Local(self.constants, self._routine(part, build).series(delta, tau), delta, tau, steps)

    def transport(self, name: str) -> Routine:
        """(delta, tau) -> one of `TRANSPORT`."""

        def build(label: str) -> Routine:
            symbols = ca.SX.sym("delta"), ca.SX.sym("tau")
            return Routine(label, symbols, series_of(self._correlation(name, *symbols), symbols))

        return self._routine(name, build)

    def _correlation(self, name: str, delta: ca.SX, tau: ca.SX) -> ca.SX:
        if name not in TRANSPORT:
            return getattr(self.near(delta, tau), name)()
        if not self._data.get(f"have_{TRANSPORT[name]}"):
            raise ModelError(f"IDAES has no correlation for the function '{name}' of {self.name}.")
        (tree,) = objectives_in(self._folder / self._data[f"nl_file_{TRANSPORT[name]}"])
        variables = [(delta, tau)[place] for place in self._data[f"var_map_{TRANSPORT[name]}"] if place < 2]
        return expression_of(tree, variables, self._correlation)

    def saturated_at_pressure(self, basis: str) -> Routine:
        """p -> tau, delta of liquid and vapour, and their h, s or u."""

        def build(label: str) -> Routine:
            saturated = self.curve.at_pressure(pressure := ca.SX.sym("p"))
            deltas = ca.exp(ca.vertcat(saturated["a_liq"], saturated["a_vap"]))
            values = ca.vertcat(*(saturated[f"{'s' if basis == 's' else 'h'}_{phase}"] for phase in ("liq", "vap")))
            values -= (basis == "u") * ca.exp(saturated["log_p"]) / (self.constants.density * deltas)
            results = ca.vertcat(ca.exp(saturated["b"]), deltas, values) + ca.if_else(pressure > 0, 0, math.nan)
            return Routine(label, [pressure], series_of(results, [pressure]))

        return self._routine(f"saturation_p{basis}", build)

    def saturated_at_temperature(self) -> Routine:
        """tau -> p, delta of liquid and vapour, the least p of a metastable liquid and the greatest of a vapour."""

        def build(label: str) -> Routine:
            saturated = self.curve.at_temperature(ca.log(tau := ca.SX.sym("tau")))
            pressure, *deltas = (ca.exp(saturated[name]) for name in ("log_p", "a_liq", "a_vap"))
            results = ca.vertcat(
                pressure, *deltas, pressure - saturated["superheat"], pressure * (1 + saturated["supersaturation"])
            )
            return Routine(label, [tau], series_of(results + ca.if_else(tau > 0, 0, math.nan), [tau]))

        return self._routine("saturation_T", build)

    def density(self) -> Routine:
        return self._routine("density", lambda label: density_routine(label, self._state, self.curve, *self._limits))

    def flash(self, basis: str) -> Routine:
        def build(label: str) -> Routine:
            saturated = self.saturated_at_pressure(basis)
            return flash_routine(label, self._state, self.curve, basis, saturated, self.density(), *self._limits)

        return self._routine(f"flash_{basis}", build)

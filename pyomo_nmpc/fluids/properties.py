"""The functions of IDAES's Helmholtz package, by their names there, as expressions.

A phase that is absent at (y, p) is the saturated one at that pressure. At (T, p) it is metastable as far as that is
safe, and then stays as it is there. Above the critical point both phases are the fluid itself, which counts as liquid.
"""

import math
import re
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import casadi as ca

from pyomo_nmpc.fluids.fluid import TRANSPORT, Fluid

_PROPERTY = "(h|u|s|g|f|v|cv|cp|w|mu|lambda|sigma)"
_CONSTANTS = {"mw": "MW", "sgc": "R", "t_star": "T_star", "rho_star": "rho_star", "pc": "Pc", "tc": "Tc"}
_CONSTANTS |= {"rhoc": "rhoc", "pt": "Pt", "tt": "Tt", "rhot_l": "rhot_l", "rhot_v": "rhot_v"}
_CONSTANTS |= {"pmin": "P_min", "tmin": "T_min", "pmax": "P_max", "tmax": "T_max"}
_PHASES = {"liq": 0, "l": 0, "vap": 1, "v": 1}


class _Mixture(NamedTuple):
    vapour_fraction: ca.SX
    tau: ca.SX
    phases: list[tuple[ca.SX, ca.SX]]  # delta and tau of the liquid and of the vapour


def _is_positive(x: ca.SX) -> ca.SX:
    """No comparison, which the solvers would take for a switch to round off."""
    return ca.floor((ca.sign(x) + 1) / 2)


class Properties:
    """What is asked for the same arguments shares its routines' calls."""

    def __init__(self, fluid: Fluid) -> None:
        self._fluid = fluid
        self._known: dict[Hashable, tuple[Any, tuple[ca.SX, ...]]] = {}

    def __call__(self, name: str, *arguments: ca.SX) -> ca.SX:
        if name in _CONSTANTS:
            return ca.SX(self._fluid.numbers[_CONSTANTS[name]])
        method, match = next((method, match) for text, method in _FUNCTIONS if (match := re.fullmatch(text, name)))
        return method(self, *match.groups(), *arguments)

    def _shared[T](self, kind: Hashable, build: Callable[..., T], *arguments: ca.SX) -> T:
        key = kind, *(float(x) if x.is_constant() else (x.element_hash(),) for x in arguments)
        if key not in self._known:
            self._known[key] = build(*arguments), arguments  # which keeps their hashes from being used again
        result: T = self._known[key][0]
        return result

    def of_phase(self, name: str, delta: ca.SX, tau: ca.SX) -> ca.SX:
        if name in TRANSPORT:
            return self._shared(name, self._fluid.transport(name), delta, tau)[0]
        if name == "v":
            return 1 / (delta * self._fluid.constants.density)
        return getattr(self._shared("near", self._fluid.near, delta, tau), name)()

    def of_energy(self, part: str, in_delta: str, in_tau: str, delta: ca.SX, tau: ca.SX) -> ca.SX:
        phi = self._fluid.near(delta, tau, part).phi
        i, j = (len(in_delta), len(in_tau))
        return (phi(i, j) - (phi(i // 2, j // 2) if 2 in (i, j) else 0)) / (delta**i * tau**j)

    def _at_pressure(self, basis: str, pressure: ca.SX) -> list[ca.SX]:
        return self._shared(("saturated", basis), self._fluid.saturated_at_pressure(basis), pressure)

    def _at_temperature(self, tau: ca.SX) -> list[ca.SX]:
        return self._shared("saturated", self._fluid.saturated_at_temperature(), tau)

    def _tau(self, temperature: ca.SX) -> ca.SX:
        return self._shared("tau", lambda value: self._fluid.constants.temperature / value, temperature)

    def _mixture(self, basis: str, given: ca.SX, pressure: ca.SX) -> _Mixture:
        """Only the nearer phase is solved for, at the edge of the two-phase region if y is inside: one kink."""
        curve = self._fluid.curve
        tau_sat, *deltas, liquid, vapour = self._at_pressure(basis, pressure)
        subcritical, thin = (
            _is_positive(limit - pressure) for limit in (curve.critical_pressure, curve.least_pressure)
        )
        side = _is_positive(thin + _is_positive(2 * given - liquid - vapour))
        sign = 2 * side - 1
        edge = ca.if_else(side, vapour, liquid)
        inside = (subcritical - thin) * ca.fmax(sign * (edge - given), 0)
        single_phase = ca.vertcat(
            *self._fluid.flash(basis)(
                given + sign * inside, pressure, side, edge, ca.if_else(side, deltas[1], deltas[0]), tau_sat
            )
        )
        absent = subcritical * side, subcritical * (1 - side)
        phases = [
            ca.if_else(gone, ca.vertcat(delta, tau_sat), single_phase)
            for gone, delta in zip(absent, deltas, strict=True)
        ]
        fraction = (
            subcritical * side - sign * inside / (vapour - liquid) + ca.floor(single_phase[1] / (1 + single_phase[1]))
        )  # 0 or NaN
        return _Mixture(fraction, single_phase[1], [(phase[0], phase[1]) for phase in phases])

    def of_mixture(self, name: str, phase: str | None, basis: str, given: ca.SX, pressure: ca.SX) -> ca.SX:
        fraction, tau, phases = self._shared(basis, lambda *symbols: self._mixture(basis, *symbols), given, pressure)
        if name in ("T", "tau", "vf"):
            return fraction if name == "vf" else tau if name == "tau" else self._fluid.constants.temperature / tau
        if phase is not None:
            return self.of_phase(name, *phases[_PHASES[phase]])
        if {name, basis} == {"h", "u"}:
            return given + (1 if name == "h" else -1) * pressure * self.of_mixture("v", None, basis, given, pressure)
        return (1 - fraction) * self.of_phase(name, *phases[0]) + fraction * self.of_phase(name, *phases[1])

    def density(self, phase: str, pressure: ca.SX, tau: ca.SX) -> ca.SX:
        def build(pressure: ca.SX, tau: ca.SX) -> ca.SX:
            *_, least, most = self._at_temperature(tau)
            subcritical = _is_positive(tau - math.exp(self._fluid.curve.critical_b))
            beyond = ca.fmin(most - pressure, 0) if _PHASES[phase] else ca.fmax(least - pressure, 0)
            return self._fluid.density()(pressure + subcritical * beyond, tau, ca.SX(_PHASES[phase]))[0]

        return self._shared(("density", _PHASES[phase]), build, pressure, tau)

    def of_pressure_and_tau(self, name: str, phase: str, pressure: ca.SX, tau: ca.SX) -> ca.SX:
        return self.of_phase(name, self.density(phase, pressure, tau), tau)

    def of_temperature_and_pressure(self, name: str, phase: str, temperature: ca.SX, pressure: ca.SX) -> ca.SX:
        return self.of_pressure_and_tau(name, phase, pressure, self._tau(temperature))

    def of_saturated_phase(self, name: str, phase: str, by: str, given: ca.SX) -> ca.SX:
        if by == "t":
            return self.of_phase(name, self._at_temperature(tau := self._tau(given))[1 + _PHASES[phase]], tau)
        saturated = self._at_pressure("h" if name == "v" else name, given)
        return (
            self.of_phase(name, saturated[1 + _PHASES[phase]], saturated[0])
            if name == "v"
            else saturated[3 + _PHASES[phase]]
        )

    def of_saturation_curve(self, name: str, given: ca.SX) -> ca.SX:
        if name in ("tau_sat", "T_sat"):
            tau = self._at_pressure("h", given)[0]
            return tau if name == "tau_sat" else self._fluid.constants.temperature / tau
        saturated = self._at_temperature(self._tau(given) if name == "p_sat_t" else given)
        return saturated[0] if name.startswith("p") else saturated[1 + _PHASES[name[-1]]]


_FUNCTIONS: list[tuple[str, Callable[..., ca.SX]]] = [
    ("(p|itc|h|u|s|g|f|v|cv|cp|w|mu|lambda|sigma)", Properties.of_phase),
    ("(phi[0r])_?(d{0,2})(t{0,2})", Properties.of_energy),
    (f"({_PROPERTY[1:-1]}|T|tau|vf)(?:_(liq|vap))?_([hsu])p", Properties.of_mixture),
    (f"{_PROPERTY}_(liq|vap)_tp", Properties.of_temperature_and_pressure),
    ("([hsu])([lv])pt", Properties.of_pressure_and_tau),
    ("delta_(liq|vap)", Properties.density),
    ("([hsuv])_(liq|vap)_sat_([tp])", Properties.of_saturated_phase),
    ("(p_sat|p_sat_t|delta_sat_[lv]|tau_sat|T_sat)", Properties.of_saturation_curve),
]


def meaning_of(name: str) -> list[str]:
    """Of a function's arguments, as formats."""
    given = {"h": "{:.6g} kJ/kg", "u": "{:.6g} kJ/kg", "s": "{:.6g} kJ/(kg K)", "t": "{:.6g} K", "p": "{:.6g} kPa"}
    tau = "tau = {:.6g}"
    if match := re.search("_([hsut])p$", name):
        return [given[match[1]], given["p"]]
    if re.search("pt$|^delta_(liq|vap)", name):
        return [given["p"], tau]
    if "sat" in name:
        return [given["t"] if name.endswith("_t") else tau if name.startswith(("p_", "delta")) else given["p"]]
    return ["delta = {:.6g}", tau]


def is_property(name: str) -> bool:
    return name in _CONSTANTS or any(re.fullmatch(text, name) for text, _ in _FUNCTIONS)

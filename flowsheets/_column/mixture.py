"""Properties of methanol / n-propanol: the Stuttgart pilot column's, as published by Thierry and Biegler.

T is in K, P in Pa, enthalpies in J/mol, volumes in l/mol; x and y are mole fractions of methanol.
The functions take numbers or Pyomo expressions.
"""

from dataclasses import dataclass

from pyomo.environ import exp, sqrt

from flowsheets._scalar import Scalar


@dataclass(frozen=True)
class Substance:
    antoine: tuple[float, float, float]
    enthalpy: tuple[float, float, float, float]  # c3, c2, c1, c0
    critical: tuple[float, float, float]  # Tc, Pc, acentric factor
    volume: tuple[float, float, float, float]

    def vapour_pressure(self, T: Scalar) -> Scalar:
        a, b, c = self.antoine
        return exp(a - b / (T + c))

    def vapour_pressure_slope(self, T: Scalar) -> Scalar:
        _, b, c = self.antoine
        return self.vapour_pressure(T) * b / (T + c) ** 2

    def liquid_enthalpy(self, T: Scalar) -> Scalar:
        c3, c2, c1, c0 = self.enthalpy
        return ((c3 * T + c2) * T + c1) * T + c0

    def heat_capacity(self, T: Scalar) -> Scalar:
        c3, c2, c1, _ = self.enthalpy
        return (3 * c3 * T + 2 * c2) * T + c1

    def vapour_enthalpy(self, T: Scalar, P: float) -> Scalar:
        Tc, Pc, w = self.critical
        r = T / Tc
        factor = 6.09648 - 1.28862 * r + 1.016 * r**7 + w * (15.6875 - 13.4721 * r + 2.615 * r**7)
        return self.liquid_enthalpy(T) + 8.3147 * Tc * sqrt(1 - (P / Pc) / r**3) * factor

    def molar_volume(self, T: Scalar) -> Scalar:
        a, b, c, d = self.volume
        return b ** (1 + (1 - T / c) ** d) / a


METHANOL = Substance(
    antoine=(23.48, 3626.6, -34.29),
    enthalpy=(2.6786e-4, -0.14779, 97.4289, -21045),
    critical=(512.6, 8.096e6, 0.557),
    volume=(2.288, 0.2685, 512.4, 0.2453),
)
PROPANOL = Substance(
    antoine=(22.437, 3166.64, -80.15),
    enthalpy=(4.0449e-4, -0.1435, 121.7981, -30718),
    critical=(536.7, 5.166e6, 0.612),
    volume=(1.235, 0.27136, 536.4, 0.24),
)


def _mix(x: Scalar, methanol: Scalar, propanol: Scalar) -> Scalar:
    return x * methanol + (1 - x) * propanol


def bubble_pressure(x: Scalar, T: Scalar) -> Scalar:
    return _mix(x, METHANOL.vapour_pressure(T), PROPANOL.vapour_pressure(T))


def liquid_enthalpy(x: Scalar, T: Scalar) -> Scalar:
    return _mix(x, METHANOL.liquid_enthalpy(T), PROPANOL.liquid_enthalpy(T))


def vapour_enthalpy(y: Scalar, T: Scalar, P: float) -> Scalar:
    return _mix(y, METHANOL.vapour_enthalpy(T, P), PROPANOL.vapour_enthalpy(T, P))


def molar_volume(x: Scalar, T: Scalar) -> Scalar:
    return _mix(x, METHANOL.molar_volume(T), PROPANOL.molar_volume(T))


def enthalpy_slope(x: Scalar, T: Scalar) -> Scalar:
    """dh/dx along the bubble-point line at constant pressure."""
    pressure_slope = _mix(x, METHANOL.vapour_pressure_slope(T), PROPANOL.vapour_pressure_slope(T))
    dT_dx = (PROPANOL.vapour_pressure(T) - METHANOL.vapour_pressure(T)) / pressure_slope
    heat_capacity = _mix(x, METHANOL.heat_capacity(T), PROPANOL.heat_capacity(T))
    return METHANOL.liquid_enthalpy(T) - PROPANOL.liquid_enthalpy(T) + heat_capacity * dT_dx

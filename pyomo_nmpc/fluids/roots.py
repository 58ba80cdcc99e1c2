"""The roots that IDAES's other external functions give, as expressions."""

import functools
import math

import casadi as ca

from pyomo_nmpc.solvers.symbolic.routines import Routine

_FLAT = 1e-7  # the least slope at a root; at a double root it is rounding


def cube_root(x: ca.SX) -> ca.SX:
    """x (x^2 + tiny)^(-1/3): odd, exact to rounding, and with a finite slope at 0."""
    return x * (x * x + 1e-60) ** (-1 / 3)


def lowest_root(b: ca.SX, c: ca.SX, d: ca.SX) -> ca.SX:
    """Of the real roots of z^3 + b z^2 + c z + d."""
    return _live(ca.vertsplit(_extreme_roots().series(b, c, d)[()])[:2], b, c, d)


def highest_root(b: ca.SX, c: ca.SX, d: ca.SX) -> ca.SX:
    return _live(ca.vertsplit(_extreme_roots().series(b, c, d)[()])[2:], b, c, d)


def _live(root: list[ca.SX], b: ca.SX, c: ca.SX, d: ca.SX) -> ca.SX:
    """From a root that has no derivatives, two steps of Newton's method make three of them exact."""
    z, steeper = root
    for _ in range(2):
        z = z - (((z + b) * z + c) * z + d) / ((3 * z + 2 * b) * z + c + steeper)
    return z


@functools.cache
def _extreme_roots() -> Routine:
    """The lowest and the highest by the formulas of Cardano and Viete, each with what its slope lacks of `_FLAT`."""
    b, c, d = arguments = ca.vertsplit(ca.SX.sym("x", 3))
    q = (b**2 - 3 * c) / 9
    r = (2 * b**3 - 9 * b * c + 27 * d) / 54
    angle = ca.acos(ca.fmin(ca.fmax(r / ca.sqrt(q**3), -1), 1))
    larger = ca.if_else(r < 0, 1, -1) * (ca.fabs(r) + ca.sqrt(r**2 - q**3)) ** (1 / 3)
    single = larger + ca.if_else(larger != 0, q / larger, 0)
    results = []
    for turn in (0, 2 * math.pi):
        z = (
            ca.if_else((q > 0) * (r**2 <= (1 + 1e-14) * q**3), -2 * ca.sqrt(q) * ca.cos((angle + turn) / 3), single)
            - b / 3
        )
        size = _FLAT * (z**2 + ca.fabs(c)) + 1e-30
        steeper = ca.if_else((3 * z + 2 * b) * z + c < size, 2 * size, 0)
        results += [_live([z, steeper], b, c, d), steeper]
    return Routine("cubic", arguments, {(): ca.vertcat(*results)})

"""The Helmholtz energy phi = f / (R T), and what follows from it.

Its variables here are a = ln(delta) and b = ln(tau), with the reduced density delta and the reciprocal of the reduced
temperature tau. Then each derivative of a term n delta^d tau^t is that term times a number.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca

from pyomo_nmpc.fluids.formulas import Tree, expression_of
from pyomo_nmpc.solvers.symbolic.routines import Powers, Series, derived, polynomial, powers_up_to, series_of


class Constants(NamedTuple):
    gas_constant: float
    temperature: float  # tau is this over T
    density: float  # delta is rho over this


class _Term(NamedTuple):
    """factor delta^d tau^t, times the product of the `rest`."""

    factor: float
    exponents: tuple[float, ...]  # by the formula's own variables
    rest: tuple[Tree, ...]


def _product(first: _Term, second: _Term) -> _Term:
    exponents = tuple(map(sum, zip(first.exponents, second.exponents, strict=True)))
    return _Term(first.factor * second.factor, exponents, tuple(sorted((*first.rest, *second.rest), key=repr)))


def _terms(tree: Tree) -> Iterator[_Term]:
    kind, *operands = tree
    if kind == "+":
        yield from itertools.chain.from_iterable(map(_terms, operands))
    elif kind == "*":
        yield from itertools.starmap(_product, itertools.product(*map(_terms, operands)))
    elif kind == "n":
        yield _Term(operands[0], (0.0, 0.0), ())
    elif kind == "v" or (kind == "^" and (operands[0][0], operands[1][0]) == ("v", "n")):
        place, power = (operands[0], 1.0) if kind == "v" else (operands[0][1], operands[1][1])
        yield _Term(1.0, (power * (place == 0), power * (place == 1)), ())
    else:
        yield _Term(1.0, (0.0, 0.0), (tree,))


class Energy:
    """`order` gives the places of delta and tau among the formula's variables."""

    def __init__(self, tree: Tree, order: Sequence[int]) -> None:
        self._order = order
        self._groups: dict[tuple[Tree, ...], dict[float, list[tuple[float, float]]]] = {}
        for factor, exponents, rest in _terms(tree):
            self._groups.setdefault(rest, defaultdict(list))[exponents[order[0]]].append((factor, exponents[order[1]]))

    def series(self, a: ca.SX, b: ca.SX, order: int) -> dict[Powers, ca.SX]:
        return dict(zip(powers_up_to(order, 2), ca.vertsplit(self.function(order)(a, b)), strict=True))

    @functools.cache  # noqa: B019  (a fluid is kept anyway)
    def function(self, order: int) -> ca.Function:
        """(a, b) -> the Taylor coefficients, as in `powers_up_to`."""
        logs = ca.SX.sym("a"), ca.SX.sym("b")
        of_delta, of_tau = map(_powers, logs)
        variables = [ca.exp(logs[self._order.index(place)]) for place in (0, 1)]
        total = dict.fromkeys(powers_up_to(order, 2), ca.SX(0))
        for rest, terms in self._groups.items():
            product = dict.fromkeys(total, ca.SX(0))
            for d, pairs in terms.items():
                for j in range(order + 1):
                    row = of_delta(d) * sum(factor * t**j / math.factorial(j) * of_tau(t) for factor, t in pairs)
                    for i in range(order + 1 - j):
                        product[i, j] = product[i, j] + d**i / math.factorial(i) * row
            other = series_of(expression_of(("*", ("n", 1.0), *rest), variables), logs, order)
            for (i, j), (k, m) in itertools.product(product, other):
                if (i + k, j + m) in total:
                    total[i + k, j + m] = total[i + k, j + m] + product[i, j] * other[k, m]
        return ca.Function("energy", list(logs), [ca.cse(ca.vertcat(*total.values()))])


def _powers(log: ca.SX) -> functools._lru_cache_wrapper[ca.SX]:
    """Whole powers by multiplication, which is much cheaper than exp."""

    @functools.cache
    def power(exponent: float) -> ca.SX:
        if exponent > 1 and exponent % 1 == 0:
            return power(exponent // 2) * power(exponent - exponent // 2)
        return ca.exp(exponent * log)

    return power


class Local:
    """The properties at (delta, tau), which is `steps` away in (a, b) from the point of phi's `series`."""

    def __init__(self, constants: Constants, series: Series, delta: ca.SX, tau: ca.SX, steps: Sequence[ca.SX]) -> None:
        self._series = series
        self._steps = steps
        self._gas = constants.gas_constant
        self._density = delta * constants.density
        self._thermal = constants.gas_constant * constants.temperature / tau
        self._known: dict[Powers, ca.SX] = {}

    def phi(self, in_a: int = 0, in_b: int = 0) -> ca.SX:
        if (in_a, in_b) not in self._known:
            self._known[in_a, in_b] = polynomial(derived(self._series, (in_a, in_b)), self._steps)
        return self._known[in_a, in_b]

    def stiffness(self) -> ca.SX:
        """dp/drho at constant T, over R T."""
        return self.phi(1) + self.phi(2)

    def _expansion(self) -> ca.SX:
        """dp/dT at constant rho, over rho R."""
        return self.phi(1) - self.phi(1, 1)

    def p(self) -> ca.SX:
        return self._density * self._thermal * self.phi(1)

    def v(self) -> ca.SX:
        return 1 / self._density

    def u(self) -> ca.SX:
        return self._thermal * self.phi(0, 1)

    def h(self) -> ca.SX:
        return self._thermal * (self.phi(0, 1) + self.phi(1))

    def s(self) -> ca.SX:
        return self._gas * (self.phi(0, 1) - self.phi())

    def f(self) -> ca.SX:
        return self._thermal * self.phi()

    def g(self) -> ca.SX:
        return self._thermal * (self.phi() + self.phi(1))

    def cv(self) -> ca.SX:
        return self._gas * (self.phi(0, 1) - self.phi(0, 2))

    def cp(self) -> ca.SX:
        return self.cv() + self._gas * self._expansion() ** 2 / self.stiffness()

    def w(self) -> ca.SX:
        """The speed of sound, in m/s."""
        return ca.sqrt(1e3 * self._thermal * (self.stiffness() + self._gas * self._expansion() ** 2 / self.cv()))

    def itc(self) -> ca.SX:
        """The isothermal compressibility, in 1/MPa."""
        return 1e3 / (self._density * self._thermal * self.stiffness())


class EquationOfState:
    def __init__(self, constants: Constants, energy: Energy) -> None:
        self.constants = constants
        self.energy = energy

    def near(self, a: ca.SX, b: ca.SX, order: int, steps: Sequence[ca.SX] = (ca.SX(0), ca.SX(0))) -> Local:
        """With phi's derivatives up to `order`."""
        delta = ca.exp(a) * ca.exp(steps[0])
        tau = ca.exp(b) * ca.exp(steps[1])
        return Local(self.constants, self.energy.series(a, b, order), delta, tau, steps)

    def log_tau(self, temperature: float) -> float:
        return math.log(self.constants.temperature / temperature)

"""Arrays that an expression can index, so that a table costs the same whatever its length.

CasADi's scalar expressions have no memory, so a lookup is a call of a function that holds the array. There are two:
`locate` finds the piece in which a number lies, and `entry` reads a value. Neither has a slope.
CasADi leaves the slope of such a call undefined, so each stands inside a `floor`, which makes it zero.
"""

import functools
import hashlib

import casadi as ca
import numpy as np

from pyomo_nmpc.arrays import Floats

LOCATE = 126  # the code among instructions that finds a piece; CasADi has no such operation
ENTRY = 127  # and that which reads a coefficient
_KINDS = {"locate": LOCATE, "entry": ENTRY}
_WHOLE = 400  # values are stored near this power of two, where every float is a whole number
_OPTIONS = {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}


def locate(breaks: Floats, x: ca.SX) -> ca.SX:
    """How many of the increasing `breaks` are at most x."""
    return ca.floor(call(LOCATE, breaks, x))


def zero_of(x: ca.SX) -> ca.SX:
    """0, or NaN if x is. CasADi does not see that a lookup depends on its argument, but it sees that this does."""
    return ca.floor(0.5 + 0.25 * ca.sign(x))


def entry(values: Floats, place: ca.SX) -> ca.SX:
    """`place` must come from `locate`, by arithmetic at most."""
    return ca.SX(values.item(0)) if (values == values.item(0)).all() else entries(values[None], place)[0]


def entries(arrays: Floats, place: ca.SX) -> list[ca.SX]:
    """Of each array. CasADi spends as long on a call as on a hundred multiplications, so this is one call."""
    exponents = _WHOLE - np.maximum(np.frexp(np.abs(arrays).max(axis=1))[1], -_WHOLE)
    return ca.vertsplit(ca.floor(call(ENTRY, np.ldexp(arrays, exponents[:, None]), place)) * np.ldexp(1.0, -exponents))


def call(code: int, arrays: Floats, argument: ca.SX) -> ca.SX:
    return _function(code, len(np.atleast_2d(arrays)), np.asarray(arrays, dtype=float).T.tobytes())[0](argument)


@functools.lru_cache(maxsize=4096)
def _function(code: int, count: int, content: bytes) -> tuple[ca.Function, ...]:
    array = np.frombuffer(content)
    x = ca.MX.sym("x")
    if code == LOCATE:
        kind = "locate"
        result = ca.low(ca.MX(ca.DM(np.concatenate([[-np.inf], array, [np.inf]]))), x)
    else:
        kind = "entry"
        result = ca.MX(ca.DM(array)).nz[x if count == 1 else _places(count)(x)]
    return opaque(f"{kind}_{count}_{hashlib.sha256(content).hexdigest()[:24]}", x, result)


def opaque(name: str, argument: ca.SX | ca.MX, result: ca.SX | ca.MX) -> tuple[ca.Function, ...]:
    """A function that expressions call and do not differentiate, and what must be kept along with it.

    CasADi asks for a call's derivatives in each sweep, though they go unused, and builds them anew if not held.
    """
    function = ca.Function(name, [argument], [result], _OPTIONS)
    return function, function.forward(1), function.reverse(1)


def _places(count: int) -> ca.Function:
    x = ca.SX.sym("x")
    return ca.Function("places", [x], [x * count + np.arange(count)])


def contents(function: ca.Function) -> tuple[int, Floats]:
    """The code and the arrays of a lookup. They are read from the function, which may have come from a pickle."""
    code = _KINDS[function.name().partition("_")[0]]
    place = next(i for i in range(function.n_instructions()) if function.instruction_id(i) == ca.OP_CONST)
    arrays = function.instruction_MX(place).to_DM().full().reshape(-1, function.nnz_out(0)).T
    return code, arrays[:, 1:-1] if code == LOCATE else arrays


class Pool:
    """The arrays of a list of instructions, in one: each is its length, and then its values."""

    def __init__(self) -> None:
        self._parts: list[Floats] = [np.zeros(0)]
        self._known: dict[str, tuple[int, range]] = {}
        self._size = 0

    def add(self, function: ca.Function) -> tuple[int, range]:
        """The code of a lookup, and where each of its arrays starts."""
        if (name := function.name()) not in self._known:
            code, arrays = contents(function)
            self._parts.append(np.insert(arrays, 0, arrays.shape[1], axis=1).ravel())
            self._known[name] = code, range(self._size, self._size + self._parts[-1].size, 1 + arrays.shape[1])
            self._size += self._parts[-1].size
        return self._known[name]

    @property
    def values(self) -> Floats:
        return np.concatenate(self._parts)


def pooled(pool: Floats, code: int, argument: ca.SX, start: ca.SX) -> ca.SX:
    """The lookup that an instruction stands for."""
    first = int(start) + 1
    return call(code, pool[first : first + int(pool[first - 1])], argument)

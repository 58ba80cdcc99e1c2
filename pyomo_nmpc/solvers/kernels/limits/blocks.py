"""Normals that have the structure of a tree of blocks, and a Riccati recursion for I + A' W A.

A block's *point* has its own entries of e, then a state, then padding. The state is a linear function of the parent's
point, and zero in the first block. A row is a linear function of one block's point. Parents come before their children.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import Record, array, integer, opened
from pyomo_nmpc.solvers.kernels.limits.vectors import add_multiple, add_product, clear, dot

ROWS_AT_ONCE = 32  # in one product
_ROUNDING = 1e-14  # of a sum of squares, as a share of its terms


class Blocks(Record):
    own: int = integer()  # how many entries of a point are e's
    parent: Indices = array(int)
    transition: Floats = array(float, 3)  # [block, entry of its state, entry of the parent's point]
    block: Indices = array(int)  # of each row
    normals: Floats = array(float, 2)  # [row, entry of the point]
    order: Indices = array(int)  # the rows by block
    first: Indices = array(int)  # where each block starts in that
    # [block, entry, entry]. Once factored, the own entries' rows of a unit triangle, and then the cost to go.
    squares: Floats = array(float, 3)
    pivots: Floats = array(float, 2)  # [block, own entry]: the reciprocals
    points: Floats = array(float, 2)
    scratch: Floats = array(float, 3)  # two matrices with rows as wide as a point


@helper
def _add_rows(b: Blocks, k: int, weights: Floats) -> None:
    width = b.points.shape[1]
    scratch = b.scratch
    second = scratch.shape[1] * width
    terms = 0
    for place in range(b.first[k], b.first[k + 1]):
        row = b.order[place]
        if weights[row]:
            for at, factor in ((terms * width, 1.0), (second + terms * width, weights[row])):
                clear(scratch, at, width)
                add_multiple(scratch, at, factor, b.normals, row * width, width)
            terms += 1
        if terms == ROWS_AT_ONCE or (terms and place + 1 == b.first[k + 1]):
            add_product(b.squares, k * width * width, scratch, 0, scratch, second, terms, width)
            terms = 0


@helper
def factor(b: Blocks, weights: Floats) -> None:
    """From the leaves to the root, with no fill."""
    width = b.points.shape[1]
    states = b.transition.shape[1]
    squares = b.squares
    clear(squares, 0, squares.size)
    for k in range(b.parent.size - 1, -1, -1):
        at = k * width * width
        _add_rows(b, k, weights)
        for i in range(b.own):
            reciprocal = b.pivots[k, i] = 1 / (1 + max(squares[k, i, i], 0.0))
            for j in range(i + 1, b.own + states):
                add_multiple(squares, at + j * width, -reciprocal * squares[k, i, j], squares, at + i * width, width)
            for j in range(width):
                squares[k, i, j] = reciprocal * squares[k, i, j] if j > i else 0.0
        if b.parent[k] >= 0:
            transition = k * states * width
            clear(b.scratch, 0, width * width)
            add_product(b.scratch, 0, squares, at + b.own * width, b.transition, transition, states, width)
            parent = b.parent[k] * width * width
            add_product(squares, parent, b.transition, transition, b.scratch, b.own * width, states, width)


@helper
def sweep_back(b: Blocks, forces: Floats, factored: bool) -> None:
    """Add A' forces to the own entries of the points. If `factored`, the forward substitution is done on the way."""
    width = b.points.shape[1]
    states = b.transition.shape[1]
    points = b.points
    for row in range(forces.size):
        if forces[row]:
            add_multiple(points, b.block[row] * width, forces[row], b.normals, row * width, width)
    for k in range(b.parent.size - 1, -1, -1):
        for i in range(b.own if factored else 0):
            add_multiple(points, k * width, -points[k, i], b.squares, (k * width + i) * width, width)
        for i in range(states if b.parent[k] >= 0 else 0):
            add_multiple(
                points, b.parent[k] * width, points[k, b.own + i], b.transition, (k * states + i) * width, width
            )


@helper
def _sweep_forward(b: Blocks, moved: Floats, factored: bool) -> None:
    """From the first block's state. If `factored`, the own entries go through the backward substitution."""
    width = b.points.shape[1]
    states = b.transition.shape[1]
    points = b.points
    for k in range(b.parent.size):
        for i in range(states if b.parent[k] >= 0 else 0):
            points[k, b.own + i] = dot(b.transition, (k * states + i) * width, points, b.parent[k] * width, width)
        for i in range(b.own - 1 if factored else -1, -1, -1):
            later = dot(b.squares, (k * width + i) * width, points, k * width, width)
            points[k, i] = -points[k, i] * b.pivots[k, i] - later
    for row in range(moved.size):
        moved[row] = dot(b.normals, row * width, points, b.block[row] * width, width)


@helper
def step(b: Blocks, free: Floats, forces: Floats, moved: Floats) -> None:
    """The points get -(I + A' W A)^-1 (free + A' forces), and `moved` what that adds to the rows."""
    points = b.points
    clear(points, 0, points.size)
    for k in range(free.shape[0]):
        for i in range(b.own):
            points[k, i] = free[k, i]
    sweep_back(b, forces, True)
    for i in range(b.own, points.shape[1]):
        points[0, i] = 0.0
    _sweep_forward(b, moved, True)


@kernel
def respond(address: int, slopes: Floats) -> None:
    """The rows' slopes [entry, row] in the first block's state."""
    b = opened(Blocks, address)
    for i in range(slopes.shape[0]):
        clear(b.points, 0, b.points.size)
        b.points[0, b.own + i] = 1.0
        _sweep_forward(b, slopes[i], False)


@kernel
def measure(address: int, lengths: Floats) -> None:
    """Of the rows' normals in e: their standard deviations, if e were white noise. `squares` gets the covariances."""
    b = opened(Blocks, address)
    width = b.points.shape[1]
    states = b.transition.shape[1]
    squares = b.squares
    product = b.scratch
    clear(squares, 0, squares.size)
    for k in range(b.parent.size):
        for i in range(b.own):
            squares[k, i, i] = 1.0
        for i in range(states if b.parent[k] >= 0 else 0):
            clear(product, 0, width)
            for j in range(b.own + states):
                add_multiple(product, 0, b.transition[k, i, j], squares, (b.parent[k] * width + j) * width, width)
            for j in range(states):
                squares[k, b.own + i, b.own + j] = dot(product, 0, b.transition, (k * states + j) * width, width)
    for row in range(lengths.size):
        k = b.block[row]
        terms = 0.0
        clear(product, 0, width)
        for j in range(b.own + states):
            add_multiple(product, 0, b.normals[row, j], squares, (k * width + j) * width, width)
            terms += b.normals[row, j] * b.normals[row, j] * abs(squares[k, j, j])
        lengths[row] = np.sqrt(max(dot(product, 0, b.normals, row * width, width), _ROUNDING * terms))

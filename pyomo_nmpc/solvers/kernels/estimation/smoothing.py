"""The linear least-squares problem of a chain of stages with constant unknowns p, in square-root form.

    minimize  sum_k |e_k|^2 + |weights_k (C_k x_k + D_k p + r_k)|^2,     x_{k+1} = A_k x_k + B_k p + c_k + noise_k e_k

slopes[k] is [A B c; C D r]. Going back from the last stage, rotations keep the cost to come as |root (x, p, 1)|^2
(Bierman 1977). No product of the A_k is formed, so it is accurate on unstable plants; and the noise may vanish.
"""

import math

from pyomo_nmpc.arrays import Floats
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel


@helper
def _rotate_into(triangle: Floats, row: Floats, first: int) -> None:
    """Make the row zero from this entry on, as far as the triangle has rows."""
    for j in range(first, triangle.shape[0]):
        if row[j] != 0:
            pivot = triangle[j, j:]
            other = row[j:]
            inverse = 1 / math.sqrt(pivot[0] * pivot[0] + other[0] * other[0] + 1e-300)
            cosine = pivot[0] * inverse
            sine = other[0] * inverse
            if abs(cosine) + abs(sine) > 0.5:  # else both have all but underflowed
                for i in range(pivot.size):
                    pivot[i], other[i] = cosine * pivot[i] + sine * other[i], cosine * other[i] - sine * pivot[i]


@kernel
def eliminate(slopes: Floats, weights: Floats, noise: Floats, gains: Floats, root: Floats, work: Floats) -> None:
    """`root` starts at zero, and ends as that of the first x. At the optimum, gains[k] (e_k, x_k, p, 1) = 0."""
    states = noise.shape[1]
    width = root.shape[1]
    for k in range(slopes.shape[0] - 1, -1, -1):
        for i in range(states):
            row = work[i, states:]
            for c in range(width):
                row[c] = root[i, c] if c >= states else 0.0
            for j in range(i, states):
                entry = root[i, j]
                slope = slopes[k, j]
                work[i, j] = entry * noise[k, j]
                for c in range(width):
                    row[c] += entry * slope[c]
            for c in range(width):
                root[i, c] = 0.0
            for c in range(states + width):
                gains[k, i, c] = c == i
        for i in range(states - 1, -1, -1):
            _rotate_into(gains[k], work[i], i)
        for i in range(states):
            _rotate_into(root, work[i, states:], 0)
        for j in range(weights.shape[1]):
            if weights[k, j] > 0:
                for c in range(width):
                    work[0, c] = weights[k, j] * slopes[k, states + j, c]
                _rotate_into(root, work[0, :width], 0)


@kernel
def substitute(
    slopes: Floats, noise: Floats, gains: Floats, unknowns: Floats, entering: Floats, shown: Floats
) -> float:
    """The optimum for one p: each x_k and p in `entering`, and each C x + D p + r in `shown`. Returns sum |e|^2.

    `unknowns` is (scratch for e, the first x, p, 1).
    """
    states = noise.shape[1]
    total = 0.0
    carried = unknowns[states:]
    for k in range(slopes.shape[0]):
        for c in range(carried.size - 1):
            entering[k, c] = carried[c]
        for i in range(states - 1, -1, -1):
            rest = 0.0
            for c in range(i + 1, unknowns.size):
                rest -= gains[k, i, c] * unknowns[c]
            unknowns[i] = rest / gains[k, i, i]
            total += unknowns[i] * unknowns[i]
        for i in range(slopes.shape[1]):
            value = 0.0
            for c in range(carried.size):
                value += slopes[k, i, c] * carried[c]
            if i < states:
                unknowns[i] = value + noise[k, i] * unknowns[i]
            else:
                shown[k, i - states] = value
        for i in range(states):
            carried[i] = unknowns[i]
    return total

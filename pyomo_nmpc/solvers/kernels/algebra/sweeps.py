"""Many directions through the factored stages, forward and in reverse.

A direction is a column. A *state* has the stage's entering state and then the constant node, whose
weight switches the residuals of the linearization on. The controls are gain state + feed.
`widths[k]` columns are nonzero at stage k; it is a multiple of 8. They go through a stage in blocks of up to 32.
"""

import numpy as np

from pyomo_nmpc.arrays import Floats, Indices
from pyomo_nmpc.solvers.kernels.algebra.factor import Factors
from pyomo_nmpc.solvers.kernels.compilation.compiling import helper, kernel
from pyomo_nmpc.solvers.kernels.compilation.records import opened
from pyomo_nmpc.solvers.kernels.compilation.simd import (
    LANES,
    Vector,
    absolute,
    all_between,
    fma,
    larger,
    load,
    store,
    width,
    zero8,
    zero16,
    zero32,
)

_LOOSER = 30.0
WHOLE = 0  # a sweep takes a stage as it is
HOMOGENEOUS = 1  # or with a constant of zero
SEEDED = 2  # or with right-hand sides in the nodes


@helper
def _rows(f: Factors, k: int, mode: int, sparing: bool, zero: Vector) -> None:
    order = f.choice[k]
    size = np.uint64(width(zero))
    work = f.work
    coefficient = f.coefficients[k]
    target = f.target[order]
    start = f.start[order]
    source = f.source[order]
    equations = f.pivot_rows.shape[1]
    stop = f.driven_stop[order] if mode == HOMOGENEOUS else start[1:]
    needed = f.needed
    for r in range(target.size):
        total = zero
        if r < equations:
            if mode == SEEDED:
                total = load(work, target[r] * size, zero)
            elif start[r] == stop[r]:  # no other row will ask for it
                continue
        elif sparing and not needed[target[r]]:
            continue
        for e in range(start[r], stop[r]):
            total = fma(coefficient[e], load(work, source[e] * size, zero), total)
        store(work, target[r] * size, total)


@helper
def through_stage(f: Factors, k: int, mode: int, sparing: bool, size: int) -> None:
    """For a block of `size` directions, which stands in `work` as [node, direction].

    If it is `sparing`, the backward substitution leaves out the nodes that are not `needed`.
    """
    if size == 32:
        _rows(f, k, mode, sparing, zero32())
    elif size == 16:
        _rows(f, k, mode, sparing, zero16())
    else:
        _rows(f, k, mode, sparing, zero8())


@helper
def block_of(left: int) -> int:
    return 32 if left >= 32 else 16 if left >= 16 else 8


@kernel
def forward(
    address: int,
    record: Indices,
    gain: Floats,
    state: Floats,
    feed: Floats,
    out: Floats,
    widths: Indices,
    chain: bool,
    weights: Floats,
    peaks: Floats,
    roughly: bool,
) -> None:
    """out[k] = the recorded nodes of stage k. Without `chain`, every stage starts from `state`.

    Each direction's peak rises to the largest |node| weights[k, node], for as many nodes as have a weight. If
    `peaks` has room, each stage has its own.
    """
    f = opened(Factors, address)
    zero = zero8()
    columns = state.shape[1]
    controls = gain.shape[1]
    work = f.work
    states = f.leaving.size
    one = f.trial.size - 1
    for k in range(f.choice.size):
        first = 0
        _choose_nodes(f, k, record, weights, roughly)
        while first < widths[k]:
            size = block_of(min(widths[k] + LANES * (widths[k] - first == 24), columns) - first)
            mode = HOMOGENEOUS
            for c in range(0, size, LANES):
                constant = load(state, states * columns + first + c, zero)
                store(work, one * size + c, constant)
                mode = mode if all_between(0.0, constant, 0.0) else WHOLE
                for i in range(states):
                    store(work, i * size + c, load(state, i * columns + first + c, zero))
                for j in range(controls):
                    total = load(feed, (k * controls + j) * columns + first + c, zero)
                    for i in range(states + 1):
                        if gain[k, j, i]:
                            total = fma(gain[k, j, i], load(state, i * columns + first + c, zero), total)
                    store(work, (states + j) * size + c, total)
            through_stage(f, k, mode, True, size)
            for c in range(0, size, LANES):
                for i in range(record.size):
                    store(out, (k * record.size + i) * columns + first + c, load(work, record[i] * size + c, zero))
                for i in range(states if chain else 0):
                    store(state, i * columns + first + c, load(work, f.leaving[i] * size + c, zero))
            if weights.size:
                _raise_peaks(f, size, peaks[(k * columns if peaks.size > columns else 0) + first :])
            first += size


@helper
def _choose_nodes(f: Factors, k: int, record: Indices, weights: Floats, roughly: bool) -> None:
    """Which nodes the backward substitution has to give, and their weights.

    A node y = sum of n terms c x has w |y| <= max n w |c| |x|. So its weight can be passed on to those x, if that does
    not raise theirs too much.
    """
    order = f.choice[k]
    node_weights = f.weights
    needed = f.needed
    equations = f.pivot_rows.shape[1]
    start = f.start[order]
    stop = f.driven_stop[order]
    source = f.source[order]
    coefficient = f.coefficients[k]
    more = roughly
    exactly = weights.size > 0 and not roughly
    for node in range(node_weights.size):
        needed[node] = f.essential[order, node] | exactly
        node_weights[node] = weights[k, node] if node < weights.shape[1] else 0.0
    for node in record:
        more = more or not needed[node]
        needed[node] = needed[node] or 2
    for r in range(2 * equations - 1, equations - 1 if more else 2 * equations, -1):
        node = f.target[order, r]
        if needed[node] == 1:  # and so are its sources
            continue
        weight = node_weights[node] * (stop[r] - start[r])
        keep = needed[node] > 0
        for e in range(start[r], stop[r] if weight and not keep else start[r]):
            keep |= weight * abs(coefficient[e]) > _LOOSER * max(weights[k, source[e]], 1.0)
        node_weights[node] = node_weights[node] if keep else 0.0
        needed[node] = 2 * keep
        for e in range(start[r], stop[r]):
            if keep:
                needed[source[e]] = needed[source[e]] or 2
            else:
                node_weights[source[e]] = max(node_weights[source[e]], weight * abs(coefficient[e]))


@helper
def _raise_peaks(f: Factors, size: int, peaks: Floats) -> None:
    if size == 32:
        _peaks(f, peaks, 0, size, zero32())
    else:
        for first in range(0, size, LANES):
            _peaks(f, peaks, first, size, zero8())


@helper
def _peaks(f: Factors, peaks: Floats, first: int, size: int, zero: Vector) -> None:
    peak = load(peaks, first, zero)
    work = f.work
    weights = f.weights
    for node in range(weights.size):
        if weights[node]:
            peak = larger(peak, absolute(load(work, node * size + first, zero)) * weights[node])
    store(peaks, first, peak)


@helper
def _rows_back(f: Factors, k: int, zero: Vector) -> None:
    order = f.choice[k]
    size = np.uint64(width(zero))
    work = f.work
    coefficient = f.coefficients[k]
    target = f.target[order]
    start = f.start[order]
    source = f.source[order]
    for back in range(target.size):
        r = np.uint64(target.size - 1 - back)
        weight = load(work, target[r] * size, zero)
        store(work, target[r] * size, zero)
        for e in range(start[r], start[r + np.uint64(1)]):
            node = source[e] * size
            store(work, node, fma(coefficient[e], weight, load(work, node, zero)))


@kernel
def reverse(
    address: int,
    paths: Indices,
    record: Indices,
    gain: Floats,
    starts: Floats,
    feed: Floats,
    seeds: Floats,
    widths: Indices,
) -> None:
    """The derivatives of sum_k seeds[k] . recorded nodes with respect to the first state and to `feed`.

    It goes back along each row of `paths`. The other arrays have those one after another.
    """
    f = opened(Factors, address)
    zero = zero8()
    columns = starts.shape[1]
    controls = gain.shape[1]
    work = f.work
    states = f.leaving.size
    one = f.trial.size - 1
    for n in range(paths.size - 1, -1, -1):
        path = n // paths.shape[1]
        first = 0
        k = paths[path, n - path * paths.shape[1]]
        state = starts[path * (states + 1) :]
        while first < widths[n]:
            size = 32 if widths[n] - first >= 32 else LANES
            for at in range(0, (one + 1) * size, LANES):
                store(work, at, zero)
            for c in range(0, size, LANES):
                for i in range(states + 1):
                    at = (f.leaving[i] if i < states else one) * size + c
                    store(work, at, load(work, at, zero) + load(state, i * columns + first + c, zero))
                for i in range(record.size):
                    at = record[i] * size + c
                    seed = load(seeds, (n * record.size + i) * columns + first + c, zero)
                    store(work, at, load(work, at, zero) + seed)
            if size == 32:
                _rows_back(f, k, zero32())
            else:
                _rows_back(f, k, zero8())
            for c in range(0, size, LANES):
                for j in range(controls):
                    store(feed, (n * controls + j) * columns + first + c, load(work, (states + j) * size + c, zero))
                for i in range(states + 1):
                    total = load(work, (i if i < states else one) * size + c, zero)
                    for j in range(controls):
                        total = fma(gain[k, j, i], load(work, (states + j) * size + c, zero), total)
                    store(state, i * columns + first + c, total)
            first += size


@helper
def one_direction(f: Factors, k: int, nodes: Floats, seeded: bool) -> None:
    """Stage k for one direction, in place. If it is `seeded`, the nodes that are solved for start as they are."""
    order = f.choice[k]
    coefficient = f.coefficients[k]
    equations = f.pivot_rows.shape[1]
    target = f.target[order]
    start = f.start[order]
    source = f.source[order]
    for r in range(target.size):
        total = nodes[target[r]] if seeded and not equations <= r < 2 * equations else 0.0
        for e in range(start[r], start[r + 1]):
            total += coefficient[e] * nodes[source[e]]
        nodes[target[r]] = total


@kernel
def newton_step(address: int, steps: Floats, chain: bool) -> None:
    """`forward` for the constant alone, in place on steps[k, node]."""
    f = opened(Factors, address)
    for k in range(f.choice.size):
        steps[k, -1] = 1.0
        for i in range(f.leaving.size if chain and k else 0):
            steps[k, i] = steps[f.parent[k], f.leaving[i]] if f.parent[k] >= 0 else steps[0, i]
        one_direction(f, k, steps[k], False)


@kernel
def multipliers(address: int, gain: Floats, weights: Floats, duals: Floats, chain: bool) -> None:
    """`reverse` for one direction, in place on weights[k, node], which also gives each equation's multiplier.

    Afterwards the weights of a stage's state and controls are the total derivatives with respect to them.
    A leader's include those of its siblings.
    """
    f = opened(Factors, address)
    states = f.leaving.size
    equations = duals.shape[1]
    for k in range(f.choice.size - 1, -1, -1):
        order = f.choice[k]
        stage_weights = weights[k]
        coefficient = f.coefficients[k]
        target = f.target[order]
        start = f.start[order]
        source = f.source[order]
        for i in range(states if chain and k + 1 < f.choice.size and f.parent[k + 1] == k else 0):
            stage_weights[f.leaving[i]] += weights[k + 1, i]
        for r in range(target.size - 1, -1, -1):
            weight = stage_weights[target[r]]
            stage_weights[target[r]] = 0.0
            for e in range(start[r], start[r + 1]):
                stage_weights[source[e]] += coefficient[e] * weight
            if r < equations:
                duals[k, f.pivot_rows[order, r]] = weight * coefficient[start[-1] + r]
        if chain and f.leader[k] != k:
            for i in range(states + gain.shape[1]):
                weights[f.leader[k], i] += stage_weights[i]
            continue
        for j in range(gain.shape[1]):
            for i in range(states):
                stage_weights[i] += gain[k, j, i] * stage_weights[states + j]


@kernel
def multiply(rows: Indices, columns: Indices, values: Floats, directions: Floats, out: Floats) -> None:
    """Each stage's sparse matrix, values[k] at (rows, columns), times the last rows of directions[k]."""
    zero = zero8()
    size = out.shape[2]
    skipped = directions.shape[1] - out.shape[1]
    for k in range(values.shape[0]):
        given = directions[k]
        result = out[k]
        for at in range(0, result.size, LANES):
            store(result, at, zero)
        for e in range(rows.size):
            for c in range(0, size, LANES):
                at = rows[e] * size + c
                other = load(given, (skipped + columns[e]) * size + c, zero)
                store(result, at, fma(values[k, e], other, load(result, at, zero)))

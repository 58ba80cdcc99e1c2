"""Scales that make a model's numbers of order one, whatever its units."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Flags, Floats, indices, power_of_two
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.solvers.symbolic.functions import Differentiable

_MOST_SWITCHES = 20  # times at which an expression that is constant at first is tried
_NO_BOUND = 1e19  # as for IPOPT
_LEAST_SHARE = 1e-3  # of the size at which a variable starts to matter


def _terms(jacobian: sparse.sparray) -> sparse.coo_array:
    terms = abs(jacobian).tocoo()
    terms.data = np.nan_to_num(terms.data, nan=0.0, posinf=0.0)
    terms.eliminate_zeros()
    return terms


def _largest(terms: sparse.coo_array, scale: Floats) -> Floats:
    """The largest term |dF_i/dv_j| scale_j of each equation."""
    largest = np.zeros(terms.shape[0])
    np.maximum.at(largest, terms.row, terms.data * scale[terms.col])
    return largest


def _natural_sizes(terms: sparse.coo_array, scale: Floats) -> Floats:
    """The least change of each variable that equals the largest term of one of its equations."""
    largest = _largest(terms, scale)[terms.row]
    sizes = np.full(scale.size, np.inf)
    np.minimum.at(sizes, terms.col[largest > 0], (largest / terms.data)[largest > 0])
    return sizes


class Scales(NamedTuple):
    sizes: Floats
    guessed: Flags  # those of which neither a value nor an equation tells
    duration: float  # a time in which the states change markedly


def ranges(dae: Dae) -> Floats:
    """The largest magnitude that each variable's bounds allow."""
    width = np.maximum(np.abs(dae.lower), np.abs(dae.upper))
    return np.where((width > 0) & (width < _NO_BOUND), width, np.inf)


def variable_scales(dae: Dae, jacobian: sparse.csc_array, values: Floats, span: float) -> Scales:
    """A variable's scale is its value; where that is zero, the equations tell its size.

    No step compares a number with a constant, so the scales follow the units. `span` is the length of the time set.
    """
    terms = _terms(jacobian)
    layout = dae.layout
    width = ranges(dae)
    rates = layout.rates
    states = layout.states
    position = np.arange(values.size)
    scale = np.where(position < rates.stop, 0.0, np.abs(values))
    # Inputs that start at zero have a range, which is the best hint that there is.
    free_inputs = [i for i in indices(layout.inputs) if scale[i] == 0 and width[i] < np.inf]
    scale[free_inputs] = width[free_inputs]
    _learn(terms, scale, width, rates)
    speeds = _natural_sizes(terms, scale)[rates]
    paced = (scale[states] > 0) & np.isfinite(speeds)
    duration = max(span, float(np.median((scale[states] / speeds)[paced]))) if paced.any() else span

    def learn_through_rates() -> None:
        while not scale[rates.stop :].all():
            speeds = np.maximum(np.nan_to_num(_natural_sizes(terms, scale)[rates], posinf=0.0), np.abs(values[rates]))
            if (new := (scale[rates] == 0) & (speeds > 0)).any():
                scale[rates][new] = speeds[new]
            elif (new := (scale[states] == 0) & (scale[rates] > 0)).any():  # these only accumulate
                scale[states][new] = np.minimum(duration * scale[rates], width[states])[new]
            else:
                return
            _learn(terms, scale, width, rates)

    learn_through_rates()
    guessed = (scale == 0) & (position >= rates.stop)
    for seeds in (width < np.inf, position >= layout.inputs.start, guessed):
        if (seeds := seeds & guessed & (scale == 0)).any():
            scale[seeds] = np.where(width < np.inf, width, 1.0)[seeds]
            _learn(terms, scale, width, rates)
            learn_through_rates()
    scale[rates] = 0.0
    natural = _natural_sizes(terms, np.where(guessed, 0.0, scale))
    known = ~guessed & np.isfinite(natural)
    scale[known] = np.maximum(scale, np.minimum.reduce([_LEAST_SHARE * natural, scale / _LEAST_SHARE, width]))[known]
    return Scales(_with_rates(terms, scale, layout, duration), guessed, duration)


def _learn(terms: sparse.coo_array, scale: Floats, width: Floats, rates: slice) -> None:
    """Fill in the zeros of `scale` from the neighbours in the equations, layer by layer."""
    while True:
        natural = _natural_sizes(terms, scale)
        learnt = (scale == 0) & np.isfinite(natural)
        learnt[rates] = False
        if not learnt.any():
            return
        # A weak coupling suggests a huge size; a finite range is known better.
        scale[learnt] = np.minimum(natural, width)[learnt]


def _with_rates(terms: sparse.coo_array, scale: Floats, layout: Layout, duration: float) -> Floats:
    natural = _natural_sizes(terms, scale)[layout.rates]
    scale[layout.rates] = np.where(np.isfinite(natural), natural, scale[layout.states] / duration)
    return power_of_two(scale)


def influential_sizes(jacobian: sparse.csc_array, values: Floats) -> Floats:
    """How large each variable must be to equal the largest term in one of its equations; infinite if none tells."""
    return _natural_sizes(_terms(jacobian), np.abs(values))


def equation_scales(dae: Dae, step: float) -> Floats:
    """The largest term of each equation, when rates are differences of states over `step`; or the user's size."""
    scale = dae.scale.copy()
    scale[dae.layout.rates] = scale[dae.layout.states] / step
    largest = _largest(_terms(dae.equations.jacobian(dae.nominal)), scale)
    return power_of_two(
        [dae.equation_sizes.get(n, size or 1.0) for n, size in zip(dae.equation_names, largest, strict=True)]
    )


def expression_scales(dae: Dae, expressions: ca.SX) -> Floats:
    """The largest term of each expression in a column."""
    function = Differentiable(dae.symbols, expressions)
    largest = _largest(_terms(function.jacobian(dae.nominal)), dae.scale)
    if not largest.all():  # such as a product of variables that start at zero
        aside = dae.nominal + dae.scale * np.random.default_rng(0).uniform(0.5, 1, dae.scale.size)
        largest = np.where(largest > 0, largest, _largest(_terms(function.jacobian(aside)), dae.scale))
        for time in np.nextafter(dae.switches.times[:_MOST_SWITCHES], np.inf) if not largest.all() else ():
            aside[dae.layout.clock] = time  # or a limit that holds only later
            largest = np.where(largest > 0, largest, _largest(_terms(function.jacobian(aside)), dae.scale))
    return power_of_two(np.where(largest > 0, largest, 1.0))


def expression_scale(dae: Dae, expression: ca.SX) -> float:
    return float(expression_scales(dae, expression)[0])

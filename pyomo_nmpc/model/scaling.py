"""Scales that make a model's numbers of order one, whatever its units."""

import casadi as ca
import numpy as np
from scipy import sparse

from pyomo_nmpc.arrays import Floats, indices, power_of_two
from pyomo_nmpc.model.dae import Dae, Layout
from pyomo_nmpc.solvers.symbolic.functions import Differentiable

_NEGLIGIBLE = 1e-7  # modellers write such values for "none yet"; they say nothing of a variable's size
_LEAST_SHARE = 1e-3  # of the size at which a variable starts to matter


def _terms(jacobian: sparse.csc_array) -> sparse.coo_array:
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


def variable_scales(jacobian: sparse.csc_array, point: Floats, bounds: tuple[Floats, Floats], layout: Layout) -> Floats:
    """A variable's scale is its nominal value; where that is about zero, the equations tell its size."""
    terms = _terms(jacobian)
    scale = np.where(np.abs(point) > _NEGLIGIBLE, np.abs(point), 0.0)
    scale[layout.rates] = 0.0
    is_rate = np.arange(point.size) < layout.rates.stop
    # Inputs that start at zero have a range, which is the best hint that there is.
    width = np.maximum(np.abs(bounds[0]), np.abs(bounds[1]))
    free_inputs = [i for i in indices(layout.inputs) if scale[i] == 0 and 0 < width[i] < np.inf]
    scale[free_inputs] = width[free_inputs]
    while True:
        natural = _natural_sizes(terms, scale)
        learnt = (scale == 0) & np.isfinite(natural) & ~is_rate
        if not learnt.any():
            break
        # A weak coupling suggests a huge size; a finite range is known better.
        scale[learnt] = np.minimum(natural, np.where(width > 0, width, np.inf))[learnt]
    known = (scale > 0) & np.isfinite(natural)
    scale[known] = np.maximum(scale, np.minimum(_LEAST_SHARE * natural, scale / _LEAST_SHARE))[known]
    scale[(scale == 0) & ~is_rate] = 1.0
    natural = _natural_sizes(terms, scale)[layout.rates]
    scale[layout.rates] = np.where(np.isfinite(natural), natural, scale[layout.states])
    return power_of_two(scale)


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
    largest = _largest(_terms(Differentiable(dae.symbols, expressions).jacobian(dae.nominal)), dae.scale)
    return power_of_two(np.where(largest > 0, largest, 1.0))


def expression_scale(dae: Dae, expression: ca.SX) -> float:
    return float(expression_scales(dae, expression)[0])

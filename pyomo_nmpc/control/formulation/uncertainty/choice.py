"""A controller's argument `robust`, resolved, and changes of it."""

from collections.abc import Iterable

import pandas as pd

from pyomo_nmpc import checks
from pyomo_nmpc.control.formulation.uncertainty.branches import Branches
from pyomo_nmpc.control.formulation.uncertainty.covariance import checked_covariance
from pyomo_nmpc.control.formulation.uncertainty.noise import Noise
from pyomo_nmpc.control.robust import BackOff, Robust, ScenarioTree
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.model.core import Core

Uncertainty = Branches | Noise | None


def uncertainty_of(core: Core, robust: Robust | None) -> Uncertainty:
    checks.instance(robust, (ScenarioTree, BackOff, type(None)), "robust", "a ScenarioTree or a BackOff")
    return None if robust is None else Noise(core, robust) if isinstance(robust, BackOff) else Branches(core, robust)


def _shape(uncertainty: Uncertainty) -> str:
    if isinstance(uncertainty, Branches):
        return f"a ScenarioTree of {uncertainty.chances.size} branches and branching={uncertainty.option.branching}"
    return "no robust=" if uncertainty is None else "a BackOff"


def revised(
    core: Core, old: Uncertainty, robust: Robust | None, covariance: pd.DataFrame | None, given: Iterable[str]
) -> tuple[Uncertainty, pd.DataFrame | None]:
    """Check what `update` is given. Those disturbances and parameters are `given` values with it."""
    new = old if robust is None else uncertainty_of(core, robust)
    if new is not old and _shape(new) != _shape(old):
        raise DataError(f"The Controller was built with {_shape(old)}, so it cannot take {_shape(new)}.")
    if isinstance(new, Branches) and new.is_absolute and (both := [name for name in given if name in new.names]):
        raise DataError(
            f"The ScenarioTree gives the values of {listing(both)}, so another has no effect. Update robust=, or build "
            "the tree with offsets=True, so that it follows the present value."
        )
    if covariance is None:
        return new, None
    if new is None or not new.takes_covariance:
        raise DataError(
            "A covariance has no effect on this Controller. Give it a BackOff, or a ScenarioTree with std=."
        )
    dae = core.dae
    return new, checked_covariance(core.vocabulary, covariance, [*dae.states, *dae.names[dae.layout.exogenous]])

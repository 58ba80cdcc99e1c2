"""An estimator from its checkpoint."""

from collections.abc import Callable
from typing import Any

from mhe.ekf import EKF
from mhe.moving_horizon import MHE
from mhe.reconciled import Reconciled
from mhe.reconciliation import Reconciler
from mhe.running.base import BaseEstimator
from mhe.running.checkpoint_schema import decoded, migrated, recall
from mhe.ukf import UKF

_CLASSES: dict[str, Callable[..., BaseEstimator | Reconciler]] = {
    "EKF": EKF,
    "UKF": UKF,
    "MHE": MHE,
    "Reconciler": Reconciler,
}


def estimator_from(content: dict[str, Any], version: int) -> Any:
    """What `pyomo_nmpc.load` calls, through an entry point."""
    content = migrated(content, version)
    if content["class"] == "Reconciled":
        both = Reconciled(*(estimator_from(content[part], version) for part in ("estimator", "reconciler")))
        recall(both, content["memory"])
        return both
    system, arguments, memory = decoded(content)
    item = _CLASSES[content["class"]](system, **arguments)
    recall(item, memory)
    return item

"""An estimator as plain data: its System, its arguments, and its memory."""

from os import PathLike
from typing import Any

from mhe.base import BaseEstimator
from mhe.ekf import EKF
from mhe.filters.recursion import Prediction
from mhe.filters.square_root import Correction
from mhe.losses import Hampel, Huber
from mhe.moving_horizon import MHE
from mhe.reconciled import Reconciled
from mhe.reconciliation import Reconciler
from mhe.ukf import UKF
from mhe.window.smoother import Affine, Belief, Sample
from pyomo_nmpc.control.running.checkpoint import OPTIONS
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.model.storage import codec_for, system_data, system_from
from pyomo_nmpc.model.system import System

_RECORDS = (*OPTIONS, Huber, Hampel, Prediction, Sample, Affine, Belief, Correction)
_CLASSES = {kind.__name__: kind for kind in (EKF, UKF, MHE, Reconciler)}


def save(estimator: BaseEstimator | Reconciled, path: str | PathLike[str]) -> None:
    write_archive(path, "estimator", _estimator_data(estimator))


def _data(item: Any, system: System, arguments: dict[str, Any], memory: Any) -> dict[str, Any]:
    content = codec_for(system, _RECORDS).encode({"arguments": arguments, "memory": memory})
    return {"class": type(item).__name__, "system": system_data(system), **content}


def _built(stored: dict[str, Any]) -> tuple[Any, Any]:
    system = system_from(stored["system"])
    arguments, memory = codec_for(system, _RECORDS).decode([stored["arguments"], stored["memory"]])
    return _CLASSES[stored["class"]](system, **arguments), memory


def _estimator_data(estimator: Any) -> dict[str, Any]:
    if type(estimator) is Reconciled:
        reconciler, system = estimator._reconciler, estimator.system
        parts = zip(estimator._known, (system.inputs, system.disturbances), strict=True)
        known = [values if values is None else system._vocabulary.ordered(values, "", names) for values, names in parts]
        return {
            "class": "Reconciled",
            "estimator": _estimator_data(estimator._estimator),
            "reconciler": _data(reconciler, reconciler.system, reconciler._instruments.arguments, reconciler._point),
            "memory": [estimator._time, estimator._started, known],
        }
    if type(estimator) not in _CLASSES.values():
        raise DataError(f"A {type(estimator).__name__} cannot be saved: a checkpoint holds no code of your own.")
    return _data(estimator, estimator.system, estimator._problem.arguments, estimator._memory())


def estimator_from(stored: dict[str, Any]) -> BaseEstimator | Reconciled:
    """What `pyomo_nmpc.load` calls, through an entry point."""
    if stored["class"] == "Reconciled":
        reconciler, point = _built(stored["reconciler"])
        reconciler._point = point
        both = Reconciled(estimator_from(stored["estimator"]), reconciler)
        both._time, both._started, (inputs, disturbances) = stored["memory"]
        both._known = (inputs, disturbances)
        return both
    estimator, memory = _built(stored)
    estimator._recall(memory)
    return estimator

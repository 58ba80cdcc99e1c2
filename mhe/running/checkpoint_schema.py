"""What the checkpoint of an estimator holds, and how earlier versions become this one.

It has the tag of a class, a System, the keyword arguments that build the estimator, and its memory.
"""

from collections import deque
from typing import Any, Protocol, cast

from mhe.filters.prediction import Prediction
from mhe.filters.span import Piece
from mhe.filters.square_root import Correction
from mhe.losses import Hampel, Huber
from mhe.window.smoother import Affine, Belief, Sample
from pyomo_nmpc import DataError, System
from pyomo_nmpc.toolkit.optimization import SolverState
from pyomo_nmpc.toolkit.storage import (
    ARRAY,
    FLAG,
    NUMBER,
    OPTIONS,
    SOLVER_RECORDS,
    Either,
    Schema,
    checked,
    codec_for,
    record,
    system_data,
    system_from,
)

_RECORDS = (
    *OPTIONS,
    *SOLVER_RECORDS,
    record("Huber", Huber, "threshold"),
    record("Hampel", Hampel, "threshold fade reject patience"),
    record("Prediction", Prediction, "known point root expected response troubles anew span"),
    record("Piece", Piece, "share entries during after"),
    record("Affine", Affine, "at value slopes"),
    record("Belief", Belief, "mean root"),
    record("Correction", Correction, "left values right shift"),
    record(
        "Sample",
        Sample,
        "noise readings weights insistent integrated limited share between bridged row held given motion sensors "
        "prior posterior correction",
    ),
)

_GUARD: Schema = {
    "failures": NUMBER,
    "held": FLAG,
    "settling": NUMBER,
    "late": list,
    "faults": list,
    "readings": ARRAY,
    "known": {"good": dict, "refused": dict},
}
_TIMELINE: Schema = {
    "anchor": NUMBER,
    "counted": NUMBER,
    "shares": list,
    "sent": Either(list, None),
    "awaited": Either(NUMBER, None),
}
_SHARED: dict[str, Schema] = {
    "clock": NUMBER,
    "count": NUMBER,
    "last": ARRAY,
    "past": deque,
    "known": dict,
    "monitor": {"innovations": ARRAY, "readings": ARRAY, "movement": Either(ARRAY, None)},
    "guard": Either(_GUARD, None),
    "timeline": Either(_TIMELINE, None),
}
_FILTER: Schema = _SHARED | {"history": deque, "point": ARRAY, "root": ARRAY, "stale": NUMBER}
_WINDOW: dict[str, Schema] = {
    "awaiting": FLAG,
    "limited": FLAG,
    "solved": list,
    "stale": NUMBER,
    "trouble": str,
    "window": {"samples": list, "sound": ARRAY},
    "optimizer": {"behind": FLAG, "solver": Either(SolverState, dict, None)},  # a dict up to version 2
}
MEMORY: dict[str, Schema] = {
    "EKF": _FILTER,
    "UKF": _FILTER,
    "MHE": _SHARED | _WINDOW,
    "Reconciler": {"point": ARRAY},
    "Reconciled": {
        "time": NUMBER,
        "started": FLAG,
        "inputs": Either(dict, None),
        "disturbances": Either(dict, None),
        "time_limit": Either(NUMBER, None),
        "awaited": Either(NUMBER, None),
    },
}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of one object, still encoded, as this version has it."""
    tag = content["class"]
    memory = content["memory"]
    if version < 2 and tag == "Reconciler":
        memory = {"point": memory}
    if version < 2 and tag == "Reconciled":
        time, started, (inputs, disturbances) = memory
        memory = {"time": time, "started": started, "inputs": inputs, "disturbances": disturbances, "time_limit": None}
    if version < 2 and tag in ("EKF", "UKF", "MHE"):
        memory = memory | {"monitor": memory["monitor"] | {"movement": None}, "guard": None}
    if tag != "Reconciler":  # these came with uneven times
        memory = {"awaited" if tag == "Reconciled" else "timeline": None} | memory
    return content | {"memory": memory}


class Storable(Protocol):
    def _stored(self) -> dict[str, object]: ...

    def _recall(self, memory: dict[str, Any]) -> None: ...


def tag_of(item: object) -> str:
    """A subclass does not inherit it, as its own code would be lost."""
    if (tag := vars(type(item)).get("_TAG")) is None:
        raise DataError(f"A {type(item).__name__} cannot be saved: a checkpoint holds no code of your own.")
    return str(tag)


def stored(item: object) -> dict[str, object]:
    tag_of(item)
    return cast(Storable, item)._stored()  # noqa: SLF001


def recall(item: Storable, memory: dict[str, Any]) -> None:
    item._recall(checked(memory, MEMORY[tag_of(item)]))  # noqa: SLF001


def encoded(tag: str, system: System, arguments: dict[str, object], memory: dict[str, object]) -> dict[str, object]:
    content = codec_for(system, _RECORDS).encode({"arguments": arguments, "memory": checked(memory, MEMORY[tag])})
    return {"class": tag, "system": system_data(system), **content}


def decoded(content: dict[str, Any]) -> tuple[System, dict[str, Any], dict[str, Any]]:
    """The System, the arguments and the memory."""
    system = system_from(content["system"])
    arguments, memory = codec_for(system, _RECORDS).decode([content["arguments"], content["memory"]])
    return system, arguments, memory

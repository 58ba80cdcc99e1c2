"""`load`: what `save` has written."""

import importlib.metadata
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_nmpc.control.controller import controller_from
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.checkpoints.archive import read_archive
from pyomo_nmpc.loop.run import ARCHIVE, run_from
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible

ENTRY_POINTS = "pyomo_nmpc.checkpoints"


@interruptible
def load(path: str | PathLike[str]) -> Any:
    """The controller, estimator or `Run` that was saved there. A checkpoint has its own copy of the System.

    Args:
        path: A checkpoint, or the directory of a saved run.
    """
    kind, version, content = read_archive(Path(path, ARCHIVE) if Path(path).is_dir() else path)
    builders = {"controller": controller_from, "run": run_from}
    others = importlib.metadata.entry_points(group=ENTRY_POINTS)
    if kind not in builders and kind not in others.names:
        raise DataError(f"'{path}' holds a {kind}, which no installed package can load.")
    build = builders[kind] if kind in builders else others[kind].load()
    try:
        return build(content, version)
    except DataError:
        raise
    except Exception as error:  # content that no save() has written can fail anywhere in the building
        raise DataError(f"'{path}' is not a whole {kind} of this release ({error!r}). Was it edited?") from error

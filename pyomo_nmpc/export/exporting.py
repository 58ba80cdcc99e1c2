"""`export_c`."""

from os import PathLike
from pathlib import Path

from pyomo_nmpc import checks
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.errors import NotExported
from pyomo_nmpc.export.directory import write_files
from pyomo_nmpc.export.interface.names import checked_prefix
from pyomo_nmpc.solvers.symbolic.interrupts import interruptible
from pyomo_nmpc.waiting import shown_as
lazy from pyomo_nmpc.export.library import library_files  # with it comes Numba
lazy from pyomo_nmpc.export.tables.kalman import KalmanFilter
lazy from pyomo_nmpc.loop.estimator import Estimator


@shown_as("exporting the controller")
@interruptible
def export_c(
    controller: Controller, directory: str | PathLike[str], estimator: Estimator | None = None, name: str = "nmpc"
) -> list[Path]:
    """Write a real-time iteration as C99 that needs only libm, and return the files. This needs no compiler.

    With it come its model as a plant to try it on, a C++ class, a Fortran module, a CMakeLists.txt, and in
    `examples/` a closed loop in each language. What the C code cannot do is refused by name.

    Args:
        controller: One with `strategy=RealTimeIteration()`. The C code goes on from where it stands; it is not changed.
        directory: It is created if need be. Of the files in it, only unchanged ones of an earlier export are replaced.
        estimator: An `mhe.EKF` to export with it.
        name: The start of all public names, so that several controllers can share a program.
    """
    if not isinstance(controller, Controller):
        raise NotExported(f"A {type(controller).__name__} cannot be exported to C. Give a Controller.")
    checks.instance(directory, (str, PathLike), "directory", "a path")
    return write_files(directory, library_files(controller, _filter_of(estimator), checked_prefix(name)))


def _filter_of(estimator: object) -> KalmanFilter | None:
    """`mhe` stands on this package, so its EKF describes itself. A subclass may do what the runtime does not."""
    if estimator is None:
        return None
    if (describe := vars(type(estimator)).get("_for_export")) is None:
        raise NotExported(f"The estimator {type(estimator).__name__} cannot be exported to C. Use mhe.EKF, or none.")
    return describe(estimator)

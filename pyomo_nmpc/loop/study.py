"""Studies: closed loops that the command line can find and run."""

import importlib.metadata
import runpy
import sys
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.loop.closed_loop import ClosedLoop
from pyomo_nmpc.loop.run import Run

ENTRY_POINTS = "pyomo_nmpc.studies"


@dataclass(frozen=True, slots=True)
class Study:
    """What the function `study` of a study's file returns. Its keyword arguments become command-line options.

    Args:
        loop: The closed loop.
        steps: The number of samples of a full run.
        extras: From the full run, more results by name: Matplotlib figures, which the command line writes as
            `NAME.png`, and DataFrames, as `NAME.csv`. It may run further loops to compare with.
        uncertainty: The ranges of plant parameters that `sweep` draws from, unless it is given others.
        metrics: From a run, numbers by name, for the table of `sweep`.
        fit: Keyword arguments of `mhe.fit` for the command `fit`, which may include its `system`. By default that fits
            all parameters of the estimator's model, with the estimator's sensors.
    """

    loop: ClosedLoop
    _: KW_ONLY
    steps: int
    extras: Callable[[Run], Mapping[str, Any]] | None = None
    uncertainty: Mapping[str, Any] | None = None
    metrics: Callable[[Run], Mapping[str, float]] | None = None
    fit: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        checks.instance(self.loop, ClosedLoop, "loop", "a ClosedLoop")
        checks.count(self.steps, "steps")
        checks.instance(self.fit, (Mapping, type(None)), "fit", "a mapping of arguments for mhe.fit")


def installed_studies() -> dict[str, importlib.metadata.EntryPoint]:
    return {entry.name: entry for entry in sorted(importlib.metadata.entry_points(group=ENTRY_POINTS))}


def find_study(name: str) -> Callable[..., Study]:
    """The function that builds an installed study, or the study of a Python file."""
    installed = installed_studies()
    path = Path(name)
    if name in installed:
        return installed[name].load()
    if path.suffix.lower() != ".py":
        raise DataError(f"There is no study '{name}'. Give one of {listing(installed, 20)}, or the path of a .py file.")
    if not path.is_file():
        raise DataError(f"The file '{name}' does not exist.")
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, so that it finds its neighbours
    try:
        function = runpy.run_path(str(path), run_name=path.stem).get("study")
    except SyntaxError as error:
        where = f", line {error.lineno}" if error.lineno else ""
        raise DataError(f"'{error.filename or name}'{where} is not valid Python in UTF-8: {error.msg}.") from None
    if not callable(function):
        raise DataError(f"'{name}' defines no function study(). It should return nmpc.Study(loop, steps=...).")
    return function


def build(study: str | Callable[..., Study], options: Mapping[str, Any]) -> Study:
    built = (find_study(study) if isinstance(study, str) else study)(**options)
    checks.instance(built, Study, "What study() returns", "nmpc.Study(loop, steps=...)")
    return built

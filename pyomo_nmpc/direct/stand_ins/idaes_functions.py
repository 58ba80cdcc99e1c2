"""IDAES builds a property package only if it has found its library. Here it is told that it has."""

import contextlib
import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from pyomo_nmpc.direct.stand_ins.imports import Patch, replaced
from pyomo_nmpc.model.external.known import STAND_IN


@contextlib.contextmanager
def _available(path: str, writer: str, module: ModuleType) -> Iterator[None]:
    if getattr(module, path) is not None:
        yield
        return
    _keep_writing(module, path, getattr(module, writer))
    with replaced(module, path, STAND_IN):
        yield


@functools.cache
def _keep_writing(module: ModuleType, path: str, writer: Any) -> None:
    """A model needs the writer of its expressions later too: for more time points, and for properties on demand."""
    initialize = writer.__init__

    @functools.wraps(initialize)
    def initialize_anyway(self: Any, *arguments: Any, **options: Any) -> None:
        with replaced(module, path, getattr(module, path) or STAND_IN):
            initialize(self, *arguments, **options)

    writer.__init__ = initialize_anyway


_PROPERTIES = "idaes.models.properties"
PATCHES: dict[str, Patch] = {
    f"{_PROPERTIES}.general_helmholtz.helmholtz_functions": functools.partial(
        _available, "_flib", "HelmholtzThermoExpressions"
    ),
    f"{_PROPERTIES}.modular_properties.eos.ceos_common": functools.partial(
        _available, "cubic_so_path", "CubicThermoExpressions"
    ),
    "idaes.core.util.functions": lambda module: replaced(
        module, "find_library", lambda name, find=module.find_library: find(name) or STAND_IN
    ),
}

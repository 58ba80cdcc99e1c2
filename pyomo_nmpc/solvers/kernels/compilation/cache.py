"""A disk cache in place of Numba's own.

Numba's writes into the package, watches only a kernel's own file, loads damaged machine code, and raises on a full
disk. It has no public way to give one function another cache, so this module alone uses its private names.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import serialize, sigutils, types
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from pyomo_nmpc.solvers.kernels.compilation.cache_files import CacheFile, cache_directory
from pyomo_nmpc.solvers.kernels.compilation.cache_key import cache_key, digest, source_digest

# Read on import: by the first call, the files may no longer be those that this process runs.
_SOURCES = source_digest()
_KERNELS = "pyomo_nmpc.solvers.kernels."


def cache_on_disk(dispatcher: Dispatcher, function: Callable[..., Any]) -> None:
    """The key covers only the sources in `kernels`, so a function from elsewhere is compiled in every process."""
    if _SOURCES is not None and function.__module__.startswith(_KERNELS):
        name = f"{function.__module__.removeprefix(_KERNELS)}.{function.__name__}"
        dispatcher._cache = _KernelCache(_SOURCES, name)


class _KernelCache(NullCache):
    """Whatever goes wrong here, the kernel can still be compiled, so nothing is raised."""

    def __init__(self, sources: str, name: str) -> None:
        self._sources = sources
        self._name = name

    def load_overload(
        self, signature: Signature | tuple[types.Type, ...], context: BaseContext
    ) -> CompileResult | None:
        context.refresh()
        with suppress(Exception):
            file = self._file(signature, context.codegen())
            if file and (data := file.read()):
                return CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def save_overload(self, signature: Signature | tuple[types.Type, ...], compiled: CompileResult) -> None:
        with suppress(Exception):
            file = self._file(signature, compiled.codegen)
            # Dynamic globals are addresses in this process.
            if file and not compiled.library.has_dynamic_globals:
                file.write(serialize.dumps(compiled._reduce()))

    def _file(self, signature: Signature | tuple[types.Type, ...], codegen: Codegen) -> CacheFile | None:
        directory = cache_directory()
        if directory is None:
            return None
        arguments, result = sigutils.normalize_signature(signature)
        types = digest([str(kind) for kind in (*arguments, result)])
        return CacheFile(directory, cache_key(self._sources, codegen), f"{self._name}-{types}")

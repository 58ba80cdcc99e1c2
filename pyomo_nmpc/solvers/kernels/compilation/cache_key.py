"""Everything that the kernels' machine code depends on. Where and when they were installed is no part of it."""

import hashlib
import sys
from pathlib import Path

import casadi as ca
import llvmlite
import numba
import numpy as np
from numba.core.codegen import Codegen

# Those of Numba's settings that change the code that it generates.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_NRT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def source_digest() -> str | None:
    """Of all files in `kernels`, with the compiler's options. None if they cannot be read, as in a frozen program."""
    folder = Path(__file__).parents[1]
    try:
        sources = {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("[!.]*.py")}
    except OSError:
        return None
    return digest(sorted(sources.items())) if sources else None


def cache_key(sources: str, codegen: Codegen) -> str:
    versions = sys.implementation.cache_tag, sys.version_info, numba.__version__, llvmlite.__version__, np.__version__
    # The tape's kernels hold these as constants, and they belong to a version of CasADi.
    operation_codes = [(name, getattr(ca, name)) for name in dir(ca) if name.startswith("OP_")]
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    processor = codegen.magic_tuple()
    return digest(sources, versions, operation_codes, settings, processor)

"""Programs that some tests need. Without one a test is skipped; with PYOMO_NMPC_NO_SKIPS=1, as in CI, it fails."""

import os
import shutil

import pytest


def require_program(name: str) -> str:
    """Its path."""
    path = shutil.which(name)
    require(path is not None, f"It needs {name} on the PATH.")
    return path


def require(is_there: bool, remedy: str) -> None:
    if not is_there:
        (pytest.fail if os.environ.get("PYOMO_NMPC_NO_SKIPS") == "1" else pytest.skip)(remedy)

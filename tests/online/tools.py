"""Programs that some slow tests need. Without one a test is skipped; in CI it fails."""

import os

import pytest


def require(is_there, remedy):
    if not is_there:
        (pytest.fail if os.environ.get("PYOMO_NMPC_NO_SKIPS") == "1" else pytest.skip)(remedy)

"""cyipopt is optional, so the tests that name it are skipped without it."""

import importlib.util

import pytest

needs_cyipopt = pytest.mark.skipif(importlib.util.find_spec("cyipopt") is None, reason="cyipopt is not installed")
BACKENDS = [pytest.param("cyipopt", marks=needs_cyipopt), "embedded"]

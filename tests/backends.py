"""cyipopt is optional, so the tests that name it are skipped without it. `-m cyipopt` selects them."""

import pytest

needs_cyipopt = pytest.mark.cyipopt
BACKENDS = [pytest.param("cyipopt", marks=needs_cyipopt), "embedded"]

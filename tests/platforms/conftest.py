import pytest


@pytest.fixture
def folder(tmp_path):
    """Its name has an accent, a blank, and letters that no Western code page has."""
    (path := tmp_path / "José Δ温").mkdir()
    return path

import csv
import re

import openpyxl
import pytest


def _typed(cell):
    return float(cell) if re.fullmatch(r"-?\d+(\.\d+)?", cell) else cell or None


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    """Saves lines of cells between commas, as text or as a workbook."""

    def save(text):
        path = tmp_path / f"export.{request.param}"
        if request.param == "csv":
            path.write_text(text, encoding="utf-8")
            return path
        book = openpyxl.Workbook()
        for cells in csv.reader(text.splitlines()):
            book.active.append(list(map(_typed, cells)))
        book.save(path)
        return path

    return save

"""Write the tutorials as notebooks: `python docs/tutorial/make_notebooks.py`."""

import json
import re
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = {"index.md": "tutorial.ipynb", "fitting.md": "fitting.ipynb"}
TARGET = FOLDER.parent / "notebooks"  # their code saves pictures, which must not replace those of the pages

_CODE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL)  # and what it prints
_PICTURE = re.compile(r"^!\[.*\]\(.*\)\n\n?", re.MULTILINE)  # the cell above draws it
_LINK_TO_TUTORIAL = re.compile(r"\]\((\w+\.md)\)")
_OF_THE_PAGE = re.compile(r"^(?:This page is also|In a checkout, `python docs).*?(?:\n\n|\Z)", re.MULTILINE | re.DOTALL)


def notebook_of(page: str) -> str:
    """Each block of Python becomes a cell, and so does the text between two of them."""
    cells: list[dict[str, object]] = []
    for number, part in enumerate(_CODE.split(page)):
        if number % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            cell = {"cell_type": "markdown"}
            part = _OF_THE_PAGE.sub("", _PICTURE.sub("", part))
            part = _LINK_TO_TUTORIAL.sub(lambda link: f"]({NOTEBOOKS[link[1]]})", part)
        if source := part.strip().splitlines(keepends=True):
            cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": source})
    metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    content = {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(content, indent=1, ensure_ascii=False) + "\n"


def main() -> None:
    for page, name in NOTEBOOKS.items():
        notebook = notebook_of((FOLDER / page).read_text(encoding="utf-8"))
        (TARGET / name).write_text(notebook, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()

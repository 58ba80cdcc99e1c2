"""Run the tutorials' code, and keep the pictures that it saves: `python docs/tutorial/make_pictures.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

FOLDER = Path(__file__).resolve().parent


def main() -> None:
    matplotlib.use("Agg")
    for page in sorted(FOLDER.glob("*.md")):
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            exec("\n".join(blocks), {"__name__": "tutorial"})
            for picture in Path().glob("*.png"):
                shutil.copy(picture, FOLDER)


if __name__ == "__main__":
    main()

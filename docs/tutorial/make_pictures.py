"""Run the tutorial's code, and keep the pictures that it saves: `python docs/tutorial/make_pictures.py`."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

PAGE = Path(__file__).resolve().with_name("index.md")


def main() -> None:
    matplotlib.use("Agg")
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("\n".join(blocks), {"__name__": "tutorial"})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PAGE.parent)


if __name__ == "__main__":
    main()

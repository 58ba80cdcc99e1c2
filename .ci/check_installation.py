"""Fails if the installed packages in a site-packages folder are not as their wheel's RECORD lists them.

So nothing has been written into them at run time, apart from Python's own bytecode.
"""

import base64
import csv
import hashlib
import sys
from pathlib import Path


def digest(path: Path) -> str:
    return "sha256=" + base64.urlsafe_b64encode(hashlib.sha256(path.read_bytes()).digest()).decode().rstrip("=")


def differences(site: Path) -> list[str]:
    (record,) = site.glob("pyomo_nmpc-*.dist-info/RECORD")
    rows = csv.reader(record.read_text(encoding="utf-8").splitlines())
    listed = {site / name: stated for name, stated, _ in rows}
    packages = [path.parent for path in listed if path.name == "__init__.py" and path.parent.parent == site]
    if not packages:
        raise SystemExit(f"{record} lists no package.")
    found = [path for package in packages for path in package.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    return [str(path) for path in found if listed.get(path) != digest(path)]


if __name__ == "__main__":
    if written := differences(Path(sys.argv[1])):
        raise SystemExit(f"Files were written into the installed packages: {', '.join(written)}")

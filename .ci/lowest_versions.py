"""Prints requirements of pyproject.toml, each pinned to its lower bound.

The arguments are names of extras, "dependencies" and "build-system". Only the standard library is used, as this runs
before anything is installed.
"""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

_REQUIREMENT = re.compile(r"(?P<name>[\w.-]+(\[[\w,-]+\])?)(>=|==)(?P<version>[\w.]+)(,[^;]+)?(?P<marker>;.+)?")


def pinned(requirement: str) -> str:
    match = _REQUIREMENT.fullmatch(requirement)
    if match is None:
        raise SystemExit(f"'{requirement}' in pyproject.toml must start with a lower bound, as in 'name>=1.2'.")
    return f"{match['name']}=={match['version']}{match['marker'] or ''}"


def groups(pyproject: dict[str, Any]) -> dict[str, list[str]]:
    project = pyproject["project"]
    required = {"dependencies": project["dependencies"], "build-system": pyproject["build-system"]["requires"]}
    return required | project["optional-dependencies"]


if __name__ == "__main__":
    requirements = groups(tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text()))
    print(*sorted({pinned(requirement) for group in sys.argv[1:] for requirement in requirements[group]}), sep="\n")

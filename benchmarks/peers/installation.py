"""Where acados is: in a checkout in which it has been built and installed, or where pip has put comma-deps-acados."""

import os
import subprocess
from importlib import metadata
from pathlib import Path


def _before(variable, path):
    return os.pathsep.join(filter(None, [str(path), os.environ.get(variable)]))


def environment(folder):
    """For a process that is to use the acados in `folder`. ACADOS_VERSION is for our tables.

    No such process can run fatrop, which would load acados's BLASFEO in the place of its own.
    """
    folder = Path(folder).resolve()
    if (folder / "interfaces" / "acados_template").is_dir():
        root = folder
        interface = folder / "interfaces" / "acados_template"
        version = _version_of_checkout(folder)
    elif (folder / "acados" / "acados_template").is_dir():
        root = folder / "acados" / "install"
        interface = folder / "acados"
        version = next(metadata.distributions(name="comma-deps-acados", path=[str(folder)])).version
    else:
        raise SystemExit(f"{folder} holds neither a checkout of acados nor comma-deps-acados.")
    if not any((root / "lib").glob("libacados.*")):
        raise SystemExit(f"acados has not been installed in {root}: its library is not in {root / 'lib'}.")
    return {
        "ACADOS_VERSION": version,
        "ACADOS_SOURCE_DIR": str(root),
        "ACADOS_PYTHON_INTERFACE_PATH": str(interface / "acados_template"),
        "LD_LIBRARY_PATH": _before("LD_LIBRARY_PATH", root / "lib"),
        "PYTHONPATH": _before("PYTHONPATH", interface),
    }


def _version_of_checkout(folder):
    """acados's files do not tell its version, so its tags must."""
    command = ["git", f"--git-dir={folder / '.git'}", "describe", "--tags", "--always"]
    described = subprocess.run(command, capture_output=True, text=True, check=False)
    return described.stdout.strip().removeprefix("v") or "of an unknown version"

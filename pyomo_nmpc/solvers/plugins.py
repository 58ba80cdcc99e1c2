"""CasADi's plugins, such as IPOPT and IDAS, in an installation under a name like José."""

import os
import sys
from pathlib import Path

import casadi as ca


def make_plugins_loadable() -> None:
    """CasADi names its folder to Windows in UTF-8, which Windows reads in its code page. The PATH is in Unicode."""
    folder = str(Path(ca.__file__).parent)
    searched = os.environ.get("PATH", "")
    if sys.platform == "win32" and not folder.isascii() and folder not in searched.split(os.pathsep):
        # First, as IDAES and compilers bring other builds of the libraries that the plugins need.
        os.environ["PATH"] = f"{folder}{os.pathsep}{searched}"

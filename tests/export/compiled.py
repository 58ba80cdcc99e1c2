"""Exported code, compiled and called from Python."""

import ctypes
import re
import subprocess

import numpy as np

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.system import core_of
from tests.programs import require_program

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command, cwd=None):
    """Its output. It must succeed."""
    program, *arguments = map(str, command)
    program = program if "/" in program else require_program(program)
    done = subprocess.run([program, *arguments], cwd=cwd, capture_output=True, text=True, errors="replace", check=False)
    assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
    return done.stdout


def program(folder, driver, *flags):
    """With the command that the manual gives."""
    run("gcc", *STRICT, *flags, *sorted(folder.glob("*.c")), driver, "-lm", "-o", folder / "program")
    return folder / "program"


def _argument(value):
    if isinstance(value, np.ndarray):
        return value.ctypes.data_as(ctypes.c_void_p)
    return ctypes.c_double(value) if isinstance(value, float) else value


class Instance:
    """The functions of one kind as methods. Floats are doubles, and arrays are pointers."""

    def __init__(self, library, prefix):
        self._library, self._prefix = library, prefix
        size = getattr(library, f"{prefix}size")
        size.restype = ctypes.c_size_t
        self.memory = np.full(size(), 0xFF, np.uint8)
        self.init()

    def __getattr__(self, name):
        function = getattr(self._library, self._prefix + name)
        function.restype = ctypes.c_double if name == "time" else ctypes.c_int
        return lambda *arguments: function(*map(_argument, (self.memory, *arguments)))


class Library:
    """An export. The constants of its header are attributes, without their prefix."""

    def __init__(self, controller, folder, estimator=None, flags=()):
        nmpc.export_c(controller, folder, estimator)
        run("gcc", *STRICT, *flags, "-shared", "-fPIC", *sorted(folder.glob("*.c")), "-lm", "-o", folder / "nmpc.so")
        self._library, self.system = ctypes.CDLL(str(folder / "nmpc.so")), controller.system
        header = (folder / "nmpc.h").read_text(encoding="utf-8")
        vars(self).update({name: int(value) for name, value in re.findall(r"NMPC_(\w+) = (\d+)", header)})
        dae = core_of(self.system).dae
        self.input_scale, self.state_scale = dae.scale[dae.layout.inputs], dae.scale[dae.layout.states]

    def controller(self):
        return Instance(self._library, "nmpc_")

    def plant(self):
        return Instance(self._library, "nmpc_plant_")

    def ekf(self):
        return Instance(self._library, "nmpc_ekf_")

    def move(self, controller, state):
        """The status and the inputs, for a state by name."""
        inputs = np.full(self.INPUTS, np.nan)
        return controller.feedback(np.array([state[name] for name in self.system.states], float), inputs), inputs

    def distance(self, inputs, move):
        """From Python's move, scaled."""
        return np.abs((inputs - move.u) / self.input_scale).max()

"""Our real-time iteration as exported C, which is timed in C."""

import contextlib
import ctypes
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

import pyomo_nmpc as nmpc

_CLOCK = """
#include <time.h>
#include "nmpc.h"

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

int timed(void *memory, const double *state, double *inputs, double *seconds)
{
    const double start = now();
    const int status = state ? nmpc_feedback(memory, state, inputs) : nmpc_prepare(memory);
    *seconds = now() - start;
    return status;
}
"""


class Exported:
    """`seconds_in_c` are those of the last phase."""

    def __init__(self, problem, settings, flags):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            nmpc.export_c(settings.controller(problem), ".")
            Path("clock.c").write_text(_CLOCK)
            start = perf_counter()
            subprocess.run(["gcc", *flags.split(), "-fPIC", "-c", "nmpc.c", "nmpc_plant.c"], check=True)
            compiling = perf_counter() - start
            subprocess.run(["gcc", "-O2", "-fPIC", "-shared", "clock.c", "nmpc.o", "-lm", "-o", "nmpc.so"], check=True)
            sections = subprocess.run(["size", "nmpc.o"], check=True, capture_output=True, text=True).stdout
            self._library = ctypes.CDLL(str(Path("nmpc.so").resolve()))
        self._library.nmpc_size.restype = ctypes.c_size_t
        self._memory = ctypes.create_string_buffer(self._library.nmpc_size())
        self._seconds = ctypes.c_double()
        self._inputs = np.zeros(len(problem.system.inputs))
        self._library.nmpc_init(self._memory)
        self.facts = {
            "method": f"{settings}, `{flags}`",
            "compiling": compiling,
            "code": int(sections.split()[9]),
            "memory": len(self._memory),
        }

    def _timed(self, state):
        if status := self._library.timed(self._memory, state, self._inputs.ctypes, ctypes.byref(self._seconds)):
            raise SystemExit(f"The exported controller has failed with the status {status}.")

    def prepare(self):
        self._timed(None)

    def feedback(self, state):
        self._timed(np.array(state, dtype=float).ctypes)
        return self._inputs.copy()

    @property
    def seconds_in_c(self):
        return self._seconds.value

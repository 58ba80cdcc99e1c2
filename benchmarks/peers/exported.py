"""Our real-time iteration as exported C, which is timed in C."""

import ctypes
import subprocess
from pathlib import Path
from time import perf_counter

import numpy as np

import pyomo_nmpc as nmpc

FLAGS = {"c": "-O2 -march=native", "c-avx2": "-O2 -mavx2 -mfma", "c-portable": "-O2"}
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
    def __init__(self, problem, flags):
        nmpc.export_c(problem.controller(nmpc.RealTimeIteration()), ".")
        Path("clock.c").write_text(_CLOCK)
        start = perf_counter()
        subprocess.run(["gcc", *flags.split(), "-fPIC", "-c", "nmpc.c", "nmpc_plant.c"], check=True)
        compiling = perf_counter() - start
        subprocess.run(["gcc", "-O2", "-fPIC", "-shared", "clock.c", "nmpc.o", "-lm", "-o", "nmpc.so"], check=True)
        self._library = library = ctypes.CDLL(str(Path("nmpc.so").resolve()))
        library.nmpc_size.restype = ctypes.c_size_t
        self._memory, self._seconds = ctypes.create_string_buffer(library.nmpc_size()), ctypes.c_double()
        self._inputs = np.zeros(len(problem.system.inputs))
        library.nmpc_init(self._memory)
        sections = subprocess.run(["size", "nmpc.o"], check=True, capture_output=True, text=True).stdout
        self.facts = {"compiling": compiling, "code": int(sections.split()[9]), "memory": len(self._memory)}

    def _timed(self, state):
        if status := self._library.timed(self._memory, state, self._inputs.ctypes, ctypes.byref(self._seconds)):
            raise SystemExit(f"The exported controller has failed with the status {status}.")

    def prepare(self):
        self._timed(None)

    def feedback(self, state):
        self._timed(np.array(state, dtype=float).ctypes)
        return self._inputs.copy()

    def seconds_in_c(self):
        """Of the last phase."""
        return self._seconds.value

"""The exported C on Windows. Clang stands in for Microsoft's compiler, and a build by MinGW runs under Wine."""

import io
import os
import re
import subprocess

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_nmpc as nmpc
from tests.export.compiled import STRICT, program, run
from tests.export.test_programs import table, tanks_with_everything
from tests.plants import first_order
from tests.programs import require_program

pytestmark = pytest.mark.slow
MINGW = "x86_64-w64-mingw32-gcc"
SOURCES = ["nmpc.c", "nmpc_plant.c", "examples/closed_loop.c"]
ONE_ARGUMENT = "acos acosh asin asinh atan atanh ceil cos cosh erf exp exp2 expm1 fabs floor log log10 log1p log2 rint"
ONE_ARGUMENT += " sin sinh sqrt tan tanh j0 j1 y0 y1"
# What sets Microsoft's headers apart: NAN in SDK 10.0.26100, and names that the standard leaves to the program.
HEADERS = {
    "math.h": """#pragma once
        #define INFINITY ((float)1e300)
        #define HUGE_VAL ((double)INFINITY)
        float __ucrt_int_to_float(int);
        #ifdef _UCRT_NOISY_NAN
        #define NAN (-(float)((float)(1e300 * 1e300) * 0.0F))
        #else
        #define NAN (__ucrt_int_to_float(0x7FC00000))
        #endif
        #define complex _complex
        enum { DOMAIN, SING, OVERFLOW, UNDERFLOW, TLOSS, PLOSS, HUGE };
        int isnan(double), isinf(double), isfinite(double);
        """
    + "".join(f"double {name}(double);" for name in ONE_ARGUMENT.split())
    + "".join(f"double {name}(double, double);" for name in ("atan2", "copysign", "fmax", "fmin", "fmod", "pow")),
    "string.h": """#pragma once
        #include <stddef.h>
        void *memcpy(void *, const void *, size_t), *memmove(void *, const void *, size_t);
        void *memset(void *, int, size_t);
        """,
}


def boiling():
    """The steam tables bring a NaN into the constants."""

    def rate(m, t):
        return m.u[t] - saturation("h2o", 100 * m.x[t]) / 373

    saturation = pyo.ExternalFunction(library="general_helmholtz_external.so", function="T_sat")
    m = first_order(rate, x0=1.0)
    m.saturation = saturation
    cost = nmpc.Tracking(setpoints={"x": 2}, move_weights={"u": 0.1})
    system = nmpc.System(m, inputs=[m.u])
    return nmpc.Controller(system, sample_time=1, horizon=2, cost=cost, strategy=nmpc.RealTimeIteration())


@pytest.fixture(scope="module")
def tanks(tmp_path_factory):
    controller, estimator = tanks_with_everything()
    nmpc.export_c(controller, folder := tmp_path_factory.mktemp("tanks"), estimator)
    return folder


def check_as_microsoft(folder, *flags):
    """With what its compiler lacks: arrays of variable length, GNU's extensions, and by default `restrict`."""
    (sdk := folder / "sdk").mkdir(exist_ok=True)
    for name, text in HEADERS.items():
        (sdk / name).write_text(text, encoding="utf-8")
    target = ["--target=x86_64-pc-windows-msvc", "-fms-compatibility", "-ffreestanding", "-isystem", sdk]
    lacks = ["-Wvla", "-Wgnu", "-Drestrict=@", "-D__attribute__(x)=@", "-Wno-keyword-macro"]
    narrowing = ["-Wconversion", "-Wno-sign-conversion"]
    unused = ["-Wno-unused-function", "-Wno-unused-const-variable"]
    run("clang", *target, *STRICT, *lacks, *narrowing, *unused, *flags, "-fsyntax-only", *SOURCES[:2], cwd=folder)


def test_tables_dead_times_and_a_filter_keep_to_microsofts_rules(tanks):
    check_as_microsoft(tanks)


def test_a_nan_in_a_table_is_a_constant(tmp_path):
    nmpc.export_c(boiling(), tmp_path)
    assert "NAN" in (tmp_path / "nmpc.c").read_text(encoding="utf-8")
    check_as_microsoft(tmp_path)


def test_fp_fast_is_refused_as_it_would_hide_a_nan(tanks):
    with pytest.raises(AssertionError, match="no test for a NaN works"):
        check_as_microsoft(tanks, "-D_M_FP_FAST=1")


def test_a_set_of_statuses_fits_into_a_long_of_32_bits():
    assert max(status.value for status in nmpc.Status) < 32


def test_the_header_goes_with_windows_h(tanks):
    (tanks / "examples" / "both.c").write_text('#include <windows.h>\n#include "../nmpc.h"\n', encoding="utf-8")
    run(MINGW, *STRICT, "-fsyntax-only", tanks / "examples" / "both.c")
    methods = set(re.findall(r"\w+", (tanks / "nmpc.hpp").read_text(encoding="utf-8")))
    macros = set(re.findall(r"#define (\w+)", run(MINGW, "-dM", "-E", tanks / "examples" / "both.c")))
    assert methods & macros == set()


def test_a_debugging_build_for_wide_vectors_compiles(tanks):
    run(MINGW, *STRICT, "-mavx2", "-c", "nmpc.c", cwd=tanks)


def test_the_loop_is_the_same_on_windows(tanks, tmp_path):
    run(MINGW, *STRICT, "-O1", "-march=native", *SOURCES, "-o", tmp_path / "loop.exe", cwd=tanks)
    settings = {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml="}
    command = [require_program("wine"), tmp_path / "loop.exe"]
    said = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True).stdout
    here = table(program(tanks, tanks / "examples" / "closed_loop.c"))
    np.testing.assert_allclose(pd.read_csv(io.StringIO(said)), here, rtol=1e-7, atol=1e-9)

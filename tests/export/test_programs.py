"""Whole programs on the exported code: under sanitizers, in threads, and in three languages."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.model.system import core_of
from tests.export import plants
from tests.export.compiled import SANITIZED, STRICT, program, run
from tests.programs import require_program

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent
PAGE = HERE.parent.parent / "docs" / "how-to" / "running" / "export.md"
OK, NOT_A_NUMBER, INFEASIBLE, LEFT_OUT = 0, 1, 2, 9


def tanks_with_everything():
    system = plants.tanks_system(m := plants.tanks(tables=True, timed=True), a=0.6, b=1, demand=1.5, stock=1)
    more = [nmpc.Bound("upper", upper=1.3, soft=20.0), nmpc.PathConstraint(m.a[0] + m.b[0] <= 1.5)]
    return plants.tanks_controller(system, more, horizon=5), plants.tanks_filter(system)


def faulty_loops(controller, estimator, folder, flags, *arguments):
    """How many quiet stretches have ended unwell, and the counts [status, of moves or of estimates]."""
    nmpc.export_c(controller, folder, estimator)
    bounds = np.transpose([core_of(controller.system).dae.bounds()[name] for name in controller.system.inputs])
    sides = [
        f"-D{name}={','.join(map(repr, side.tolist()))}"
        for name, side in zip(("LOWEST", "HIGHEST"), bounds, strict=True)
    ]
    unwell, *counts = run(
        program(folder, HERE / "faults.c", "-I", folder, "-pthread", *sides, *flags), *arguments
    ).split()
    return int(unwell), np.array(counts, int).reshape(-1, 2)


@pytest.mark.parametrize("plant", ["reactor without safeguards", "tanks"])
def test_ten_thousand_samples_with_faults_are_clean_under_the_sanitizers(plant, reactor, tmp_path):
    plain = nmpc.RealTimeIteration(safeguards=False)
    pair = plants.reactor_controller(reactor, strategy=plain, horizon=8), plants.reactor_filter(reactor)
    flags = ["-O1", *SANITIZED, "-fsanitize=float-cast-overflow,bounds-strict"]
    unwell, counts = faulty_loops(*tanks_with_everything() if plant == "tanks" else pair, tmp_path, flags, 5000)
    assert counts[:, 0].sum() == 10_000 and counts[OK, 0] > 5000
    assert min(counts[NOT_A_NUMBER, 0], counts[INFEASIBLE, 0], counts[LEFT_OUT, 1]) > 50
    assert unwell == 0


def test_two_instances_in_two_threads_do_what_each_does_alone(reactor, tmp_path):
    pair = plants.reactor_controller(reactor), plants.reactor_filter(reactor)
    _, counts = faulty_loops(*pair, tmp_path, ["-O2"], 1000, "threads")
    assert counts[:, 0].sum() == 2000


@pytest.mark.parametrize("flags", [["-O3", "-march=native"], ["-Os", "-DPLAIN_C"]], ids=" ".join)
def test_other_flags_give_no_warning_and_the_same_loop(flags, tmp_path):
    controller, estimator = tanks_with_everything()
    nmpc.export_c(controller, tmp_path, estimator)
    plain, other = (table(program(tmp_path, tmp_path / "examples" / "closed_loop.c", *own)) for own in ([], flags))
    np.testing.assert_allclose(other, plain, rtol=1e-7, atol=1e-9)


def test_fast_math_is_refused_as_it_would_hide_a_nan(reactor, tmp_path):
    nmpc.export_c(plants.reactor_controller(reactor), tmp_path)
    with pytest.raises(AssertionError, match="no test for a NaN works"):
        run("gcc", "-ffast-math", "-fsyntax-only", tmp_path / "nmpc.c")


def table(executable, *arguments):
    return pd.read_csv(io.StringIO(run(executable, *arguments)))


@pytest.mark.parametrize("with_filter", [False, True])
def test_cmake_builds_examples_that_agree_with_each_other_and_with_python(with_filter, reactor, tmp_path):
    for compiler in ("gcc", "g++", "gfortran"):
        require_program(compiler)
    controller, folder = plants.reactor_controller(reactor), tmp_path / "a folder"
    estimator = plants.reactor_filter(reactor, initial={"cA": 2.2}) if with_filter else None
    nmpc.export_c(controller, folder, estimator, name="Reactor_2")
    strict = [f"-DCMAKE_{language}_FLAGS=-Wall -Wextra -Werror -pedantic" for language in ("C", "CXX", "Fortran")]
    run("cmake", "-S", folder, "-B", tmp_path / "build", "-DCMAKE_BUILD_TYPE=Debug", *strict)
    run("cmake", "--build", tmp_path / "build")
    c, *others = (table(tmp_path / "build" / f"closed_loop_{language}", 30) for language in ("c", "cpp", "fortran"))
    for other in others:
        pd.testing.assert_frame_equal(other, c, check_dtype=False, rtol=1e-11)

    plant, inputs = nmpc.Simulator(reactor, sample_time=20), None
    for _, row in c.iterrows():
        controller.prepare()
        state = estimator.step(plant.values[["cB", "T"]], inputs).state if estimator else plant.state
        move = controller.feedback(state)
        plant.step(inputs := move.u)
        assert (row["time"], row["status"] == OK) == (move.time, move.ok)
        assert np.abs((row[["flow", "QK"]] - inputs) / [16, 1024]).max() < 1e-6
    assert len(c) == 30 and np.ptp(c["flow"]) > 2


def test_two_exports_share_a_program(reactor, tmp_path):
    nmpc.export_c(plants.reactor_controller(reactor), tmp_path, name="reactor")
    nmpc.export_c(plants.tanks_controller(plants.tanks_system()), tmp_path, name="tanks")
    (driver := tmp_path / "examples" / "both.c").write_text(
        '#include <stdio.h>\n#include "../reactor.h"\n#include "../tanks.h"\n'
        'int main(void) { printf("%s %s", reactor_input_name(REACTOR_INPUT_QK), tanks_input_name(TANKS_INPUT_B)); }\n'
    )
    assert run(program(tmp_path, driver)) == "QK b"


def test_the_library_has_no_writable_data_and_needs_only_libm(tmp_path):
    controller, estimator = tanks_with_everything()
    nmpc.export_c(controller, tmp_path, estimator)
    run("gcc", *STRICT, "-fno-pie", "-fno-stack-protector", "-c", "nmpc.c", "nmpc_plant.c", cwd=tmp_path)
    symbols = re.findall(r" (\w) (\w+)$", run("nm", "nmpc.o", "nmpc_plant.o", cwd=tmp_path), re.MULTILINE)
    assert {kind for kind, _ in symbols} == set("TtrU")
    assert all(name.startswith("nmpc_") for kind, name in symbols if kind == "T")
    mathematics = r"a?(sin|cos|tan)h?|sqrt|exp2?|log(2|10)?|pow|floor|ceil|rint|copysign"
    needed = {name for kind, name in symbols if kind == "U" and not re.fullmatch(rf"{mathematics}|nmpc_\w+", name)}
    assert needed <= {"memcpy", "memmove", "memset"}


def test_the_commands_of_the_manual_run(tmp_path, monkeypatch):
    """In their order on the page. A block of C or Fortran is the file that its first line names."""
    for name in ("gcc", "g++", "gfortran", "cmake"):
        require_program(name)
    monkeypatch.chdir(tmp_path)
    blocks, namespace, said = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S), {}, ""
    for language, text in blocks:
        if language == "python":
            exec(text, namespace)
        elif language == "sh":
            script = text.replace("pyomo-nmpc ", f"'{sys.executable}' -m pyomo_nmpc ")
            said = subprocess.run(["sh", "-ec", script], check=True, capture_output=True, text=True).stdout
        elif language == "text":
            assert text in said
        else:
            Path(re.search(r"\w+\.\w+", text)[0]).write_text(text)
    assert {language for language, _ in blocks} >= {"python", "sh", "c", "text"}

"""The kernels' cache, seen from new processes. A copy of the kernels' folder gets a kernel that compiles in no time."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_nmpc.solvers import kernels

KERNELS = Path(kernels.__file__).parent
SMALL_KERNEL = """
from casadi import OP_ADD
from pyomo_nmpc.solvers.kernels.compilation.compiling import kernel
from pyomo_nmpc.solvers.kernels.compilation.simd import LANES

@kernel
def lanes(x):
    return LANES * x

@kernel
def addition():
    return OP_ADD
"""
PROGRAM = "from pyomo_nmpc.solvers.kernels.algebra import small; print(small.lanes(2))"
COMPILING = "pyomo-nmpc is compiling its kernels; this happens once, for all models.\n"


class Installation:
    def __init__(self, folder, cache):
        self.folder, self.cache = folder, cache
        self.kernels = folder / "pyomo_nmpc" / "solvers" / "kernels"
        shutil.copytree(KERNELS, self.kernels, copy_function=shutil.copy, ignore=shutil.ignore_patterns("__pycache__"))
        (self.kernels / "algebra" / "small.py").write_text(SMALL_KERNEL)
        for package in self.kernels.parents[:2]:
            (package / "__init__.py").touch()

    def start(self, program=PROGRAM, **variables):
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
        environment |= {"PYOMO_NMPC_CACHE": self.cache} | variables
        return subprocess.Popen(
            [sys.executable, "-B", "-c", program],
            cwd=self.folder,
            env={name: str(value) for name, value in environment.items() if value is not None},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def compiles(self, program=PROGRAM, prints="16", **variables):
        return has_compiled(self.start(program, **variables), prints)

    def edit(self, name, old, new):
        source = (self.kernels / name).read_text()
        assert old in source
        (self.kernels / name).write_text(source.replace(old, new))


def has_compiled(process, prints="16"):
    """Either way, the result is right and nothing else is said."""
    output, errors = process.communicate(timeout=300)
    assert (process.returncode, output.strip()) == (0, prints), errors
    assert errors in ("", COMPILING)
    return errors == COMPILING


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path / "site-packages", tmp_path / "cache")


def test_installations_of_one_source_share_a_cache_outside_the_package(installation, tmp_path):
    before = sorted(installation.folder.rglob("*"))
    assert installation.compiles()
    assert sorted(installation.folder.rglob("*")) == before
    assert not Installation(tmp_path / "another", installation.cache).compiles()


def test_the_key_covers_a_folder_that_the_kernel_does_not_import(installation):
    assert installation.compiles()
    installation.edit("estimation/__init__.py", '."""', '!"""')
    assert installation.compiles()


def test_a_change_to_another_kernel_source_is_compiled_in_and_both_versions_stay(installation):
    assert installation.compiles()
    installation.edit("compilation/simd.py", "LANES = 8", "LANES = 4")
    assert installation.compiles(prints="8")
    installation.edit("compilation/simd.py", "LANES = 4", "LANES = 8")
    assert not installation.compiles()


@pytest.mark.slow
def test_casadis_operation_codes_are_compiled_in(installation):
    program = "import casadi; casadi.OP_ADD = {}; " + PROGRAM.replace("lanes(2)", "addition()")
    assert installation.compiles(program.format(1), prints="1")
    assert installation.compiles(program.format(77), prints="77")


@pytest.mark.slow
def test_code_for_another_processor_or_from_another_compiler_is_not_loaded(installation):
    assert installation.compiles()
    assert installation.compiles(NUMBA_CPU_NAME="generic")
    assert installation.compiles(NUMBA_OPT=0)
    assert installation.compiles(f"import numba; numba.__version__ += '.1'; {PROGRAM}")


@pytest.mark.slow
def test_each_signature_has_its_own_code(installation):
    program = f"{PROGRAM}; print(small.lanes(0.5))"
    assert installation.compiles()
    assert installation.compiles(program, prints="16\n4.0")
    assert not installation.compiles(program, prints="16\n4.0")


@pytest.mark.slow
def test_a_file_with_a_flipped_bit_in_its_machine_code_is_replaced(installation):
    assert installation.compiles()
    (file,) = files_in(installation.cache)
    content = bytearray(file.read_bytes())
    # In the text of an error, so that only a checksum can tell.
    content[content.index(b"missing Environment")] ^= 1
    file.write_bytes(content)
    assert installation.compiles()
    assert not installation.compiles()


@pytest.mark.slow
def test_two_processes_may_compile_at_once(installation):
    first, second = installation.start(), installation.start()
    assert has_compiled(first) + has_compiled(second) >= 1
    assert len(files_in(installation.cache)) == 1
    assert not installation.compiles()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_full_disk_costs_a_compilation_and_leaves_no_part_of_a_file(installation):
    assert installation.compiles(f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); {PROGRAM}")
    assert installation.cache.is_dir()
    assert not files_in(installation.cache)


@pytest.mark.skipif(sys.platform == "win32", reason="needs the list of users")
def test_a_user_with_no_home_gets_no_folder_in_the_working_directory(installation):
    before = sorted(installation.folder.rglob("*"))
    program = f"import pwd; pwd.getpwuid = {{}}.__getitem__; {PROGRAM}"
    assert installation.compiles(program, HOME=None, PYOMO_NMPC_CACHE=None)
    assert sorted(installation.folder.rglob("*")) == before


def test_the_users_own_functions_keep_numbas_cache(installation):
    (installation.folder / "own.py").write_text("import numba\n@numba.njit(cache=True)\ndef one(): return 1")
    assert installation.compiles(f"{PROGRAM}; import own; own.one()")
    assert list(installation.folder.glob("__pycache__/own.one-*.nbi"))
    assert len(files_in(installation.cache)) == 1


def test_a_kernel_whose_source_the_key_does_not_cover_is_not_cached(installation):
    (installation.folder / "outside.py").write_text(SMALL_KERNEL)
    assert installation.compiles("import outside; print(outside.lanes(2))")
    assert not installation.cache.exists()


def test_kernels_take_nothing_but_type_names_from_sources_that_the_key_does_not_cover():
    nodes = [node for path in KERNELS.rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    outside = {name for name in modules if name.startswith("pyomo_nmpc") and not name.startswith(kernels.__name__)}
    assert outside == {"pyomo_nmpc.arrays"}

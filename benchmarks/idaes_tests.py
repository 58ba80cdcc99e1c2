"""The installed IDAES's own tests, run with what stands in for its binaries. Further arguments go to pytest."""

import argparse
import collections
import contextlib
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pyomo_nmpc as nmpc
from benchmarks.timing import machine, table

LEAST = 0.95
_MODULAR, _POWER = "models/properties/modular_properties", "models_extra/power_generation"
GROUPS = {
    "Helmholtz": [
        "models/properties/general_helmholtz/tests/test_*.py",
        "models/properties/tests/test_*_with_harness.py",
    ],
    "Cubic": [
        f"{_MODULAR}/eos/tests/test_c*.py",
        f"{_MODULAR}/*/tests/test_*_PR*.py",
        f"{_POWER}/properties/tests/test_NG_PR.py",
    ],
    "Power-generation units": [f"{_POWER}/unit_models/tests/test_*.py", f"{_POWER}/unit_models/helm/tests/test_*.py"],
    "Controllers": ["models/control/tests/test_*.py"],
}
_stand_ins = contextlib.ExitStack()


def pytest_configure():
    """Before IDAES's tests are imported, which is when they decide what to skip."""
    _stand_ins.enter_context(nmpc.in_process_ipopt())


def pytest_unconfigure():
    _stand_ins.close()


def outcomes(files, root, arguments):
    """For each test its name, its outcome and the first line of the reason."""
    with tempfile.TemporaryDirectory() as folder:
        (settings := Path(folder, "pytest.ini")).write_text("[pytest]\n")
        command = [sys.executable, "-m", "pytest", "-q", "-p", "benchmarks.idaes_tests", "-p", "no:cacheprovider"]
        command += ["-c", settings, "--rootdir", root, "--confcutdir", root, "--junitxml", "results.xml"]
        environment = {
            "PYTHONPATH": str(Path(__file__).parents[1]),
            "MPLBACKEND": "Agg",
            "PYOMO_NMPC_IPOPT": "embedded",
        }
        options = ["-n", "2", "--dist", "loadfile", "--tb=no", "--disable-warnings", "-rN", *arguments]
        subprocess.run([*command, *options, *files], cwd=folder, env=environment | os.environ, check=False)
        for case in ElementTree.parse(Path(folder, "results.xml")).iter("testcase"):
            other = next((item for item in case if item.tag in ("failure", "error", "skipped")), None)
            name = f"{case.get('classname').rpartition('tests.')[2]}.{case.get('name')}"
            if other is None or other.get("type") == "pytest.xfail":
                yield name, "passed", ""
            else:
                reason = other.get("message", "").partition("\n")[0][:150]
                yield name, "skipped" if other.tag == "skipped" else "failed", reason


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--group", choices=GROUPS, action="append", help="only this one")
    given, arguments = parser.parse_known_args()
    root, rows, others = Path(importlib.util.find_spec("idaes").origin).parent, [], []
    for group in given.group or GROUPS:
        files = sorted({path for pattern in GROUPS[group] for path in root.glob(pattern)})
        found = list(outcomes(files, root, arguments))
        counts = collections.Counter(outcome for _, outcome, _ in found)
        rows.append((group, *(counts[outcome] for outcome in ("passed", "failed", "skipped"))))
        others += [item for item in found if item[1] != "passed"]
    print(f"\n{machine()}\n")
    table(("Test", "Outcome", "Reason"), others)
    table(("Tests of", "Passed", "Failed", "Skipped"), rows)
    share = sum(row[1] for row in rows) / sum(sum(row[1:]) for row in rows)
    print(f"{share:.1%} of all pass. The target of {LEAST:.0%} is {'met' if share >= LEAST else 'MISSED'}.")
    raise SystemExit(int(share < LEAST))


if __name__ == "__main__":
    main()

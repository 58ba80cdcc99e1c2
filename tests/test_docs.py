"""The manual's code runs, and the public interface is documented."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import mhe
import pyomo_nmpc as nmpc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [getattr(package, name) for package in (nmpc, mhe) for name in package.__all__]
RESULTS = (
    "Campaign",
    "Fit",
    "NoiseTuning",
    "Validation",
    "Move",
    "Timing",
    "Linearization",
    "Estimator",
    "TerminalRegion",
    "Status",
    "Strategy",
    "Transcription",
)  # users receive or implement these, and build none


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for number, block in enumerate(code_of(page), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_every_public_argument_is_documented(item):
    members = [m for name, m in vars(item).items() if name[0] != "_" and inspect.isfunction(m)]
    built = not (inspect.isclass(item) and issubclass(item, Exception)) and item.__name__ not in RESULTS
    assert inspect.getdoc(item)
    for function in [*members, *[item] * built]:
        for name in inspect.signature(function).parameters.keys() - {"self"}:
            assert f"{name}: " in inspect.getdoc(function), f"{function.__qualname__}: {name}"


def test_the_api_page_has_exactly_the_public_names():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    public = [f"{package.__name__}.{name}" for package in (nmpc, mhe) for name in package.__all__]
    assert sorted(re.findall(r"^::: (\S+)", page, re.MULTILINE)) == sorted(public)


def test_the_tables_of_recoveries_are_those_of_the_code():
    script = runpy.run_path(str(ROOT / "docs" / "reference" / "make_recoveries.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert script["revised"](page.replace("| stuck", "| any")) == page, "run docs/reference/make_recoveries.py"

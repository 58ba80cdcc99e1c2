"""The manual's code runs, and the public interface is documented."""

import inspect
import io
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

import mhe
import pyomo_nmpc as nmpc
from tests.quoted_figures import check_comment, check_prose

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
def test_the_code_of_a_page_runs_and_gives_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    lines = {}
    printed = []

    def recording(*values, **options):
        """Keeps the line that prints, with what it prints."""
        print(*values, **options, file=(file := io.StringIO()))
        caller = inspect.currentframe().f_back
        printed.append((lines[caller.f_code.co_filename][caller.f_lineno - 1], file.getvalue()))

    namespace = {"__name__": "page", "print": recording}
    for number, block in enumerate(code_of(page), 1):
        printed.clear()
        lines[name := f"{page.name}, block {number}"] = block.splitlines()
        exec(compile(block, name, "exec"), namespace)
        for line, output in printed:
            check_comment(line, output)
        if shown := re.search(re.escape(block) + r"```\n\n```text\n(.*?)```", text, re.DOTALL):
            assert "".join(output for _, output in printed) == shown[1]
    check_prose(name_of(page), text, SimpleNamespace(**namespace))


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

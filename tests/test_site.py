"""The built manual has the structure of its source. MkDocs is stricter than GitHub, and warns of nothing."""

import importlib.util
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from tests.programs import require

ROOT = Path(__file__).parent.parent
BLOCKS = {"ol", "ul", "li", "table", "tr", "pre", "blockquote", "h1", "h2", "h3", "h4"}
VERBATIM = {"pre", "code", "script"}
# A list's marker or a table's bar at the start of a line; a fence, emphasis or a link; TeX, which nothing here sets.
MARKUP = re.compile(r"\n *([-*+] |\d+\. |\|)|`|\*\*[A-Za-z]|\]\(|\$\$|\$\S*[\\^_]\S*\$|\\[(\[]|\\[a-z]{3,}")


class Page(HTMLParser):
    """Its `outline` has each block with those around it, and its `prose` all text that is no code."""

    def __init__(self, text):
        super().__init__()
        self.outline = []
        self.prose = ""
        self._open = []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        if tag in BLOCKS | VERBATIM:
            self._open.append(tag)
        if tag in BLOCKS:
            self.outline.append("/".join(self._open))
        self.prose += "\n" if tag == "p" else "_" if tag in BLOCKS | VERBATIM else ""  # a heading may have a number

    def handle_endtag(self, tag):
        if tag in BLOCKS | VERBATIM:
            self._open.pop()

    def handle_data(self, data):
        self.prose += data if VERBATIM.isdisjoint(self._open) else ""


def faults(source, built):
    """Against a CommonMark parser. Docstrings have no source here, so they are only searched for markup."""
    page = Page(built)
    found = [page.prose[match.start() : match.start() + 60] for match in MARKUP.finditer(page.prose)]
    meant = Page(MarkdownIt("commonmark").enable("table").render(source)).outline
    if page.outline != meant and not re.search(r"^::: ", source, re.MULTILINE):
        place = next(
            i for i, pair in enumerate(zip([*meant, ""], [*page.outline, ""], strict=False)) if len(set(pair)) > 1
        )
        found.append(f"block {place} should be {meant[place : place + 3]}, but is {page.outline[place : place + 3]}")
    return found


@pytest.fixture
def markdown():
    require(importlib.util.find_spec("mkdocs") is not None, "the extra docs is not installed")
    return importlib.import_module("markdown").markdown


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "Steps:\n1. One\n2. Two",
        "1. One\n\n    More\n2. Two",
        "- One\n  - Inside",
        "Values:\n| a | b |\n| --- | --- |\n| 1 | 2 |",
        r"It is $x^2$.",
        r"$$ \int x $$",
    ],
)
def test_what_does_not_render_is_found(source, markdown):
    assert faults(source, markdown(source, extensions=["tables"]))


@pytest.mark.slow
@pytest.mark.usefixtures("markdown")
def test_every_page_renders(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-q", "--no-strict", "-d", tmp_path], cwd=ROOT, check=True)
    found = {}
    for source in (ROOT / "docs").rglob("*.md"):
        name = source.relative_to(ROOT / "docs")
        built = (tmp_path / name.with_suffix(".html")).read_text(encoding="utf-8")
        article = built[built.index("<article") : built.index("</article>")]
        found[name.as_posix()] = faults(source.read_text(encoding="utf-8"), article)
    assert {name: faults for name, faults in found.items() if faults} == {}

"""A saved report, as its reader sees it in Chromium."""

from tests.browser import NARROW, WIDE, complaints, each, fits, resize

_TABLE = "[e.caption.textContent, [...e.rows].map((row) => [...row.cells].map((cell) => cell.textContent))]"


class Report:
    """Only what is visible counts, and the verdict and the cards must be on the first screen."""

    def __init__(self, browser, result, folder):
        result.save(folder)
        resize(browser, NARROW)
        browser.get((folder / "report.html").as_uri())
        assert fits(browser)
        resize(browser, WIDE)
        assert fits(browser)
        assert each(browser, "header", "e.getBoundingClientRect().bottom < innerHeight") == [True]
        assert complaints(browser) == []
        self._browser = browser
        (self.verdict,) = each(browser, ".verdict b")
        self.remarks = " ".join(each(browser, ".verdict p"))
        cards = each(browser, "header li", "[e.lastChild.data, e.firstChild.textContent, e.className]")
        self.cards = {words: figure for words, figure, _ in cards}
        self.bad_cards = {words: figure for words, figure, look in cards if look == "bad"}
        tables = each(browser, "table", f"e.checkVisibility() ? {_TABLE} : null")
        self.tables = dict(filter(None, tables))

    def panels(self, section):
        """The variables that a section's plot has."""
        (words,) = each(self._browser, f"#{section} img", "e.alt")
        return [title.partition(":")[0] for title in words.removeprefix("Against time: ").split("; ")]

    def column(self, caption, head):
        """By the first cell of each row."""
        heads, *rows = self.tables[caption]
        return {row[0]: row[heads.index(head)] for row in rows}

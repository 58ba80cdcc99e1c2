"""The top of a report, as data: the page, `summary.json`, the console and the exit code all follow from it."""

import json
from collections.abc import Mapping
from typing import NamedTuple

MOST_FAILURES = 0.5  # of a run's moves or a campaign's runs; with more, the whole has failed


class Card(NamedTuple):
    """Plain text, such as "3" and "failed moves"."""

    figure: str
    words: str
    bad: bool = False


class Headline(NamedTuple):
    subject: str  # what was done, and over which time
    cards: list[Card]
    troubles: list[str]  # why it is not ok, as clauses, the gravest first
    notes: list[str]  # sentences about a result that may still be ok
    failed: bool  # as a whole, so that a command exits with 1

    @property
    def ok(self) -> bool:
        return not self.troubles

    @property
    def status(self) -> str:
        return "; ".join(self.troubles) or "ok"

    @property
    def verdict(self) -> str:
        if not self.ok:
            return "not ok"
        return f"ok, with {counted(len(self.notes), 'note')}" if self.notes else "ok"

    def __str__(self) -> str:
        cards = ", ".join(f"{card.figure} {card.words}" for card in self.cards)
        troubles = [f"Not ok: {trouble}." for trouble in self.troubles]
        return "\n".join([cards, *(troubles or [f"Status: {self.verdict}"]), *self.notes])


def fault_card(count: int, words: str) -> Card:
    """Of something that should not happen at all."""
    return Card(f"{count:,}", words, bad=count > 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def amount(value: float, unit: str = "", digits: int = 3) -> str:
    """Large numbers are written out, as sums of money are."""
    written_out = 10**digits <= abs(value) < 1e12
    return f"{value:{',.0f' if written_out else f'.{digits}g'}} {unit}".rstrip()


def json_bytes(summary: Mapping[str, object]) -> bytes:
    """JSON has no NaN and no infinity, so those become null."""
    return f"{json.dumps(json.loads(json.dumps(summary), parse_constant=lambda _: None), indent=2)}\n".encode()

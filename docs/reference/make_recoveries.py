"""Write the tables of recoveries.md from the code: `python docs/reference/make_recoveries.py`."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from mhe import moving_horizon
from pyomo_nmpc import Status
from pyomo_nmpc.control.running import planner
from pyomo_nmpc.export.tables.rules import exported_actions
from pyomo_nmpc.solvers.supervision.recoveries import CONTROL, ESTIMATION, FAILED, STUCK, Table
from pyomo_nmpc.solvers.supervision.supervisor import Recovery

PAGE = Path(__file__).with_name("recoveries.md")
_MADE = re.compile(r"(<!-- made from the code: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def words(function: Callable[..., object]) -> str:
    return (inspect.getdoc(function) or function.__name__).splitlines()[0]


def statuses(after: frozenset[Status]) -> str:
    if after == set(Status) - {Status.OK}:
        return "any but `OK`"
    word, group = ("failed", FAILED) if after >= FAILED else ("stuck", STUCK) if after >= STUCK else ("", frozenset())
    return ", ".join(filter(None, [word, *(f"`{status.name}`" for status in sorted(after - group))]))


def table(title: str, rows: Iterable[Recovery[Any]], in_c: Collection[str] = ()) -> Iterator[str]:
    yield f"### {title}\n\n| After | If | It tries |\n| --- | --- | --- |"
    for action, after, conditions in rows:
        mark = " (C)" * (action.__name__ in in_c)
        yield f"| {statuses(after)} | {'; '.join(map(words, conditions))} | {words(action)}{mark} |"
    yield ""


def tables(prefix: str, strategies: Mapping[str, Table], in_c: Collection[str] = ()) -> Iterator[str]:
    """A table that ends with the whole of the one before it refers to that."""
    last_name = ""
    for name, rows in strategies.items():
        last = strategies.get(last_name, ())
        repeats = bool(last) and rows[-len(last) :] == last
        marked = in_c if name.startswith("RealTimeIteration") else ()
        yield from table(f"{prefix}`{name}`", rows[: -len(last)] if repeats else rows, marked)
        if repeats:
            yield f"The rows of `{last_name}` follow.\n"
        last_name = name


def control() -> Iterator[str]:
    yield from tables("", CONTROL, exported_actions())
    yield from table("Then, with any strategy", planner.RECOVERIES)


def estimation() -> Iterator[str]:
    yield from tables("MHE with ", {name.partition("(")[0]: rows for name, rows in ESTIMATION.items()})
    yield from table("Then, in every MHE", moving_horizon.RECOVERIES)


def codes() -> Iterator[str]:
    yield "| `Status` | Number | Meaning | Counts below as |\n| --- | --- | --- | --- |"
    for status in Status:
        meaning = status.meaning[0].upper() + status.meaning[1:]
        groups = "stuck, failed" if status in STUCK else "failed" * (status in FAILED)
        yield f"| `{status.name}` | {status.value} | {meaning} | {groups} |"
    yield ""


def revised(page: str) -> str:
    parts = {"codes": codes, "control": control, "estimation": estimation}
    return _MADE.sub(lambda found: "\n".join([found[1], *parts[found[2]](), found[3]]), page)


if __name__ == "__main__":
    PAGE.write_text(revised(PAGE.read_text(encoding="utf-8")), encoding="utf-8")

"""The names of past values: "u@-1.5" is u of 1.5 ago, and "y@0" is the present value of a y that has a dead time."""

import re

_PAST = re.compile(r"(.+)@(0|-[0-9][0-9.e+-]*)")


def past_name(name: str, age: float) -> str:
    return f"{name}@-{age:.10g}" if age else f"{name}@0"


def split_past(key: object) -> tuple[str, bool] | None:
    """The variable that such a name belongs to, and whether it is the present value; None for any other key."""
    found = _PAST.fullmatch(key) if isinstance(key, str) and "@" in key else None
    return found and (found[1], found[2] == "0")

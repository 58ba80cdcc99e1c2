"""What an object shows as a notebook's output. Its look must not reach the other cells, and suits dark themes too."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence

from pyomo_nmpc.io import pages

MOST_ROWS = 12
MOST_PANELS = 8
_STYLE = """
.pyomo-nmpc div { display: inline-block; vertical-align: top; max-width: 100%; margin-right: 2em; overflow-x: auto }
.pyomo-nmpc table { margin: .4em 0 }
.pyomo-nmpc caption { caption-side: top; text-align: left; font-weight: 600; white-space: nowrap; color: inherit }
.pyomo-nmpc table th, .pyomo-nmpc table td { text-align: left; max-width: none }
.pyomo-nmpc table .number { text-align: right }
.pyomo-nmpc p { margin: .3em 0 }
.pyomo-nmpc ul { display: flex; flex-wrap: wrap; gap: .6em; padding: 0 !important; list-style: none !important }
.pyomo-nmpc li { padding: .3em .8em; border-left: 4px solid #0072b2; background: #8881 }
.pyomo-nmpc li b { display: block; font-size: 1.2em }
.pyomo-nmpc .bad { border-left: 4px solid #d55e00; padding-left: .8em }
.pyomo-nmpc .verdict { display: block; padding-left: .8em; border-left: 4px solid #009e73 }
.pyomo-nmpc .verdict.noted { border-color: #e69f00 }
.pyomo-nmpc .verdict.bad { border-color: #d55e00 }
.pyomo-nmpc figure { margin: 0 }
.pyomo-nmpc img { max-width: min(100%, 900px); background: #fff }
"""


def view(title: str, *parts: str) -> str:
    """`parts` are HTML. The classes keep MathJax from reading a user's "$" as the start of a formula."""
    heading = f"<p><b>{html.escape(title)}</b></p>"
    classes = "pyomo-nmpc tex2jax_ignore mathjax_ignore"
    return f'<section class="{classes}"><style>{_STYLE}</style>{heading}{"".join(parts)}</section>'


def warnings(texts: Iterable[str]) -> str:
    return "".join(f"<p class=bad>{html.escape(text)}</p>" for text in texts)


def verdict(status: str) -> str:
    return warnings([] if status == "ok" else [f"Not ok: {status}."])


def variables(caption: str, names: Sequence[str], labels: Mapping[str, str], **columns: Iterable[object]) -> str:
    """A row for each name. A column that says nothing, as none of its values is finite or has text, is left out."""
    table = {"": list(names), "meaning": [labels.get(name, "") for name in names]}
    given = table | {title.replace("_", " "): list(values) for title, values in columns.items()}
    shown = {title: values for title, values in given.items() if any(map(_says_something, values))}
    return pages.table(caption, list(shown), list(zip(*shown.values(), strict=True)), MOST_ROWS)


def _says_something(value: object) -> bool:
    return value != "" and (not isinstance(value, float) or math.isfinite(value))

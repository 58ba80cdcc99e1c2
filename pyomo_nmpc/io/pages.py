"""The parts of an HTML page that has no script and nothing to fetch."""

import base64
import html
import io
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence

lazy from matplotlib.figure import Figure

_MOST_DRAWN_AS_LINES = 1000  # samples; beyond that, a bitmap is smaller
_MOST_ROWS = 40
_STYLE = """
:root { color-scheme: light; font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff }
body { max-width: 1150px; margin: 0 auto; padding: 1em 1.2em 3em }
h1 { font-size: 1.6em; margin-bottom: .2em; overflow-wrap: anywhere }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d5dae1 }
nav { display: flex; flex-wrap: wrap; gap: 0 1.2em }
nav a { color: #0061a0 }
figure { margin: 0; overflow-x: auto }
img { width: 100%; display: block }
ul { display: flex; flex-wrap: wrap; gap: .7em; padding: 0; list-style: none }
li { padding: .5em 1em; background: #f1f4f7; border-left: 4px solid #0072b2 }
li.bad { background: #fdf0e7; border-color: #d55e00 }
li b { display: block; font-size: 1.4em }
div { display: inline-block; vertical-align: top; max-width: 100%; margin-right: 2.5em; overflow-x: auto }
table { border-collapse: collapse; margin: .8em 0 }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { padding: .2em .9em .2em 0; border-bottom: 1px solid #e4e8ed; text-align: left }
.number { text-align: right; font-variant-numeric: tabular-nums; padding-left: 1em }
td.number { white-space: nowrap }
@media screen and (max-width: 800px) { img { min-width: 760px } div { display: block; margin-right: 0 } }
@media print { nav { display: none } section { break-inside: avoid } }
"""


def document(title: str, cards: Iterable[str], sections: Mapping[str, str]) -> str:
    """Empty sections are left out."""
    shown = {name: body for name, body in sections.items() if body}
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in shown)
    body = "\n".join(f'<section id="{name.lower()}"><h2>{name}</h2>{text}</section>' for name, text in shown.items())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>{html.escape(title)}</title><style>{_STYLE}</style></head>
<body><h1>{html.escape(title)}</h1><nav>{links}</nav><ul>{"".join(cards)}</ul>
{body}
</body></html>
"""


def card(figure: str, words: str, *, bad: bool = False) -> str:
    return f"<li{' class=bad' if bad else ''}><b>{figure}</b>{words}</li>"


def picture(figure: Figure, name: str, samples: int) -> str:
    kind = "svg" if samples <= _MOST_DRAWN_AS_LINES else "png"
    data = io.BytesIO()
    figure.set_figwidth(12)
    figure.savefig(data, format=kind, dpi=150)
    source = f"data:image/{'svg+xml' if kind == 'svg' else kind};base64,{base64.b64encode(data.getvalue()).decode()}"
    shown = "; ".join(filter(None, (axes.get_title("left") for axes in figure.axes))) or name
    return f'<figure><img alt="Against time: {html.escape(shown)}" src="{source}"></figure>'


def _cell(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return f"<td class=number>{value:,}</td>"
    if isinstance(value, float):
        return f"<td class=number>{f'{value:.6g}' if math.isfinite(value) else '&ndash;'}</td>"
    return f"<td>{html.escape(str(value))}</td>"


def table(caption: str, head: Sequence[str], rows: Sequence[Sequence[object]], most: int = _MOST_ROWS) -> str:
    if not rows:
        return ""
    if len(rows) > most:
        caption += f": the first {most} of {len(rows):,}"
    titles = "".join(
        f"<th{'' if isinstance(cell, str) else ' class=number'}>{html.escape(title)}</th>"
        for title, cell in zip(head, rows[0], strict=True)
    )
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows[:most])
    return f"<div><table><caption>{caption}</caption><tr>{titles}</tr>{body}</table></div>"

"""The parts of an HTML page that has no script and nothing to fetch."""

import base64
import html
import io
import math
import numbers
from collections.abc import Mapping, Sequence

lazy from matplotlib.figure import Figure

from pyomo_nmpc.io.headline import Headline

_MOST_DRAWN_AS_LINES = 1000  # samples; beyond that, a bitmap is smaller
_MOST_ROWS = 40
_STYLE = """
:root { color-scheme: light; font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff }
body { max-width: 1150px; margin: 0 auto; padding: 1em 1.2em 3em }
h1 { font-size: 1.6em; margin-bottom: .2em; overflow-wrap: anywhere }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d5dae1 }
header > p { margin: 0 0 .8em; color: #4a5565 }
.verdict { display: block; margin: 0; padding: .5em 1em; background: #e9f6f1; border-left: 4px solid #009e73 }
.verdict.noted { background: #fdf7e3; border-color: #e69f00 }
.verdict.bad { background: #fdf0e7; border-color: #d55e00 }
.verdict b { font-size: 1.4em }
.verdict p { margin: .2em 0; overflow-wrap: anywhere }
.verdict .trouble { font-weight: 600 }
summary { cursor: pointer; color: #0061a0 }
nav { display: flex; flex-wrap: wrap; gap: 0 1.2em }
nav a { color: #0061a0 }
figure { margin: 0; overflow-x: auto }
img { width: 100%; display: block }
ul { display: flex; flex-wrap: wrap; gap: .7em; padding: 0; list-style: none }
li { padding: .5em 1em; overflow-wrap: anywhere; background: #f1f4f7; border-left: 4px solid #0072b2 }
li.bad { background: #fdf0e7; border-color: #d55e00 }
li b { display: block; font-size: 1.4em }
div { display: inline-block; vertical-align: top; max-width: 100%; overflow-x: auto }
section div { box-sizing: border-box; padding-right: 2.5em }
table { border-collapse: collapse; margin: .8em 0 }
caption { text-align: left; font-weight: 600; white-space: nowrap }
th, td { padding: .2em .9em .2em 0; border-bottom: 1px solid #e4e8ed; text-align: left }
.number { text-align: right; font-variant-numeric: tabular-nums; padding-left: 1em }
td.number { white-space: nowrap }
@media screen and (max-width: 800px) { img { min-width: 760px } section div { display: block; padding: 0 } }
@media print { nav { display: none } section { break-inside: avoid } }
"""


def document(title: str, headline: Headline, sections: Mapping[str, str]) -> str:
    """Empty sections are left out."""
    shown = {name: body for name, body in sections.items() if body}
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in shown)
    body = "\n".join(f'<section id="{name.lower()}"><h2>{name}</h2>{text}</section>' for name, text in shown.items())
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,"><title>{html.escape(title)}: {headline.verdict}</title><style>{_STYLE}</style></head>
<body><header><h1>{html.escape(title)}</h1>{top(headline)}</header><nav>{links}</nav>
{body}
</body></html>
"""


def top(headline: Headline) -> str:
    look = " bad" if not headline.ok else " noted" if headline.notes else ""
    troubles = "".join(f"<p class=trouble>{html.escape(trouble)}</p>" for trouble in headline.troubles)
    notes = "".join(map(paragraph, headline.notes))
    cards = "".join(
        f"<li{' class=bad' * card.bad}><b>{html.escape(card.figure)}</b>{html.escape(card.words)}</li>"
        for card in headline.cards
    )
    verdict = f'<div class="verdict{look}"><b>{headline.verdict}</b>{troubles}{notes}</div>'
    return f"{paragraph(headline.subject)}{verdict}<ul>{cards}</ul>"


def paragraph(text: str) -> str:
    return text and f"<p>{html.escape(text)}</p>"


def folded(words: str, body: str) -> str:
    return f"<details><summary>{html.escape(words)}</summary>{body}</details>"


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
    return f"<div><table><caption>{html.escape(caption)}</caption><tr>{titles}</tr>{body}</table></div>"

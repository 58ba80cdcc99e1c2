"""The tables of the manual's page on performance, and the README's figures."""

import re

import numpy as np

from benchmarks.peers import figures
from benchmarks.peers.contests import OTHER_GROUPS
from benchmarks.peers.rules import COLUMNS, SMALL
from benchmarks.timing import markdown

PLANTS = SMALL + COLUMNS
EXPORTED = tuple(f"exported {plant}" for plant in PLANTS)
MISSED = "**missed**"
CONTESTANTS = {  # those in the table of times
    "collocation": "Ours, by default",
    "explicit": "Ours",
    "acados": "acados",
    "ours, accurate": "Ours, at equal accuracy",
    "acados, accurate": "acados, at equal accuracy",
    "SQP": "Our SQP",
    "fatrop": "fatrop",
}


def _number(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.2g}" if value < 1 else f"{value:.1f}"


def _judged(figure):
    text = _number(figure.value)
    if len(figure.values) > 1:
        text += f" ({_number(min(figure.values))} to {_number(max(figure.values))})"
    return f"{text} {MISSED}" if figure.missed else text


def _milliseconds(result, phase):
    return 1e3 * np.median(figures.seconds(result, phase))


def _with_targets(subject, named):
    rows = [
        (name, _judged(figure), f"at least {figure.least}" if figure.most == np.inf else f"at most {figure.most}")
        for name, figure in named.items()
    ]
    return markdown((subject, "Measured", "Target"), rows)


def _origin(results, groups):
    """Which run the figures are from, and which groups each gave if there were several."""
    runs = {}
    peers = {}
    for group in filter(results.__contains__, groups):
        for result in results[group].values():
            runs.setdefault(result["run"], {})[group] = None
            peers[result.get("peer")] = None
    lines = [run if len(runs) == 1 else f"{run} ({', '.join(names)})" for run, names in runs.items()]
    return f"Measured: {'; '.join([*lines, *filter(None, peers)])}.\n"


def headline(results):
    contests = ("From Python", "As exported C", "At equal accuracy", "fatrop / our SQP")
    rows = []
    for plant in PLANTS:
        if not (ratios := figures.of_plant(results, plant)):
            continue
        cycle = _milliseconds(figures.best(results[plant], figures.OURS), "cycle") if "From Python" in ratios else ""
        rows.append(
            (plant.capitalize(), cycle, *(_judged(ratios[name]) if name in ratios else "" for name in contests))
        )
    parts = [
        markdown(("Plant", "Our cycle, ms", *contests), rows),
        _with_targets("The column", figures.of_column(results)),
        _origin(results, (*PLANTS, "compiling", *EXPORTED)),
    ]
    return "\n".join(parts)


def wins(results):
    return "".join(
        f"- {what}: {'on every plant' if len(plants) == len(PLANTS) else ', '.join(plants)}.\n"
        for what, plants in figures.lost(results).items()
    )


def _difference(result):
    return f"{100 * result['difference']:.2f}" if "difference" in result else ""


def times(results):
    rows = []
    noisy = []
    for plant in filter(results.__contains__, PLANTS):
        group = dict(results[plant])
        if not group.keys().isdisjoint(figures.OURS_ACCURATE):
            group["ours, accurate"] = figures.best(group, figures.OURS_ACCURATE)
        shown = []
        for name, label in CONTESTANTS.items():
            if (result := group.get(name)) is None or result["rounds"] in shown:
                continue
            phases = [_milliseconds(result, phase) for phase in ("preparation", "feedback")]
            slowest = 1e3 * figures.slowest(result, "cycle")
            subject = "" if shown else plant.capitalize()
            rows.append((subject, f"{label}: {result['method']}", *phases, slowest, _difference(result)))
            shown.append(result["rounds"])
        for name in filter(group.__contains__, ("EKF", "MHE")):
            phases = [_milliseconds(group[name], phase) for phase in ("estimator", "measurement to move")]
            slowest = 1e3 * figures.slowest(group[name], "measurement to move")
            noisy.append((f"{plant.capitalize()}, {name}", *phases, slowest))
    header = ("Plant", "Contestant", "Preparation, ms", "Feedback, ms", "99th percentile of the cycle, ms", "Error, %")
    noisy_header = ("With noise", "Estimator's cycle, ms", "Measurement to move, ms", "Its 99th percentile, ms")
    return f"{markdown(header, rows)}\n{markdown(noisy_header, noisy)}"


def exported(results):
    rows = []
    for plant, name in zip(PLANTS, EXPORTED, strict=True):
        for place, result in enumerate(results.get(name, {}).values()):
            phases = [1e3 * _milliseconds(result, phase) for phase in ("preparation in C", "feedback in C")]
            cells = ["acados", *phases, "", "", ""]
            if "code" in result:
                compiling = figures.Figure([result["compiling"]], most=figures.MOST_COMPILING)
                cells = [result["method"], *phases, _judged(compiling), result["code"] / 1e3, result["memory"] / 1e3]
            rows.append(("" if place else plant.capitalize(), *cells))
    header = ("Plant", "Code", "Preparation, µs", "Feedback, µs", "Compiling, s", "Code, kB", "Memory, kB")
    return markdown(header, rows)


def others(results):
    return f"{_with_targets('Cycles, unless stated', figures.of_others(results))}\n{_origin(results, OTHER_GROUPS)}"


def readme(results):
    def span(contest, plants):
        ratios = [figures.of_plant(results, plant).get(contest) for plant in plants]
        values = [figure.value for figure in ratios if figure] or [np.nan]
        return " to ".join(dict.fromkeys(map(_number, (min(values), max(values)))))

    column = results["column"]
    answer = figures.of_column(results)["Its feedback / our measurement to move"].value
    rows = [
        ("A sample's work", span("From Python", SMALL), span("From Python", ["column"])),
        ("The same as exported C", span("As exported C", SMALL), span("As exported C", ["column"])),
        ("At equal accuracy of the moves", span("At equal accuracy", SMALL), span("At equal accuracy", ["column"])),
        ("From measurement to move, with our EKF", "", _number(answer)),
    ]
    peer = column["acados"]["peer"].partition(" through")[0]
    return markdown((f"Time of {peer} / ours", "Five small plants", "A column of 204 equations"), rows)


# Each part of a page, with the groups that it is made from.
PARTS = {
    headline: (*PLANTS, "compiling", *EXPORTED),
    wins: (*PLANTS, *EXPORTED),
    times: PLANTS,
    exported: EXPORTED,
    others: tuple(OTHER_GROUPS),
    readme: (*PLANTS, *EXPORTED),
}


def rewritten(text, results):
    """Each part stands between two comments with its name. One whose groups have not all run stays as it is."""
    for part, groups in PARTS.items():
        marked = re.search(f"<!-- {part.__name__} -->(.*)<!-- /{part.__name__} -->", text, re.DOTALL)
        if marked and results.keys() >= set(groups):
            text = f"{text[: marked.start(1)]}\n\n{part(results)}\n{text[marked.end(1) :]}"
    return text

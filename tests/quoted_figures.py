"""What the manual's prose says of its code's results, with how to find each from the page's variables.

A `{}` in a sentence stands for a figure, which must be the result as far as its digits go.
"""

import re

import numpy as np
import pytest

from case_studies.tclab import MADE_UP

NUMBER = r"-?\d+(?:\.\d+)?"


def assert_rounds_to(value, quoted, where):
    half_a_digit = 0.5 * 10.0 ** -len(quoted.partition(".")[2])
    assert value == pytest.approx(float(quoted), abs=1.001 * half_a_digit), where


def check_prose(name, text, page):
    """`page` has the variables that the code has left."""
    text = " ".join(text.split())
    for sentence, values in QUOTES.get(name, lambda _: {})(page).items():
        found = re.search(re.escape(sentence).replace(r"\{\}", f"({NUMBER})"), text)
        assert found, f"{name} no longer says: {sentence}"
        for quoted, value in zip(found.groups(), values, strict=True):
            assert_rounds_to(value, quoted, found[0])


def check_comment(line, printed):
    """After `print(...)`, a comment of mere values is what it prints, and one that ends in "..." how that begins."""
    comment = line.partition("  # ")[2].strip()
    words = comment.replace(",", " ").split()
    if comment.endswith(" ..."):
        assert printed.startswith(comment.removesuffix(" ...")), line
    elif words and all(re.fullmatch(f"{NUMBER}|True|False", word) for word in words):
        for quoted, word in zip(words, printed.split(), strict=False):
            if quoted.isalpha():
                assert word == quoted, line
            else:
                assert_rounds_to(float(word), quoted, line)


def _fitting(page):
    fit = page.fit
    held_out = page.checked.validation
    noise = page.estimator.tuning.noise
    innovations = page.estimator.tuning.innovations.loc["T1"]
    factors = [float(re.search(f"factor of about ({NUMBER})", note)[1]) for note in fit.notes]
    room = page.run.frame.set_index("time").loc[450:, ["room1", "room1.estimate"]]
    arrival = (room["room1.estimate"] < room["room1"] + 0.5).idxmax()
    return {
        "the model is off by {} and {} K rms": fit.sensors["rms"],
        "the warning estimates at {}": [max(factors)],
        **{
            f"| `{name}` | {{}} | {{}} | {{}} |": [fit.parameters[name], fit.std[name], MADE_UP[name]]
            for name in ("gain1", "cooling", "coupling")
        },
        "the model strays by up to {} K": [held_out.frame.filter(like="residual").abs().max(axis=None)],
        "Over {} minutes with no correction, the model is off by {} and {} K rms": [
            np.ptp(held_out.frame["time"]) / 60,
            *held_out.sensors["rms"],
        ],
        "| The sensor's noise, K | {} | {} |": noise.loc[("measurements", "T1"), ["before", "after"]],
        "| The room's step, K | {} | {} |": noise.loc[("process_noise", "room1"), ["before", "after"]],
        "| The innovations' autocorrelation | {} | {} |": innovations["autocorrelation"],
        "| Their size, over the expected one | {} | {} |": innovations["rms"],
        "finds the colder room in about {} minute": [(arrival - 450) / 60],
    }


def _first_tutorial(page):
    level = page.levels["h2"]
    draw = page.run.frame.set_index("time").loc[20:, ["draw", "draw.estimate"]]
    return {
        "two thirds of the way in about {} min": [round((level > 1 + 0.5 * 2 / 3).idxmax(), -1)],
        "finds its size within about {} min": [(draw["draw.estimate"] >= draw["draw"]).idxmax() - 20],
    }


QUOTES = {"docs/tutorial/fitting.md": _fitting, "docs/tutorial/index.md": _first_tutorial}

"""Plots, HTML pages and files of results."""

from pyomo_nmpc.errors import FitWarning
from pyomo_nmpc.io import notebook, pages
from pyomo_nmpc.io.files import directory_for_results, write_atomically, write_result, write_results
from pyomo_nmpc.io.headline import Card, Headline, amount, json_bytes
from pyomo_nmpc.io.labels import unit_of
from pyomo_nmpc.io.plots import BLUE, GREEN, RED, common_legend, file_figure, shown_figure, style_axes, titled

__all__ = [
    "BLUE",
    "GREEN",
    "RED",
    "Card",
    "FitWarning",
    "Headline",
    "amount",
    "common_legend",
    "directory_for_results",
    "file_figure",
    "json_bytes",
    "notebook",
    "pages",
    "shown_figure",
    "style_axes",
    "titled",
    "unit_of",
    "write_atomically",
    "write_result",
    "write_results",
]

"""Plots, HTML pages and files of results."""

from pyomo_nmpc.errors import FitWarning
from pyomo_nmpc.io import notebook, pages
from pyomo_nmpc.io.files import directory_for_results, write_atomically, write_results
from pyomo_nmpc.io.plots import BLUE, GREEN, RED, common_legend, file_figure, shown_figure, style_axes, titled

__all__ = [
    "BLUE",
    "GREEN",
    "RED",
    "FitWarning",
    "common_legend",
    "directory_for_results",
    "file_figure",
    "notebook",
    "pages",
    "shown_figure",
    "style_axes",
    "titled",
    "write_atomically",
    "write_results",
]

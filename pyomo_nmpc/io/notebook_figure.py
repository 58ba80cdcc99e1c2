"""Pyplot shows its figures at a cell's end, and the notebook shows the cell's value. A plot would so come twice."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    def _repr_html_(self) -> str | None:
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return super()._repr_html_()

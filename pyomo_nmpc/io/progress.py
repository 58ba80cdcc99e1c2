"""Progress bars, in a terminal or a notebook."""

import functools
import html
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

lazy from rich.console import Console
lazy from rich.progress import Progress

_PAUSE = 0.2  # seconds between two updates of a notebook, whose server drops the output of a cell that sends too much


def is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _NotebookBar:
    """Plain HTML in an output that is updated, as Rich's bar would need ipywidgets."""

    def __init__(self, title: str, total: int, completed: int) -> None:
        self._title = title
        self._total = total
        self._completed = completed
        self._start = monotonic()
        self._shown = self._start
        self._output = sys.modules["IPython.display"].display(self._content(), raw=True, display_id=True)

    def _content(self) -> dict[str, str]:
        count = f"{self._completed:,} of {self._total:,} in {monotonic() - self._start:.0f} s"
        bar = f'<progress value="{self._completed}" max="{self._total}" style="vertical-align: middle"></progress>'
        return {"text/plain": f"{self._title}: {count}", "text/html": f"{html.escape(self._title)} {bar} {count}"}

    def advance(self) -> None:
        self._completed += 1
        if monotonic() - self._shown > _PAUSE:
            self.show()

    def show(self) -> None:
        self._output.update(self._content(), raw=True)
        self._shown = monotonic()


@contextmanager
def progress_bar(title: str, total: int, show: bool | None, completed: int = 0) -> Iterator[Callable[[], None]]:
    """Gives the function that counts one more as done. By default it shows in a terminal or a notebook."""
    if show is not None and not show:
        yield lambda: None
    elif is_notebook():
        in_notebook = _NotebookBar(title, total, completed)
        try:
            yield in_notebook.advance
        finally:
            in_notebook.show()
    else:
        console = Console(stderr=True)
        with Progress(console=console, disable=not (show or console.is_terminal)) as bar:
            yield functools.partial(bar.advance, bar.add_task(title, total=total, completed=completed))

"""The package's exceptions. Each message names the user's own component and gives the remedy."""

from collections.abc import Iterable


class NmpcError(Exception):
    """Base class of every error that this package raises."""


class ModelError(NmpcError):
    """The model cannot be read, or has no variable of the given name and role."""


class DataError(NmpcError):
    """A value, size or option is wrong."""


class NotExported(DataError):
    """The C code has no counterpart of a controller's or an estimator's option."""


class SolveError(NmpcError):
    """A steady state, a consistent point or a simulation could not be computed."""


class FitWarning(UserWarning):
    """Something that the fit itself also says, in its status or its notes."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    return ", ".join(items) or "none"


def described(error: BaseException) -> str:
    """On one line, and with its kind unless it is one of ours."""
    text = " ".join(str(error).split())
    return text if isinstance(error, NmpcError) else f"{type(error).__name__}: {text}"

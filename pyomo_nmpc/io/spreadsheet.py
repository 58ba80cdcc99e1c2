"""CSV whose names stay text when a spreadsheet opens it."""

import pandas as pd

_STARTS_A_FORMULA = ("=", "+", "-", "@")


def as_text(cell: object) -> object:
    """An apostrophe goes before text that would be run as a formula. The package's readers take it off again."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_STARTS_A_FORMULA) else cell


def csv_bytes(table: pd.DataFrame, *, index: bool = False) -> bytes:
    safe = table.rename(index=as_text if index else None, columns=as_text)
    safe.index = safe.index.set_names([as_text(name) for name in safe.index.names])
    for i, kind in enumerate(safe.dtypes):
        if kind.kind == "O":
            safe.isetitem(i, safe.iloc[:, i].map(as_text))
    return safe.to_csv(index=index, lineterminator="\n").encode()

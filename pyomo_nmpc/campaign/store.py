"""Finished runs on disk, one file each, so that a campaign can resume."""

import io
import json
import logging
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_nmpc.campaign.cases import Case
from pyomo_nmpc.campaign.worker import RunResult
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.files import directory_for_results, write_atomically
from pyomo_nmpc.io.held_files import patiently

_VERSION = 1


def _spelled(value: object) -> object:
    """For JSON; an object's address differs from one process to the next."""
    return value.tolist() if hasattr(value, "tolist") else re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


class Store:
    def __init__(self, folder: Path, settings: dict[str, Any]) -> None:
        self._runs = directory_for_results(folder / "runs")
        path = folder / "campaign.json"
        text = json.dumps({"version": _VERSION, **settings}, indent=2, default=_spelled)
        if any(self._runs.glob("*.npz")):
            remedy = "Choose another directory, or delete this one."
            try:
                earlier = dict(json.loads(patiently(path.read_bytes)))
            except OSError, ValueError, TypeError:
                raise DataError(f"'{folder}' holds runs, but no readable {path.name} for them. {remedy}") from None
            if changed := [name for name, value in json.loads(text).items() if earlier.get(name) != value]:
                raise DataError(f"'{folder}' holds a campaign that differs in: {listing(changed)}. {remedy}")
        write_atomically(path, f"{text}\n".encode())

    def get(self, case: Case) -> RunResult | None:
        path = self._runs / f"{case.key}.npz"
        try:
            with np.load(io.BytesIO(patiently(path.read_bytes)), allow_pickle=False) as saved:
                return RunResult(**json.loads(saved["about"].item()), trajectories=saved["trajectories"])
        except FileNotFoundError:
            return None
        except OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile:
            logging.getLogger("pyomo_nmpc").warning("'%s' is damaged, so that run is done again.", path)
            return None

    def put(self, case: Case, outcome: RunResult) -> None:
        about = outcome._asdict()
        data = io.BytesIO()
        np.savez(data, trajectories=about.pop("trajectories"), about=json.dumps(about))
        write_atomically(self._runs / f"{case.key}.npz", data.getvalue())

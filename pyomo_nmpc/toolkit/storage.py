"""Checkpoints of objects that stand on a System."""

from pyomo_nmpc.control.running.checkpoint_schema import OPTIONS, SOLVER_RECORDS, solver_state_of_version_2
from pyomo_nmpc.io.checkpoints.archive import write_archive
from pyomo_nmpc.io.checkpoints.codec import record
from pyomo_nmpc.io.checkpoints.schema import ARRAY, FLAG, NUMBER, Either, Schema, checked
from pyomo_nmpc.model.storage import codec_for, system_data, system_from

__all__ = [
    "ARRAY",
    "FLAG",
    "NUMBER",
    "OPTIONS",
    "SOLVER_RECORDS",
    "Either",
    "Schema",
    "checked",
    "codec_for",
    "record",
    "solver_state_of_version_2",
    "system_data",
    "system_from",
    "write_archive",
]

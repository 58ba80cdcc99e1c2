"""The files of an export besides its tables: those from `templates`, and the runtime.

A template is written for the name "nmpc". Its lines from `@if ekf` to `@else` or `@end` need an EKF, and a line
`@WORD` stands for generated ones.
"""

import re
from collections.abc import Iterable, Mapping
from importlib import resources

from pyomo_nmpc.export.interface import bindings
from pyomo_nmpc.export.interface.constants import Group, c_enums, fortran_parameters
from pyomo_nmpc.export.interface.names import comment
from pyomo_nmpc.export.tables.c_source import literal
from pyomo_nmpc.export.tables.rules import public_statuses, rules_header

_HOME = resources.files("pyomo_nmpc.export")
_EXAMPLES = ("closed_loop.c", "closed_loop.cpp", "closed_loop.f90")


def runtime_files() -> dict[str, str]:
    """Side by side, so that they need no include path."""
    return {
        f"runtime_{file.name}": re.sub(r'#include "(?:\.\./\w+/)?', '#include "runtime_', file.read_text("utf-8"))
        for folder in ("numerics", "control", "plant")
        for file in sorted((_HOME / "runtime" / folder).iterdir(), key=lambda file: file.name)
        if file.name.endswith(".h")
    } | {"runtime_rules.h": rules_header()}


class Templates:
    def __init__(self, name: str, has_filter: bool) -> None:
        self._name = name
        self._has_filter = has_filter
        self._header = self._read("nmpc.h")
        self._functions = bindings.prototypes(self._header)

    def _read(self, file: str) -> str:
        text = (_HOME / "templates" / file).read_text("utf-8")
        text = text.replace("@statuses", "\n".join(public_statuses())) if file == "nmpc.h" else text
        choice = r"^@if ekf\n(.*?)(?:^@else\n(.*?))?^@end\n"
        return re.sub(choice, lambda found: found[1 if self._has_filter else 2] or "", text, flags=re.M | re.S)

    def _named(self, text: str) -> str:
        name = self._name
        spellings = {"nmpc": name, "NMPC": name.upper(), "Nmpc": name.title().replace("_", "")}
        return re.sub(r"(?<![\w-])(nmpc|NMPC|Nmpc)", lambda found: spellings[found[1]], text)

    @property
    def identifiers(self) -> set[str]:
        """All that are public, but for those of the model's names."""
        declared = {*re.findall(r"\b(?:nmpc|NMPC)_\w+", self._header), *(f"nmpc_{f.name}_c" for f in self._functions)}
        counts = ("STATES", "INPUTS", "DISTURBANCES", "PARAMETERS", "SETPOINTS", "VALUES", "LIMITS", "SAMPLE_TIME")
        return set(map(self._named, declared | {f"NMPC_{count}" for count in counts}))

    def _filled(self, file: str, parts: Mapping[str, Iterable[str]]) -> str:
        """What comes from the model goes in last, and is not looked at again."""
        return re.sub(r"^@(\w+)$", lambda found: "\n".join(parts[found[1]]), self._named(self._read(file)), flags=re.M)

    def files(self, groups: list[Group], sample_time: float, time_label: str, intervals: int) -> dict[str, str]:
        name = self._name
        functions = self._functions
        prefix = self._name.upper()
        unit = comment(time_label) or "in the model's unit of time"
        length = literal(sample_time)
        c_constants = [
            f"#define {prefix}_SAMPLE_TIME {length} /* {unit} */",
            f"enum {{ {prefix}_INTERVALS = {intervals} }}; /* of a prediction */\n",
            *c_enums(groups),
        ]
        fortran_constants = [
            f"  real(c_double), parameter :: {prefix}_SAMPLE_TIME = {length}_c_double ! {unit}",
            f"  integer(c_int), parameter :: {prefix}_INTERVALS = {intervals} ! of a prediction",
            *fortran_parameters(groups),
        ]
        generated = {
            "statuses": bindings.fortran_statuses(self._header),
            "interfaces": bindings.fortran_interfaces(functions),
            "wrappers": bindings.fortran_wrappers(functions),
            "controller": bindings.cpp_methods(functions, ""),
            "plant": bindings.cpp_methods(functions, "plant_"),
            "ekf": bindings.cpp_methods(functions, "ekf_"),
        }
        parts = {key: list(map(self._named, lines)) for key, lines in generated.items()}
        return {
            f"{name}.h": self._filled("nmpc.h", {"constants": c_constants}),
            f"{name}.hpp": self._filled("nmpc.hpp", parts),
            f"{name}_api.f90": self._filled("nmpc_api.f90", parts | {"constants": fortran_constants}),
            "CMakeLists.txt": self._filled("CMakeLists.txt", {}),
            **{f"examples/{file}": self._filled(file, {}) for file in _EXAMPLES},
        }

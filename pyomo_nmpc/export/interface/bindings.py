"""The C++ methods and the Fortran interfaces, which follow from the prototypes in the C header."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_PROTOTYPE = re.compile(r"^(void|int|size_t|double|const char \*) ?nmpc_(\w+)\((.*)\);", re.MULTILINE)
_ENUM = re.compile(r"^    (NMPC_\w+) = (\d+),? */\* (.*) \*/$", re.MULTILINE)
_FORTRAN = {
    "int": "integer(c_int)",
    "size_t": "integer(c_size_t)",
    "double": "real(c_double)",
    "const char *": "type(c_ptr)",
}


class Argument(NamedTuple):
    kind: str
    name: str


class Prototype(NamedTuple):
    result: str
    name: str  # without the prefix
    arguments: list[Argument]


def prototypes(header: str) -> list[Prototype]:
    return [
        Prototype(result, name, [Argument(k.strip(), n) for k, n in re.findall(r"([\w ]+[ *])(\w+)", arguments)])
        for result, name, arguments in _PROTOTYPE.findall(header)
    ]


def cpp_methods(functions: list[Prototype], owner: str) -> Iterator[str]:
    """Of the class for the functions that start with `owner`; "" is the controller."""
    for result, name, arguments in functions:
        name_prefix = next((part for part in ("plant_", "ekf_") if name.startswith(part)), "")
        if name_prefix != owner or name == f"{owner}init" or not arguments or arguments[0].name != "memory":
            continue
        declared = ["NmpcController &controller" if a.name == "controller" else " ".join(a) for a in arguments[1:]]
        passed = ["controller.memory()" if a.name == "controller" else a.name for a in arguments[1:]]
        head = f"{result} {name.removeprefix(owner)}({', '.join(declared).replace('* ', '*')})"
        call = f"nmpc_{name}({', '.join(['memory()', *passed])})"
        yield f"    {head}{' const' * arguments[0].kind.startswith('const')} {{ return {call}; }}"


def fortran_interfaces(functions: list[Prototype]) -> Iterator[str]:
    """A function that gives the address of a text ends in `_c`, and `fortran_wrappers` has the one for a string."""
    for result, name, arguments in functions:
        kind = "subroutine" if result == "void" else "function"
        procedure = f"nmpc_{name}{'_c' * result.endswith('*')}"
        yield f"    {kind} {procedure}({', '.join(a.name for a in arguments)}) &\n        bind(c, name='nmpc_{name}')"
        yield "      import"
        yield from (f"      {_declaration(argument)}" for argument in arguments)
        if result != "void":
            yield f"      {_FORTRAN[result]} :: {procedure}"
        yield f"    end {kind}"


def _declaration(argument: Argument) -> str:
    kind, name = argument
    if not kind.endswith("*"):
        return f"{_FORTRAN[kind]}, value :: {name}"
    if "void" in kind:
        return f"integer(c_int8_t), intent({'in' if kind.startswith('const') else 'inout'}) :: {name}(*)"
    return (
        f"real(c_double), intent({'in' if kind.startswith('const') else 'inout'}) :: {name}{'(*)' * (name != 'time')}"
    )


def fortran_wrappers(functions: list[Prototype]) -> Iterator[str]:
    for result, name, arguments in functions:
        if result.endswith("*"):
            yield (
                f"  function nmpc_{name}({arguments[0].name}) result(text)\n"
                f"    integer(c_int), intent(in) :: {arguments[0].name}\n"
                "    character(len=:), allocatable :: text\n"
                f"    text = text_at(nmpc_{name}_c({arguments[0].name}))\n"
                "  end function\n"
            )


def fortran_statuses(header: str) -> Iterator[str]:
    return (f"  integer(c_int), parameter :: {name} = {value} ! {text}" for name, value, text in _ENUM.findall(header))

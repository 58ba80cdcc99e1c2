"""IPOPT's own list of its options."""

import re
from typing import NamedTuple

import casadi as ca


class Option(NamedTuple):
    kind: str  # "real", "integer" or "string"
    default: str
    choices: list[str]  # but for those that need another library


def listed(folder):
    x = ca.SX.sym("x")
    asking = {"print_options_documentation": "yes", "print_advanced_options": "yes", "print_options_mode": "doxygen"}
    quiet = {"print_level": 0, "sb": "yes", "output_file": str(folder / "list"), "file_print_level": 5}
    ca.nlpsol("list", "ipopt", {"x": x, "f": x**2}, {"ipopt": asking | quiet, "print_time": False})(x0=1)
    found = {}
    for entry in (folder / "list").read_text(encoding="utf-8").split("\\anchor OPT_")[1:]:
        entry = entry.partition("</blockquote>")[0]
        kind = re.search(r"for this (real|integer|string) option", entry)[1]
        default = re.search(r'default value (?:for this string option is "(.*)"|is (.*?)\.\s)', entry)
        number = (default[2] or "").replace("10<sup>", "1e").replace("</sup>", "").replace(" &middot; 1e", "e")
        number = number if re.fullmatch(r"[-+.e\d]+", number) else "1e-12"  # some are said in words
        choices = re.findall(r"^ - ([^*:\s]+)(?!.*(?:library|load))(?::|$)", entry, re.MULTILINE)
        if inline := re.search(r"Possible values: (.+)", entry):
            choices = inline[1].strip().split(", ")
        found[entry.split()[0]] = Option(kind, default[1] if kind == "string" else number, choices)
    return found

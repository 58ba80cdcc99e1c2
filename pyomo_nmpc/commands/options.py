"""A study's keyword arguments as options of a command."""

import argparse
import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from rich.console import Console

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
lazy from pyomo_nmpc.io.files import directory_for_results
lazy from pyomo_nmpc.loop.study import Study, build, find_study

WITH_STUDY_OPTIONS = {"allow_extra_args": True, "ignore_unknown_options": True}
StudyName = Annotated[str, typer.Argument(help="The name of an installed study, or the path of a Python file.")]


def _signature(function: Callable[..., Study]) -> inspect.Signature:
    """With the parameters' annotations evaluated, if they are in quotes."""
    signature = checks.signature_of(function)
    quoted = any(isinstance(parameter.annotation, str) for parameter in signature.parameters.values())
    return inspect.signature(function, eval_str=True) if quoted else signature


def study_parser(command: str, name: str, function: Callable[..., Study]) -> argparse.ArgumentParser:
    """A `Literal` gives the choices."""
    parser = argparse.ArgumentParser(f"pyomo-nmpc {command} {name}", add_help=False, allow_abbrev=False)
    for key, parameter in _signature(function).parameters.items():
        default = parameter.default
        settings = dict[str, Any]()
        if isinstance(default, bool):
            settings["action"] = argparse.BooleanOptionalAction
        elif typing.get_origin(parameter.annotation) is Literal:
            choices = typing.get_args(parameter.annotation)
            settings |= {"choices": choices, "type": type(choices[0])}
        else:
            kinds = (parameter.annotation, *typing.get_args(parameter.annotation), type(default))
            settings["type"] = next((kind for kind in kinds if kind in (int, float)), str)
        parser.add_argument(
            f"--{key.replace('_', '-')}", default=default, required=default is parameter.empty, **settings
        )
    return parser


def build_study(context: typer.Context, name: str) -> tuple[Study, dict[str, Any]]:
    """The study, and the options that it was built with."""
    function = find_study(name)
    options = vars(study_parser(context.info_name or "", name, function).parse_args(context.args))
    with Console(stderr=True).status("Building the study"):
        built = build(function, options)
    return built, options


def results_folder(out: Path | None, study: str, command: str) -> Path:
    return directory_for_results(out or Path("out", f"{Path(study).stem}-{command}"))


def wrote(paths: list[Path]) -> None:
    typer.echo(f"Wrote {', '.join(path.name for path in paths)} to {paths[0].parent}")


def pairs(given: list[str] | None, option: str, example: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value or name in found:
            raise DataError(f"{option} takes each name once, as in {option} {example}; not '{text}'.")
        found[name] = value
    return found

"""`pyomo-nmpc export`."""

from pathlib import Path
from typing import Annotated, cast

import typer

from pyomo_nmpc.commands.options import StudyName, build_study
from pyomo_nmpc.errors import NotExported, listing
lazy from pyomo_nmpc.control.controller import Controller
lazy from pyomo_nmpc.export.exporting import export_c


def export_study(
    context: typer.Context,
    study: StudyName,
    out: Annotated[Path | None, typer.Option(help="Where the code goes.", show_default="out/STUDY-export")] = None,
    name: Annotated[str, typer.Option(help="The start of all public names.")] = "nmpc",
    without_estimator: Annotated[
        bool, typer.Option("--without-estimator", help="Export the controller alone.")
    ] = False,
) -> None:
    """Write a study's real-time iteration and its EKF as C, with interfaces and examples for C++ and Fortran."""
    built, options = build_study(context, study)
    folder = out or Path("out", f"{Path(study).stem}-export")
    estimator = None if without_estimator else built.loop.estimator
    try:
        paths = export_c(cast(Controller, built.loop.controller), folder, estimator, name)
    except NotExported as error:
        flags = [f"--{key.replace('_', '-')}" for key in options] + ["--without-estimator"] * (estimator is not None)
        raise NotExported(f"{error}\nFor this study, the command has the options: {listing(flags, 20)}.") from None
    typer.echo(f"Wrote {len(paths)} files to {folder}. {name}.h describes the functions, and examples/ uses them.")

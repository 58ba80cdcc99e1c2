"""`pyomo-nmpc sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from pyomo_nmpc import checks
from pyomo_nmpc.commands.options import StudyName, pairs, results_folder, study_parser
from pyomo_nmpc.errors import DataError, listing
lazy from pyomo_nmpc.campaign.results import headline_of, spread_of
lazy from pyomo_nmpc.campaign.sweep import sweep
lazy from pyomo_nmpc.loop.study import find_study

_SWITCHES = {"true": "--", "yes": "--", "false": "--no-", "no": "--no-"}


def sweep_study(
    context: typer.Context,
    study: StudyName,
    runs: Annotated[
        int | None,
        typer.Option(min=0, help="Random draws at each point of the grid.", show_default="20; with --grid, 1"),
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="A plant parameter's range.", show_default="the study's uncertainty"
        ),
    ] = None,
    corners: Annotated[bool, typer.Option("--corners", help="Also run all corners of the ranges.")] = False,
    grid: Annotated[list[str] | None, typer.Option(metavar="OPTION=A,B,C", help="Values of a study's option.")] = None,
    keep: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A variable to draw envelopes of.")] = None,
    steps: Annotated[int | None, typer.Option(min=1, help="Samples of each run.", show_default="all")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives other draws.")] = 0,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes.", show_default="one per core")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    run_timeout: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="End a run that takes longer.", show_default="never")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Where the results go.", show_default="out/STUDY-sweep")] = None,
) -> None:
    """Run a study many times, over noise, plant parameters and tuning. The same command resumes."""
    function = find_study(study)
    parser = study_parser("sweep", study, function)
    arguments = checks.signature_of(function).parameters
    flags: dict[str, list[str]] = {}
    for name, values in pairs(grid, "--grid", "horizon=10,20").items():
        key = name.replace("-", "_")
        option = name.replace("_", "-")
        if key not in arguments:
            raise DataError(f"The study has no option '{name}' for a grid. It has: {listing(arguments, 20)}.")
        switches = _SWITCHES if isinstance(arguments[key].default, bool) else {}
        words = [word.strip() for word in values.split(",")]
        flags[key] = [switches[w.lower()] + option if w.lower() in switches else f"--{option}={w}" for w in words]
    common = [*context.args, *(choices[0] for choices in flags.values())]
    axes = {key: [vars(parser.parse_args([*common, flag]))[key] for flag in choices] for key, choices in flags.items()}
    options = {key: value for key, value in vars(parser.parse_args(common)).items() if key not in axes}
    ranges = {name: _range(name, text) for name, text in pairs(vary, "--vary", "k10=1.2e12:1.3e12").items()}
    folder = results_folder(out, study, "sweep")
    try:
        campaign = sweep(
            study,
            runs=(1 if grid else 20) if runs is None else runs,
            parameters=ranges or None,
            corners=corners,
            grid=axes,
            options=options,
            steps=steps,
            seed=seed,
            names=keep or None,
            directory=folder,
            executor=cluster,
            workers=workers,
            run_timeout=run_timeout,
        )
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. The finished runs are in {folder}, and the same command goes on from them.", err=True)
        raise typer.Exit(130) from None
    typer.echo(headline := headline_of(campaign))
    if not (spread := spread_of(campaign)).empty:
        typer.echo(spread.to_string(float_format="{:.4g}".format, max_rows=40))
    typer.echo(f"Wrote the table, the envelopes and report.html to {folder}")
    if headline.failed:
        raise typer.Exit(1)


def _range(name: str, text: str) -> object:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise DataError(f"The range of '{name}' must be two numbers, LOW:HIGH, not '{text}'.") from None
    return low, high

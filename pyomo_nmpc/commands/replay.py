"""`pyomo-nmpc replay`."""

from pathlib import Path
from typing import Annotated

import typer

from pyomo_nmpc.commands.options import StudyName, build_study, results_folder, wrote
from pyomo_nmpc.commands.recorded import DataFile
from pyomo_nmpc.errors import DataError
lazy from pyomo_nmpc.io.reading.tag_map import read_tag_map
lazy from pyomo_nmpc.loop.replay import replay
lazy from pyomo_nmpc.loop.run import headline_of


def replay_data(
    context: typer.Context,
    study: StudyName,
    data: Annotated[Path, typer.Argument(help="A historian's export: CSV or xlsx, up to 250 MB.")],
    tags: Annotated[
        Path | None, typer.Option(help="A tag map in TOML.", show_default="columns are named like the variables")
    ] = None,
    uneven: Annotated[bool, typer.Option("--uneven", help="Take each row as a sample, at its own time.")] = False,
    out: Annotated[Path | None, typer.Option(help="Where the results go.", show_default="out/STUDY-replay")] = None,
) -> None:
    """Run a study's estimator over recorded data, and write the estimates, plots and a report."""
    tag_map = None if tags is None else read_tag_map(tags)
    recorded = DataFile(data, tag_map)
    estimator = build_study(context, study)[0].loop.estimator
    if estimator is None:
        raise DataError(f"The study '{study}' has no estimator to replay. Give its ClosedLoop one, such as mhe.EKF.")
    folder = results_folder(out, study, "replay")
    if (folder / "run.csv").resolve() == data.resolve():
        raise DataError(f"The results would overwrite '{data}'. Choose another directory with --out.")
    table = recorded.table(estimator.system, estimator.measurements)
    run = replay(estimator, table, time_unit=tag_map.time_unit if tag_map else None, uneven=uneven)
    paths = run.save(folder)
    typer.echo(headline := headline_of(run))
    wrote(paths)
    if headline.failed:
        raise typer.Exit(1)

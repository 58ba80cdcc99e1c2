"""`pyomo-nmpc fit`."""

import importlib.metadata
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
lazy import pandas as pd

from pyomo_nmpc.commands.options import StudyName, pairs, results_folder, study_parser, wrote
from pyomo_nmpc.commands.recorded import DataFile
from pyomo_nmpc.errors import DataError, FitWarning
lazy from pyomo_nmpc.io.reading.tag_map import read_tag_map
lazy from pyomo_nmpc.loop.study import Study, build, find_study
lazy from pyomo_nmpc.model.system import System, core_of

ENTRY_POINTS = "pyomo_nmpc.fitting"  # `mhe` stands on this package, and so is not imported by it
_WRITTEN = ("fit", "validation", "parameters", "covariance")
Repeated = list[str] | None


def fit_data(
    study: StudyName,
    data: Annotated[list[str], typer.Argument(help="CSV or xlsx files, one for each experiment.")],
    tags: Annotated[
        Path | None, typer.Option(help="A tag map in TOML.", show_default="columns are named like the variables")
    ] = None,
    estimate: Annotated[
        Repeated, typer.Option(metavar="NAME", help="An unknown; repeat for more.", show_default="the study's")
    ] = None,
    noise: Annotated[
        Repeated, typer.Option(metavar="NAME=STD", help="A sensor and its noise; repeat.", show_default="the study's")
    ] = None,
    steady: Annotated[bool, typer.Option("--steady", help="Each experiment starts from a steady state.")] = False,
    loss: Annotated[str | None, typer.Option(metavar="huber|hampel", help="Against outliers.")] = None,
    hold_out: Annotated[float | None, typer.Option(metavar="SHARE", help="Validate on the end of each file.")] = None,
    validate: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="Validate on other files.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Also find intervals by the profile likelihood.")] = False,
    starts: Annotated[int | None, typer.Option(min=1, help="The number of guesses.", show_default="1")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Another seed gives other guesses.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes for the starts.")] = None,
    cluster: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to use instead.")] = None,
    out: Annotated[Path | None, typer.Option(help="Where the results go.", show_default="out/STUDY-fit")] = None,
) -> None:
    """Fit a study's model to recorded data, and write the values, plots and a report. It exits with 1 if not ok."""
    function = find_study(study)
    parser = study_parser("fit", study, function)
    options, paths = parser.parse_known_args(data)
    if strangers := [word for word in paths if word.startswith("--")]:
        parser.error(f"unrecognized arguments: {' '.join(strangers)}")
    if not paths or (hold_out is not None and validate):
        raise DataError("Give one or more files to fit; and --hold-out or --validate, but not both.")
    tag_map = None if tags is None else read_tag_map(tags)
    files = [*map(Path, paths), *(validate or [])]
    recorded = [DataFile(path, tag_map) for path in files]
    folder = results_folder(out, study, "fit")
    if clash := [path for path in files if path.resolve() in {(folder / f"{n}.csv").resolve() for n in _WRITTEN}]:
        raise DataError(f"The results would overwrite '{clash[0]}'. Choose another directory with --out.")
    with Console(stderr=True).status("Building the study"):
        system, arguments = _defaults(build(function, vars(options)))
    given: dict[str, Any] = {
        "estimate": estimate,
        "measurements": _noise(noise),
        "initial": "steady" if steady else None,
    }
    given |= {"loss": loss and _loaded(loss.lower(), ("huber", "hampel"))(), "validate": hold_out, "starts": starts}
    given |= {"seed": seed, "workers": workers, "executor": cluster, "time_unit": tag_map and tag_map.time_unit}
    arguments |= {name: value for name, value in given.items() if value is not None}
    if not (arguments["estimate"] and arguments["measurements"]):
        lacking = (
            "--estimate NAME for each unknown" if arguments["measurements"] else "--noise NAME=STD for each sensor"
        )
        raise DataError(f"The study '{study}' does not say what to fit. Give {lacking}.")
    sensors = core_of(system).vocabulary.mapping(arguments["measurements"], "measurements")
    tables = []
    for number, (path, file) in enumerate(zip(files, recorded, strict=True)):
        typer.echo(
            f"{f'data[{number}]' if number < len(paths) > 1 else 'data' if number < len(paths) else 'held out'}: {path}"
        )
        tables.append(file.table(system, sensors))
    arguments["measurements"] = sensors if noise else _among(system, sensors, tables[: len(paths)])
    arguments |= {"validate": tables[len(paths) :]} if validate else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = _loaded("fit", ("fit",))(system, tables[0] if len(paths) == 1 else tables[: len(paths)], **arguments)
    try:
        if profile and result.ok:
            result.intervals(profile=True)
    finally:
        _save_and_show(result, folder, [str(w.message) for w in caught if w.category is not FitWarning])
    if not result.ok:
        raise typer.Exit(1)


def _save_and_show(result: Any, folder: Path, warned: list[str]) -> None:
    """A console or a pipe that fails must not cost the files; nor a full disk the printed values."""
    try:
        paths = result.save(folder)
    finally:
        typer.echo("\n".join(["", str(result), *warned]))
    wrote(paths)


def _loaded(name: str, allowed: Collection[str]) -> Any:
    if name not in allowed:
        raise DataError(f"--loss must be {' or '.join(allowed)}, not '{name}'.")
    found = importlib.metadata.entry_points(group=ENTRY_POINTS)
    if name not in found.names:
        raise DataError("This installation is older than its source, and lacks the fit. Install the package again.")
    return found[name].load()


def _defaults(study: Study) -> tuple[System, dict[str, Any]]:
    """The estimator's model with all of its parameters, and its sensors; unless the study says otherwise."""
    loop = study.loop
    arguments = dict(study.fit or {})
    system = arguments.pop("system", None) or (loop.estimator or loop.controller).system
    sensors = getattr(loop.estimator, "measurement_noise", None) or loop.scenario.measurement_noise
    return system, {"estimate": system.parameters, "measurements": dict(sensors or {})} | arguments


def _noise(texts: Repeated) -> dict[str, float] | None:
    try:
        return {name: float(value) for name, value in pairs(texts, "--noise", "T=0.1").items()} or None
    except ValueError:
        raise DataError(f"--noise needs a name and a number, as in T=0.1, not {' '.join(texts or [])}.") from None


def _among(system: System, sensors: dict[str, Any], tables: list[pd.DataFrame]) -> dict[str, Any]:
    """A test need not have used all of the study's sensors."""
    read = {core_of(system).vocabulary.name(key, "data") for table in tables for key in table if table[key].count()}
    if read.isdisjoint(sensors):
        return sensors
    for name in sensors.keys() - read:
        typer.echo(f"The data have no values of the sensor {name}, so it is left out.")
    return {name: noise for name, noise in sensors.items() if name in read}

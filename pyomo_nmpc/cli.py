"""The command `pyomo-nmpc`."""

import inspect
import io
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from pyomo.environ import ConcreteModel
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pyomo_nmpc import checks
from pyomo_nmpc.commands.export import export_study
from pyomo_nmpc.commands.fit import fit_data
from pyomo_nmpc.commands.options import WITH_STUDY_OPTIONS, StudyName, study_parser, wrote
from pyomo_nmpc.commands.replay import replay_data
from pyomo_nmpc.commands.serve import serve_plant, serve_study
from pyomo_nmpc.commands.stopping import interrupt, stopping_by
from pyomo_nmpc.commands.sweep import sweep_study
from pyomo_nmpc.errors import DataError, NmpcError
lazy from pyomo_nmpc.io.files import directory_for_results, write_results
lazy from pyomo_nmpc.loop.run import Run, headline_of
lazy from pyomo_nmpc.loop.study import Study, build, find_study, installed_studies
lazy from pyomo_nmpc.model.report import findings
lazy from pyomo_nmpc.model.system import System, core_of

app = typer.Typer(
    help="Nonlinear model predictive control for Pyomo.DAE models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command("list")
def list_studies() -> None:
    """Show the installed studies and their options."""
    table = Table("study", "what it runs", "options", box=None, pad_edge=False)
    for name, entry in installed_studies().items():
        function = entry.load()
        options = " ".join(study_parser("run", name, function).format_usage().split()[4:])
        table.add_row(name, Text((inspect.getdoc(function) or "").partition("\n")[0]), Text(options))
    Console().print(table)


@app.command("run", context_settings=WITH_STUDY_OPTIONS)
def run_study(
    context: typer.Context,
    study: StudyName,
    out: Annotated[Path | None, typer.Option(help="Where the results go.", show_default="out/STUDY")] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Run only so many samples, and no extras.", show_default="all")
    ] = None,
) -> None:
    """Run a study in closed loop, and write run.csv, summary.json and plots. `list` shows its own options."""
    function = find_study(study)
    options = vars(study_parser("run", study, function).parse_args(context.args))
    folder = directory_for_results(out or Path("out", Path(study).stem))
    with Console(stderr=True).status("Building the study"):
        built = build(function, options)
    try:
        built.loop.run(steps or built.steps)
    finally:
        record = built.loop.record
        _report(record, record.save(folder))
    if built.extras is not None and steps is None:
        with Console(stderr=True).status("Making the study's figures and tables"):
            paths = write_results(built.extras(record), folder)
        typer.echo(f"Wrote {', '.join(path.name for path in paths)}")
    if headline_of(record).failed:
        raise typer.Exit(1)


@app.command("check")
def check_model(
    file: Annotated[Path, typer.Argument(help="A Python file with a System, a Pyomo model, build() or study().")],
    inputs: Annotated[list[str] | None, typer.Option("--input", help="An input; repeat for more.")] = None,
    disturbances: Annotated[list[str] | None, typer.Option("--disturbance", help="Likewise.")] = None,
    parameters: Annotated[list[str] | None, typer.Option("--parameter", help="Likewise.")] = None,
    states: Annotated[list[str] | None, typer.Option("--state", help="A variable that is to be a state.")] = None,
    time: Annotated[str | None, typer.Option(help="The time set, if there are several ContinuousSets.")] = None,
) -> None:
    """Read a model, and report its sizes, states, index and problems. The exit code is 1 if there are any."""
    roles = {"inputs": inputs, "disturbances": disturbances, "parameters": parameters, "states": states, "time": time}
    declared: dict[str, Any] = {role: names for role, names in roles.items() if names}
    found = _models_in(file, models_only=bool(declared))
    clean = True
    for name, item in found.items():
        system = item if isinstance(item, System) else System(item, **declared)
        typer.echo(f"{name}: {system.report()}")
        core = core_of(system)
        clean &= not findings(core.dae, core.remarks)
    if not clean:
        raise typer.Exit(1)
    typer.echo("Nothing needs attention.")


def _models_in(file: Path, *, models_only: bool) -> dict[str, Any]:
    """A file's Systems, or else its models; with `models_only`, only its models."""
    if not file.is_file():
        raise DataError(f"The file '{file}' does not exist.")
    sys.path.insert(0, str(file.resolve().parent))
    try:
        namespace = runpy.run_path(str(file), run_name=file.stem)
    except SyntaxError as error:
        raise DataError(f"'{file}', line {error.lineno}, is not valid Python in UTF-8: {error.msg}.") from None
    kinds = (ConcreteModel,) if models_only else (System, ConcreteModel)
    for kind in kinds:
        if found := {name: item for name, item in namespace.items() if isinstance(item, kind)}:
            return found
    for name in ("study", "build", "build_model", "create_model", "make_model"):
        if callable(function := namespace.get(name)) and not _needs_arguments(function):
            built = function()
            item = built.loop.controller.system if isinstance(built, Study) else built
            if isinstance(item, kinds):
                return {f"{name}()": item}
    raise DataError(
        f"'{file}' has no {'' if models_only else 'System and no '}Pyomo model at its top level, and no function "
        'build() that returns one. What stands under `if __name__ == "__main__"` is not run.'
    )


def _needs_arguments(function: Callable[..., Any]) -> bool:
    try:
        checks.signature_of(function).bind()
    except TypeError:
        return True
    return False


app.command("fit", context_settings=WITH_STUDY_OPTIONS)(fit_data)
app.command("replay", context_settings=WITH_STUDY_OPTIONS)(replay_data)
app.command("sweep", context_settings=WITH_STUDY_OPTIONS)(sweep_study)
app.command("export", context_settings=WITH_STUDY_OPTIONS)(export_study)
app.command("serve", context_settings=WITH_STUDY_OPTIONS)(serve_study)
app.command("plant", context_settings=WITH_STUDY_OPTIONS)(serve_plant)


def _report(run: Run, paths: list[Path]) -> None:
    summary = run.summary
    typer.echo(headline_of(run))
    if summary["steps"]:
        times = [f"{phase} {1e3 * seconds['median']:.3g} ms" for phase, seconds in summary["seconds"].items()]
        typer.echo(f"Median times: {', '.join(times)}")
    wrote(paths)


def main() -> None:
    """The entry point. The package's own errors are messages, not tracebacks."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # as stderr does, for a name that its code page lacks
    try:
        with stopping_by(interrupt, ctrl_c=False):
            app(prog_name="pyomo-nmpc")
    except NmpcError as error:
        typer.echo(f"Error: {error}", err=True)
        raise SystemExit(1) from None

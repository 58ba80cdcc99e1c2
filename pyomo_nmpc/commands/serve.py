"""`pyomo-nmpc serve` and `pyomo-nmpc plant`."""

import contextlib
import logging
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from pyomo_nmpc.commands.options import StudyName, build_study, results_folder, wrote
from pyomo_nmpc.commands.stopping import stopping_by
from pyomo_nmpc.errors import DataError
lazy from pyomo_nmpc.control.controller import Controller
lazy from pyomo_nmpc.loop.closed_loop import surroundings_of
lazy from pyomo_nmpc.loop.fingerprint import identity
lazy from pyomo_nmpc.loop.run import headline_of
lazy from pyomo_nmpc.loop.study import find_study
lazy from pyomo_nmpc.online.pausing import pause
lazy from pyomo_nmpc.online.plant_server import PlantServer
lazy from pyomo_nmpc.online.serve import serve

Out = Annotated[Path | None, typer.Option(help="The working directory.", show_default="out/STUDY-serve")]


def serve_study(
    context: typer.Context,
    study: StudyName,
    tags: Annotated[Path | None, typer.Option(help="The tag map.", show_default="tags.toml in --out")] = None,
    write: Annotated[bool, typer.Option("--write", help="Write the moves. Without it, they are only advice.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Do not go on from the checkpoint.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, help="Stop after so many samples.", show_default="never")] = None,
    page: Annotated[bool, typer.Option("--page", help="Show a live, read-only page on 127.0.0.1.")] = False,
    page_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Its port; with 0, any free one.", show_default="8840")
    ] = None,
    out: Out = None,
) -> None:
    """Run a study's estimator and controller on the wall clock, as an OPC UA client."""
    folder = results_folder(out, study, "serve")
    tag_map = tags or folder / "tags.toml"
    if tags is None and not tag_map.exists():
        raise DataError(f"Give the tag map with --tags, or start a simulated plant first: pyomo-nmpc plant {study}")
    built, options = build_study(context, study)
    loop = built.loop
    controller = loop.controller
    if not isinstance(controller, Controller):
        raise DataError(f"Only a Controller can be served, but this study has a {type(controller).__name__}.")
    if loop.scenario.preview:  # the scenario's future is the simulation's, not the plant's
        scheduled = surroundings_of(loop)
        held = {name: controller.setpoints[name] for name in scheduled.setpoints.names}
        known = {name: loop.plant.values[name] for name in scheduled.known if name in controller.system.disturbances}
        controller.update(setpoints=held, disturbances=known)
    typer.echo("Writing moves to the plant." if write else "Advising only; --write would write the moves.")
    with _running() as stop:
        run = serve(
            controller,
            loop.estimator,
            tags=tag_map,
            write=write,
            directory=folder,
            resume=not fresh,
            revision=" ".join(map(str, identity(find_study(study), options))),
            steps=steps,
            stop=stop,
            page=page,
            page_port=page_port,
        )
    if run.frame.empty:
        raise DataError("No sample was taken: there was no connection, or no good value of every input.")
    paths = run.save(folder)
    typer.echo(headline := headline_of(run))
    wrote(paths)
    if headline.failed:
        raise typer.Exit(1)


def serve_plant(
    context: typer.Context,
    study: StudyName,
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1; with 0, any free one.")] = 4840,
    speed: Annotated[float, typer.Option(help="How many times faster than real time.")] = 1.0,
    time_unit: Annotated[
        str | None, typer.Option(help="The model's: s, min or h.", show_default="as it states")
    ] = None,
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.", show_default="never")] = None,
    out: Out = None,
) -> None:
    """Start a study's simulated plant as an OPC UA server on this computer, and write its tag map for `serve`."""
    path = results_folder(out, study, "serve") / "tags.toml"
    if path.exists() and b"urn:pyomo-nmpc:plant" not in path.read_bytes():
        raise DataError(f"'{path}' is the tag map of another plant, and is left alone. Choose another --out.")
    server = PlantServer(build_study(context, study)[0].loop, port=port, speed=speed, time_unit=time_unit)
    with _running() as stop, server:
        server.write_tag_map(path)
        typer.echo(f"The plant is at {server.url}, and its tag map is {path}. Ctrl-C stops it.")
        pause(math.inf if seconds is None else seconds, stop)


@contextlib.contextmanager
def _running() -> Iterator[threading.Event]:
    """Shows the log. Ctrl-C and its like set the event, so that the sample is finished."""
    stop = threading.Event()
    log = logging.getLogger("pyomo_nmpc")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with stopping_by(stop.set, ctrl_c=True):
            yield stop
    finally:
        log.removeHandler(handler)
        log.setLevel(level)

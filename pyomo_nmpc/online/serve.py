"""`serve`: a controller and an estimator on the wall clock."""

import contextlib
import logging
import threading
import time
from os import PathLike

from pyomo_nmpc import checks
from pyomo_nmpc.control.controller import Controller
from pyomo_nmpc.errors import DataError, listing
from pyomo_nmpc.io.files import directory_for_results
from pyomo_nmpc.io.reading.tag_map import read_tag_map
from pyomo_nmpc.loop.estimator import Estimator
from pyomo_nmpc.loop.rates import samples_in
from pyomo_nmpc.loop.run import Run
from pyomo_nmpc.online.client.identities import Identities
from pyomo_nmpc.online.client.link import Link
from pyomo_nmpc.online.cycle import Cycle
from pyomo_nmpc.online.journal import Journal
from pyomo_nmpc.online.page.live_page import LivePage
from pyomo_nmpc.online.pausing import pause
from pyomo_nmpc.online.session import Session
from pyomo_nmpc.online.settings import read_settings
from pyomo_nmpc.online.wiring import Wiring

_log = logging.getLogger("pyomo_nmpc")


def serve(
    controller: Controller,
    estimator: Estimator | None = None,
    *,
    tags: str | PathLike[str],
    write: bool = False,
    directory: str | PathLike[str] | None = None,
    resume: bool = True,
    revision: str = "",
    steps: int | None = None,
    stop: threading.Event | None = None,
    page: bool = False,
    page_port: int | None = None,
) -> Run:
    """Control a plant as an OPC UA client, until `steps`, `stop` or Ctrl-C; and return the last 5000 samples.

    A value of bad or uncertain quality, or a stale one, is missing. Without a connection the estimator predicts,
    nothing is written, and each sample tries to connect. Moves are counted from the inputs that are read back.
    If the server takes only part of a move, that part is restored and writing stops.

    Args:
        controller: It starts from the plant's inputs.
        estimator: With none, all states must be measured. If it is faster than the controller, the server is read at
            its samples, and `steps` counts those.
        tags: The path of the tag map.
        write: Write the moves, the estimates and the heartbeat. Without it nothing at all is written to the server,
            and the moves are only advice in the log and the table.
        directory: Where the table of all samples and the checkpoints go; by default, nowhere.
        resume: Go on with the controller and the estimator of that directory's checkpoint, if it has one.
        revision: Any text that stands for the model and the tuning. A checkpoint with another is refused.
        steps: Return after so many samples, those without a connection included.
        stop: Return when this is set. No move is begun after that.
        page: Show the loop on a live, read-only web page, at http://127.0.0.1:8840.
        page_port: Another port for that page; with 0, any free one. Its address is logged.
    """
    checks.instance(controller, Controller, "controller", "a Controller")
    checks.instance(estimator, (Estimator, type(None)), "estimator", "an estimator, such as mhe.EKF")
    checks.instance(write, bool, "write", "True or False")
    checks.instance(page, bool, "page", "True or False")
    checks.instance(resume, bool, "resume", "True or False")
    checks.instance(stop, (threading.Event, type(None)), "stop", "a threading.Event")
    steps = None if steps is None else checks.count(steps, "steps")
    if estimator is not None:
        samples_in(controller, estimator, "controller", "estimator")
        if lacking := [name for name in controller.system.states if name not in estimator.system.states]:
            raise DataError(f"The controller needs {listing(lacking)}, which is not estimated.")
    page_port = None if page_port is None else checks.count(page_port, "page_port", least=0, most=65535)
    if page_port is not None and not page:
        raise DataError("The page's port is given, but the page is off. Add --page, or page=True.")
    stop = stop or threading.Event()
    tag_map = read_tag_map(tags)
    settings = read_settings(tag_map)
    wiring = Wiring(tag_map, settings, controller, estimator, write)
    with contextlib.ExitStack() as stack:
        journal = None
        saved = None
        folder = None if directory is None else directory_for_results(directory)
        if folder is not None:
            system = controller.system
            identity = repr((revision, controller.sample_time, system.states, system.inputs, wiring.measurements))
            journal = stack.enter_context(contextlib.closing(Journal(folder, identity)))
            saved = journal.restore() if resume else None
        known = Identities(settings.url, wiring.revision, folder and folder / "nodes.json")
        link = stack.enter_context(contextlib.closing(Link(settings, wiring.roles, known, wiring.period)))
        live = stack.enter_context(contextlib.closing(LivePage(page_port))) if page else None
        if journal is not None and write:  # or quick restarts would move the inputs faster than their rate limits
            between_moves = wiring.period * controller.sample_time / wiring.sample_time
            if (rest := between_moves - journal.since_move()) > 0:
                _log.info("The last move was less than a sample ago, so the first sample is in %.3g s.", rest)
                pause(rest, stop)
        start = controller.time
        if saved is not None:
            controller = saved.controller
            estimator = saved.estimator or estimator
            passed = max(round((time.time() - saved.clock) / wiring.period), 1)
            start = saved.time + passed * wiring.sample_time
            _log.info("Going on from the checkpoint of time %g, %d samples ago.", saved.time, passed)
        cycle = Cycle(controller, estimator, wiring, settings.blind_samples, saved and saved.time)
        session = Session(cycle, wiring, settings, link, journal, live, write, stop)
        stack.callback(session.sign_off)
        with contextlib.suppress(KeyboardInterrupt):  # in the middle of a sample, there is no checkpoint to take
            session.run(start, steps)
        return session.record()

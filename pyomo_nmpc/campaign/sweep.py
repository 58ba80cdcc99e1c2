"""`sweep`: many runs of one study."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from pyomo_nmpc import checks
from pyomo_nmpc.campaign.cases import Case, cases, checked_range, grid_points, quantile
from pyomo_nmpc.campaign.dispatch import Work, check_executor, dispatch, limited
from pyomo_nmpc.campaign.interactive import sendable
from pyomo_nmpc.campaign.results import Campaign
from pyomo_nmpc.campaign.store import Store
from pyomo_nmpc.campaign.worker import Job, RunResult, run_case, try_building
from pyomo_nmpc.control.formulation.limits.declared import limits_of
from pyomo_nmpc.errors import DataError, ModelError, listing
from pyomo_nmpc.io.files import directory_for_results
from pyomo_nmpc.io.progress import progress_bar
from pyomo_nmpc.loop.fingerprint import identity
from pyomo_nmpc.loop.study import Study, build, find_study, installed_studies
from pyomo_nmpc.model.system import core_of
from pyomo_nmpc.model.vocabulary import ByName, Key, keys

_MOST_NAMES = 12


def sweep(
    study: str | os.PathLike[str] | Callable[..., Study],
    *,
    runs: int = 1,
    parameters: ByName | None = None,
    corners: bool = False,
    grid: Mapping[str, Iterable[Any]] | None = None,
    options: Mapping[str, Any] | None = None,
    steps: int | None = None,
    seed: int = 0,
    names: Iterable[Key] | None = None,
    directory: str | os.PathLike[str] | None = None,
    executor: Executor | str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    run_timeout: float | None = None,
) -> Campaign:
    """Run a study many times: with other noise, other plant parameters and other tuning.

    Each run follows from `seed` and its own number, so results do not depend on the workers. All points of the grid
    meet the same plants and the same noise. A run that fails is recorded, and the others go on.

    Args:
        study: The name of an installed study, the path of its file, or its function.
        runs: The number of random draws of noise and parameters, at each point of the grid.
        parameters: For parameters or disturbances of the plant, `(low, high)` to draw from uniformly, or a frozen
            distribution of `scipy.stats`. A value lasts the whole run, and the controller's model keeps its own.
            By default, the study's `uncertainty`.
        corners: Also run every combination of the ends of those ranges.
        grid: Lists of values for arguments of the study's function; every combination is run.
        options: Fixed values for its other arguments.
        steps: The samples of each run; by default, the study's.
        seed: Another seed gives other draws.
        names: The variables whose trajectories are kept; by default, the tracked ones, the inputs, and those with
            a `Bound`.
        directory: Each run is saved here as it ends, and at last the table and the plots. The same call goes on from
            what is there, also with more `runs`.
        executor: Any `concurrent.futures.Executor`, or the address of a Dask scheduler; by default, local processes.
        workers: The number of those local processes; by default, one for each core.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.
        run_timeout: The seconds after which a run is taken to hang. It is ended, on any executor, and recorded as
            failed. By default there is no limit.
    """
    checks.instance(corners, bool, "corners", "True or False")
    check_executor(executor, workers)
    checks.instance(options, (Mapping, type(None)), "options", "a mapping")
    runs = checks.count(runs, "runs", least=0 if corners else 1)
    seed = checks.count(seed, "seed", least=0)
    steps = None if steps is None else checks.count(steps, "steps")
    run_timeout = None if run_timeout is None else checks.positive(run_timeout, "run_timeout")
    if isinstance(study, str | os.PathLike):
        function = find_study(name := os.fspath(study))
        study = name if name in installed_studies() else str(Path(name).resolve())
    elif callable(study):
        function = study
        study = sendable(function)
    else:
        raise DataError("study must be a name, a path, or the function that builds the Study: each run needs its own.")
    points = grid_points(grid)
    options = dict(options or {})
    unsendable = " Give the study as the path of a file, or as a function that can be imported."
    broken = " With a directory, the same call goes on from the finished runs."
    work = Work(functools.partial(try_building, study), RunResult.failure, "sweep", unsendable, broken, run_timeout)
    example = _example(function, options, points, work)
    ranges = _ranges(example, example.uncertainty if parameters is None else parameters)
    job = Job(study, options, steps, _kept(example, names))
    planned = cases(points, ranges, runs, corners, seed)

    store = None
    outcomes = dict[str, RunResult]()
    if directory is not None:
        spans = {name: [quantile(given, share) for share in (0.1, 0.5, 0.9)] for name, given in ranges.items()}
        defaults = {n: p.default for n, p in checks.signature_of(function).parameters.items() if n not in points[0]}
        study_fingerprint, chosen = identity(function, defaults | options, points[0])
        settings = {"study": study_fingerprint, "options": chosen, "grid": points, "seed": seed}
        settings |= {"parameters": spans, "steps": steps, "names": job.names}
        store = Store(directory_for_results(directory), settings)
        outcomes = {case.key: saved for case in planned if (saved := store.get(case))}

    with progress_bar("Campaign", len(planned), progress, len(outcomes)) as advance:

        def done(case: Case, outcome: RunResult, lasting: bool) -> None:
            outcomes[case.key] = outcome
            if store is not None and lasting:
                store.put(case, outcome)
            advance()

        if waiting := [case for case in planned if case.key not in outcomes]:
            dispatch(work._replace(run=functools.partial(run_case, job)), waiting, done, executor, workers)
    campaign = Campaign(planned, [outcomes[case.key] for case in planned], job.names, example.loop.record)
    if directory is not None:
        campaign.save(directory)
    return campaign


def _example(
    function: Callable[..., Study], options: dict[str, Any], points: list[dict[str, Any]], trial: Work
) -> Study:
    """The study at the first point where it can be built, to check names before any run starts."""
    if both := options.keys() & points[0].keys():
        raise DataError(f"{listing(sorted(both))} is both in grid and in options.")
    signature = checks.signature_of(function)
    try:
        signature.bind(**options, **points[0])
    except TypeError as error:
        raise DataError(f"The study {error}. Its arguments are: {listing(signature.parameters, 20)}.") from None
    errors = []
    with limited(trial) as watched:
        for point in points:
            try:
                if trial.timeout is not None:  # here, nothing could end a build that hangs
                    watched.run(options | point)
                return build(function, options | point)
            except Exception as error:
                errors.append(error)
    raise errors[0]


def _ranges(study: Study, given: ByName | None) -> dict[str, Any]:
    system = study.loop.plant.system
    try:
        found = core_of(system).vocabulary.mapping(given, "parameters", (*system.parameters, *system.disturbances))
    except ModelError as error:
        raise ModelError(f"{error} What is varied must be in parameters= of the plant's System.") from None
    return {name: checked_range(name, value) for name, value in found.items()}


def _kept(study: Study, names: Iterable[Key] | None) -> list[str]:
    plant = study.loop.plant
    controller = study.loop.controller
    if names is not None:
        found = [name for key in keys(names) for name in core_of(plant.system).vocabulary.names(key, "names")]
        if not found:
            raise DataError("names must have at least one variable.")
        return list(dict.fromkeys(found))
    model_bounds = core_of(controller.system).dae.bounds()
    bounded = [name for name, ends in limits_of(controller).declared().items() if model_bounds.get(name) != ends]
    wanted = dict.fromkeys([*controller.setpoints.index[: _MOST_NAMES // 2], *controller.system.inputs, *bounded])
    return [name for name in wanted if name in plant.values.index][:_MOST_NAMES]

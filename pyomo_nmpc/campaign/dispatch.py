"""Runs to executors, and outcomes back."""

import contextlib
import itertools
import multiprocessing
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from typing import Any, NamedTuple

from pyomo_nmpc import checks
from pyomo_nmpc.campaign.watchdog import DIED, Watched, end_with_parent
from pyomo_nmpc.errors import DataError, SolveError, described

type Case = Any
type CaseResult = Any
Done = Callable[[Case, CaseResult, bool], None]  # the flag: whether the outcome is the run's own, and not its machine's
_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_MOST_ON_WINDOWS = 61  # processes in a pool
_QUEUED = 2000  # on an executor of unknown size


class Work(NamedTuple):
    run: Callable[[Case], CaseResult]  # it is sent to the workers
    failure: Callable[[str], CaseResult]  # of a run that has given none, from the cause
    caller: str  # the public function
    unsendable: str = ""  # the remedy if it cannot be sent
    broken: str = ""  # and if the executor breaks down
    timeout: float | None = None  # the seconds after which a run is ended


def check_executor(executor: Executor | str | None, workers: int | None) -> None:
    checks.instance(executor, (Executor, str, type(None)), "executor", "an Executor, or a Dask scheduler's address")
    if workers is not None and checks.count(workers, "workers") and executor is not None:
        raise DataError("workers counts local processes, so it cannot be given with an executor or a cluster.")


def dispatch(work: Work, cases: list[Case], done: Done, executor: Executor | str | None, workers: int | None) -> None:
    if executor is None:
        (_on_processes if work.timeout is None else _on_helpers)(workers, work, cases, done)
    elif isinstance(executor, str):
        _on_cluster(executor, work, cases, done)
    else:
        _on_executor(executor, work, cases, done)


def _on_executor(executor: Executor, work: Work, cases: list[Case], done: Done) -> None:
    with limited(work) as watched:
        if _drain(executor, watched, deque(cases), _QUEUED, done):
            raise SolveError(f"The executor has broken down.{work.broken}")


def _on_helpers(workers: int | None, work: Work, cases: list[Case], done: Done) -> None:
    """Each thread only waits for its process, so a run that is ended takes no other with it."""
    size = _size(workers, len(cases))
    with _single_threads(), ThreadPoolExecutor(size) as threads, limited(work) as watched:
        _drain(threads, watched, deque(cases), size, done)


@contextlib.contextmanager
def limited(work: Work) -> Iterator[Work]:
    """The same work, but its `run` raises a SolveError at the timeout, or if its process dies."""
    if work.timeout is None:
        yield work
        return
    with _sending(work):
        watched = Watched(work.run, work.timeout)
    with contextlib.closing(watched):
        with _sending(work):
            watched.check()
        yield work._replace(run=watched)


def _on_cluster(address: str, work: Work, cases: list[Case], done: Done) -> None:
    try:
        from distributed import Client
    except ImportError:
        raise DataError(
            'A cluster needs Dask: install the extra "cluster", or pip install "dask[distributed]".'
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at '{address}': {error}") from None
    with client:
        _on_executor(client.get_executor(pure=False), work, cases, done)


def _on_processes(workers: int | None, work: Work, cases: list[Case], done: Done) -> None:
    """A process that dies takes the pool with it. The runs under way are then tried alone, to find the culprit."""
    waiting = deque(cases)
    while waiting:
        size = _size(workers, len(waiting))
        with _pool(size, work) as pool:
            suspects = deque(_drain(pool, work, waiting, size, done))
        while suspects:
            with _pool(1, work) as pool:
                for case in _drain(pool, work, suspects, 1, done):
                    done(case, work.failure(DIED), False)


def _drain(executor: Executor, work: Work, waiting: deque[Case], room: int, done: Done) -> list[Case]:
    """Until none is waiting; or until the executor breaks, and then the runs that were lost with it."""
    running: dict[Future[CaseResult], Case] = {}
    lost: list[Case] = []
    try:
        while running or (waiting and not lost):
            while waiting and not lost and len(running) < room:
                case = waiting.popleft()
                try:
                    running[executor.submit(work.run, case)] = case
                except BrokenExecutor:
                    lost.append(case)
            finished = wait(running, timeout=1, return_when=FIRST_COMPLETED).done  # Ctrl-C gets in between
            for future in [future for future in running if future in finished]:
                case = running.pop(future)
                try:
                    outcome = future.result()
                    from_run = True
                except BrokenExecutor, CancelledError:
                    lost.append(case)
                    continue
                except Exception as error:
                    outcome = work.failure(described(error))
                    from_run = False
                done(case, outcome, from_run)
    finally:
        for future in running:
            future.cancel()
    return lost


def _size(workers: int | None, runs: int) -> int:
    size = min(workers or os.process_cpu_count() or 1, runs)
    return min(size, _MOST_ON_WINDOWS) if sys.platform == "win32" else size


@contextlib.contextmanager
def _single_threads() -> Iterator[None]:
    """For the processes that start meanwhile. Runs are parallel already; threads of BLAS would fight for the cores."""
    added = list(itertools.filterfalse(os.environ.__contains__, _THREADS))
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextlib.contextmanager
def _sending(work: Work) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise DataError(
            f"The work cannot be sent to other processes ({described(error)}).{work.unsendable} In a script, call "
            f'{work.caller} under `if __name__ == "__main__":`.'
        ) from None


@contextlib.contextmanager
def _pool(size: int, work: Work) -> Iterator[Executor]:
    with _single_threads():
        pool = ProcessPoolExecutor(size, multiprocessing.get_context("spawn"), end_with_parent)
        try:
            with _sending(work):
                for arrival in [pool.submit(bool, work.run) for _ in range(size)]:
                    arrival.result()
            yield pool
        except BaseException:
            for process in list(pool._processes.values()):  # noqa: SLF001
                process.terminate()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

"""Hand a screen's sets to this process, to its own pool, or to the user's executor or cluster.

A set that an executor loses is noticed, and tried again on this machine.
"""

import multiprocessing
import os
import sys
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from ..analysis.screen_rows import FAILED, Row, Targets
from ..engine.memory import safe_memory
from ..engine.runtime import cache
from ..engine.runtime.clock import CLOCK
from ..engine.runtime.threads import thread_count
from ..errors import ProblemError
from .candidates import ScreenSpec
from .rows import Workplace, install, solve_set, work

_MOST_MISSES = 8
_SECONDS_BEFORE_A_POOL = 1.5
_DASK_WINDOW = 1024

Record = Callable[[Targets, Row], None]


class Feeder:
    """Keeps an executor supplied with sets, and notices those that it loses.

    A task names its spec by `reference`. A worker that lacks the spec answers None, which is a
    miss. The spec is then sent for installing and the set is tried again. After too many misses,
    the task carries the spec itself.
    """

    def __init__(
        self, executor: Any, spec: ScreenSpec, reference: Any, workplace: Workplace, record: Record
    ) -> None:
        self._executor, self._spec, self._reference = executor, spec, reference
        self._workplace, self._record = workplace, record
        self._misses: Counter[Targets] = Counter()
        self._installing: Future[None] | None = None
        self._sent_after: dict[Targets, Future[None] | None] = {}
        self._running: dict[Future[Row | None], Targets] = {}
        self._lost: list[Targets] = []
        self.last_error: BaseException | None = None

    def run(self, pending: deque[Targets], window: int) -> list[Targets]:
        """Solve the `pending` sets until none is left or the executor breaks, and return the lost.

        At most `window` sets are submitted at a time.
        """
        try:
            is_working = True
            while self._running or (pending and is_working):
                is_working = is_working and self._submit(pending, window)
                for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                    self._collect(future, pending)
        finally:
            for future in self._running:
                future.cancel()
        return self._lost

    def _submit(self, pending: deque[Targets], window: int) -> bool:
        """Submit sets until `window` of them are running, and tell whether the executor works."""
        while pending and len(self._running) < window:
            targets = pending.popleft()
            misses = self._misses[targets]
            try:
                if misses and self._needs_installing(targets):
                    self._installing = self._executor.submit(install, self._spec, self._workplace)
                self._sent_after[targets] = self._installing
                reference = self._spec if misses > _MOST_MISSES else self._reference
                self._running[self._executor.submit(work, reference, targets, self._workplace)] = (
                    targets
                )
            except (BrokenExecutor, RuntimeError, OSError) as error:
                self.last_error = self.last_error or error
                self._lost.append(targets)
                return False
        return True

    def _needs_installing(self, missed: Targets) -> bool:
        """Tell whether to send the spec again after this set has missed it.

        A miss of a task that went out before the last install says nothing about that install.
        """
        last = self._installing
        return last is None or (last.done() and self._sent_after[missed] is last)

    def _collect(self, future: "Future[Row | None]", pending: deque[Targets]) -> None:
        """Record a finished task's row, or queue its set again after a miss, or note it as lost."""
        targets = self._running.pop(future)
        try:
            row = future.result()
        except Exception as error:  # a set's own faults are rows, so this is the executor's
            self.last_error = error
            self._lost.append(targets)
            return
        if row is None:
            self._misses[targets] += 1
            pending.appendleft(targets)
        else:
            del self._sent_after[targets]
            self._record(targets, row)


def run_sets(spec: ScreenSpec, sets: Iterable[Targets], executor: Any, record: Record) -> None:
    """Solve each set and pass its row to `record`, on the user's `executor` if there is one."""
    pending = deque(sets)
    with cache.stand_in() as folder:
        workplace = Workplace(cache=folder, screen_process=os.getpid())
        if executor is not None:
            pending = _run_on_users_executor(spec, pending, executor, workplace, record)
        # A set that an executor has lost may have killed its worker, so a pool is safer for it.
        if executor is None or not _can_use_a_pool(spec):
            _run_here(spec, pending, record)
        _run_on_own_pool(spec, pending, workplace, record)


def check_executor(executor: Any) -> None:
    """Refuse an executor that is not None and has no ``submit`` method."""
    if isinstance(executor, type):
        raise ProblemError(
            f"executor is the class {executor.__name__}: give an executor made by it"
        )
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ProblemError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}"
        )


def _can_use_a_pool(spec: ScreenSpec) -> bool:
    """Tell whether the sets may go to worker processes.

    Python functions stay in this process, and another pool's worker may have no children.
    """
    return not (spec.problem.has_functions or multiprocessing.current_process().daemon)


def _run_here(spec: ScreenSpec, pending: deque[Targets], record: Record) -> None:
    """Solve sets in this process, until the rest are better left to a pool."""
    started, count = CLOCK.now(), len(pending)
    while pending and not (_can_use_a_pool(spec) and _worth_a_pool(started, count, len(pending))):
        record(pending[0], solve_set(spec, pending[0]))
        pending.popleft()


def _worth_a_pool(started: float, count: int, left: int) -> bool:
    """Tell whether the rest, at the pace so far, outlasts starting workers and any compiling."""
    spent = CLOCK.now() - started
    start_up = _SECONDS_BEFORE_A_POOL * (1 if cache.has_been_used() else 10)
    expected = spent * left / max(1, count - left)
    return left > 1 and spent >= _SECONDS_BEFORE_A_POOL / 2 and expected >= 2 * start_up


def _run_on_users_executor(
    spec: ScreenSpec, pending: deque[Targets], executor: Any, workplace: Workplace, record: Record
) -> deque[Targets]:
    """Solve sets on the user's executor, and return those that are left to this machine."""
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        # As a task's result the spec reaches each worker once, and survives the loss of them all.
        shared = executor.submit(_same, spec, pure=False)
        feeder = Feeder(executor.get_executor(pure=False), spec, shared, workplace, record)
        window = _DASK_WINDOW
    else:
        workers = getattr(executor, "_max_workers", 32)
        feeder = Feeder(executor, spec, spec.token, _divided(workplace, workers), record)
        window = 2 * workers
    if lost := feeder.run(pending, window):
        warnings.warn(
            f"the executor lost {len(lost)} set(s) to {feeder.last_error!r}; "
            "the screen continues on this machine",
            stacklevel=6,
        )
    return deque([*lost, *pending])


def _run_on_own_pool(
    spec: ScreenSpec, pending: deque[Targets], workplace: Workplace, record: Record
) -> None:
    while pending:
        suspects = _run_pool(spec, pending, thread_count(), workplace, record)
        # A worker that dies takes innocent sets with it, so each is tried again alone.
        for targets in suspects:
            if _run_pool(spec, deque([targets]), 1, workplace, record):
                record(targets, Row(FAILED, message="its worker process died"))


def _run_pool(
    spec: ScreenSpec, pending: deque[Targets], workers: int, workplace: Workplace, record: Record
) -> list[Targets]:
    """Solve sets on a new pool of processes, and return those that it lost."""
    # Unlike the standard pool, loky does not run the user's script again in each worker.
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=install, initargs=(spec, workplace))
    try:
        feeder = Feeder(pool, spec, spec.token, _divided(workplace, workers), record)
        return feeder.run(pending, 2 * workers)
    finally:
        pool.shutdown(kill_workers=True)


def _divided(workplace: Workplace, workers: int) -> Workplace:
    """Return the workplace with one worker's share of the memory."""
    return workplace._replace(memory=safe_memory() // workers)


def _same(spec: ScreenSpec) -> ScreenSpec:
    """Return the spec, which as a task puts it on a Dask cluster."""
    return spec

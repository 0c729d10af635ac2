"""Hands sets to this process, to its own pool, or to the user's executor or Dask cluster."""

import sys
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from ..engine import runtime
from ..engine.memory import safe_memory
from ..errors import ProblemError
from .plan import Plan, Targets
from .rows import FAILED, Row, install, solve_set, work

_SECONDS_BEFORE_A_POOL = 1.5
_DASK_WINDOW = 1024
_MOST_MISSES = 8

Record = Callable[[Targets, Row], None]


def run_sets(plan: Plan, sets: Iterable[Targets], executor: Any, record: Record) -> None:
    pending = deque(sets)
    if executor is not None:
        _run_on_users_executor(plan, pending, executor, record)
    # Python functions stay in this process.
    started, count = time.monotonic(), len(pending)
    while pending and (
        plan.problem.has_functions or not _worth_a_pool(started, count, len(pending))
    ):
        record(pending[0], solve_set(plan, pending[0]))
        pending.popleft()
    if pending:
        _run_on_own_pool(plan, pending, record)


def _worth_a_pool(started: float, count: int, left: int) -> bool:
    """Whether the rest, at the pace so far, outlasts starting workers and perhaps compiling."""
    spent = time.monotonic() - started
    start_up = _SECONDS_BEFORE_A_POOL * (1 if runtime.is_ready() else 10)
    expected = spent * left / max(1, count - left)
    return left > 1 and spent >= _SECONDS_BEFORE_A_POOL / 2 and expected >= 2 * start_up


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ProblemError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}"
        )


def _run_on_users_executor(
    plan: Plan, pending: deque[Targets], executor: Any, record: Record
) -> None:
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        # As a task's result the plan reaches each worker once, and survives the loss of them all.
        shared = executor.submit(_same, plan, pure=False)
        feeder = _Feeder(executor.get_executor(pure=False), plan, shared, None, record)
        window = _DASK_WINDOW
    else:
        workers = getattr(executor, "_max_workers", 32)
        feeder, window = (
            _Feeder(executor, plan, plan.token, safe_memory() // workers, record),
            2 * workers,
        )
    if lost := feeder.run(pending, window):
        warnings.warn(
            f"the executor lost {len(lost)} set(s) to {feeder.last_error!r}; "
            "the screen continues on this machine",
            stacklevel=4,
        )
        _run_on_own_pool(plan, deque(lost), record)


def _run_on_own_pool(plan: Plan, pending: deque[Targets], record: Record) -> None:
    runtime.compile_kernels().result()  # once, so that the workers find it cached
    while pending:
        suspects = _run_pool(plan, pending, runtime.thread_count(), record)
        # A worker that dies takes innocent sets with it, so each is tried again alone.
        for targets in suspects:
            if _run_pool(plan, deque([targets]), 1, record):
                record(targets, Row(FAILED, message="its worker process died"))


def _run_pool(plan: Plan, pending: deque[Targets], workers: int, record: Record) -> list[Targets]:
    # Unlike the standard pool, loky does not run the user's script again in each worker.
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=install, initargs=(plan,))
    try:
        return _Feeder(pool, plan, plan.token, safe_memory() // workers, record).run(
            pending, 2 * workers
        )
    finally:
        pool.shutdown(kill_workers=True)


def _same(plan: Plan) -> Plan:
    return plan


class _Feeder:
    """Keeps an executor busy. A task names its plan; a worker that lacks it is then sent it."""

    def __init__(
        self, executor: Any, plan: Plan, reference: Any, memory: int | None, record: Record
    ) -> None:
        self._executor, self._plan, self._reference = executor, plan, reference
        self._memory, self._record = memory, record
        self._misses: Counter[Targets] = Counter()
        self._installing: Future[None] | None = None
        self._running: dict[Future[Row | None], Targets] = {}
        self._lost: list[Targets] = []
        self.last_error: BaseException | None = None

    def run(self, pending: deque[Targets], window: int) -> list[Targets]:
        """Work through `pending`, or until the executor breaks. Returns the sets that it lost."""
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
        while pending and len(self._running) < window:
            targets = pending.popleft()
            misses = self._misses[targets]
            try:
                if misses and (self._installing is None or self._installing.done()):
                    self._installing = self._executor.submit(install, self._plan)
                reference = self._plan if misses > _MOST_MISSES else self._reference
                self._running[self._executor.submit(work, reference, targets, self._memory)] = (
                    targets
                )
            except (BrokenExecutor, RuntimeError, OSError) as error:
                self.last_error = self.last_error or error
                self._lost.append(targets)
                return False
        return True

    def _collect(self, future: "Future[Row | None]", pending: deque[Targets]) -> None:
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
            self._record(targets, row)

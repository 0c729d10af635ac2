"""Hands sets to this process, to its own pool, or to the user's executor or Dask cluster."""

import multiprocessing
import os
import sys
import warnings
from collections import deque
from collections.abc import Iterable
from typing import Any

from ..engine.memory import safe_memory
from ..engine.runtime import cache
from ..engine.runtime.clock import CLOCK
from ..engine.runtime.threads import thread_count
from ..errors import ProblemError
from .feeder import Feeder, Record
from .plan import Plan, Targets
from .rows import FAILED, Row, Workplace, install, solve_set

_SECONDS_BEFORE_A_POOL = 1.5
_DASK_WINDOW = 1024


def run_sets(plan: Plan, sets: Iterable[Targets], executor: Any, record: Record) -> None:
    pending = deque(sets)
    with cache.stand_in() as folder:
        workplace = Workplace(cache=folder, screen_process=os.getpid())
        if executor is not None:
            pending = _run_on_users_executor(plan, pending, executor, workplace, record)
        # A set that an executor has lost may have killed its worker, so a pool is safer for it.
        if executor is None or not _can_use_a_pool(plan):
            _run_here(plan, pending, record)
        _run_on_own_pool(plan, pending, workplace, record)


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ProblemError(
            f"executor must be a concurrent.futures executor or a Dask Client, not {executor!r}"
        )


def _can_use_a_pool(plan: Plan) -> bool:
    """Python functions stay in this process, and another pool's worker may have no children."""
    return not (plan.problem.has_functions or multiprocessing.current_process().daemon)


def _run_here(plan: Plan, pending: deque[Targets], record: Record) -> None:
    """Until the rest is better left to a pool."""
    started, count = CLOCK.now(), len(pending)
    while pending and not (_can_use_a_pool(plan) and _worth_a_pool(started, count, len(pending))):
        record(pending[0], solve_set(plan, pending[0]))
        pending.popleft()


def _worth_a_pool(started: float, count: int, left: int) -> bool:
    """Whether the rest, at the pace so far, outlasts starting workers and perhaps compiling."""
    spent = CLOCK.now() - started
    start_up = _SECONDS_BEFORE_A_POOL * (1 if cache.has_been_used() else 10)
    expected = spent * left / max(1, count - left)
    return left > 1 and spent >= _SECONDS_BEFORE_A_POOL / 2 and expected >= 2 * start_up


def _run_on_users_executor(
    plan: Plan, pending: deque[Targets], executor: Any, workplace: Workplace, record: Record
) -> deque[Targets]:
    """Returns the sets that are left to this machine."""
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        # As a task's result the plan reaches each worker once, and survives the loss of them all.
        shared = executor.submit(_same, plan, pure=False)
        feeder = Feeder(executor.get_executor(pure=False), plan, shared, workplace, record)
        window = _DASK_WINDOW
    else:
        workers = getattr(executor, "_max_workers", 32)
        feeder = Feeder(executor, plan, plan.token, _divided(workplace, workers), record)
        window = 2 * workers
    if lost := feeder.run(pending, window):
        warnings.warn(
            f"the executor lost {len(lost)} set(s) to {feeder.last_error!r}; "
            "the screen continues on this machine",
            stacklevel=5,
        )
    return deque([*lost, *pending])


def _run_on_own_pool(
    plan: Plan, pending: deque[Targets], workplace: Workplace, record: Record
) -> None:
    while pending:
        suspects = _run_pool(plan, pending, thread_count(), workplace, record)
        # A worker that dies takes innocent sets with it, so each is tried again alone.
        for targets in suspects:
            if _run_pool(plan, deque([targets]), 1, workplace, record):
                record(targets, Row(FAILED, message="its worker process died"))


def _run_pool(
    plan: Plan, pending: deque[Targets], workers: int, workplace: Workplace, record: Record
) -> list[Targets]:
    # Unlike the standard pool, loky does not run the user's script again in each worker.
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=install, initargs=(plan, workplace))
    try:
        feeder = Feeder(pool, plan, plan.token, _divided(workplace, workers), record)
        return feeder.run(pending, 2 * workers)
    finally:
        pool.shutdown(kill_workers=True)


def _divided(workplace: Workplace, workers: int) -> Workplace:
    return workplace._replace(memory=safe_memory() // workers)


def _same(plan: Plan) -> Plan:
    return plan

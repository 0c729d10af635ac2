"""Hand a job's tasks to this process, to its own pool, or to the user's executor or cluster.

A task that an executor loses is noticed, and tried again on this machine.
"""

import multiprocessing
import os
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from ..advice import spellings
from ..engine.memory import safe_memory
from ..engine.runtime import cache
from ..engine.runtime.clock import CLOCK
from ..engine.runtime.threads import thread_count
from ..errors import ProblemError, count_of, warn
from .cluster import Cluster, Reply, answer_in
from .tasks import Job, Task, Workplace, install, work

_MOST_MISSES = 8
_SECONDS_BEFORE_A_POOL = 1.5
_DASK_WINDOW = 1024

Record = Callable[[Any, Any], None]
"""Takes a task and its answer."""


class Feeder:
    """Keeps an executor supplied with tasks, and notices those that it loses.

    A task names its job by `reference`. A worker that lacks the job answers None, which is a
    miss. The job is then sent for installing and the task is tried again. After too many misses,
    the task carries the job itself.
    """

    def __init__(
        self, executor: Any, job: Job, reference: Any, workplace: Workplace, record: Record
    ) -> None:
        self._executor, self._job, self._reference = executor, job, reference
        self._workplace, self._record = workplace, record
        self._misses: Counter[Task] = Counter()
        self._installing: Future[None] | None = None
        self._sent_after: dict[Task, Future[None] | None] = {}
        self._running: dict[Future[Any], Task] = {}
        self._lost: list[Task] = []
        self.last_error: BaseException | None = None

    def run(self, pending: deque[Task], window: int) -> list[Task]:
        """Run the `pending` tasks until none is left or the executor breaks, and return the lost.

        At most `window` tasks are submitted at a time.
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

    def _submit(self, pending: deque[Task], window: int) -> bool:
        """Submit tasks until `window` of them are running, and tell whether the executor works."""
        while pending and len(self._running) < window:
            task = pending.popleft()
            misses = self._misses[task]
            try:
                if misses and self._needs_installing(task):
                    self._installing = self._executor.submit(install, self._job, self._workplace)
                self._sent_after[task] = self._installing
                reference = self._job if misses > _MOST_MISSES else self._reference
                self._running[self._executor.submit(work, reference, task, self._workplace)] = task
            except (BrokenExecutor, RuntimeError, OSError) as error:
                self.last_error = self.last_error or error
                self._lost.append(task)
                return False
        return True

    def _needs_installing(self, missed: Task) -> bool:
        """Tell whether to send the job again after this task has missed it.

        A miss of a task that went out before the last install says nothing about that install.
        """
        last = self._installing
        return last is None or (last.done() and self._sent_after[missed] is last)

    def _collect(self, future: "Future[Any]", pending: deque[Task]) -> None:
        """Record a finished task's answer, or queue it again after a miss, or note it as lost."""
        task = self._running.pop(future)
        try:
            answer = future.result()
        except Exception as error:  # a task's own faults are answers, so this is the executor's
            self.last_error = error
            self._lost.append(task)
            return
        if answer is None:
            self._misses[task] += 1
            pending.appendleft(task)
        else:
            del self._sent_after[task]
            self._record(task, answer)


def run_tasks(job: Job, tasks: Iterable[Task], executor: Any, record: Record) -> None:
    """Carry out each task, on the user's `executor` if any, and pass its answer to `record`."""
    pending = deque(tasks)
    with cache.stand_in() as folder:
        workplace = Workplace(cache=folder, caller=os.getpid(), spellings=spellings())
        if executor is not None:
            pending = _run_on_users_executor(job, pending, executor, workplace, record)
        # A task that an executor has lost may have killed its worker, so a pool is safer for it.
        if executor is None or not _can_use_a_pool(job):
            _run_here(job, pending, record)
        _run_on_own_pool(job, pending, workplace, record)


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


def _can_use_a_pool(job: Job) -> bool:
    """Tell whether the tasks may go to worker processes.

    Python functions stay in this process, and another pool's worker may have no children.
    """
    return not (job.has_functions or multiprocessing.current_process().daemon)


def _run_here(job: Job, pending: deque[Task], record: Record) -> None:
    """Carry out tasks in this process, until the rest are better left to a pool."""
    started, count = CLOCK.now(), len(pending)
    while pending and not (_can_use_a_pool(job) and _worth_a_pool(started, count, len(pending))):
        record(pending[0], job.answer(pending[0], None))
        pending.popleft()


def _worth_a_pool(started: float, count: int, left: int) -> bool:
    """Tell whether the rest, at the pace so far, outlasts starting workers and any compiling."""
    spent = CLOCK.now() - started
    start_up = _SECONDS_BEFORE_A_POOL * (1 if cache.has_been_used() else 10)
    expected = spent * left / max(1, count - left)
    return left > 1 and spent >= _SECONDS_BEFORE_A_POOL / 2 and expected >= 2 * start_up


def _run_on_users_executor(
    job: Job, pending: deque[Task], executor: Any, workplace: Workplace, record: Record
) -> deque[Task]:
    """Carry out tasks on the user's executor, and return those that are left to this machine."""
    if "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client):
        cluster = Cluster(executor)

        def record_reply(task: Task, reply: Reply) -> None:
            record(task, answer_in(reply))

        workplace = workplace._replace(workers=max(1, sum(executor.nthreads().values())))
        feeder = Feeder(cluster, job, cluster.share(job), workplace, record_reply)
        window = _DASK_WINDOW
    else:
        workers = getattr(executor, "_max_workers", 32)
        feeder = Feeder(executor, job, job.token, _divided(workplace, workers), record)
        window = 2 * workers
    if lost := feeder.run(pending, window):
        warn(
            f"the executor lost {count_of(len(lost), job.task_name)} to {feeder.last_error!r}; "
            f"the {job.name} continues on this machine",
        )
    return deque([*lost, *pending])


def _run_on_own_pool(job: Job, pending: deque[Task], workplace: Workplace, record: Record) -> None:
    while pending:
        suspects = _run_pool(job, pending, thread_count(), workplace, record)
        # A worker that dies takes innocent tasks with it, so each is tried again alone.
        for task in suspects:
            if _run_pool(job, deque([task]), 1, workplace, record):
                record(task, job.failure("its worker process died"))


def _run_pool(
    job: Job, pending: deque[Task], workers: int, workplace: Workplace, record: Record
) -> list[Task]:
    """Carry out tasks on a new pool of processes, and return those that it lost."""
    # Unlike the standard pool, loky does not run the user's script again in each worker.
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=install, initargs=(job, workplace))
    try:
        feeder = Feeder(pool, job, job.token, _divided(workplace, workers), record)
        return feeder.run(pending, 2 * workers)
    finally:
        pool.shutdown(kill_workers=True)


def _divided(workplace: Workplace, workers: int) -> Workplace:
    """Return the workplace with one worker's share of the memory."""
    return workplace._replace(memory=safe_memory() // workers, workers=workers)

"""Define a job of many tasks, and carry out one of them on a worker.

A worker keeps the jobs that it is sent. It exits if the caller's process is killed, as it would
otherwise wait for ever.
"""

import functools
import multiprocessing
import os
import time
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import psutil

from ..advice import Spellings, spelled
from ..engine.runtime import cache
from ..engine.runtime.threads import in_background

_MOST_JOBS_KEPT = 4
_SECONDS_BETWEEN_LOOKS = 0.5

Task = Hashable


class Workplace(NamedTuple):
    """Holds what a worker is told with each task."""

    memory: int | None = None
    """The memory limit for one task, in bytes. None leaves it to the worker."""
    cache: Path | None = None
    """The folder in which machine code is shared, if that is not the usual one."""
    caller: int | None = None
    """The id of the process that hands out the tasks."""
    workers: int = 1
    """How many tasks run at once."""
    spellings: Spellings | None = None
    """How the caller's messages spell their advice."""


class Job(Protocol):
    """Holds all that its tasks have in common, so that it is sent to each worker only once."""

    name: ClassVar[str]
    task_name: ClassVar[str]
    """What a warning calls the job, and one of its tasks."""

    @property
    def token(self) -> str:
        """Return the key by which workers know this job."""

    @property
    def has_functions(self) -> bool:
        """Tell whether the job holds Python functions, which no pool of ours is sent."""

    def answer(self, task: Any, workplace: Workplace | None) -> Any:
        """Carry out a task. The answer is never None, and holds a fault rather than raising it."""

    def failure(self, message: str) -> Any:
        """Return the answer for a task that has killed its worker."""


_jobs: dict[str, Job] = {}


def install(job: Job, workplace: Workplace) -> None:
    """Keep the job in this worker, so that tasks can name it by its token."""
    end_with(workplace.caller)
    _jobs[job.token] = job
    for stale in list(_jobs)[:-_MOST_JOBS_KEPT]:
        _jobs.pop(stale, None)


def work(job: Job | str, task: Task, workplace: Workplace) -> Any:
    """Carry out a task on a worker, given its job or the token of one.

    The result is None if no job with that token is installed here.
    """
    end_with(workplace.caller)
    known = _jobs.get(job) if isinstance(job, str) else job
    if known is None:
        return None
    with cache.using(workplace.cache), spelled(workplace.spellings):
        return known.answer(task, workplace)


def end_with(caller: int | None) -> None:
    """Make this process exit soon after `caller`, if that is its parent."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == caller:
        _watch(parent.pid, os.getpid())


@functools.cache
def _watch(parent: int, _worker: int) -> None:
    """Start a thread that ends this process once its parent is gone.

    This happens once in each worker. The id `_worker` is part of the cache's key because a forked
    worker inherits the cache, but not the thread.
    """

    def exit_after_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    in_background(exit_after_parent)

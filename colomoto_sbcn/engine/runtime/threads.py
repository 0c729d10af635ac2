"""Run jobs on reusable background threads.

Kernels allocate nothing and hold no lock, so ordinary threads can run them.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

R = TypeVar("R")

_Inbox = SimpleQueue[tuple[Callable[[], Any], Future[Any]]]
_SECONDS_IDLE = 0.05
"""How long a thread waits for another job, as waking it is quicker than starting one."""

_idle: list[_Inbox] = []


def in_background(job: Callable[[], R]) -> Future[R]:
    """Run `job` on a thread that never delays the exit after Ctrl-C."""
    future: Future[R] = Future()
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=[inbox], daemon=True).start()
    inbox.put((job, future))
    return future


def ends_within(future: Future[Any], seconds: float) -> bool:
    """Wait up to `seconds` for `future`, and tell whether it is done.

    This avoids `concurrent.futures.wait`, which takes longer than many a job.
    """
    with suppress(TimeoutError):
        future.exception(seconds)
    return future.done()


def _serve(inbox: _Inbox) -> None:
    """Run the jobs that arrive in `inbox`, until none has come for a while."""
    while True:
        try:
            _run(*inbox.get(timeout=_SECONDS_IDLE))
        except Empty:
            with suppress(ValueError):  # it has just been taken, so a job is on its way
                _idle.remove(inbox)
                return
        else:
            _idle.append(inbox)


def _run(job: Callable[[], R], future: Future[R]) -> None:
    try:
        future.set_result(job())
    except BaseException as error:
        future.set_exception(error)


def thread_count(cores: int | None = None) -> int:
    """Return ``NUMBA_NUM_THREADS`` if it is set, or else the `core_count`, if that is not given."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    return cores or core_count()


def core_count() -> int:
    """Return the cores that this process's affinity and its container's CPU quota allow."""
    import loky

    return int(loky.cpu_count())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)

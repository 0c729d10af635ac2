"""Let threads take the rounds of a kernel together, without a return to Python after each.

Each thread counts the rounds that it has finished, and begins the next once all have finished as
many. It waits only briefly within the kernel, so a thread that has lost its core holds up no other.
"""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Longs
from .atomics import publish, published
from .kernels import helper

_CACHE_LINE = 16
"""In entries. Counts are kept so far apart."""
_MOST_LOOKS = 200_000


class Turn(NamedTuple):
    """Tells a thread which parts are its own, and which rounds to take in one call."""

    rounds_done: Longs
    thread: int
    first: int
    last: int
    first_round: int
    last_round: int


@helper
def may_begin(turn: Turn, number: int) -> bool:
    """Wait briefly for all threads to come to a round, and tell whether they have."""
    for place in range(0, len(turn.rounds_done), _CACHE_LINE):
        looks = 0
        while published(turn.rounds_done, place) < number:
            looks += 1
            if looks > _MOST_LOOKS:
                return False
    return True


@helper
def end_round(turn: Turn, number: int) -> None:
    """Tell the other threads that this one has finished a round."""
    publish(turn.rounds_done, _CACHE_LINE * turn.thread, number + 1)


def jobs_in_lockstep(
    kernel: Callable[[Turn], None],
    parts: int,
    rounds: int,
    threads: int,
    at_once: int,
    check: Callable[[], None],
) -> list[Callable[[], None]]:
    """Return one job for each thread. Each calls `check` after about `at_once` rounds."""
    rounds_done, has_failed = np.zeros(_CACHE_LINE * threads, np.int64), threading.Event()

    def job(thread: int) -> None:
        first, last = parts * thread // threads, parts * (thread + 1) // threads
        try:
            while (done := int(rounds_done[_CACHE_LINE * thread])) < rounds:
                check()
                if has_failed.is_set():
                    return
                kernel(Turn(rounds_done, thread, first, last, done, min(rounds, done + at_once)))
                if rounds_done[_CACHE_LINE * thread] == done:
                    time.sleep(0)  # another thread needs a core
        except BaseException:
            has_failed.set()
            raise

    return [partial(job, thread) for thread in range(threads)]

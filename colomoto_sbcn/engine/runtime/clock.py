"""Provide the clock of time limits, which stops while the solver waits for machine code."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Clock:
    """Measures monotonic time, less the time spent in pauses."""

    def __init__(self) -> None:
        self._seconds_paused = 0.0
        self._paused_at = 0.0
        self.forget_waiters()

    def forget_waiters(self) -> None:
        """End all pauses and renew the lock, as a forked child lacks its parent's threads."""
        self._lock, self._waiters = threading.Lock(), 0

    def now(self) -> float:
        """Return the time in seconds, from an arbitrary origin."""
        with self._lock:
            return (self._paused_at if self._waiters else time.monotonic()) - self._seconds_paused

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock for every thread, as the compiler holds Python's global lock."""
        with self._lock:
            if not self._waiters:
                self._paused_at = time.monotonic()
            self._waiters += 1
        try:
            yield
        finally:
            with self._lock:
                self._waiters -= 1
                if not self._waiters:
                    self._seconds_paused += time.monotonic() - self._paused_at


CLOCK = _Clock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=CLOCK.forget_waiters)

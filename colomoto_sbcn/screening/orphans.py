"""Ends a worker whose screen has been killed, which would otherwise wait for ever."""

import multiprocessing
import os
import time
from contextlib import suppress
from functools import cache

import psutil

from ..engine.runtime.threads import in_background

_SECONDS_BETWEEN_LOOKS = 0.5


def end_with(screen_process: int | None) -> None:
    """If that process started this one, exit soon after it does."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == screen_process:
        _watch(parent.pid, os.getpid())


@cache
def _watch(parent: int, _worker: int) -> None:
    """Once in each worker: a forked one inherits this cache, but not the thread."""

    def exit_after_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    in_background(exit_after_parent)

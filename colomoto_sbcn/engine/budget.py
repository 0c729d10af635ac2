"""The time and memory that one solve may use, and the progress that it reports."""

import copy
import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeVar

from ..errors import LimitError
from . import runtime
from .memory import safe_memory

R = TypeVar("R")

_POLL_SECONDS = 0.1
_OPERATIONS_WORTH_A_THREAD = 4_000_000


class TimeLimitError(LimitError):
    """The deadline has passed."""


class SizeLimitError(LimitError):
    """A graph has outgrown the memory or the number of states allowed."""


@dataclass
class Status:
    """What a solve has done so far."""

    stage: str = "starting"
    states: int = 0
    lower_bound: Fraction | None = None
    upper_bound: Fraction | None = None


def expect(operations: float) -> None:
    """`Budget.expect` for work outside a solve, which has no limits."""
    Budget(memory=sys.maxsize).expect(operations)


class Budget:
    """Long loops call `check`, which raises at the deadline and lets Ctrl-C through."""

    def __init__(
        self,
        seconds: float | None = None,
        memory: int | None = None,
        report: Callable[[Status], None] | None = None,
    ) -> None:
        self.seconds = seconds
        self.deadline = math.inf if seconds is None else time.monotonic() + seconds
        self.memory = safe_memory() if memory is None else memory
        self.threads = runtime.thread_count()
        self.status = Status()
        self._report = report
        self._may_compile = True

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def portion(self, seconds: float) -> "Budget":
        """A budget that ends after `seconds`, or with this one."""
        part = copy.copy(self)
        part.deadline = min(self.deadline, time.monotonic() + seconds)
        return part

    def extended(self, seconds: float) -> "Budget":
        """A budget that ends `seconds` from now, whenever this one does."""
        fresh = copy.copy(self)
        fresh.seconds, fresh.deadline = seconds, time.monotonic() + seconds
        return fresh

    def without_waiting(self) -> "Budget":
        """For short jobs that must finish: no deadline, and no wait for the compiler."""
        free = self.extended(math.inf)
        free.memory, free._may_compile = sys.maxsize, False  # noqa: SLF001
        return free

    def check(self) -> None:
        if self._report:
            self._report(self.status)
        if self.remaining < 0:
            raise TimeLimitError(
                f"time_limit ({self.seconds} s) reached while {self.status.stage}, with "
                f"{self.status.states:,} states found. Raise time_limit, or use fewer inputs or a "
                'lower max_active. From one initial state, method="auto" returns its best so far.'
            )

    def reserve(self, size: float, purpose: str) -> None:
        """Refuse, before anything is allocated, a job that needs `size` bytes in all."""
        if size > self.memory:
            raise SizeLimitError(
                f"{purpose} needs more than memory_limit ({self.memory / 1e6:,.1f} MB). Raise "
                "memory_limit, or use fewer inputs, a lower max_active or fewer initial states. "
                'From one initial state, method="bounds" needs no list of states.'
            )

    def expect(self, operations: float) -> None:
        """Announce the size of the job in hand, so that the kernels are compiled if it is large."""
        if runtime.is_compiled():
            runtime.compile_kernels().result()  # raises if compiling failed
        elif (self._may_compile or runtime.is_ready()) and runtime.worth_compiling(operations):
            self.wait_for(runtime.compile_kernels())

    def run(self, operations: float, job: Callable[[], R]) -> R:
        """Run compiled code, which cannot be interrupted, aside if it may take long."""
        self.check()
        if operations < _OPERATIONS_WORTH_A_THREAD:
            return job()
        return self.wait_for(runtime.in_background(job))

    def run_together(self, jobs: Sequence[Callable[[], R]]) -> list[R]:
        """Run short jobs on one thread each."""
        others = [runtime.in_background(job) for job in jobs[1:]]
        return [jobs[0](), *(self.wait_for(other) for other in others)]

    def wait_for(self, future: "Future[R]") -> R:
        while not wait([future], _POLL_SECONDS).done:
            self.check()
        return future.result()

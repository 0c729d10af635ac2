"""Limit the time and memory that one solve may use, and report its progress."""

import copy
import math
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, TypeVar
from weakref import WeakSet

from ..advice import option
from ..errors import LimitError
from ..logic.circuit import Circuit, watching_growth
from .memory import safe_memory
from .runtime.clock import CLOCK
from .runtime.kernels import SECONDS_AN_OPERATION, Kernel, seconds_interpreted
from .runtime.threads import core_count, ends_within, in_background, thread_count

R = TypeVar("R")

MAX_STATES = 2**31 - 2**24
"""The most that 32-bit numbers can tell apart, with room for one more batch."""

GRACE = 0.8
"""The seconds past a time limit that the least work which gives any answer may take."""
LAST_OVERTIME = 1.7
"""The seconds past a time limit at which even that work is given up."""

_POLL_SECONDS = 0.1
_OPERATIONS_WORTH_A_THREAD = 4_000_000
_SHARE_FOR_PYTHON = 0.2
_LEAST_MEMORY_TO_FINISH = 8_000_000
_BYTES_PER_GATE = 600
"""A gate in Python's objects, with the tables that copying and compiling its circuit make."""

# A set of n states that differ by single flips has at most log2(n) edges a state, so asynchronous
# updating meets the limit on states first. Less than the least is quick whatever the states.
_EDGES_PER_STATE, _LEAST_EDGES = 24, 1 << 25
_WORDS_PER_STATE, _LEAST_WORDS = 8, 1 << 23


class TimeLimitError(LimitError):
    """Reports that the deadline has passed."""


class SizeLimitError(LimitError):
    """Reports that a graph has outgrown the memory or the number of states allowed."""


@dataclass
class Status:
    """Holds what a solve has done so far."""

    stage: str = "starting"
    states: int = 0
    lower_bound: Fraction | float | None = None
    upper_bound: Fraction | float | None = None
    best_estimate: float | None = None
    """The simulated cost of the best schedule so far."""


@dataclass
class _Job:
    """Holds what a budget and all its parts share: large circuits, and the need to compile."""

    patience: float
    """The seconds of plain Python that the time limit can afford."""
    interpreted_before: float
    operations: float = 0
    """The largest number of operations announced by `Budget.expect`."""
    may_compile: bool = True
    circuits: WeakSet[Circuit] = field(default_factory=WeakSet)

    @property
    def circuit_bytes(self) -> int:
        """Return the memory of the large circuits that the job has built and still holds."""
        return _BYTES_PER_GATE * sum(len(circuit.operands) for circuit in self.circuits)

    def wants(self, kernel: Kernel[..., Any]) -> bool:
        """Tell whether the job justifies loading or compiling the kernel's machine code."""
        if kernel.is_worth_loading(self.operations):
            return True
        spent = seconds_interpreted() - self.interpreted_before
        is_pressed = max(spent, self.operations * SECONDS_AN_OPERATION) > self.patience
        return self.may_compile and (is_pressed or kernel.is_worth_compiling(self.operations))


class Budget:
    """Holds the deadline and the memory limit of a solve, and runs kernels within them.

    Long loops call `check`, which raises at the deadline and lets Ctrl-C through.
    """

    def __init__(
        self,
        seconds: float | None = None,
        memory: int | None = None,
        report: Callable[[Status], None] | None = None,
    ) -> None:
        self.seconds = seconds
        self.deadline = math.inf if seconds is None else CLOCK.now() + seconds
        free, cores = _machine_at(round(time.monotonic(), 1))
        self.memory = free if memory is None else memory
        self.threads = thread_count(cores)
        self.status = Status()
        self._held = 0.0
        self._report = report
        self._caller = threading.get_ident()
        self._watch: Callable[[], None] | None = None
        self._job = _Job(_SHARE_FOR_PYTHON * (seconds or math.inf), seconds_interpreted())

    @property
    def remaining(self) -> float:
        """Return the seconds left until the deadline."""
        return self.deadline - CLOCK.now()

    @property
    def free_memory(self) -> int:
        """Return the bytes that the limit leaves beside those that are being held."""
        return self.memory - int(self._held) - self._job.circuit_bytes

    def share(self, fraction: float) -> "Budget":
        """Return a budget with this fraction of the time that is left."""
        return self.at_most(fraction * self.remaining)

    def at_most(self, seconds: float) -> "Budget":
        """Return a budget that ends after `seconds`, or with this one if that is sooner."""
        part = copy.copy(self)
        part.deadline = min(self.deadline, CLOCK.now() + seconds)
        return part

    def extended(self, seconds: float) -> "Budget":
        """Return a budget that ends after `seconds`, even if this one ends sooner."""
        fresh = copy.copy(self)
        fresh.seconds, fresh.deadline = seconds, CLOCK.now() + seconds
        return fresh

    def unlimited(self) -> "Budget":
        """Return a budget with no limit of time or memory, for short jobs that must finish."""
        return self.extended(math.inf).watched(sys.maxsize, None)

    def overtime(self, seconds: float = GRACE) -> "Budget":
        """Return a budget that ends `seconds` after this one. Its errors name the user's limit."""
        part = copy.copy(self)
        part.deadline += seconds
        return part

    def with_grace(self, seconds: float = GRACE) -> "Budget":
        """Return a budget for the work without which there is no answer at all.

        It has `seconds` of overtime however late it is, and a few megabytes however low the limit.
        """
        part = self.overtime(max(0, -self.remaining) + seconds)
        return part.watched(max(self.memory, _LEAST_MEMORY_TO_FINISH), None)

    def holding(self, size: float, purpose: str) -> "Budget":
        """Reserve `size` bytes, and return a budget for work that goes on while they are held."""
        self.reserve(size, purpose)
        part = copy.copy(self)
        part._held += size  # noqa: SLF001
        return part

    def watched(self, memory: int, watch: Callable[[], None] | None) -> "Budget":
        """Return a budget with `memory` bytes free, whose `check` also calls `watch`."""
        part = copy.copy(self)
        part.memory, part._watch, part._held = memory, watch, -self._job.circuit_bytes  # noqa: SLF001
        return part

    def watching_circuits(self) -> AbstractContextManager[None]:
        """Hold the building of circuits within a block to this budget, and count their memory."""

        def watch(circuit: Circuit) -> None:
            self._job.circuits.add(circuit)
            self.reserve(min(0, self.memory - _LEAST_MEMORY_TO_FINISH), "preparing the rules")
            self.check()

        return watching_growth(watch)

    def check(self) -> None:
        """Report progress, and raise `TimeLimitError` if the deadline has passed."""
        if self._report and threading.get_ident() == self._caller:
            self._report(self.status)
        if self._watch:
            self._watch()
        if self.remaining < 0:
            raise TimeLimitError(
                f"{option('time_limit')} ({self.seconds} s) reached while {self.status.stage}, "
                f"with {self.status.states:,} states found",
                remedy=f"Raise {option('time_limit')}, or use fewer inputs or a lower max_active.",
            )

    def reserve(self, size: float, purpose: str) -> None:
        """Refuse, before anything is allocated, a job that needs `size` bytes in all."""
        if size > self.free_memory:
            raise SizeLimitError(
                f"{purpose} needs more than {option('memory_limit')} ({self.memory / 1e6:,.1f} MB)",
                remedy=f"Raise {option('memory_limit')}, or use fewer inputs, a lower max_active "
                "or fewer initial states.",
            )

    def count_states(self, states: int, most: float, edges: float = 0, words: int = 1) -> None:
        """Report how many states an exploration has found, and end it if they are over `most`.

        It also ends if its `edges`, or its keys of so many `words`, are out of proportion to that.
        """
        self.status.states = states
        if states > min(most, MAX_STATES):
            raise SizeLimitError(f"more than {min(most, MAX_STATES):,} states can be reached")
        if edges > max(_LEAST_EDGES, _EDGES_PER_STATE * most):
            raise SizeLimitError(f"{states:,} states have too many edges to list")
        if states * words > max(_LEAST_WORDS, _WORDS_PER_STATE * most):
            raise SizeLimitError(f"{states:,} states have too many nodes to list")

    def expect(self, operations: float) -> None:
        """Announce the size of the job in hand, which decides if its kernels are compiled."""
        self._job.operations = max(self._job.operations, operations)

    def without_compiling(self) -> "Budget":
        """Return the same limits for a side job, which must not wait for the compiler."""
        side = Budget(memory=self.memory).at_most(self.remaining)
        side.stop_compiling()
        return side

    def stop_compiling(self) -> None:
        """Make do with the machine code that exists, as the work left after Ctrl-C must."""
        self._job.may_compile = False

    def prepare(self, *kernels: Kernel[..., Any]) -> None:
        """Wait for the machine code of `kernels` if the job justifies it, with the clock paused."""
        for kernel in kernels:
            if kernel.compiled is None and self._job.wants(kernel):
                stage, self.status.stage = self.status.stage, "preparing the solver"
                try:
                    with CLOCK.paused():
                        self.unlimited().wait_for(in_background(kernel.load))
                finally:
                    self.status.stage = stage

    def run(self, operations: float, kernel: Callable[..., R], *arguments: Any) -> R:
        """Run a kernel, in another thread if it may take long, since it cannot be interrupted."""
        self.check()
        if isinstance(kernel, Kernel):
            self.prepare(kernel)
        if operations < _OPERATIONS_WORTH_A_THREAD:
            return kernel(*arguments)
        return self.wait_for(in_background(partial(kernel, *arguments)))

    def run_together(self, jobs: Sequence[Callable[[], R]]) -> list[R]:
        """Run short jobs on one thread each."""
        others = [in_background(job) for job in jobs[1:]]
        return [jobs[0](), *(self.wait_for(other) for other in others)]

    def share_out(self, jobs: Iterable[Callable[[], object]]) -> None:
        """Run short jobs on all threads, each of which takes the next job when it is free."""
        waiting = deque(jobs)

        def work() -> None:
            try:
                while job := next(_popped(waiting), None):
                    self.check()
                    job()
            finally:
                waiting.clear()  # after an error, the other threads stop too

        self.run_together([work] * max(1, min(self.threads, len(waiting))))

    def wait_for(self, future: "Future[R]") -> R:
        """Return the result of `future`, calling `check` while waiting for it."""
        while not ends_within(future, _POLL_SECONDS):
            self.check()
        return future.result()


@lru_cache(maxsize=1)
def _machine_at(_: float) -> tuple[int, int]:
    """Return the safe memory and the cores, which take longer to measure than a small job takes."""
    return safe_memory(), core_count()


def _popped(queue: "deque[R]") -> Iterator[R]:
    """Yield the first item of a queue that other threads may empty, if it has one."""
    with suppress(IndexError):
        yield queue.popleft()


def prepare(operations: float, *kernels: Kernel[..., Any]) -> None:
    """Do what `Budget.prepare` does, for work that has no budget."""
    if any(kernel.compiled is None for kernel in kernels):
        budget = Budget(memory=sys.maxsize)
        budget.expect(operations)
        budget.prepare(*kernels)

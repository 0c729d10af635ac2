"""Keeps an executor supplied with sets, and notices those that it loses."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from .plan import Plan, Targets
from .rows import Row, Workplace, install, work

_MOST_MISSES = 8

Record = Callable[[Targets, Row], None]


class Feeder:
    """Keeps an executor busy. A task names its plan; a worker that lacks it is then sent it."""

    def __init__(
        self, executor: Any, plan: Plan, reference: Any, workplace: Workplace, record: Record
    ) -> None:
        self._executor, self._plan, self._reference = executor, plan, reference
        self._workplace, self._record = workplace, record
        self._misses: Counter[Targets] = Counter()
        self._installing: Future[None] | None = None
        self._sent_after: dict[Targets, Future[None] | None] = {}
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
                if misses and self._needs_installing(targets):
                    self._installing = self._executor.submit(install, self._plan, self._workplace)
                self._sent_after[targets] = self._installing
                reference = self._plan if misses > _MOST_MISSES else self._reference
                self._running[self._executor.submit(work, reference, targets, self._workplace)] = (
                    targets
                )
            except (BrokenExecutor, RuntimeError, OSError) as error:
                self.last_error = self.last_error or error
                self._lost.append(targets)
                return False
        return True

    def _needs_installing(self, missed: Targets) -> bool:
        """A miss of a task that went out before the last install says nothing about that one."""
        last = self._installing
        return last is None or (last.done() and self._sent_after[missed] is last)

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
            del self._sent_after[targets]
            self._record(targets, row)

"""Keep what a result works out later within the limits of the call that made it.

The limits hold anew for each public call. A whole report is one such call.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

from ..engine.budget import LAST_OVERTIME, Budget
from ..errors import LimitError

_SECONDS_OF_GRACE = 0.7

T = TypeVar("T")


class _Call(NamedTuple):
    """Holds the budget of the public call in hand."""

    result: "Limited"
    budget: Budget
    is_report: bool


_CALL = ContextVar[_Call | None]("call", default=None)


class Limited:
    """Hands out budgets within a result's `time_limit` and `memory_limit`."""

    time_limit: float | None
    memory_limit: int | None
    failures: dict[str, LimitError]

    def budget(self) -> Budget:
        """Return the budget of the public call in hand, or outside `one_call` a fresh one."""
        if (call := _CALL.get()) and call.result is self:
            return call.budget
        budget = Budget(self.time_limit, self.memory_limit).overtime(_SECONDS_OF_GRACE)
        budget.status.stage = "working out a result's figures"
        return budget

    @contextmanager
    def within(self, budget: Budget) -> Iterator[None]:
        """Hold all that the block works out to `budget`, as a part of a larger call."""
        token = _CALL.set(_Call(self, budget, False))
        try:
            yield
        finally:
            _CALL.reset(token)

    @contextmanager
    def one_call(self, share: float = 1.0, is_report: bool = False) -> Iterator[bool]:
        """Give all that the block works out one deadline, and tell whether it is for a report.

        Within a report, the block may take `share` of the time that is left.
        """
        budget, outer = self.budget(), _CALL.get()
        last = budget.overtime(LAST_OVERTIME - _SECONDS_OF_GRACE)
        is_nested = outer is not None and outer.result is self
        if is_nested and outer and outer.is_report:
            budget, is_report = budget.portion(share * budget.remaining), True
        token = _CALL.set(_Call(self, budget, is_report))
        try:
            with nullcontext() if is_nested else last.watching_circuits():
                yield is_report
        except MemoryError:
            remedy = "Set memory_limit to what is really free."
            raise LimitError("the system has run out of memory", remedy=remedy) from None
        finally:
            _CALL.reset(token)


def on_demand(share: float = 1.0) -> "Callable[[Callable[[Any], T]], cached_property[T]]":
    """Make a property that is worked out within the result's limits, and then kept.

    In a report it may take `share` of the time that is left. Reports do not try again what has met
    a limit, but a direct call does.
    """

    def decorate(compute: Callable[[Any], T]) -> "cached_property[T]":
        @wraps(compute)
        def limited(result: Limited) -> T:
            with result.one_call(share) as is_report:
                if is_report and (failure := result.failures.get(compute.__name__)):
                    raise copy.copy(failure)
                try:
                    return compute(result)
                except LimitError as error:
                    # A copy has no traceback, which would hold the explored states.
                    result.failures[compute.__name__] = copy.copy(error)
                    raise

        return cached_property(limited)

    return decorate

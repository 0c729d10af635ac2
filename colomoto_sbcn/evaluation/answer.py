"""Hold what a controller and an outcome have in common: a cost, and the limits of their call.

Those limits hold anew for each public call that works out more. A whole report is one such call.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar

from ..advice import option
from ..engine.budget import GRACE, LAST_OVERTIME, Budget
from ..errors import LimitError
from ..explicit.solution import Cost, Phenotype, Solution, Value
from ..model.cohort import Members
from ..model.problem import ControlProblem

T = TypeVar("T")


class _Call(NamedTuple):
    """Holds the budget of the public call in hand."""

    result: "Answer"
    budget: Budget
    is_report: bool


_CALL = ContextVar[_Call | None]("call", default=None)


class Answer:
    """Gives the figures of a solution, and budgets within `time_limit` and `memory_limit`."""

    members: Members
    solution: Solution
    time_limit: float | None
    memory_limit: int | None
    outdated: str | None
    """Why the figures of a stored answer would differ if it were solved again."""
    failures: dict[str, LimitError]
    """The limit that each property has met, if it has."""
    problem: ControlProblem
    """In a cohort it is the first member's, for what all share."""
    phenotype: Phenotype
    activity: Phenotype

    @property
    def value(self) -> Value:
        return self.solution.value

    @property
    def average_cost(self) -> Cost | None:
        return None if self.problem.objective.is_total else self.value.cost

    @property
    def total_cost(self) -> Cost | None:
        return self.value.cost if self.problem.objective.is_total else None

    @property
    def gap(self) -> Cost:
        return self.value.upper - self.value.lower

    def budget(self) -> Budget:
        """Return the budget of the public call in hand, or outside `one_call` a fresh one."""
        call = _CALL.get()
        if call and call.result is self:
            return call.budget
        budget = Budget(self.time_limit, self.memory_limit).overtime()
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
        last = budget.overtime(LAST_OVERTIME - GRACE)
        is_nested = outer is not None and outer.result is self
        if is_nested and outer and outer.is_report:
            budget, is_report = budget.share(share), True
        token = _CALL.set(_Call(self, budget, is_report))
        try:
            with nullcontext() if is_nested else last.watching_circuits():
                yield is_report
        except MemoryError:
            remedy = f"Set {option('memory_limit')} to what is really free."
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
        def limited(result: Answer) -> T:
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

"""Define what a search for a schedule returns, whether it was exact or simulated."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ...evaluation.outcome import Outcome
from ...explicit.solution import Cost
from ...model.plan_options import PlanOptions
from ...model.schedule import NOTHING, Timetable


class Alternative(NamedTuple):
    """Holds the best schedule that was found under one tighter limit."""

    limit: str
    """The option that is tighter: ``"max_changes"`` or ``"max_drugs"``."""
    most: int
    schedule: Timetable
    cost: Cost
    loss: Cost
    """How much more it costs than the plan."""
    standard_error: float
    """Of the loss."""
    is_optimal: bool


@dataclass(frozen=True, eq=False)
class Planned:
    """Holds the outcome of the best schedule, and of those that it is compared with."""

    options: PlanOptions
    best: Outcome
    untreated: Outcome | None
    """None if no treatment breaks a constraint."""
    constant: Outcome | None
    """The best constant treatment, or None if each breaks a constraint."""
    stretch: Outcome | None
    """Under a budget, the best treatment that is given from time 0 and then stopped."""
    alternatives: tuple[Alternative, ...]
    has_all_constants: bool
    """Whether every constant treatment was compared exactly."""

    @cached_property
    def spared(self) -> Outcome | None:
        """Return the outcome of the schedule in the cells to spare, which is not assessed yet."""
        if self.options.spare is None:
            return None
        assert self.best.schedule is not None
        return Outcome(self.options.spare, self.best.schedule, self.best.settings)


def outcomes_beside(
    best: Outcome, options: PlanOptions, schedules: Iterable[Timetable | None]
) -> dict[Timetable | None, Outcome]:
    """Return the outcome of the best schedule and one for each other, none of them assessed."""
    outcomes = {best.schedule: best}
    for schedule in schedules:
        if schedule and schedule not in outcomes:
            outcomes[schedule] = best.beside(schedule)
    if options.constant(NOTHING) in outcomes:
        best.untreated = outcomes[options.constant(NOTHING)]
    return outcomes


def tighter_options(
    options: PlanOptions, best: Timetable
) -> Iterator[tuple[str, int, PlanOptions]]:
    """Yield the options with each smaller number of drugs and of changes than `best` has."""
    for most in range(len(best.drugs)):
        yield "max_drugs", most, replace(options, max_drugs=most)
    for most in range(best.changes):
        yield "max_changes", most, replace(options, max_changes=most)

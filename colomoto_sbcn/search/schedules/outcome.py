"""Define what a search for a schedule returns, whether it was exact or simulated."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ...explicit.solution import Cost, Solution
from ...model.plan_options import PlanOptions
from ...model.schedule import Timetable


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


class Planned(NamedTuple):
    """Holds the best schedule, and those that it is compared with."""

    best: Solution
    untreated: Solution | None
    """None if no treatment breaks a constraint."""
    constant: Solution | None
    """The best constant treatment, or None if each breaks a constraint."""
    alternatives: tuple[Alternative, ...]
    has_all_constants: bool = True
    """Whether every constant treatment was compared exactly."""


def tighter_options(
    options: PlanOptions, best: Timetable
) -> Iterator[tuple[str, int, PlanOptions]]:
    """Yield the options with each smaller number of drugs and of changes than `best` has."""
    for most in range(len(best.drugs)):
        yield "max_drugs", most, replace(options, max_drugs=most)
    for most in range(best.changes):
        yield "max_changes", most, replace(options, max_changes=most)

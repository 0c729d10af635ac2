"""Lay a treatment out in time: its stages up to the horizon, the washout, and what then repeats."""

import math
from collections.abc import Iterator
from itertools import chain, cycle, islice, pairwise
from typing import NamedTuple

from ..errors import LimitError
from ..model.numbers import Time
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING, Dosing, Timetable, timetable_of
from .policy import RulePolicy

MAX_STAGES = 100_000

Treatment = RulePolicy | Timetable
"""A feedback law, or a schedule."""


class Stage(NamedTuple):
    """Holds a span of time with one dosing, or with the rules of one step of a law."""

    duration: Time
    dosing: Dosing | None
    """None if the law decides."""
    step: int = 0
    is_paid: bool = True


class Timeline(NamedTuple):
    """Holds the stages that are run once, and those that then repeat for ever."""

    once: list[Stage]
    cycle: list[Stage]
    is_sampled: bool = False
    """Whether a law looks only at the start of each stage."""

    @property
    def ends_constant(self) -> bool:
        """Tell whether the way of acting stays the same for ever, after the first stages."""
        return len(self.cycle) == 1 and not (self.is_sampled and self.cycle[0].dosing is None)

    @property
    def dosings(self) -> list[Dosing]:
        """Return the distinct dosings of the stages."""
        stages = (*self.once, *self.cycle)
        return list(dict.fromkeys(stage.dosing for stage in stages if stage.dosing is not None))

    def timed(self) -> Iterator[tuple[float, Stage]]:
        """Yield each stage after the time at which it ends, which is infinite if it never does."""
        end: Time = 0
        for stage in chain(self.once, () if self.ends_constant else cycle(self.cycle)):
            end += stage.duration
            yield float(end), stage
        if self.cycle:
            yield math.inf, self.cycle[0]


def timeline_of(problem: ControlProblem, treatment: Treatment) -> Timeline:
    """Return the stages of a treatment under the problem's horizon, interval and washout."""
    objective = problem.objective
    is_sampled = problem.is_sampled_data and objective.interval is not None
    if isinstance(treatment, Timetable):
        stages = [Stage(*phase) for phase in treatment.phases]
        whole = Timeline([], stages) if treatment.repeats else Timeline(stages, [Stage(1, NOTHING)])
    else:
        is_sampled = is_sampled and bool(treatment.reads)
        unit, changes = objective.interval or 1, [0, *treatment.changes]
        steps = range(changes[-1] + 1) if is_sampled else changes
        stages = [Stage((after - step) * unit, None, step) for step, after in pairwise(steps)]
        whole = Timeline(stages, [Stage(unit, None, changes[-1])], is_sampled)
    if objective.horizon is None:
        return whole
    once = list(islice(_until(whole, objective.horizon), MAX_STAGES + 1))
    if len(once) > MAX_STAGES:
        raise LimitError(
            f"up to the horizon, the schedule has more than the limit of {MAX_STAGES:,} phases",
            remedy="Use longer phases.",
        )
    if objective.washout == SETTLED:
        return Timeline(once, [Stage(1, NOTHING, is_paid=False)], whole.is_sampled)
    once += [Stage(objective.washout, NOTHING, is_paid=False)] if objective.washout else []
    return Timeline(once, [], whole.is_sampled)


def until_horizon(problem: ControlProblem, timetable: Timetable) -> Timetable:
    """Return the schedule as it is given up to any horizon: repeated, cut off or filled up."""
    if not problem.objective.horizon:
        return timetable
    paid = (stage for stage in timeline_of(problem, timetable).once if stage.is_paid)
    return timetable_of((stage.duration, stage.dosing or NOTHING) for stage in paid)


def _until(timeline: Timeline, left: Time) -> Iterator[Stage]:
    """Yield the stages of an endless timeline, cut off after the time `left`."""
    for end, stage in timeline.timed():
        duration = left if end == math.inf else min(left, stage.duration)
        yield stage._replace(duration=duration)
        if not (left := left - duration):
            return

"""Lay a treatment out in time, as a protocol: its stages, the washout, and what then repeats."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, cycle, islice, pairwise
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Longs
from ..errors import LimitError
from ..model.numbers import Time
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING, Dosing, Timetable, timetable_of
from ..policy.policy import RulePolicy

MAX_STAGES = 100_000

Treatment = RulePolicy | Timetable
"""A feedback law, or a schedule. A constant treatment is a schedule of one phase that repeats."""


class Feedback(NamedTuple):
    """Stands for what a law gives to each cell, by its rules of one step."""

    step: int


class Stage(NamedTuple):
    """Holds a span of time in which the cells of each arm get one thing."""

    duration: Time
    arms: Longs
    """For each arm, the number of what it is given."""
    is_paid: bool = True


class Protocol(NamedTuple):
    """Holds the stages that are run once, and those that then repeat for ever.

    Schedules that are to be compared are the arms of one protocol.
    """

    given: Sequence[Dosing | Feedback]
    once: list[Stage]
    cycle: list[Stage]
    law: RulePolicy | None = None
    is_sampled: bool = False
    """Whether the law looks only at the start of each stage."""
    preculture: Stage | None = None
    """What comes before time 0. If it lasts until the cells have settled, its length is 0 here."""

    @property
    def dosings(self) -> list[Dosing]:
        """Return what is given to all cells alike."""
        return [given for given in self.given if isinstance(given, Dosing)]

    @property
    def arms(self) -> int:
        """Count the arms."""
        return len((self.once or self.cycle)[0].arms)

    @property
    def duration(self) -> float:
        """Return the time of the stages that are run once."""
        return float(sum(stage.duration for stage in self.once))

    @property
    def period(self) -> float:
        """Return the time of the stages that repeat."""
        return float(sum(stage.duration for stage in self.cycle))

    @property
    def ends_constant(self) -> bool:
        """Tell whether the way of acting stays the same for ever, after the first stages."""
        if len(self.cycle) != 1:
            return False
        return not self.is_sampled or isinstance(self.given[self.cycle[0].arms[0]], Dosing)

    def with_arms(self, arms: Longs) -> "Protocol":
        """Return the protocol of some of the arms."""
        once = [stage._replace(arms=stage.arms[arms]) for stage in self.once]
        repeated = [stage._replace(arms=stage.arms[arms]) for stage in self.cycle]
        before = self.preculture and self.preculture._replace(arms=self.preculture.arms[arms])
        return self._replace(once=once, cycle=repeated, preculture=before)

    def settled_after(self, time: Time) -> "Protocol":
        """Return the protocol with this length for a preculture that has none yet."""
        if self.preculture is None or self.preculture.duration:
            return self
        return self._replace(preculture=self.preculture._replace(duration=time))

    def timed(self) -> Iterator[tuple[float, Stage]]:
        """Yield each stage after the time at which it ends, which is infinite if it never does."""
        end: Time = 0
        for stage in chain(self.once, () if self.ends_constant else cycle(self.cycle)):
            end += stage.duration
            yield float(end), stage
        if self.cycle:
            yield math.inf, self.cycle[0]


def protocol_of(problem: ControlProblem, treatment: Treatment) -> Protocol:
    """Return the protocol of one treatment, under the problem's horizon, interval and washout."""
    numbers: dict[Dosing | Feedback, Longs] = {}

    def stage_of(duration: Time, given: Dosing | Feedback) -> Stage:
        return Stage(duration, numbers.setdefault(given, np.array([len(numbers)])))

    if isinstance(treatment, Timetable):
        stages = [stage_of(*phase) for phase in until_horizon(problem, treatment).phases]
        protocol = Protocol([], stages, [])
        if not problem.objective.horizon and treatment.repeats:
            protocol = Protocol([], [], stages)
        elif not problem.objective.horizon:
            protocol = Protocol([], stages, [stage_of(1, NOTHING)])
        return _with_plain_medium(problem, protocol._replace(given=list(numbers)))

    interval, horizon = problem.objective.interval, problem.objective.horizon
    is_sampled = problem.is_sampled_data and bool(interval and treatment.reads)
    unit, changes = interval or 1, [0, *treatment.changes]
    if not horizon:
        protocol = Protocol([Feedback(0)], [], [stage_of(unit, Feedback(0))], treatment, is_sampled)
        return _with_plain_medium(problem, protocol)
    count = math.ceil(horizon / unit)
    stages, latest = [], 0
    steps = range(count) if is_sampled else [step for step in changes if step < count]
    for step, after in pairwise([*steps, count]):
        latest = step if step in changes else latest
        stages.append(stage_of(min(after * unit, horizon) - step * unit, Feedback(latest)))
    return _with_plain_medium(problem, Protocol(list(numbers), stages, [], treatment, is_sampled))


def protocol_of_arms(problem: ControlProblem, dosings: Sequence[Dosing], arms: Longs) -> Protocol:
    """Return the protocol of schedules that give one of the `dosings` in each interval.

    `arms` has their numbers, with one row a schedule. Without a horizon the schedules repeat.
    """
    interval = problem.objective.interval or 1
    changes = 1 + np.flatnonzero((arms[:, 1:] != arms[:, :-1]).any(axis=0))
    cuts = pairwise([0, *changes.tolist(), arms.shape[1]])
    stages = [Stage((after - first) * interval, arms[:, first]) for first, after in cuts]
    if problem.objective.horizon:
        return _with_plain_medium(problem, Protocol(dosings, stages, []))
    return _with_plain_medium(problem, Protocol(dosings, [], stages))


def _with_plain_medium(problem: ControlProblem, protocol: Protocol) -> Protocol:
    """Add the problem's preculture and its washout."""
    preculture, washout = problem.culture.preculture, problem.objective.washout
    if not (preculture or washout):
        return protocol
    given = protocol.given if NOTHING in protocol.given else [*protocol.given, NOTHING]
    arms = np.full(protocol.arms, given.index(NOTHING))
    protocol = protocol._replace(given=given)
    if preculture:
        length = 0 if preculture == SETTLED else preculture
        protocol = protocol._replace(preculture=Stage(length, arms, is_paid=False))
    if washout == SETTLED:
        return protocol._replace(cycle=[Stage(1, arms, is_paid=False)])
    if washout:
        return protocol._replace(once=[*protocol.once, Stage(washout, arms, is_paid=False)])
    return protocol


def until_horizon(problem: ControlProblem, timetable: Timetable) -> Timetable:
    """Return the schedule as it is given up to any horizon: repeated, cut off or filled up."""
    left = problem.objective.horizon
    if not left:
        return timetable
    if timetable.repeats and timetable.changes:
        offered: Iterator[tuple[Time, Dosing]] = cycle(timetable.phases)
    else:
        last = timetable.phases[0].dosing if timetable.repeats else NOTHING
        offered = chain(timetable.phases, [(left, last)])
    phases = []
    for duration, dosing in islice(offered, MAX_STAGES):
        phases.append((min(duration, left), dosing))
        left -= duration
        if left <= 0:
            return timetable_of(phases)
    raise LimitError(
        f"up to the horizon, the schedule has more than the limit of {MAX_STAGES:,} phases",
        remedy="Use longer phases.",
    )


def constant_dosing(problem: ControlProblem, treatment: Treatment) -> Dosing | None:
    """Return the one dosing that a schedule gives for as long as treatment lasts, if it has one."""
    if not isinstance(treatment, Timetable):
        return None
    dosings = {dosing for _, dosing in until_horizon(problem, treatment).phases}
    if not (treatment.repeats or problem.objective.horizon):
        dosings.add(NOTHING)
    return dosings.pop() if len(dosings) == 1 else None


def side_by_side(protocols: Sequence[Protocol]) -> Protocol:
    """Return the protocol whose arms are these schedules, whose stages must have the same times."""
    numbers: dict[Dosing | Feedback, int] = {}

    def joined(stages: Sequence[Stage]) -> Stage:
        given = (own.given[stage.arms[0]] for own, stage in zip(protocols, stages, strict=True))
        arms = [numbers.setdefault(own, len(numbers)) for own in given]
        return stages[0]._replace(arms=np.array(arms))

    once = [joined(stages) for stages in zip(*(own.once for own in protocols), strict=True)]
    before = [own.preculture for own in protocols if own.preculture]
    preculture = joined(before) if before else None
    return Protocol(list(numbers), once, [], preculture=preculture)

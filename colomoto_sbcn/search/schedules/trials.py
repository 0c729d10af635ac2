"""Try schedules side by side on fresh cells of a cohort: what they cost, and which are safe."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ...engine.arrays import Flags, Floats, Grid, Longs
from ...engine.budget import Budget
from ...evaluation.worst import costliest
from ...experiment.sampled.dish import Dish
from ...experiment.treatment import Protocol, protocol_of_arms
from ...model.cohort import Members
from .neighbours import ScheduleSpace

_FEW_MEMBERS, _MOST_MEMBERS_ADDED = 8, 8
_RUNS_TO_SETTLE = 128
_RUNS_FOR_THE_WORST, _FEWEST_RUNS = 5000, 32
_FIRST_RUNS_FOR_SAFETY, _MOST_RUNS_FOR_SAFETY = 128, 1 << 16


class Trials:
    """Runs the schedules of a space on the members, as the arms of one protocol.

    For the worst of many members, only those run that have been the worst under a good schedule.
    """

    def __init__(self, members: Members, space: ScheduleSpace, seed: int, budget: Budget) -> None:
        self._members = members
        self._space = space
        self._random = np.random.default_rng([seed, 3])
        dosings, first = space.single_dosings(), members.first
        self._dish = self._dish_for_safety = Dish(members.problems, dosings, seed, budget)
        self.is_random = len(members) > 1 or self._dish.has_chance
        self._suspects = list(range(len(members))) if len(members) <= _FEW_MEMBERS else [0]
        self._constrained = np.flatnonzero([bool(p.constraint_names) for p in members.problems])
        if len(self._constrained) and first.dynamics.is_asynchronous:
            self._dish_for_safety = self._dish.with_even_rates(2 / float(space.options.interval))
        self._runs_for_safety = _FIRST_RUNS_FOR_SAFETY if self.is_random else 1
        self._unsafe: set[int] = set()

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        self._dish.budget = self._dish_for_safety.budget = budget

    def protocol(self, schedules: Sequence[Grid]) -> Protocol:
        """Return the protocol that has these schedules as its arms."""
        return protocol_of_arms(self._members.first, *self._space.numbered(np.array(schedules)))

    def _draw(self, count: int) -> Longs:
        """Return the members of `count` cells in each group: each suspect, or all in proportion."""
        if self._members.by_worst:
            return np.repeat(self._suspects, count).reshape(-1, count)
        points = (np.arange(count) + self._random.random()) / count
        ends = np.cumsum(self._members.shares)[:-1]
        return np.searchsorted(ends, points, side="right")[np.newaxis]

    def costs(self, protocol: Protocol, count: int) -> tuple[Grid, Flags]:
        """Return costs by arm, group and cell, and mark the arms that broke a constraint.

        An arm's cost is the highest mean of a group.
        """
        members = self._draw(count)
        paid, is_broken = self._dish.costs(protocol, members.ravel())
        return paid.reshape(-1, *members.shape), is_broken.max(axis=1)

    def safe_arms(self, schedules: Sequence[Grid], protocol: Protocol) -> Longs:
        """Return the arms that are not known to break a constraint.

        Every member's constraints are tried, whatever its weight. Whether one can break does not
        depend on how fast the moves are, so in continuous time they are tried at even rates.
        """
        if len(self._constrained):
            count = max(self._runs_for_safety, len(self._constrained))
            costs = self._dish_for_safety.costs(protocol, np.resize(self._constrained, count))
            for schedule in compress(schedules, costs.is_broken.max(axis=1)):
                self._unsafe.add(hash(schedule.tobytes()))
        return np.flatnonzero([not self.is_unsafe(schedule) for schedule in schedules])

    def is_unsafe(self, schedule: Grid) -> bool:
        """Tell whether a schedule has been ruled out."""
        return hash(schedule.tobytes()) in self._unsafe

    def rule_out(self, schedule: Grid) -> None:
        """Take note of a schedule that has broken a constraint, and look harder at the others."""
        self._unsafe.add(hash(schedule.tobytes()))
        if self.is_random:
            self._runs_for_safety = min(_MOST_RUNS_FOR_SAFETY, 16 * self._runs_for_safety)

    def settle(self, schedules: Sequence[Grid]) -> None:
        """Lengthen any long run until these schedules seem to have reached it."""
        members = self._draw(_RUNS_TO_SETTLE if self.is_random else 2)
        self._dish.settle(self.protocol(schedules), members.ravel())

    def add_worst_member(self, schedule: Grid) -> bool:
        """Let the worst member under a schedule run from now on, and tell whether it is new."""
        count = len(self._members)
        most = min(count, _FEW_MEMBERS + _MOST_MEMBERS_ADDED)
        if not self._members.by_worst or len(self._suspects) >= most:
            return False
        protocol = self.protocol([schedule])

        def costs_of(members: Longs, runs: int) -> Floats:
            paid, is_broken = self._dish.costs(protocol, np.repeat(members, runs))
            return np.where(is_broken, np.inf, paid).reshape(-1, runs).mean(axis=1)  # type: ignore[no-any-return]

        worst = costliest(
            np.arange(count), costs_of, max(_FEWEST_RUNS, _RUNS_FOR_THE_WORST // count)
        )
        if worst in self._suspects:
            return False
        self._suspects.append(worst)
        return True

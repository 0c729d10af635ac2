"""Try schedules side by side on fresh cells of a cohort: what they cost, and which are safe."""

import math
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

FEWEST_GROUPS = 8

_LARGEST_GROUP = 256
_GROUPS_TO_SPARE, _STANDARD_ERRORS_TO_SPARE = 32, 3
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
        self.is_random = self._dish.has_chance or (len(members) > 1 and not first.grows)
        self.counts_cells = first.counts_cells
        self.full_doses = np.ones(len(space.inputs))
        """What counts as a full dose of each input: of a concentration, the highest on offer."""
        for column, name in enumerate(space.inputs):
            if name in first.pharmacology:
                self.full_doses[column] = space.options.doses[name][-1]
        spared = space.options.spared
        self._spared = Dish(spared, dosings, seed + 1, budget) if spared else None
        self._is_spared: set[int] = set()
        self._suspects = list(range(len(members))) if len(members) <= _FEW_MEMBERS else [0]
        self._constrained = np.flatnonzero([bool(p.constraint_names) for p in members.problems])
        if len(self._constrained) and first.dynamics.is_asynchronous and not first.is_coupled:
            self._dish_for_safety = self._dish.with_even_rates(2 / float(space.options.interval))
        self._runs_for_safety = _FIRST_RUNS_FOR_SAFETY if self.is_random else 1
        self._unsafe: set[int] = set()

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        for dish in filter(None, (self._dish, self._dish_for_safety, self._spared)):
            dish.budget = budget

    def group_size(self, runs: int) -> int:
        """Return how many runs stand for one cell, in a race that begins with so many."""
        if not (self._members.first.grows and self.is_random):
            return 1
        return min(_LARGEST_GROUP, max(FEWEST_GROUPS, runs // FEWEST_GROUPS))

    def protocol(self, schedules: Sequence[Grid]) -> Protocol:
        """Return the protocol that has these schedules as its arms."""
        return protocol_of_arms(self._members.first, *self._space.numbered(np.array(schedules)))

    def _draw(self, count: int) -> Longs:
        """Return the members of `count` cells in each row: each suspect, or all in proportion.

        However rare a clone is, it may take over, so each has a row.
        """
        if self._members.by_worst:
            return np.repeat(self._suspects, count).reshape(-1, count)
        if self._members.first.grows:
            return np.repeat(np.arange(len(self._members)), count).reshape(-1, count)
        points = (np.arange(count) + self._random.random()) / count
        ends = np.cumsum(self._members.shares)[:-1]
        return np.searchsorted(ends, points, side="right")[np.newaxis]

    def costs(self, protocol: Protocol, count: int, size: int) -> tuple[Grid, Flags]:
        """Return costs by arm, row and cell, and mark the arms that broke a constraint.

        An arm's cost is the highest mean of a row.
        """
        members = self._draw(count)
        paid, is_broken = self._dish.costs(protocol, members.ravel(), size)
        paid = paid.reshape(-1, *members.shape)
        if self.counts_cells and not self._members.by_worst:
            paid = (self._members.shares @ paid)[:, np.newaxis]
        return paid, is_broken.max(axis=1)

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
        if self._spared:
            self._try_on_the_spared(self._spared, schedules)
        return np.flatnonzero([not self.is_unsafe(schedule) for schedule in schedules])

    def _try_on_the_spared(self, dish: Dish, schedules: Sequence[Grid]) -> None:
        """Rule out each new schedule, unless ever more runs show that it clearly spares enough."""
        options, known = self._space.options, self._unsafe | self._is_spared
        doubtful = [own for own in schedules if own.any() and hash(own.tobytes()) not in known]
        members, size = np.repeat(np.arange(len(options.spared)), _GROUPS_TO_SPARE), 4
        while doubtful:
            dosings, arms = self._space.numbered(np.array([self._space.nothing, *doubtful]))
            counts = dish.costs(protocol_of_arms(options.spared[0], dosings, arms), members, size)[
                0
            ]
            counts = counts.reshape(len(arms), -1, _GROUPS_TO_SPARE)
            untreated = counts[0].mean(axis=1, keepdims=True)
            excess = counts[1:] - float(options.min_viability or 0) * counts[0]
            excess /= np.where(untreated > 0, untreated, 1)
            margins = _STANDARD_ERRORS_TO_SPARE * excess.std(axis=2) / math.sqrt(_GROUPS_TO_SPARE)
            is_spared = (excess.mean(axis=2) - margins > -1e-9).all(axis=1)
            is_over = (excess.mean(axis=2) + margins < 0).any(axis=1) | (size >= _LARGEST_GROUP)
            self._is_spared.update(hash(own.tobytes()) for own in compress(doubtful, is_spared))
            self._unsafe.update(
                hash(own.tobytes()) for own in compress(doubtful, is_over & ~is_spared)
            )
            doubtful, size = list(compress(doubtful, ~(is_spared | is_over))), 4 * size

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
        size = self.group_size(_RUNS_TO_SETTLE)
        members = self._draw(_RUNS_TO_SETTLE // size if self.is_random else 2)
        self._dish.settle(self.protocol(schedules), members.ravel(), size)

    def add_worst_member(self, schedule: Grid) -> bool:
        """Let the worst member under a schedule run from now on, and tell whether it is new."""
        count = len(self._members)
        most = min(count, _FEW_MEMBERS + _MOST_MEMBERS_ADDED)
        if not self._members.by_worst or len(self._suspects) >= most:
            return False
        protocol = self.protocol([schedule])

        def costs_of(members: Longs, runs: int) -> Floats:
            size = self.group_size(runs)
            paid, is_broken = self._dish.costs(protocol, np.repeat(members, runs // size), size)
            return np.where(is_broken, np.inf, paid).reshape(len(members), -1).mean(axis=1)  # type: ignore[no-any-return]

        worst = costliest(
            np.arange(count), costs_of, max(_FEWEST_RUNS, _RUNS_FOR_THE_WORST // count)
        )
        if worst in self._suspects:
            return False
        self._suspects.append(worst)
        return True

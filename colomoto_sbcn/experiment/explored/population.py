"""Hold the explored members of a cohort side by side, as one long vector.

So a dosing is one linear map of the whole population, and a search needs to know no more.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...engine.arrays import EPSILON, Floats, Grid, Longs
from ...engine.budget import Budget
from ...engine.mdp.criteria import Average
from ...engine.mdp.linear import StiffError
from ...engine.mdp.transient import Span
from ...model.cohort import Members
from ...model.numbers import Time
from .states import INFEASIBLE, MOST_COST, Member

VIABILITY_TOLERANCE = 1e-9
"""By how much a viability may seem to fall short through rounding."""


class Population:
    """Holds the explored `members` of a cohort, or just one problem.

    Any more members than the cohort has are cells to spare, whose costs must not be above 0.
    """

    def __init__(self, members: Sequence[Member], cohort: Members | None = None) -> None:
        self.members = members
        self.cohort = cohort or Members((members[0].problem,))
        self._treated = members[: len(self.cohort)]
        self.most_cost = min(member.most_cost for member in self._treated)
        """A cost above this stands for a broken constraint."""
        self.most_count = min(member.most_count for member in self._treated)
        self._paid: dict[Time, Grid] = {}
        ends = [0, *accumulate(member.size for member in members)]
        self._stretches, self.size = [slice(*pair) for pair in pairwise(ends)], ends[-1]

    def joined(self, compute: Callable[[Member, slice], Any]) -> Grid:
        """Join the vectors that `compute` makes of each member and its stretch."""
        parts = [compute(*pair) for pair in zip(self.members, self._stretches, strict=True)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)  # type: ignore[no-any-return]

    @property
    def budget(self) -> Budget:
        """Return the budget that all work on the population keeps to."""
        return self.members[0].chains.budget

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget."""
        for member in self.members:
            member.use_budget(budget)

    def run(self, jobs: Sequence[Callable[[], None]], duration: Time) -> None:
        """Run jobs that each advance one vector by `duration`, on all threads if that pays."""
        largest = max(self.members, key=lambda member: member.states)
        largest.chains.run(jobs, len(jobs) * self.operations(duration))

    def least_average_cost(self) -> float:
        """Return a lower bound on the long-run average cost: that of feedback without pause."""

        def of_member(member: Member, _: slice) -> Floats:
            criterion = Average(member.chains.context, member.space.rounding)
            if not criterion.feasible[1].any():
                return np.full(member.size, INFEASIBLE)
            found = criterion.optimum(lambda policy, _: policy, lambda _: None)
            return np.tile(np.where(found.is_feasible, found.lower, INFEASIBLE), len(member.shares))

        if self.cohort.first.grows:
            return -math.inf
        try:
            least = float(self.costs(self.joined(of_member)[np.newaxis])[0])
        except StiffError:
            return -math.inf
        if least > MOST_COST:
            return math.inf
        return least - self.size * EPSILON * max(member.largest_cost for member in self.members)

    def operations(self, duration: Time) -> float:
        """Estimate the work of advancing one vector by `duration`."""
        return sum(len(m.shares) * m.chains.operations(m.span(duration)) for m in self.members)

    def each(
        self,
        operation: Callable[[Any, Grid, Span], Grid],
        vectors: Grid,
        dosings: Longs,
        duration: Time,
    ) -> Grid:
        """Apply an operation of `Transient` to each row, under that row's dosing."""

        def of_member(member: Member, own: slice) -> Grid:
            span = member.span(duration)
            return member.each(
                lambda h, rows: operation(h, rows, span), vectors[:, own], dosings, span
            )

        return self.joined(of_member)

    def backward(self, values: Grid, dosings: Longs, duration: Time) -> Grid:
        """Return the expected `values` after `duration`, with each row under its own dosing."""
        return self.joined(lambda m, own: m.backward(values[:, own], dosings, m.span(duration)))

    def total(self, values: Grid, dosings: Longs, duration: Time, is_first: bool) -> Grid:
        """Return what is paid over `duration` plus `values`. See `Member.total`."""
        return self.joined(
            lambda m, own: m.total(values[:, own], dosings, m.span(duration), is_first)
        )

    def forward(self, shares: Grid, dosings: Longs, duration: Time) -> Grid:
        """Return the discounted distributions after `duration`, each under its own dosing."""
        return self.joined(lambda m, own: m.forward(shares[:, own], dosings, m.span(duration)))

    def paid(self, dosings: Longs, duration: Time) -> Grid:
        """Return what each dosing costs over `duration`, from each state at its start."""
        return self.joined(lambda member, _: member.paid(dosings, member.span(duration)))

    def paid_by_all(self, duration: Time) -> Grid:
        """Return `paid` for every dosing, which is kept for later calls."""
        if duration not in self._paid:
            count = len(self.members[0].dosings)
            self.budget.reserve(24 * count * self.size, f"{count:,} dosings in each state")
            self._paid[duration] = self.paid(np.arange(count), duration)
        return self._paid[duration]

    @cached_property
    def terminal(self) -> Floats:
        """Return what is paid from the horizon on."""
        return self.joined(lambda member, _: member.terminal[0])

    def error_of(self, durations: Sequence[Time], cost: float = 0.0) -> float:
        """Bound the error of a `cost` that has been added up over stages of these durations."""
        spans = [self.members[0].span(time) for time in durations]
        relative = max(member.relative_error_of(spans) for member in self._treated)
        error = max(m.error_of([m.span(time) for time in durations]) for m in self._treated)
        return error + relative * abs(cost) if relative else error

    def member_costs(self, values: Grid) -> Grid:
        """Return the cost of each member, in one column each, for each row of values at time 0."""
        return self.joined(lambda member, own: member.costs(values[:, own])[:, np.newaxis])

    def costs(self, values: Grid) -> Floats:
        """Return the cost for each row of values at time 0."""
        treated, spared = np.hsplit(self.member_costs(values), [len(self.cohort)])
        is_too_toxic = (spared > VIABILITY_TOLERANCE).any(axis=1)
        return np.where(is_too_toxic, INFEASIBLE, self.cohort.judged(treated))

    def start_behind(self, values: Floats) -> Floats:
        """Return the distribution at time 0 at which `values` give their cost.

        At any other values, it gives no more than theirs.
        """
        weights = self.cohort.shares
        if self.cohort.by_worst:
            costs = self.member_costs(values[np.newaxis])[0, : len(weights)]
            weights = np.eye(1, len(weights), int(np.argmax(costs)))[0]
        return self._start_of(values, dict(zip(self._treated, weights.tolist(), strict=True)))

    def start_not_spared(self, values: Floats) -> Floats | None:
        """Return the start of the cells to spare that fall shortest at `values`, if any do."""
        if len(self.members) == len(self.cohort):
            return None
        shortfalls = self.member_costs(values[np.newaxis])[0, len(self.cohort) :]
        if shortfalls.max() <= VIABILITY_TOLERANCE:
            return None
        return self._start_of(
            values, {self.members[len(self.cohort) + int(shortfalls.argmax())]: 1.0}
        )

    def _start_of(self, values: Floats, weights: Mapping[Member, float]) -> Floats:
        def of_member(member: Member, own: slice) -> Floats:
            if member not in weights:
                return np.zeros(member.size)
            return weights[member] * member.start_behind(values[own])

        return self.joined(of_member)

"""Take values back through some stages, from the last to the first, for every start at once."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...engine.arrays import EPSILON, Flags, Floats, Grid, Longs
from ...engine.mdp.squaring import MOST_STATES
from ...engine.mdp.transient import Span, Transient
from ..treatment import Stage
from .population import Population

MOST_DOUBLINGS = 25
_MOST_OPERATIONS = 1e10

Operation = Callable[[Transient, Grid, Span], Grid]


class Stages:
    """Holds stages whose arms name a population's dosings. Values have one row for each arm."""

    def __init__(self, population: Population, stages: Sequence[Stage]) -> None:
        self.population = population
        self.stages = stages

    @property
    def dosings(self) -> Longs:
        """Return the dosing of each stage, with one row for each arm."""
        return np.column_stack([stage.arms for stage in self.stages])

    def rows(self, rows: Longs) -> "Stages":
        """Return the stages of some of the arms, which may come more than once."""
        return Stages(self.population, [s._replace(arms=s.arms[rows]) for s in self.stages])

    def back(self, step: Callable[[Grid, Stage], Grid], values: Grid) -> Grid:
        """Apply `step` for each stage, from the last back to the first."""
        for stage in reversed(self.stages):
            values = step(values, stage)
        return values

    def through(self, operation: Operation, values: Grid) -> Grid:
        """Apply an operation of each stage's chains, from the last stage back to the first."""
        each = self.population.each
        return self.back(
            lambda own, stage: each(operation, own, stage.arms, stage.duration), values
        )

    def advanced(self, values: Grid) -> Grid:
        """Return the expected values after all stages."""
        return self.through(_backward, values)

    def totals(self, later: Floats) -> Grid:
        """Return what each arm pays from each start, if it pays `later` after the last stage."""

        def step(values: Grid, stage: Stage) -> Grid:
            if not stage.is_paid:
                span = Span(float(stage.duration))
                return self.population.joined(
                    lambda member, own: member.backward(values[:, own], stage.arms, span)
                )
            is_first = stage is self.stages[0]
            return self.population.total(values, stage.arms, stage.duration, is_first)

        return self.back(step, np.tile(later, (len(self.stages[0].arms), 1)))

    def summed(self, rewards: Callable[[Stage], Grid]) -> Grid:
        """Return the expected sum over all stages, given the `rewards` of each."""

        def step(later: Grid, stage: Stage) -> Grid:
            expected = self.population.each(_backward, later, stage.arms, stage.duration)
            return rewards(stage) + expected  # type: ignore[no-any-return]

        return Stages(self.population, self.stages[:-1]).back(step, rewards(self.stages[-1]))

    @property
    def error(self) -> float:
        """Bound the relative error of advancing through all stages, also by a dense matrix."""
        size = self.population.size
        sparse = max(
            sum(member.chains.error(member.span(stage.duration)) for stage in self.stages)
            for member in self.population.members
        )
        return sparse + EPSILON * (size if size <= MOST_STATES else 2)

    @property
    def most_doublings(self) -> int:
        """Return how often the number of repeats may double before the work is too much."""
        work = sum(self.population.operations(stage.duration) for stage in self.stages)
        return min(MOST_DOUBLINGS, max(1, int(math.log2(_MOST_OPERATIONS / work))))

    def least_ever(self, values: Grid) -> Grid:
        """Return the least of `values` after any repeats, or minus infinity if a run may fail."""
        while True:
            least = np.minimum(values, self.through(_least, values))
            if (least == values).all():
                return values
            values = least

    def fails(self) -> Flags:
        """Mark, for each arm, the states from which repeats may ever break a constraint."""
        zeros = np.zeros((len(self.stages[0].arms), self.population.size))
        may_fail = any(member.may_fail for member in self.population.members)
        return (self.least_ever(zeros) if may_fail else zeros) < 0


def _backward(transient: Transient, values: Grid, span: Span) -> Grid:
    return transient.backward(values, span)


def _least(transient: Transient, values: Grid, span: Span) -> Grid:
    return transient.least(values, span)

"""A process with all that the stages of solving it share.

What the solvers of a total cost under chance share.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints, Longs, owners
from ..budget import Budget
from ..sparse_graph import Predecessors, predecessors
from ..sparse_mdp import Mdp, Noise, work_of
from .chain import STOP, Chain, matrix_of
from .walks import Links

TIE = 1e-12
"""In units of cost: a slack that may be given up for a shorter law."""

_OPERATIONS_PER_PASS = 150
_LEAST_WORK_DROPPED = 4_000_000


class MdpContext:
    def __init__(self, mdp: Mdp, noise: Noise | None, budget: Budget) -> None:
        self.mdp, self.noise, self.budget = mdp, noise, budget
        self.states = len(mdp.choice_set)
        self._reverse: Predecessors | None = None
        budget.expect(_OPERATIONS_PER_PASS * work_of(mdp))

    def reverse(self) -> Predecessors:
        if self._reverse is None:
            self._reverse = predecessors(self.mdp.offsets, self.mdp.targets, self.budget)
        return self._reverse

    @cached_property
    def largest_cost(self) -> float:
        """In size, and never 0."""
        parts = (self.mdp.state_costs, self.mdp.choice_sets.costs)
        return float(sum(abs(costs).max(initial=0) for costs in parts)) or 1.0

    @cached_property
    def cost_unit(self) -> float:
        """What tolerances count in. A proof may need a millionth of 1, however large the costs."""
        return min(1.0, self.largest_cost)

    @cached_property
    def tie(self) -> float:
        """Gains that are this close count as equal."""
        return 1e-10 * self.cost_unit + 256 * EPSILON * self.largest_cost

    @cached_property
    def longest_wait(self) -> float:
        """The mean time of the slowest move."""
        weights = self.mdp.rows.weights
        slowest = weights[weights > 0].min(initial=self.noise.outflow if self.noise else 1.0)
        return min(1e6, 1 / float(slowest))

    @cached_property
    def most_neighbours(self) -> int:
        return int(np.diff(self.mdp.offsets).max())

    def outflows(self) -> Floats:
        """For each state, the most that an option moves in all."""
        mdp, totals, choice_sets = self.mdp, self.mdp.rows.totals, self.mdp.choice_sets
        most = np.zeros(len(choice_sets.starts) - 1)
        np.maximum.at(most, owners(choice_sets.starts), totals[choice_sets.rows])
        return totals[mdp.common] + most[mdp.choice_set] + (self.noise.outflow if self.noise else 0)

    def of_choices(self, is_marked: Flags) -> Flags:
        """A mark of each state, for each of its options."""
        return np.repeat(is_marked, np.diff(self.mdp.first_choice))

    def chosen(self, policy: Ints) -> Longs:
        """Each state's option among the menus' entries. Any one where the state stops."""
        choice_sets = self.mdp.choice_sets
        return np.minimum(
            choice_sets.starts[self.mdp.choice_set] + np.maximum(policy, 0),
            len(choice_sets.rows) - 1,
        )

    def costs_of(self, policy: Ints) -> Floats:
        return self.mdp.state_costs + self.mdp.choice_sets.costs[self.chosen(policy)]

    def noise_drift(self, values: Floats) -> Floats:
        """Empty without noise."""
        return self.noise.drift(values, self.budget) if self.noise else np.zeros(0)

    def chain(
        self, policy: Ints, stand_in: Ints | None = None, share: Floats | None = None
    ) -> Chain:
        """`share` is the part of the noise that each state gets: by default all."""
        mdp, budget = self.mdp, self.budget
        if work_of(mdp) > _LEAST_WORK_DROPPED:
            self._reverse = None  # they are quickly made again, and would add to the peak
        matrix = matrix_of(mdp, policy, budget, stand_in)
        if self.noise is None:
            return Chain(matrix, policy == STOP, budget)
        from .noisy_chain import NoisyChain

        links = Links(*matrix_of(mdp, policy, budget, stand_in, with_links=True)[:2])
        share = np.ones(self.states) if share is None else share
        return NoisyChain(matrix, policy == STOP, budget, links, self.noise, share)


class BoundedValues(NamedTuple):
    """By state. The figures mean nothing where it is not feasible."""

    is_feasible: Flags
    costs: Floats
    lower: Floats
    """Proved for every policy."""
    upper: Floats
    """Proved for the one that was found."""
    phases: list[tuple[int, Ints]]
    """That policy's options, each with the first step at which they hold."""

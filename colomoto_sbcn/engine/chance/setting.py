"""A process with all that the stages of solving it share."""

from functools import cached_property

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints, Longs, owners
from ..budget import Budget
from ..noise import Noise
from ..predecessors import Predecessors, predecessors
from ..process import Process, work_of
from .chain import STOP, Chain, matrix_of
from .walks import Links

_OPERATIONS_PER_PASS = 150
_LEAST_WORK_DROPPED = 4_000_000


class Setting:
    def __init__(self, process: Process, noise: Noise | None, budget: Budget) -> None:
        self.process, self.noise, self.budget = process, noise, budget
        self.states = len(process.menu)
        self._reverse: Predecessors | None = None
        budget.expect(_OPERATIONS_PER_PASS * work_of(process))

    def reverse(self) -> Predecessors:
        if self._reverse is None:
            self._reverse = predecessors(self.process.offsets, self.process.targets, self.budget)
        return self._reverse

    @cached_property
    def largest_cost(self) -> float:
        """In size, and never 0."""
        parts = (self.process.state_costs, self.process.menus.costs)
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
        weights = self.process.rows.weights
        slowest = weights[weights > 0].min(initial=self.noise.outflow if self.noise else 1.0)
        return min(1e6, 1 / float(slowest))

    @cached_property
    def most_neighbours(self) -> int:
        return int(np.diff(self.process.offsets).max())

    def outflows(self) -> Floats:
        """For each state, the most that an option moves in all."""
        process, totals, menus = self.process, self.process.rows.totals, self.process.menus
        most = np.zeros(len(menus.starts) - 1)
        np.maximum.at(most, owners(menus.starts), totals[menus.rows])
        return (
            totals[process.common] + most[process.menu] + (self.noise.outflow if self.noise else 0)
        )

    def of_options(self, is_marked: Flags) -> Flags:
        """A mark of each state, for each of its options."""
        return np.repeat(is_marked, np.diff(self.process.first_option))

    def chosen(self, policy: Ints) -> Longs:
        """Each state's option among the menus' entries. Any one where the state stops."""
        menus = self.process.menus
        return np.minimum(
            menus.starts[self.process.menu] + np.maximum(policy, 0), len(menus.rows) - 1
        )

    def costs_of(self, policy: Ints) -> Floats:
        return self.process.state_costs + self.process.menus.costs[self.chosen(policy)]

    def noise_drift(self, values: Floats) -> Floats:
        """Empty without noise."""
        return self.noise.drift(values, self.budget) if self.noise else np.zeros(0)

    def chain(
        self, policy: Ints, stand_in: Ints | None = None, share: Floats | None = None
    ) -> Chain:
        """`share` is the part of the noise that each state gets: by default all."""
        process, budget = self.process, self.budget
        if work_of(process) > _LEAST_WORK_DROPPED:
            self._reverse = None  # they are quickly made again, and would add to the peak
        matrix = matrix_of(process, policy, budget, stand_in)
        if self.noise is None:
            return Chain(matrix, policy == STOP, budget)
        from .noisy_chain import NoisyChain  # SciPy is slow to import

        links = Links(*matrix_of(process, policy, budget, stand_in, with_links=True)[:2])
        share = np.ones(self.states) if share is None else share
        return NoisyChain(matrix, policy == STOP, budget, links, self.noise, share)

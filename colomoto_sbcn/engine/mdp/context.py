"""Hold what the stages of solving an MDP share, and the result of the total-cost solvers."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints, Longs, owners
from ..budget import Budget
from ..runtime.kernels import Kernel
from ..sparse_graph import Predecessors, predecessors
from ..sparse_mdp import Mdp, Noise, choice_cost, choice_count, work_of
from .chain import STOP, Chain, Kept, matrix_of
from .dense_choices import DenseChoices, dense_choices
from .regions import Links, restricted

TIE = 1e-12
"""The slack that may be given up for a shorter control law, in units of cost."""

_OPERATIONS_PER_PASS = 150
_LEAST_WORK_DROPPED = 4_000_000
_MOST_SHARE_RESTRICTED = 0.6


@Kernel
def _add_choice_costs(mdp: Mdp, policy: Ints, base: Floats, share: float, costs: Floats) -> None:
    for state in range(len(costs)):
        has_choice = 0 <= policy[state] < choice_count(mdp, state)
        own = choice_cost(mdp, state, policy[state]) if has_choice else 0.0
        costs[state] = base[state] + share * own


class MdpContext:
    """Holds an MDP with its noise, its budget and the quantities derived from them."""

    def __init__(self, mdp: Mdp, noise: Noise | None, budget: Budget) -> None:
        self.mdp, self.noise, self.budget = mdp, noise, budget
        self.states = len(mdp.choice_set)
        self._reverse: Predecessors | None = None
        budget.expect(_OPERATIONS_PER_PASS * work_of(mdp))

    def reverse(self) -> Predecessors:
        """Return the predecessors of every state, which are built on demand."""
        if self._reverse is None:
            self._reverse = predecessors(self.mdp.offsets, self.mdp.targets, self.budget)
        return self._reverse

    def among(self, is_kept: Flags) -> "tuple[MdpContext, Longs | slice]":
        """Return the MDP of the marked states with the same tolerances, and those states.

        Only the choices that keep to them may be taken. Where little would be saved, or noise
        needs every state in its place, all are kept.
        """
        if self.noise or not 0 < np.count_nonzero(is_kept) <= _MOST_SHARE_RESTRICTED * self.states:
            return self, slice(None)
        self._drop_reverse()
        states, part = np.flatnonzero(is_kept), copy.copy(self)
        part.largest_cost, part.dense_choices = self.largest_cost, self.dense_choices
        part.mdp, part.states = restricted(self.mdp, states, self.budget), len(states)
        part._reverse = None  # noqa: SLF001
        return part, states

    def _drop_reverse(self) -> None:
        if work_of(self.mdp) > _LEAST_WORK_DROPPED:
            self._reverse = None  # they are quickly made again, and would add to the peak

    @cached_property
    def largest_cost(self) -> float:
        """Return a bound on the absolute cost of a step, or 1 if all costs are 0."""
        parts = (self.mdp.state_costs, self.mdp.choice_sets.costs)
        return float(sum(abs(costs).max(initial=0) for costs in parts)) or 1.0

    @cached_property
    def cost_unit(self) -> float:
        """Return the unit in which tolerances count.

        It is at most 1, as a proof may need a millionth of 1 however large the costs are.
        """
        return min(1.0, self.largest_cost)

    @cached_property
    def tie(self) -> float:
        """Return the difference up to which two gains count as equal."""
        return 1e-10 * self.cost_unit + 256 * EPSILON * self.largest_cost

    @cached_property
    def longest_wait(self) -> float:
        """Return the mean waiting time of the slowest move, up to a million."""
        weights = self.mdp.rows.weights
        slowest = weights[weights > 0].min(initial=self.noise.outflow if self.noise else 1.0)
        return min(1e6, 1 / float(slowest))

    @cached_property
    def most_neighbours(self) -> int:
        """Return the largest number of neighbours that a state has."""
        return int(np.diff(self.mdp.offsets).max())

    @cached_property
    def dense_choices(self) -> DenseChoices:
        """Return the choice sets in the form for vector instructions."""
        return dense_choices(self.mdp)

    @cached_property
    def has_choices(self) -> bool:
        """Tell whether some state has two choices with different weights."""
        starts, rows = self.mdp.choice_sets[:2]
        return bool((rows != rows[starts[owners(starts)]]).any())

    def outflows(self) -> Floats:
        """Return, for each state, the largest total weight of a choice, noise included."""
        mdp, totals, choice_sets = self.mdp, self.mdp.rows.totals, self.mdp.choice_sets
        most = np.zeros(len(choice_sets.starts) - 1)
        np.maximum.at(most, owners(choice_sets.starts), totals[choice_sets.rows])
        of_noise = self.noise.outflow if self.noise else 0
        return totals.take(mdp.common) + most.take(mdp.choice_set) + of_noise

    def of_choices(self, is_marked: Flags) -> Flags:
        """Repeat each state's flag for each of its choices."""
        return np.repeat(is_marked, np.diff(self.mdp.first_choice))

    def entries_of_choices(self) -> Longs:
        """Return the place of each choice of each state among the entries of all choice sets."""
        mdp, states = self.mdp, owners(self.mdp.first_choice)
        shifts = mdp.choice_sets.starts[mdp.choice_set] - mdp.first_choice[:-1]
        return np.arange(len(states)) + shifts.take(states)

    def chosen(self, policy: Ints) -> Longs:
        """Return the place of each state's choice among the entries of all choice sets.

        The place is valid but arbitrary where the state stops.
        """
        sets = self.mdp.choice_sets
        places = np.minimum(sets.starts, len(sets.rows) - 1).take(self.mdp.choice_set)
        places += np.maximum(policy, 0)
        return places  # type: ignore[no-any-return]

    def costs_of(self, policy: Ints, base: Floats | None = None, share: float = 1.0) -> Floats:
        """Return each state's cost under `policy`, which is arbitrary where it stops.

        It is the state's own cost, or else `base`, plus `share` times that of its choice.
        """
        base, costs = self.mdp.state_costs if base is None else base, np.empty(self.states)
        self.budget.run(self.states, _add_choice_costs, self.mdp, policy, base, share, costs)
        return costs

    def noise_drift(self, values: Floats) -> Floats:
        """Return the drift of `values` under the noise, or an empty array if there is none."""
        return self.noise.drift(values, self.budget) if self.noise else np.zeros(0)

    def chain(
        self, policy: Ints, stand_in: Ints | None = None, share: Floats | None = None
    ) -> Chain:
        """Return the Markov chain that `policy` induces.

        An edge to state s goes to ``stand_in[s]``, if that is given. `share` is the part of the
        noise that each state gets: by default all.
        """
        mdp, budget = self.mdp, self.budget
        self._drop_reverse()
        matrix = matrix_of(mdp, policy, budget, stand_in)
        if self.noise is None:
            return Chain(matrix, policy == STOP, budget)
        from .noisy_chain import NoisyChain

        links = Links(*matrix_of(mdp, policy, budget, stand_in, Kept(links=True))[:2])
        share = np.ones(self.states) if share is None else share
        return NoisyChain(matrix, policy == STOP, budget, links, self.noise, share)


class BoundedValues(NamedTuple):
    """Holds each state's cost with proved bounds, and the policy that was found.

    The figures mean nothing at a state that is not feasible.
    """

    is_feasible: Flags
    costs: Floats
    lower: Floats
    """A lower bound on the cost of every policy."""
    upper: Floats
    """An upper bound on the cost of the policy that was found."""
    phases: list[tuple[int, Ints]]
    """That policy's decision rules, each with the first step at which it holds."""
    own_lower: Floats | None = None
    """A lower bound on the cost of that policy alone, if it is not proved optimal."""


def choices_of(context: MdpContext, policy: Ints) -> Flags:
    """Mark the choices that `policy` takes, among all choices of all states."""
    first_choice = context.mdp.first_choice
    choices = np.zeros(first_choice[-1], np.bool_)
    choices[(first_choice[:-1] + policy)[policy != STOP]] = True
    return choices

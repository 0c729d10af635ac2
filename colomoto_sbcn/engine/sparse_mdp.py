"""Store a Markov decision process (MDP) in compressed rows, with its noise kept apart.

Exploration of a stochastic model produces it, and the MDP solvers take it.

Discrete and continuous time have one form. A weight is a probability or a rate, self-loops are left
out, and the *drift* of values v at a state is the sum of ``weight * (v[neighbour] - v[state])``.

A state's neighbours are stored once. The first ones have the same weights under every action, given
by the state's *common* row. Its *choice set* holds its choices: each is an action, a cost, and a
row of weights for the other neighbours. Rows and choice sets hold no state numbers, so most states
share theirs.

Noise in synchronous steps joins every pair of values of the noisy bits. Its matrix is a product
with one factor per bit, so it is applied one bit at a time.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import EPSILON, Flags, Floats, Ints, Keys, Longs
from .budget import Budget
from .runtime.kernels import Kernel, helper

BYTES_PER_STATE, BYTES_PER_EDGE = 320, 12
"""The memory for holding and solving an MDP. Proving the errors of its figures needs most."""


class Rows(NamedTuple):
    """Holds rows of weights, where row r has the entries ``starts[r]`` to ``starts[r + 1]``."""

    starts: Longs
    places: Ints
    """The neighbour of each entry. A choice's row counts from the first after the common ones."""
    weights: Floats
    """0 marks a link that stands for noise: it can be taken, but its weight is applied apart."""
    totals: Floats
    """The sum of each row's weights."""


class ChoiceSets(NamedTuple):
    """Holds the distinct choice sets of an MDP.

    Set m has the choices ``starts[m]`` to ``starts[m + 1]``, fewest active inputs first.
    """

    starts: Longs
    rows: Ints
    actions: Ints
    costs: Floats


class Mdp(NamedTuple):
    """Holds an MDP as the neighbours, cost, common row and choice set of each state."""

    offsets: Longs
    targets: Ints
    state_costs: Floats
    common: Ints
    choice_set: Ints
    rows: Rows
    choice_sets: ChoiceSets
    first_choice: Longs
    """Where each state's choices begin, in an array over all choices of all states."""


class Rounding(NamedTuple):
    """Holds bounds on how far the stored numbers of an MDP are from the exact ones."""

    weights: float
    """The relative error of a weight."""
    costs: float
    """The absolute error of a cost."""


def work_of(mdp: Mdp) -> int:
    """Estimate the number of operations in one pass over the MDP."""
    return len(mdp.targets) + len(mdp.choice_set) + 2 * int(mdp.first_choice[-1])


@helper
def choice_count(mdp: Mdp, state: int) -> int:
    """Return the number of choices of a state."""
    return mdp.first_choice[state + 1] - mdp.first_choice[state]  # type: ignore[no-any-return]


@helper
def has_marked_choice(mdp: Mdp, state: int, is_marked: Flags) -> bool:
    """Tell whether a state has one of the choices that are marked among those of all states."""
    for choice in range(mdp.first_choice[state], mdp.first_choice[state + 1]):
        if is_marked[choice]:
            return True
    return False


@helper
def own_edges(mdp: Mdp, state: int) -> int:
    """Return the edge from which the rows of the state's choices count their places."""
    starts, row = mdp.rows.starts, mdp.common[state]
    return mdp.offsets[state] + starts[row + 1] - starts[row]  # type: ignore[no-any-return]


@helper
def choice_row(mdp: Mdp, state: int, choice: int) -> int:
    """Return the number of the row of weights that a state's choice has."""
    return mdp.choice_sets.rows[mdp.choice_sets.starts[mdp.choice_set[state]] + choice]  # type: ignore[no-any-return]


@helper
def choice_cost(mdp: Mdp, state: int, choice: int) -> float:
    """Return the cost of a state's choice, without the state's own cost."""
    return mdp.choice_sets.costs[mdp.choice_sets.starts[mdp.choice_set[state]] + choice]  # type: ignore[no-any-return]


class Noise(NamedTuple):
    """Holds noise that flips each of `bits` bits independently in a synchronous step."""

    probability: float
    layout: Longs
    """The states in key order, so that those that differ only in noisy bits form a block."""
    bits: int

    @property
    def outflow(self) -> float:
        """Return the probability that some noisy bit flips."""
        return (
            1.0 if self.probability == 1 else -math.expm1(self.bits * math.log1p(-self.probability))
        )

    def drift(self, values: Floats, budget: Budget) -> Floats:
        """Return the drift of `values` that the noise causes at each state."""
        ordered, drift = values[self.layout], np.zeros(len(values))
        budget.run(
            self.bits * len(values), _flip_each_bit, self.probability, self.bits, ordered, drift
        )
        ordered[self.layout] = drift
        return ordered

    def block_sums(self, is_marked: Flags) -> Longs:
        """Count, for each state, the marked states that agree with it outside the noisy bits."""
        sums = np.empty(len(is_marked), np.int64)
        runs = is_marked[self.layout].reshape(-1, 1 << self.bits)
        sums[self.layout] = np.repeat(runs.sum(axis=1), 1 << self.bits)
        return sums

    def least_of_others(self, values: Floats) -> Floats:
        """Return, for each state, the least of `values` at the states that noise can take it to."""
        runs, least = values[self.layout].reshape(-1, 1 << self.bits), np.empty(len(values))
        first, second = np.partition(runs, 1, axis=1)[:, :2].T[:, :, np.newaxis]
        least[self.layout] = np.where(runs == first, second, first).ravel()
        return least

    def rounding(self, values: Floats) -> Floats:
        """Return, for each state, a bound on the rounding error of `drift`."""
        runs = values[self.layout].reshape(-1, 1 << self.bits)
        errors = np.empty(len(values))
        errors[self.layout] = np.repeat(np.ptp(runs, axis=1), 1 << self.bits)
        return errors * self.relative_rounding

    @property
    def relative_rounding(self) -> float:
        """Return a bound on the error of `drift`, relative to the values' spread or their sum."""
        return 16 * (self.bits + 1) * EPSILON * min(1, self.bits * self.probability)


def noise_over(keys: Keys, bits: int, probability: float) -> Noise:
    """Return the noise over the states `keys`, on the lowest `bits` bits of the first word."""
    return Noise(probability, np.lexsort(keys.T), bits)


@Kernel
def _flip_each_bit(probability: float, bits: int, values: Floats, drift: Floats) -> None:
    """Accumulate the drift of the noise, one bit at a time.

    The drift is kept apart from the values, so that it is exactly 0 where they are equal.
    """
    for bit in range(bits):
        span = 1 << bit
        for first in range(0, len(values), 2 * span):
            for low in range(first, first + span):
                high = low + span
                change = probability * ((values[high] - values[low]) + (drift[high] - drift[low]))
                drift[low] += change
                drift[high] -= change

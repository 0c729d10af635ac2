"""Find the cheapest cycle of a graph, given a mean to beat.

A state's *energy* is the most that a path into it saves against that mean. It is passed along edges
until none can raise it, which proves that no cycle is cheaper. Most states have none to pass on, so
this is far quicker than policy iteration. If energy comes back round a cycle, that cycle sets a new
mean.
"""

from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import failed_check
from ..arrays import Flags, Ints, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, prefetch
from ..sparse_graph import AHEAD, Graph, size_of
from .policy import edges_of, fits_64_bits, largest_weight, over_states

_MOST_PASSES = 400
_OFFERS_AT_ONCE = 1024
_STATES_TRACED = 256
_NOBODY = -1


class Cycle(NamedTuple):
    """Holds the edges of a cycle, and those of a path to it."""

    transient: list[int]
    """The edges from state 0 to the cycle."""
    edges: list[int]


class _Ledger(NamedTuple):
    """Holds the mean to beat, and the energy of every state against it."""

    income: int
    unit: int
    """The mean is ``income / unit``, and energy counts in ``1 / unit``."""
    energy: Longs
    donor: Ints
    """The predecessor that gave each state its energy."""
    is_due: Flags
    """Whether each state has yet to pass its energy on."""


class _Offers(NamedTuple):
    """Holds a batch of edges, each with the energy that it would give its target."""

    sources: Ints
    targets: Ints
    energy: Longs


@helper
def _saved(graph: Graph, ledger: _Ledger, state: int) -> int:
    """Return the energy that leaves a state, before the cost of an edge's label."""
    return ledger.energy[state] + ledger.income - ledger.unit * graph.state_costs[state]  # type: ignore[no-any-return]


@helper
def _offer(graph: Graph, ledger: _Ledger, state: int, offers: _Offers, count: int) -> int:
    """Append the state's edges that leave some energy to `offers`, and return the new count.

    Each edge is written, and then overwritten unless energy is left, which takes no branch.
    """
    saved = _saved(graph, ledger, state)
    for edge in edges_of(graph, state):
        left = saved - ledger.unit * graph.label_costs[graph.labels[edge]]
        offers.sources[count], offers.targets[count] = state, graph.targets[edge]
        offers.energy[count] = left
        count += left > 0
    return count


@helper
def _accept(offers: _Offers, count: int, ledger: _Ledger) -> None:
    """Raise the energy of each target whose offer exceeds it."""
    for place in range(count):
        prefetch(ledger.energy, offers.targets[min(place + AHEAD, count - 1)])
        target = offers.targets[place]
        if offers.energy[place] > ledger.energy[target]:
            ledger.energy[target], ledger.is_due[target] = offers.energy[place], True
            ledger.donor[target] = offers.sources[place]


@Kernel
def _pass_on(graph: Graph, ledger: _Ledger, least_label: int, offers: _Offers) -> None:
    """Pass the energy of every due state along its edges, in one sweep."""
    count = 0
    for state in range(len(ledger.is_due)):
        if ledger.is_due[state]:
            ledger.is_due[state] = False
            if _saved(graph, ledger, state) > least_label:
                count = _offer(graph, ledger, state, offers, count)
            if count >= _OFFERS_AT_ONCE:
                _accept(offers, count, ledger)
                count = 0
    _accept(offers, count, ledger)


@Kernel
def _is_settled(first: int, last: int, graph: Graph, ledger: _Ledger) -> bool:
    """Tell whether no edge of the states `first` to `last` can raise an energy.

    Summed round any cycle, the energies cancel, so its mean is then no less than the ledger's.
    """
    for state in range(first, last):
        for edge in range(graph.offsets[state], graph.offsets[state + 1]):
            weight = graph.state_costs[state] + graph.label_costs[graph.labels[edge]]
            left = ledger.energy[state] + ledger.income - ledger.unit * weight
            if left > 0 and left > ledger.energy[graph.targets[edge]]:
                return False
    return True


@Kernel
def _find_discoverers(graph: Graph, discoverer: Ints) -> None:
    """Record each state's parent in the breadth-first search that numbered the states.

    States are numbered in the order in which edges first lead to them.
    """
    newest = 0
    for state in range(len(discoverer)):
        for edge in edges_of(graph, state):
            if graph.targets[edge] > newest:
                newest = graph.targets[edge]
                discoverer[newest] = state


def undercut(
    graph: Graph, mean: Fraction, budget: Budget, tell: Callable[[Cycle], None]
) -> Fraction | None:
    """Return the proved least of `mean` and of all cycles' means.

    The graph must have been explored from state 0. `tell` is given each better cycle. The result is
    None if the graph is too deep, or its weights are too large.
    """
    budget.status.stage = "looking for a cheaper cycle"
    states, size = len(graph.state_costs), size_of(graph)
    weight = _MOST_PASSES * (largest_weight(graph) + abs(int(mean)))
    room = _OFFERS_AT_ONCE + int(np.diff(graph.offsets).max())
    offers = _Offers(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room, np.int64))
    discoverer = np.zeros(states, np.int32)
    budget.run(size, _find_discoverers, graph, discoverer)
    ledger = _new_ledger(mean, states)
    for _ in range(_MOST_PASSES):
        if not fits_64_bits(graph, weight, ledger.unit):
            break
        least_label = ledger.unit * int(graph.label_costs.min())
        budget.run(size, _pass_on, graph, ledger, least_label, offers)
        if not ledger.is_due.any():
            _verify(graph, ledger, budget)
            return mean
        if cycles := [_with_mean(graph, cycle) for cycle in _donor_cycles(ledger)]:
            mean, members = min(cycles)
            tell(_reached(graph, discoverer, members))
            ledger = _new_ledger(mean, states)
    return None


def _new_ledger(mean: Fraction, states: int) -> _Ledger:
    energy, donor = np.zeros(states, np.int64), np.full(states, _NOBODY, np.int32)
    return _Ledger(mean.numerator, mean.denominator, energy, donor, np.ones(states, np.bool_))


def _verify(graph: Graph, ledger: _Ledger, budget: Budget) -> None:
    is_settled = all(over_states(_is_settled, budget, ledger.energy, graph, ledger))
    if not is_settled or ledger.energy.min() < 0:
        raise failed_check("the certificate of the cheapest cycle fails")


def _donor_cycles(ledger: _Ledger) -> list[list[int]]:
    """Return the cycles of donors behind a sample of the states whose energy still rises.

    Each of these cycles beats the mean.
    """
    due = np.flatnonzero(ledger.is_due)
    cycles, seen = [], {_NOBODY}
    for state in due[:: 1 + len(due) // _STATES_TRACED].tolist():
        trail = []
        while state not in seen:
            seen.add(state)
            trail.append(state)
            state = ledger.donor.item(state)
        if state in trail:
            cycles.append(trail[trail.index(state) :][::-1])
    return cycles


def _edges_along(graph: Graph, states: list[int]) -> list[int]:
    offsets, targets = graph.offsets, graph.targets
    return [
        int(offsets[a] + np.argmax(targets[offsets[a] : offsets[a + 1]] == b))
        for a, b in pairwise(states)
    ]


def _with_mean(graph: Graph, members: list[int]) -> tuple[Fraction, list[int]]:
    labels = graph.labels[_edges_along(graph, [*members, members[0]])]
    total = sum((graph.state_costs[members] + graph.label_costs[labels]).tolist())
    return Fraction(total, len(members)), members


def _reached(graph: Graph, discoverer: Ints, members: list[int]) -> Cycle:
    """Return the cycle through `members`, with a path from state 0 to its lowest state."""
    entry = members.index(min(members))
    way_back = [members[entry]]
    while way_back[-1]:
        way_back.append(discoverer.item(way_back[-1]))
    lap = members[entry:] + members[: entry + 1]
    return Cycle(_edges_along(graph, way_back[::-1]), _edges_along(graph, lap))

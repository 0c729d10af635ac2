"""Compute components and reachability on edges without weights."""

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, Longs, queue_of
from ..budget import Budget
from ..components import strong_components
from ..runtime.kernels import Kernel


class Links(NamedTuple):
    """Hold edges without weights, in compressed rows."""

    offsets: Longs
    targets: Ints


class Blocks(NamedTuple):
    """Hold the strongly connected components of a graph, with the members of each.

    The states of component c are ``members[starts[c]:starts[c + 1]]``, highest first.
    """

    numbers: Ints
    starts: Longs
    members: Ints


@Kernel
def _sort_members(blocks: Blocks) -> None:
    for state in range(len(blocks.numbers)):
        blocks.starts[blocks.numbers[state]] += 1
    for number in range(1, len(blocks.starts)):
        blocks.starts[number] += blocks.starts[number - 1]
    for state in range(len(blocks.numbers)):
        blocks.starts[blocks.numbers[state]] -= 1
        blocks.members[blocks.starts[blocks.numbers[state]]] = state


def blocks_of(links: Links, budget: Budget) -> Blocks:
    """Return the strongly connected components, each after those that it leads to."""
    _, numbers, total = strong_components(*links, budget)
    blocks = Blocks(numbers, np.zeros(total + 1, np.int64), np.empty_like(numbers))
    budget.run(len(numbers), _sort_members, blocks)
    return blocks


@Kernel
def _spread_least(links: Links, blocks: Blocks, values: Floats) -> None:
    for block in range(len(blocks.starts) - 1):
        least = np.inf
        for place in range(blocks.starts[block], blocks.starts[block + 1]):
            state = blocks.members[place]
            least = min(least, values[state])
            for edge in range(links.offsets[state], links.offsets[state + 1]):
                least = min(least, values[links.targets[edge]])
        for place in range(blocks.starts[block], blocks.starts[block + 1]):
            values[blocks.members[place]] = least


def least_reachable(links: Links, blocks: Blocks, values: Floats, budget: Budget) -> Floats:
    """Return, for each state, the least of `values` over the states that it can reach."""
    least = values.astype(np.float64)
    budget.run(len(links.targets), _spread_least, links, blocks, least)
    return least


@Kernel
def _mark_reachable(links: Links, is_reached: Flags, queue: Ints, tail: int) -> None:
    head = 0
    while head < tail:
        state = queue[head]
        head += 1
        for edge in range(links.offsets[state], links.offsets[state + 1]):
            target = links.targets[edge]
            if not is_reached[target]:
                is_reached[target], queue[tail] = True, target
                tail += 1


def reachable(links: Links, is_start: Flags, budget: Budget) -> Flags:
    """Mark the states that can be reached from those that `is_start` marks."""
    is_reached = is_start.copy()
    budget.run(len(links.targets), _mark_reachable, links, is_reached, *queue_of(is_start))
    return is_reached

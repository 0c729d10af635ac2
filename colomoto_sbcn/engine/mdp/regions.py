"""Find where an MDP can stay in a region or reach one, whatever its weights are.

A region is the states with one label, and `allowed` has an entry for every choice of every state.
Components and reachability are computed on `Links`, which are edges without weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Ints, Longs, queue_of
from ..budget import Budget
from ..runtime.kernels import Kernel, helper
from ..sparse_graph import Predecessors, strong_components
from ..sparse_mdp import Mdp, choice_count, choice_row, has_marked_choice, own_edges, work_of
from .sharing import run_all, spans_of

OUTSIDE = -1

Reverse = Callable[[], Predecessors]


class Links(NamedTuple):
    """Holds edges without weights, in compressed rows."""

    offsets: Longs
    targets: Ints


class Blocks(NamedTuple):
    """Holds the strongly connected components of a graph, with the members of each.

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


@helper
def _keeps_label(mdp: Mdp, row: int, first_edge: int, labels: Ints, label: int) -> bool:
    """Tell whether all neighbours in a row have the given label."""
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        if labels[mdp.targets[first_edge + mdp.rows.places[entry]]] != label:
            return False
    return True


@helper
def _is_surrounded(mdp: Mdp, state: int, labels: Ints) -> bool:
    """Tell whether all neighbours are in the state's region, as for most states they are."""
    differences = 0
    for edge in range(mdp.offsets[state], mdp.offsets[state + 1]):
        differences |= labels[mdp.targets[edge]] ^ labels[state]
    return differences == 0


@helper
def _can_stay(mdp: Mdp, state: int, labels: Ints, allowed: Flags) -> bool:
    """Forbid the choices that may leave the state's region, and tell whether any is left."""
    label, own, first = labels[state], own_edges(mdp, state), mdp.first_choice[state]
    if label != OUTSIDE and _is_surrounded(mdp, state, labels):
        return has_marked_choice(mdp, state, allowed)
    may_stay = label != OUTSIDE
    may_stay = may_stay and _keeps_label(mdp, mdp.common[state], mdp.offsets[state], labels, label)
    can_stay = False
    for choice in range(choice_count(mdp, state)):
        if allowed[first + choice]:
            row = choice_row(mdp, state, choice)
            allowed[first + choice] = may_stay and _keeps_label(mdp, row, own, labels, label)
            can_stay = can_stay or allowed[first + choice]
    return can_stay


@Kernel
def _forbid_leaving(
    mdp: Mdp, labels: Ints, allowed: Flags, queue: Ints, start: int, stop: int
) -> int:
    """Remove and queue, in one pass, the states that cannot stay, and return their number.

    A state may miss that another thread has removed its neighbour. `_follow_losses` comes back to
    it, so the end is the same.
    """
    tail = 0
    for state in range(stop - 1, start - 1, -1):
        if not _can_stay(mdp, state, labels, allowed) and labels[state] != OUTSIDE:
            labels[state], queue[tail] = OUTSIDE, state
            tail += 1
    return tail


@Kernel
def _follow_losses(
    mdp: Mdp, reverse: Predecessors, labels: Ints, allowed: Flags, queue: Ints, tail: int
) -> None:
    """Remove the predecessors of removed states that cannot stay, until all others can."""
    head = 0
    while head < tail:
        lost = queue[head]
        head += 1
        for edge in range(reverse.offsets[lost], reverse.offsets[lost + 1]):
            state = reverse.sources[edge]
            if labels[state] != OUTSIDE and not _can_stay(mdp, state, labels, allowed):
                labels[state], queue[tail] = OUTSIDE, state
                tail += 1


def confine(mdp: Mdp, reverse: Reverse, labels: Ints, allowed: Flags, budget: Budget) -> None:
    """Shrink each region, in place, to the states and choices that can keep to it for ever."""
    queue, work = np.empty_like(labels), work_of(mdp)
    spans, lost = spans_of(mdp, budget), 0
    calls = [(mdp, labels, allowed, queue[start:stop], start, stop) for start, stop in spans]
    for (start, _), own in zip(spans, run_all(budget, work, _forbid_leaving, calls), strict=True):
        queue[lost : lost + own] = queue[start : start + own]
        lost += own
    if lost and (labels != OUTSIDE).any():
        budget.run(work, _follow_losses, mdp, reverse(), labels, allowed, queue, lost)
    elif lost:
        allowed[:] = False


@Kernel
def _fill_links(mdp: Mdp, allowed: Flags, is_used: Flags, links: Links) -> None:
    count, rows = 0, mdp.rows
    for state in range(len(mdp.choice_set)):
        first, own, has_choice = mdp.offsets[state], own_edges(mdp, state), False
        unused = mdp.offsets[state + 1] - own
        for choice in range(choice_count(mdp, state)):
            if allowed[mdp.first_choice[state] + choice]:
                row, has_choice = choice_row(mdp, state, choice), True
                for entry in range(rows.starts[row], rows.starts[row + 1]):
                    unused -= int(not is_used[own - first + rows.places[entry]])
                    is_used[own - first + rows.places[entry]] = True
                if not unused:
                    break
        for edge in range(first, mdp.offsets[state + 1] if has_choice else first):
            links.targets[count] = mdp.targets[edge]  # it is overwritten unless it is counted
            count += int((edge < own) | is_used[edge - first])
            is_used[edge - first] = False
        links.offsets[state + 1] = count


def links_of(mdp: Mdp, allowed: Flags, budget: Budget) -> Links:
    """Return the edges that some allowed choice may take."""
    if allowed.all():
        return Links(mdp.offsets, mdp.targets)
    links = Links(np.zeros_like(mdp.offsets), np.empty_like(mdp.targets))
    is_used = np.zeros(np.diff(mdp.offsets).max(), np.bool_)
    budget.run(work_of(mdp), _fill_links, mdp, allowed, is_used, links)
    return Links(links.offsets, links.targets[: links.offsets[-1]])


class EndComponents(NamedTuple):
    """Holds the maximal end components of an MDP.

    These are the largest regions in which a run can stay for ever and visit every state again and
    again.
    """

    numbers: Ints
    """The component of each state, or OUTSIDE."""
    total: int
    inner: Flags
    """The choices that stay inside their component."""


def end_components(
    mdp: Mdp, reverse: Reverse, allowed: Flags, budget: Budget, labels: Ints | None = None
) -> EndComponents:
    """Return the maximal end components under the allowed choices.

    `labels` are the strongly connected components under `allowed`, if they are known.
    """
    inner, choices = allowed.copy(), -1
    while choices != (choices := int(np.count_nonzero(inner))):
        if labels is None:
            labels = strong_components(*links_of(mdp, inner, budget), budget).numbers
        numbers, labels = labels.copy(), None
        confine(mdp, reverse, numbers, inner, budget)
    is_used = np.zeros(len(numbers) + 1, np.bool_)
    is_used[numbers] = True
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    renumbered[OUTSIDE] = OUTSIDE
    return EndComponents(renumbered[numbers], int(np.count_nonzero(is_used[:-1])), inner)


@helper
def _touches(mdp: Mdp, row: int, first_edge: int, is_reached: Flags) -> bool:
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        if is_reached[mdp.targets[first_edge + mdp.rows.places[entry]]]:
            return True
    return False


@helper
def _choice_toward(mdp: Mdp, state: int, allowed: Flags, is_reached: Flags) -> int:
    """Return the first allowed choice that may lead to a reached state, or -1."""
    always = _touches(mdp, mdp.common[state], mdp.offsets[state], is_reached)
    for choice in range(choice_count(mdp, state)):
        row, own = choice_row(mdp, state, choice), own_edges(mdp, state)
        if allowed[mdp.first_choice[state] + choice] and (
            always or _touches(mdp, row, own, is_reached)
        ):
            return choice
    return -1


@Kernel
def _attract(
    mdp: Mdp,
    reverse: Predecessors,
    allowed: Flags,
    is_reached: Flags,
    policy: Ints,
    queue: Ints,
    tail: int,
) -> None:
    head = 0
    while head < tail:
        goal = queue[head]
        head += 1
        for edge in range(reverse.offsets[goal], reverse.offsets[goal + 1]):
            state = reverse.sources[edge]
            if not is_reached[state]:
                choice = _choice_toward(mdp, state, allowed, is_reached)
                if choice >= 0:
                    is_reached[state], policy[state], queue[tail] = True, choice, state
                    tail += 1


def attract(
    mdp: Mdp, reverse: Reverse, allowed: Flags, is_goal: Flags, policy: Ints, budget: Budget
) -> Flags:
    """Mark the states that can reach a goal with positive probability.

    At each that is not a goal, `policy` gets a choice that may lead closer to one.
    """
    is_reached = is_goal.copy()
    arguments = mdp, reverse(), allowed, is_reached, policy, *queue_of(is_goal)
    budget.run(work_of(mdp), _attract, *arguments)
    return is_reached


@Kernel
def _copy_edges(mdp: Mdp, states: Longs, numbers: Ints, offsets: Longs, targets: Ints) -> None:
    for place in range(len(states)):
        shift = mdp.offsets[states[place]] - offsets[place]
        for edge in range(offsets[place], offsets[place + 1]):
            number = numbers[mdp.targets[edge + shift]]
            targets[edge] = number if number >= 0 else place


def restricted(mdp: Mdp, states: Longs, budget: Budget) -> Mdp:
    """Return the MDP of some states, numbered anew. An edge to any other becomes a loop."""
    numbers = np.full(len(mdp.choice_set), -1, np.int32)
    numbers[states] = np.arange(len(states))
    offsets, first_choice = (
        np.append(0, np.cumsum(starts[states + 1] - starts[states]))
        for starts in (mdp.offsets, mdp.first_choice)
    )
    targets = np.empty(offsets[-1], np.int32)
    budget.run(len(targets), _copy_edges, mdp, states, numbers, offsets, targets)
    return mdp._replace(
        offsets=offsets,
        targets=targets,
        state_costs=mdp.state_costs[states],
        common=mdp.common[states],
        choice_set=mdp.choice_set[states],
        first_choice=first_choice,
    )

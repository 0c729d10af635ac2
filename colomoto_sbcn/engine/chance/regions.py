"""What a process can do surely, whatever its weights: stay in a region, or reach one.

`allowed` has an entry for every option of every state. A region is the states with one label.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Ints, queue_of
from ..budget import Budget
from ..components import strong_components
from ..predecessors import Predecessors
from ..process import Process, option_count, option_row, own_edges, work_of
from ..runtime.kernels import Kernel, helper
from .walks import Links

OUTSIDE = -1

Reverse = Callable[[], Predecessors]


@helper
def _keeps_label(process: Process, row: int, first_edge: int, labels: Ints, label: int) -> bool:
    for entry in range(process.rows.starts[row], process.rows.starts[row + 1]):
        if labels[process.targets[first_edge + process.rows.places[entry]]] != label:
            return False
    return True


@helper
def _can_stay(process: Process, state: int, labels: Ints, allowed: Flags) -> bool:
    """Forbid the options that may leave the state's region, and say if any is left."""
    label, own, first = labels[state], own_edges(process, state), process.first_option[state]
    may_stay = label != OUTSIDE
    may_stay = may_stay and _keeps_label(
        process, process.common[state], process.offsets[state], labels, label
    )
    can_stay = False
    for option in range(option_count(process, state)):
        if allowed[first + option]:
            row = option_row(process, state, option)
            allowed[first + option] = may_stay and _keeps_label(process, row, own, labels, label)
            can_stay = can_stay or allowed[first + option]
    return can_stay


@Kernel
def _forbid_leaving(process: Process, labels: Ints, allowed: Flags, queue: Ints) -> int:
    """One pass. The states that cannot stay leave their region, and join the queue."""
    tail = 0
    for state in range(len(labels) - 1, -1, -1):
        if not _can_stay(process, state, labels, allowed) and labels[state] != OUTSIDE:
            labels[state], queue[tail] = OUTSIDE, state
            tail += 1
    return tail


@Kernel
def _follow_losses(
    process: Process, reverse: Predecessors, labels: Ints, allowed: Flags, queue: Ints, tail: int
) -> None:
    head = 0
    while head < tail:
        lost = queue[head]
        head += 1
        for edge in range(reverse.offsets[lost], reverse.offsets[lost + 1]):
            state = reverse.sources[edge]
            if labels[state] != OUTSIDE and not _can_stay(process, state, labels, allowed):
                labels[state], queue[tail] = OUTSIDE, state
                tail += 1


def confine(
    process: Process, reverse: Reverse, labels: Ints, allowed: Flags, budget: Budget
) -> None:
    """Shrink each region, in place, to the states and options that can keep to it for ever."""
    queue, work = np.empty_like(labels), work_of(process)
    lost = budget.run(work, _forbid_leaving, process, labels, allowed, queue)
    if lost and (labels != OUTSIDE).any():
        budget.run(work, _follow_losses, process, reverse(), labels, allowed, queue, lost)
    elif lost:
        allowed[:] = False


@Kernel
def _fill_links(process: Process, allowed: Flags, is_used: Flags, links: Links) -> None:
    count, rows = 0, process.rows
    for state in range(len(process.menu)):
        first, own, has_option = process.offsets[state], own_edges(process, state), False
        for option in range(option_count(process, state)):
            if allowed[process.first_option[state] + option]:
                row, has_option = option_row(process, state, option), True
                for entry in range(rows.starts[row], rows.starts[row + 1]):
                    is_used[own - first + rows.places[entry]] = True
        for edge in range(first, process.offsets[state + 1] if has_option else first):
            if edge < own or is_used[edge - first]:
                links.targets[count], is_used[edge - first] = process.targets[edge], False
                count += 1
        links.offsets[state + 1] = count


def links_of(process: Process, allowed: Flags, budget: Budget) -> Links:
    """The edges that some allowed option may take."""
    if allowed.all():
        return Links(process.offsets, process.targets)
    links = Links(np.zeros_like(process.offsets), np.empty_like(process.targets))
    is_used = np.zeros(np.diff(process.offsets).max(), np.bool_)
    budget.run(work_of(process), _fill_links, process, allowed, is_used, links)
    return Links(links.offsets, links.targets[: links.offsets[-1]])


class EndComponents(NamedTuple):
    """The largest regions that can be kept for ever, with every state visited again and again."""

    numbers: Ints
    """By state, or OUTSIDE."""
    total: int
    inner: Flags
    """The options that stay inside."""


def end_components(
    process: Process, reverse: Reverse, allowed: Flags, budget: Budget, labels: Ints | None = None
) -> EndComponents:
    """`labels` are the strong components under `allowed`, if they are known."""
    inner, options = allowed.copy(), -1
    while options != (options := int(np.count_nonzero(inner))):
        if labels is None:
            labels = strong_components(*links_of(process, inner, budget), budget).numbers
        numbers, labels = labels.copy(), None
        confine(process, reverse, numbers, inner, budget)
    is_used = np.zeros(len(numbers) + 1, np.bool_)
    is_used[numbers] = True
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    renumbered[OUTSIDE] = OUTSIDE
    return EndComponents(renumbered[numbers], int(np.count_nonzero(is_used[:-1])), inner)


@helper
def _touches(process: Process, row: int, first_edge: int, is_reached: Flags) -> bool:
    for entry in range(process.rows.starts[row], process.rows.starts[row + 1]):
        if is_reached[process.targets[first_edge + process.rows.places[entry]]]:
            return True
    return False


@helper
def _option_toward(process: Process, state: int, allowed: Flags, is_reached: Flags) -> int:
    always = _touches(process, process.common[state], process.offsets[state], is_reached)
    for option in range(option_count(process, state)):
        row, own = option_row(process, state, option), own_edges(process, state)
        if allowed[process.first_option[state] + option] and (
            always or _touches(process, row, own, is_reached)
        ):
            return option
    return -1


@Kernel
def _attract(
    process: Process,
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
                option = _option_toward(process, state, allowed, is_reached)
                if option >= 0:
                    is_reached[state], policy[state], queue[tail] = True, option, state
                    tail += 1


def attract(
    process: Process, reverse: Reverse, allowed: Flags, is_goal: Flags, policy: Ints, budget: Budget
) -> Flags:
    """The states that can reach a goal. `policy` gets an option that may lead each one closer."""
    is_reached = is_goal.copy()
    arguments = process, reverse(), allowed, is_reached, policy, *queue_of(is_goal)
    budget.run(work_of(process), _attract, *arguments)
    return is_reached

"""Runs in continuous time, by Gillespie's direct method.

After a flip only the gates that read that bit are evaluated again, and the rates lie in a tree of
sums. So a transition costs what it changes, whatever the size of the network.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bytes, Floats, Ints
from ..runtime.kernels import Kernel, helper
from .program import (
    Dependents,
    Program,
    Runs,
    dependents,
    flip_bit,
    holds,
    load_run,
    set_gate,
    uniform,
)


class Readers(NamedTuple):
    gates: Dependents
    moves: Dependents
    watched: Dependents


def readers_of(program: Program) -> Readers:
    gates = 2 * (program.first_gate + np.arange(len(program.left), dtype=np.int32))
    return Readers(
        *(dependents(program, some) for some in (gates, program.conditions, program.watched))
    )


@helper
def _fill_tree(program: Program, signals: Bytes, tree: Floats) -> None:
    """Node i is the sum of nodes 2i and 2i + 1. The second half holds the moves' rates."""
    leaves = len(tree) // 2
    for move in range(len(program.conditions)):
        tree[leaves + move] = program.weights[move] * holds(signals, program.conditions[move])
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@helper
def _set_rate(tree: Floats, move: int, rate: float) -> None:
    node = len(tree) // 2 + move
    if tree[np.uint32(node)] != rate:
        while node > 1:
            tree[np.uint32(node)] = rate
            rate += tree[np.uint32(node ^ 1)]
            node >>= 1
        tree[1] = rate


@helper
def _pick(tree: Floats, share: float) -> int:
    node, point, leaves = 1, share * tree[1], len(tree) // 2
    while node < leaves:
        left = tree[np.uint32(2 * node)]
        goes_right = (point >= left) & (tree[np.uint32(2 * node + 1)] > 0)
        point, node = point - left * goes_right, 2 * node + goes_right
    return node - leaves


@helper
def _follow_flip(
    program: Program, readers: Readers, bit: int, signals: Bytes, tree: Floats
) -> None:
    for place in range(readers.gates.starts[bit], readers.gates.starts[bit + 1]):
        set_gate(program, signals, readers.gates.items[np.uint64(place)])
    for place in range(readers.moves.starts[bit], readers.moves.starts[bit + 1]):
        move = readers.moves.items[np.uint64(place)]
        _set_rate(tree, move, program.weights[move] * holds(signals, program.conditions[move]))


@helper
def _credit(program: Program, watched: Ints, signals: Bytes, time: float, time_on: Floats) -> None:
    for place in watched:
        time_on[place] += time * holds(signals, program.watched[place])


@Kernel
def advance_in_time(
    program: Program,
    readers: Readers,
    runs: Runs,
    first: int,
    last: int,
    duration: float,
    signals: Bytes,
    tree: Floats,
) -> int:
    """Take runs `first` to `last` on by `duration`. Returns the number of transitions."""
    transitions = 0
    for run in range(first, last):
        load_run(program, runs, run, signals)
        _fill_tree(program, signals, tree)
        time_on, left, is_broken = runs.time_on[run], duration, runs.is_broken[run]
        for place in range(len(time_on)):  # as if nothing more changed; each flip amends that
            time_on[place] = duration * holds(signals, program.watched[place])
        while True:
            is_broken |= holds(signals, program.breaks[0]) != 0
            left += math.log(1 - uniform(runs.seeds, run)) / tree[1] if tree[1] > 0 else -np.inf
            if left <= 0:
                break
            bit = program.bits[_pick(tree, uniform(runs.seeds, run))]
            watched = readers.watched.items[
                readers.watched.starts[bit] : readers.watched.starts[bit + 1]
            ]
            _credit(program, watched, signals, -left, time_on)
            flip_bit(runs, run, signals, bit)
            _follow_flip(program, readers, bit, signals, tree)
            _credit(program, watched, signals, left, time_on)
            transitions += 1
        runs.is_broken[run] = is_broken
    return transitions

"""Choose, among equally good choices of an MDP, those that make for a short law.

A small decision tree is grown over the states that the policy visits. A leaf names one action, and
every state that falls into it takes that action if it is as good as its own.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Flags, Ints, Keys, Longs, in_portions, pack, pack_one, unpack
from ..engine.mdp.chain import STOP
from ..engine.mdp.context import MdpContext, choices_of
from ..engine.mdp.improvement import cheapest_choices
from ..engine.mdp.outcome import visited_from
from ..engine.sparse_mdp import Mdp
from .mdp_exploration import MdpStateSpace

_MOST_LEAVES = 64
_MOST_EXAMPLES = 1 << 14
_MOST_CELLS = 1 << 24
_MEMORY_PER_CELL = 200
"""The examples take only a small part of the memory limit."""
_BYTES_PER_CHOICE = 32


class _Leaf(NamedTuple):
    """Names the action for the states whose bits under `mask` equal `pattern`."""

    mask: Keys
    pattern: Keys
    action: int


def simplest_policy(
    space: MdpStateSpace, context: MdpContext, policy: Ints, is_tied: Flags
) -> Ints:
    """Return a policy as good as `policy` that is likely to have shorter rules.

    `is_tied` marks the choices that are as good as those of `policy`.
    """
    mdp = context.mdp
    is_taken = choices_of(context, policy)
    is_tied = is_tied | is_taken
    if np.count_nonzero(is_tied) == np.count_nonzero(policy != STOP):
        return policy
    visited = np.flatnonzero(visited_states(space, context, policy))
    width, budget = len(space.system.state), context.budget
    affordable = 1 + budget.memory // (_MEMORY_PER_CELL * (len(space.choices) + width))
    most = min(_MOST_EXAMPLES, _MOST_CELLS // len(space.choices), affordable)
    visited = visited[policy[visited] != STOP]
    examples = visited[:: 1 + len(visited) // most]
    may_change = cheapest_choices(context, is_tied & ~is_taken) != STOP
    if not may_change[examples].any():
        return policy
    states, _, actions = _tied_choices(mdp, is_tied, examples)
    is_good = np.zeros((len(examples), len(space.choices)), np.bool_)
    is_good[np.searchsorted(examples, states), actions] = True
    keys, simplest = space.keys, policy.copy()
    most_choices = int(np.diff(mdp.choice_sets.starts).max())
    for mask, pattern, action in _leaves(keys[examples], width, is_good):
        inside = np.flatnonzero(((keys & mask) == pattern).all(axis=1))
        inside = inside[may_change[inside]]
        for rows in in_portions(len(inside), _BYTES_PER_CHOICE * most_choices):
            budget.check()
            states, places, actions = _tied_choices(mdp, is_tied, inside[rows])
            simplest[states[actions == action]] = places[actions == action]
    return simplest


def visited_states(space: MdpStateSpace, context: MdpContext, policy: Ints) -> Flags:
    """Mark the states that the policy can visit from any feasible start."""
    is_start = (np.arange(len(policy)) < space.starts.count) & (policy != STOP)
    return visited_from(context, policy, is_start)


def _tied_choices(mdp: Mdp, is_tied: Flags, states: Longs) -> tuple[Longs, Longs, Ints]:
    """Return the state, the place in its choice set and the action of each tied choice."""
    counts = mdp.first_choice[states + 1] - mdp.first_choice[states]
    owners = np.repeat(states, counts)
    places = np.arange(len(owners)) - np.repeat(np.cumsum(counts) - counts, counts)
    kept = is_tied[mdp.first_choice[owners] + places]
    owners, places = owners[kept], places[kept]
    return (
        owners,
        places,
        mdp.choice_sets.actions[mdp.choice_sets.starts[mdp.choice_set[owners]] + places],
    )


def _leaves(keys: Keys, width: int, is_good: Flags) -> list[_Leaf]:
    """Grow the decision tree, and return its leaves.

    Each split is on the bit after which one action on each side serves the most examples.
    """
    # Each set of examples is a row of bits, so that counting them takes a few operations.
    with_bit, served_by = pack(unpack(keys, width).T), pack(is_good.T)
    leaves, nothing = list[_Leaf](), np.zeros_like(keys[:1])
    pending = deque([(nothing, nothing, pack(np.ones((1, len(keys)), np.bool_))[0])])
    while pending:
        mask, pattern, examples = pending.popleft()
        words, count = np.flatnonzero(examples), _sizes(examples)
        good = served_by.take(words, axis=1) & examples[words]
        served, ones = _sizes(good), _sizes(with_bit & examples)
        if served.max() == count or len(leaves) + len(pending) >= _MOST_LEAVES:
            leaves.append(_Leaf(mask, pattern, int(np.argmax(served))))
            continue
        merits = np.full(width, -1)
        places = np.flatnonzero((ones > 0) & (ones < count))
        good, served = good[served > 0], served[served > 0]
        for rows in in_portions(len(places), good.nbytes):
            above = _sizes(good & with_bit[places[rows]].take(words, axis=1)[:, np.newaxis])
            merits[places[rows]] = above.max(axis=1) + (served - above).max(axis=1)
        best = int(np.argmax(merits))
        bit = pack_one(place == best for place in range(width))
        pending.append((mask | bit, pattern, examples & ~with_bit[best]))
        pending.append((mask | bit, pattern | bit, examples & with_bit[best]))
    return leaves


def _sizes(sets: Keys) -> Longs:
    """Count the ones in each row of packed bits."""
    return np.bitwise_count(sets.view(np.uint64)).sum(axis=-1, dtype=np.int64)  # type: ignore[no-any-return]

"""Make new actions of an MDP, each of which draws one of the old ones anew at every instant."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Longs, owners
from ..budget import Budget
from ..sparse_mdp import ChoiceSets, Mdp, Rows

Mixture = Mapping[int, float]
"""The probability of each of some actions."""

_BYTES_PER_ENTRY = 100


def mixed(mdp: Mdp, mixtures: Sequence[Mixture], budget: Budget) -> Mdp:
    """Return the MDP whose actions are these mixtures.

    A choice set must have every old action, or none.
    """
    rows, sets, count = mdp.rows, mdp.choice_sets, len(mixtures)
    sizes = count * (np.diff(sets.starts) > 0)
    set_count = int(np.count_nonzero(sizes))
    actions = np.array([action for mixture in mixtures for action in mixture])
    chances = np.array([chance for mixture in mixtures for chance in mixture.values()])
    mixture_of = np.repeat(np.arange(count), [len(mixture) for mixture in mixtures])
    width = int(rows.places.max(initial=0)) + 1
    budget.reserve(_BYTES_PER_ENTRY * set_count * len(actions), "mixing the doses")

    # A part is one old choice within one new choice.
    by_action = np.lexsort((sets.actions, owners(sets.starts))).reshape(set_count, -1)
    old = by_action[:, actions].ravel()
    new = (count * np.arange(set_count)[:, np.newaxis] + mixture_of).ravel()
    chances = np.tile(chances, set_count)
    costs = np.bincount(new, chances * sets.costs[old], set_count * count)

    lengths = np.diff(rows.starts)[sets.rows[old]]
    budget.reserve(_BYTES_PER_ENTRY * int(lengths.sum()), "mixing the doses")
    entries = _ranges(rows.starts[sets.rows[old]], lengths)
    keys = np.repeat(new, lengths) * width + rows.places[entries]
    keys, places = np.unique(keys, return_inverse=True)
    weights = np.bincount(places, np.repeat(chances, lengths) * rows.weights[entries], len(keys))
    ends = np.searchsorted(keys, width * np.arange(1, len(costs) + 1))
    totals = np.bincount(keys // width, weights, len(costs))
    return mdp._replace(
        rows=Rows(
            starts=np.append(rows.starts, len(rows.places) + ends),
            places=np.append(rows.places, (keys % width).astype(np.int32)),
            weights=np.append(rows.weights, weights),
            totals=np.append(rows.totals, totals),
        ),
        choice_sets=ChoiceSets(
            starts=np.append(0, np.cumsum(sizes)),
            rows=(len(rows.totals) + np.arange(len(costs))).astype(np.int32),
            actions=np.tile(np.arange(count, dtype=np.int32), set_count),
            costs=costs.astype(np.float64),
        ),
        first_choice=np.append(0, np.cumsum(sizes[mdp.choice_set])),
    )


def _ranges(starts: Longs, lengths: Longs) -> Longs:
    """Join the ranges of these starts and lengths."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)  # type: ignore[no-any-return]

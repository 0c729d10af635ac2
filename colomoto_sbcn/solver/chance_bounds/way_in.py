"""Which actions to allow on the way to a goal.

More actions give more paths, but also more states that need one, and some of those may have none.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...engine.budget import Budget
from ...model.actions import Choice
from .paths import PathSearch, Turn
from .subspaces import Subspace, Subspaces

_FIRST_ATTEMPTS = 8

Allowed = tuple[list[Choice], Subspace]
"""Some actions, and the trap space that they cannot leave."""


class WayIn(NamedTuple):
    """A law surely arrives if it takes the first of `turns` that applies, or else any `allowed`."""

    turns: list[Turn]
    allowed: list[Choice]


def ways_in(
    spaces: Subspaces,
    choices: Sequence[Choice],
    origin: Subspace,
    entrances: Sequence[Subspace],
    effort: int,
    budget: Budget,
) -> list[WayIn]:
    """The one with the most actions, then perhaps one with a single action."""

    def attempt(allowed: Allowed, effort: int) -> WayIn | None:
        some, region = allowed
        search = PathSearch(
            spaces, some, [e for e in entrances if (e & region).all()], effort, budget
        )
        return WayIn(search.turns, some) if search.covers(region, 2 + effort, 3 << effort) else None

    candidates = _safe_sets(spaces, choices, origin, budget)
    candidates = [c for c in candidates if any((e & c[1]).all() for e in entrances)]
    for allowed in _widest_of_each_region(candidates)[: _FIRST_ATTEMPTS << effort]:
        if widest := attempt(allowed, effort + 1):
            break
    else:
        return []
    # One held action makes for a shorter law, which also tends to arrive sooner.
    used = {dose for turn in widest.turns for dose in turn.choice.active}
    singles = [c for c in candidates if len(c[0]) == 1 and used.issuperset(c[0][0].active)]
    attempts = (attempt(single, effort) for single in singles[::-1][:_FIRST_ATTEMPTS])
    return [widest, *islice(filter(None, attempts), 1 if widest.turns else 0)]


def _safe_sets(
    spaces: Subspaces, choices: Sequence[Choice], origin: Subspace, budget: Budget
) -> list[Allowed]:
    """All actions, those with or without one control, and each alone: as far as they are safe."""
    doses = spaces.doses(choices)
    masks = [np.ones(len(choices), np.bool_), *(c == v for c in doses.T for v in np.unique(c))]
    sets = [np.flatnonzero(mask) for mask in masks] + [*np.arange(len(choices)).reshape(-1, 1)]
    lanes = spaces.lanes(origin, np.array([np.bitwise_or.reduce(doses[some]) for some in sets]))
    spaces.close(lanes, budget)
    allowed = []
    for some, region in zip(sets, spaces.rows(lanes), strict=True):
        budget.check()
        if len(safe := some[spaces.is_safe(spaces.lanes(region, doses[some]))]):
            allowed.append(([choices[choice] for choice in safe], region))
    return allowed


def _widest_of_each_region(candidates: Sequence[Allowed]) -> list[Allowed]:
    widest: dict[bytes, Allowed] = {}
    for allowed in sorted(candidates, key=lambda pair: -len(pair[0])):
        widest.setdefault(allowed[1].tobytes(), allowed)
    return list(widest.values())

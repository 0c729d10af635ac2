"""Which actions to allow on the way to a goal.

More actions give more paths, but also more states that need one, and some of those may have none.
"""

from collections.abc import Sequence

import numpy as np

from ...engine.budget import Budget
from ...model.actions import Choice
from .paths import PathSearch, Turn
from .subspaces import FREE, Subspace, Subspaces

_FIRST_ATTEMPTS = 8

Allowed = tuple[list[Choice], Subspace]
"""Some actions, and the trap space that they cannot leave."""


def way_in(
    spaces: Subspaces,
    choices: Sequence[Choice],
    origin: Subspace,
    entrances: Sequence[Subspace],
    effort: int,
    budget: Budget,
) -> list[Turn]:
    """Rules that surely lead into an entrance, of which the last applies everywhere. Or none."""

    def attempt(allowed: Allowed, effort: int) -> list[Turn]:
        some, region = allowed
        search = PathSearch(
            spaces, some, [e for e in entrances if (e & region).all()], effort, budget
        )
        if not search.covers(region, 2 + effort, 3 << effort):
            return []
        turns = search.turns
        usual = turns[0].choice if turns else some[0]
        while turns and turns[-1].choice == usual:
            turns.pop()
        return [*turns, Turn(np.full_like(region, FREE), usual)]

    candidates = _safe_sets(spaces, choices, origin, budget)
    candidates = [c for c in candidates if any((e & c[1]).all() for e in entrances)]
    for allowed in _widest_of_each_region(candidates)[: _FIRST_ATTEMPTS << effort]:
        if turns := attempt(allowed, effort + 1):
            break
    else:
        return []
    # One held action makes for a shorter law, which also tends to arrive sooner.
    used = {dose for turn in turns for dose in turn.choice.active}
    singles = [c for c in candidates if len(c[0]) == 1 and used.issuperset(c[0][0].active)]
    attempts = (attempt(single, effort) for single in singles[::-1][:_FIRST_ATTEMPTS])
    return turns if len(turns) == 1 else next(filter(None, attempts), turns)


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

"""Prove that a goal is reached almost surely in continuous time, and pick actions that do so.

Any order of updates has a positive probability. So it is enough that each state of a trap space has
one path to the goal. A path serves a whole subspace if each move is possible throughout it; the
move's bit is then known, whether it was there already or not. Where no more can be learnt, a free
bit is split into its two cases. Going back along a path leaves only the bits that it relies on.

Several sets of actions are tried. More actions give more paths, but also more states that need one,
and some of those may have none.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...bounds.subspaces import FREE, OFF, ON, Lanes, Subspace, Subspaces, is_inside
from ...engine.budget import Budget
from ...errors import failed_check
from ...logic.circuit import to_bitsets
from ...model.actions import Choice

_WALKS = 512
_SHIFTS = 4096
_WANDERING_SWEEPS = 2
_SWEEPS_A_ROUND = 6
_FIRST_ATTEMPTS = 8

Allowed = tuple[list[Choice], Subspace]
"""Some actions, and the trap space that they cannot leave."""


class RequiredAction(NamedTuple):
    """Says that a path needs `choice` in `subspace`."""

    subspace: Subspace
    choice: Choice


class _Move(NamedTuple):
    """Holds the lanes in which one bit rises, and those in which it falls."""

    bit: int
    rises: int
    falls: int


class ReachabilityProof:
    """Finds a path to one of `entrances` from every state of a region.

    The proof holds for any policy that takes the first of `required` that applies, and any of
    `choices` elsewhere.
    """

    def __init__(
        self,
        spaces: Subspaces,
        choices: Sequence[Choice],
        entrances: Sequence[Subspace],
        seed: int,
        budget: Budget,
    ) -> None:
        self._spaces, self._choices, self._budget = spaces, choices, budget
        self._doses, self._any_dose = spaces.doses(choices), spaces.any_dose(choices)
        self._random = random = np.random.default_rng(seed)
        self._solved = list(entrances)
        """Subspaces from every state of which a path is known."""
        self._aims = np.array(entrances)[np.arange(_WALKS) % len(entrances)]
        self._coins = to_bitsets(random.random((1, _WALKS + _SHIFTS)) < 0.5)[0]
        self._distinct = [self._distinct_choices(bit) for bit in range(len(spaces.bits))]
        self._rails = [
            spaces.lanes(self._aims, dose).may[2 * len(spaces.bits) :] for dose in self._doses
        ]
        self.required: list[RequiredAction] = []

    def covers(self, region: Subspace, rounds: int, splits: int) -> bool:
        """Tell whether a path is found from every state of `region`.

        Each walk takes at most `rounds` rounds, and at most `splits` bits are split into cases.
        """
        self._rounds, self._splits_left = rounds, splits
        return self._solve(region) is not None

    def _distinct_choices(self, bit: int) -> list[int]:
        """Return the index of one choice from each class that this bit's moves can tell apart."""
        first = len(self._spaces.bits)
        read = [p - first for p in self._spaces.places_read(self._spaces.leaves[bit]) if p >= first]
        if not read:
            return [0]
        return sorted(np.unique(self._doses[:, read], axis=0, return_index=True)[1].tolist())

    def _solve(self, origin: Subspace) -> Subspace | None:
        """Return a subspace around `origin` that has a path from every state, or None."""
        moves, ends = self._walk(origin)
        for reached in self._solved:
            if (inside := is_inside(ends, reached)).any():
                return self._traced_back(origin, moves, int(np.argmax(inside)), reached)
        merit = (ends != FREE).sum(axis=1) - ((ends | self._aims) != self._aims).mean(axis=1) / 2
        lane = int(np.argmax(merit))
        both = self._solve_by_cases(ends[lane])
        return None if both is None else self._traced_back(origin, moves, lane, both)

    def _solve_by_cases(self, subspace: Subspace) -> Subspace | None:
        """Solve a subspace by splitting one free bit into its two values."""
        free, spaces = np.flatnonzero(subspace == FREE).tolist(), self._spaces
        if not free or self._splits_left <= 0:
            return None
        self._splits_left -= 1
        bit = max(
            free, key=lambda b: (subspace[spaces.readers[b]] == FREE).sum() + self._random.random()
        )
        both = np.full_like(subspace, FREE)
        for entry in (OFF, ON):
            case = subspace.copy()
            case[bit] = entry
            if (solved := self._solve(case)) is None or solved[bit] == FREE:
                return solved
            both &= solved
        both[bit] = FREE
        self._solved.append(both)
        return both

    def _walk(self, origin: Subspace) -> tuple[list[_Move], Subspace]:
        """Return the moves and ends of random walks, which stop once one is in a solved subspace.

        Each walk heads for one of the entrances, and wanders at the start of each later round.
        """
        spaces, moves = self._spaces, list[_Move]()
        lanes = spaces.lanes(np.broadcast_to(origin, self._aims.shape), self._any_dose)
        aims = spaces.lanes(self._aims, self._any_dose).may
        ends = spaces.rows(lanes)
        for sweep in range(self._rounds * _SWEEPS_A_ROUND):
            self._budget.check()
            if is_inside(ends[:, np.newaxis], np.array(self._solved[-64:])).any():
                break
            wanders = sweep >= _SWEEPS_A_ROUND and sweep % _SWEEPS_A_ROUND < _WANDERING_SWEEPS
            for bit in self._random.permutation(len(spaces.bits)).tolist():
                moves.append(self._move(lanes, bit, aims, wanders))
            ends = spaces.rows(lanes)
        return moves, ends

    def _move(self, lanes: Lanes, bit: int, aims: list[int], wanders: bool) -> _Move:
        """Move one bit in the lanes that can and want to: toward their aim, or at random."""
        may, first, (up, down) = lanes.may, 2 * len(self._spaces.bits), self._spaces.leaves[bit]
        rises, falls = may[2 * bit], may[2 * bit + 1]
        is_unknown, stays_off, stays_on = rises & falls, -1, -1
        for choice in self._distinct[bit]:
            may[first:] = self._rails[choice]
            off, on = self._spaces.may_hold(lanes, up ^ 1, down ^ 1)
            stays_off, stays_on = stays_off & off, stays_on & on
        likes_off, likes_on = aims[2 * bit], aims[2 * bit + 1]
        whim = self._coin() & (
            is_unknown | (likes_off & likes_on) | -wanders & (self._coin() | self._coins)
        )
        rises &= ~stays_off & (~likes_off | whim)
        falls &= ~stays_on & (~likes_on | whim)
        rises &= ~(falls & (~likes_on | likes_off & self._coin()))
        falls &= ~rises
        may[2 * bit] = may[2 * bit] & ~rises | falls
        may[2 * bit + 1] = may[2 * bit + 1] & ~falls | rises
        return _Move(bit, rises, falls)

    def _coin(self) -> int:
        """Return a random bit for each lane."""
        return self._coins >> int(self._random.integers(_SHIFTS))

    def _traced_back(
        self, origin: Subspace, moves: list[_Move], lane: int, end: Subspace
    ) -> Subspace:
        """Follow one lane's path back from `end`, and return the subspace that the path solves.

        Moves that the end does not rely on are left out, and so are detours.
        """
        known, bits = [origin], []
        for bit, rises, falls in moves:
            if (rises | falls) >> lane & 1:
                known.append(known[-1].copy())
                known[-1][bit] = ON if rises >> lane & 1 else OFF
                bits.append(bit)
        history, needed = np.array(known), end
        while time := int(np.argmax(is_inside(history, needed))):
            self._budget.check()
            needed = self._before(history[time - 1], bits[time - 1], needed)
            history = history[:time]
        self._solved.append(needed)
        return needed

    def _before(self, known: Subspace, bit: int, after: Subspace) -> Subspace:
        """Return a subspace around `known` from all of which the bit can move into `after`.

        If the move needs a particular action, that is added to `required`.
        """
        literal = self._spaces.leaves[bit][int(after[bit] == OFF)]
        kept, before = set(np.flatnonzero(after != FREE).tolist()), after.copy()
        before[bit] = FREE
        candidates = [
            (None, self._any_dose),
            *((self._choices[c], self._doses[c]) for c in self._distinct[bit]),
        ]
        for choice, dose in candidates:
            reasons = self._spaces.reasons(literal, np.concatenate([known, dose]), kept)
            if reasons is not None:
                before[reasons] = known[reasons]
                self.required += [RequiredAction(before, choice)] if choice else []
                return before
        raise failed_check("a path has a move that is not possible")


class ReachStrategy(NamedTuple):
    """Reaches a goal almost surely, by the first of `required` that applies or any `allowed`."""

    required: list[RequiredAction]
    allowed: list[Choice]


def reach_strategies(
    spaces: Subspaces,
    choices: Sequence[Choice],
    origin: Subspace,
    entrances: Sequence[Subspace],
    effort: int,
    budget: Budget,
) -> list[ReachStrategy]:
    """Return proved strategies that lead from `origin` to `entrances`, or none if none is found.

    The first allows the most actions. A second one, if there is one, allows a single action.
    """

    def attempt(allowed: Allowed, effort: int) -> ReachStrategy | None:
        some, region = allowed
        proof = ReachabilityProof(
            spaces, some, [e for e in entrances if (e & region).all()], effort, budget
        )
        return (
            ReachStrategy(proof.required, some)
            if proof.covers(region, 2 + effort, 3 << effort)
            else None
        )

    candidates = _safe_sets(spaces, choices, origin, budget)
    candidates = [c for c in candidates if any((e & c[1]).all() for e in entrances)]
    for allowed in _widest_of_each_region(candidates)[: _FIRST_ATTEMPTS << effort]:
        if widest := attempt(allowed, effort + 1):
            break
    else:
        return []
    # One constant action makes for a shorter policy, which also tends to arrive sooner.
    used = {dose for step in widest.required for dose in step.choice.active}
    singles = [c for c in candidates if len(c[0]) == 1 and used.issuperset(c[0][0].active)]
    attempts = (attempt(single, effort) for single in singles[::-1][:_FIRST_ATTEMPTS])
    return [widest, *islice(filter(None, attempts), 1 if widest.required else 0)]


def _safe_sets(
    spaces: Subspaces, choices: Sequence[Choice], origin: Subspace, budget: Budget
) -> list[Allowed]:
    """Return sets of actions to try, each cut down to those that are safe in its trap space.

    The sets are all actions, those with or without one control, and each action alone.
    """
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
    """Keep the largest set of actions for each trap space, the largest first."""
    widest: dict[bytes, Allowed] = {}
    for allowed in sorted(candidates, key=lambda pair: -len(pair[0])):
        widest.setdefault(allowed[1].tobytes(), allowed)
    return list(widest.values())

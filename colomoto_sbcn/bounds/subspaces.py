"""Work out what must and may happen in subspaces, many at a time.

A *subspace* has an entry for each bit: 1 if it may be off, plus 2 if it may be on. A *dose* has
such an entry for each control, and so stands for one action or several.

To work on many subspaces, each gets one *lane*, a bit of Python's integers, and ``may[2 * i + v]``
holds the lanes in which variable i may have the value v. The variables are the bits and then the
controls. A variable's index is its *place*.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats
from ..engine.budget import Budget
from ..logic.circuit import Atom, Evaluator, as_rows, to_bitsets
from ..logic.trap_spaces import Possibility
from ..model.actions import Choice
from ..system.machines import control_bits
from .flows import Flows

OFF, ON, FREE = 1, 2, 3

Subspace = NDArray[np.uint8]
"""One subspace or dose, or a table with one in each row."""


class Lanes(NamedTuple):
    """Holds `size` subspaces with their doses, one in each lane."""

    may: list[int]
    size: int

    def evaluate(self, evaluator: Evaluator) -> list[int]:
        """Evaluate a circuit whose atoms are indices into `may`, in all lanes at once."""
        return evaluator(lambda atom: self.may[atom[1]], self.size)


def is_inside(inner: Subspace, outer: Subspace) -> NDArray[np.bool_]:
    """Tell whether `inner` is a subset of `outer`, row by row."""
    return np.asarray(((inner | outer) == outer).all(axis=-1))


class Subspaces:
    """Finds the trap spaces of some flows, and tells what they cost and whether they are safe."""

    def __init__(self, flows: Flows) -> None:
        self.flows, self.bits, self.controls = flows, flows.state, flows.actions.atoms()
        self.variables = [*self.bits, *self.controls]
        self.place = {atom: place for place, atom in enumerate(self.variables)}
        self._possibility = Possibility(flows.circuit, self.variables)
        self._evaluators: dict[tuple[int, ...], Evaluator] = {}
        self.leaves = [(flows.leaves(bit, 0), flows.leaves(bit, 1)) for bit in self.bits]
        self.readers: list[list[int]] = [[] for _ in self.variables]
        """For each place, the bits whose moves depend on the variable there."""
        for bit, literals in enumerate(self.leaves):
            for place in self.places_read(literals):
                self.readers[place].append(bit)

    def places_read(self, literals: Iterable[int]) -> list[int]:
        """Return the places of the variables that the literals read."""
        return [self.place[atom] for atom in self.flows.circuit.support(literals)]

    def may_hold(self, lanes: Lanes, *literals: int) -> list[int]:
        """Return, for each literal, the lanes in which it is not ruled out."""
        if literals not in self._evaluators:
            roots = [self._possibility.of(literal) for literal in literals]
            self._evaluators[literals] = Evaluator(self._possibility.circuit, roots)
        return lanes.evaluate(self._evaluators[literals])

    def of_values(self, values: Mapping[Atom, bool]) -> Subspace:
        """Return the subspace in which these bits are fixed and all others are free."""
        return np.array([OFF + values[b] if b in values else FREE for b in self.bits], np.uint8)

    def values_of(self, subspace: Subspace) -> dict[Atom, bool]:
        """Return the values of the bits that a subspace fixes."""
        entries = zip(self.bits, subspace.tolist(), strict=True)
        return {bit: entry == ON for bit, entry in entries if entry != FREE}

    def doses(self, choices: Sequence[Choice]) -> Subspace:
        """Return the dose of each choice, one in each row."""
        return (OFF + control_bits(self.controls, choices).T).astype(np.uint8)

    def any_dose(self, choices: Sequence[Choice]) -> Subspace:
        """Return the narrowest dose that covers all of `choices`."""
        return np.bitwise_or.reduce(self.doses(choices), axis=0)  # type: ignore[no-any-return]

    def unknown_dose(self) -> Subspace:
        """Return the dose in which every control is free."""
        return np.full(len(self.controls), FREE, np.uint8)

    def lanes(self, subspaces: Subspace, doses: Subspace) -> Lanes:
        """Put subspaces and doses in lanes. A single row of either serves every lane."""
        parts = np.atleast_2d(subspaces), np.atleast_2d(doses)
        size = max(map(len, parts))
        table = np.hstack([np.broadcast_to(part, (size, part.shape[1])) for part in parts]).T
        return Lanes(
            to_bitsets(np.stack([table & OFF, table & ON], axis=1).reshape(-1, size)), size
        )

    def rows(self, lanes: Lanes) -> Subspace:
        """Return the subspace of each lane, without its dose."""
        rails = as_rows(lanes.may[: 2 * len(self.bits)], lanes.size)
        return np.ascontiguousarray((rails[::2] + 2 * rails[1::2]).T, np.uint8)

    def close(self, lanes: Lanes, budget: Budget) -> None:
        """Free every bit that may move, in place. Each lane is then a trap space."""

        def wider(bit: int, off: int, on: int) -> list[int]:
            rises, falls = self.may_hold(lanes, *self.leaves[bit])
            return [off | falls, on | rises]

        self._until_stable(lanes, wider, budget)

    def settle(self, lanes: Lanes, budget: Budget) -> None:
        """Narrow trap spaces in place: fix each bit that can always move one way, never back."""

        def narrower(bit: int, off: int, on: int) -> list[int]:
            up, down = self.leaves[bit]
            rises, falls, stays_off, stays_on = self.may_hold(lanes, up, down, up ^ 1, down ^ 1)
            return [off & (stays_off | falls), on & (stays_on | rises)]

        self._until_stable(lanes, narrower, budget)

    def _until_stable(
        self, lanes: Lanes, updated: Callable[[int, int, int], list[int]], budget: Budget
    ) -> None:
        """Update the lanes in which each bit may be off and on, until nothing changes."""
        may, due = lanes.may, set(range(len(self.bits)))
        while due:
            budget.check()
            for bit in sorted(due):
                due.remove(bit)
                old = may[2 * bit : 2 * bit + 2]
                if (new := updated(bit, *old)) != old:
                    may[2 * bit : 2 * bit + 2] = new
                    due.update(self.readers[bit])

    def is_safe(self, lanes: Lanes) -> NDArray[np.bool_]:
        """Tell for each lane whether the constraints hold throughout it."""
        return as_rows(self.may_hold(lanes, self.flows.allowed ^ 1), lanes.size)[0] == 0  # type: ignore[no-any-return]

    def extreme_costs(self, lanes: Lanes, sign: int = 1) -> Floats:
        """Return the most that each lane can cost, or with `sign` -1 the least, as floats."""
        weights = np.array([float(weight) for _, weight in self.flows.terms])
        return np.einsum("t,tl->l", weights, self._charged(lanes, sign))  # type: ignore[no-any-return]

    def cost_range(self, subspace: Subspace, dose: Subspace) -> tuple[Fraction, Fraction]:
        """Return exact lower and upper bounds on the cost within one subspace under a dose."""
        lanes, weights = self.lanes(subspace, dose), [weight for _, weight in self.flows.terms]
        low, high = (
            sum(
                (w for w, [on] in zip(weights, self._charged(lanes, sign), strict=True) if on),
                Fraction(0),
            )
            for sign in (-1, 1)
        )
        return low, high

    def _charged(self, lanes: Lanes, sign: int) -> NDArray[np.uint8]:
        """Mark the terms that count toward the highest cost, or with `sign` -1 the lowest."""
        negated = [sign * weight < 0 for _, weight in self.flows.terms]
        literals = (t ^ flip for (t, _), flip in zip(self.flows.terms, negated, strict=True))
        possible = as_rows(self.may_hold(lanes, *literals), lanes.size)
        return possible ^ np.array(negated, np.uint8).reshape(-1, 1)

    def reasons(self, literal: int, entries: Subspace, kept: Collection[int]) -> list[int] | None:
        """Return a few bits whose `entries` force `literal`, or None if it may be false.

        `entries` are those of one subspace followed by its dose. Bits in `kept` are preferred.
        """
        lane = Lanes([entry >> value & 1 for entry in entries.tolist() for value in (0, 1)], 1)
        if self.may_hold(lane, literal ^ 1)[0]:
            return None
        fixed = (
            p for p in self.places_read([literal]) if p < len(self.bits) and entries[p] != FREE
        )
        reasons = []
        for place in sorted(fixed, key=kept.__contains__):
            rails = slice(2 * place, 2 * place + 2)
            known, lane.may[rails] = lane.may[rails], [1, 1]
            if self.may_hold(lane, literal ^ 1)[0]:
                lane.may[rails] = known
                reasons.append(place)
        return reasons

"""Find minimal trap spaces with a SAT solver.

A subspace says of each bit whether it may be 0, and whether it may be 1. It is a trap space if
every flip that can happen in it stays in it. Where `Possibility` is exact it gives those clauses at
once; the other conditions are learnt from counter-examples.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from .circuit import Atom, Circuit
from .possibility import Possibility
from .satisfiability import Formula

Subspace = dict[Atom, tuple[bool, bool]]
"""For each bit, whether it may be 0 and whether it may be 1."""


class Exit(NamedTuple):
    """Describe a possible way out of a subspace: where `literal` holds, `bit` can take `value`.

    If `bit` is None, `literal` must hold nowhere in a trap space.
    """

    literal: int
    bit: Atom | None = None
    value: int = 0


def minimal_trap_spaces(
    circuit: Circuit, bits: Sequence[Atom], exits: Sequence[Exit]
) -> Iterator[Subspace]:
    """Yield the minimal subspaces that none of `exits` leaves.

    In `bits`, the bits of one node must be adjacent and in rising order of level.
    """
    search = _Search(circuit, bits, exits)
    while (allowed := search.trap()) is not None:
        while len(allowed) > len(bits) and (inner := search.trap_within(allowed)) is not None:
            allowed = inner
        search.exclude_from(allowed)
        yield {bit: (2 * i in allowed, 2 * i + 1 in allowed) for i, bit in enumerate(bits)}


class _Search:
    """Search for trap spaces, each as the set that has ``2 * i + v`` if bit i may have value v."""

    def __init__(self, circuit: Circuit, bits: Sequence[Atom], exits: Sequence[Exit]) -> None:
        self._formula, self._states = Formula(), Formula()
        self._may = [self._formula.fresh() for _ in range(2 * len(bits))]
        self._place = {bit: place for place, bit in enumerate(bits)}
        self._require_intervals(bits)
        self._formula.solver.set_phases([-variable for variable in self._may])
        possibility = Possibility(circuit, bits)
        exact = [exit for exit in exits if possibility.is_exact(exit.literal)]
        roots = [possibility.of(exit.literal) for exit in exact]
        possible = self._formula.encode(possibility.circuit, roots, lambda a: self._may[a[1]])
        for exit, can_hold in zip(exact, possible, strict=True):
            self._formula.require(-can_hold, *self._remedy(exit))
        self._lazy = [exit for exit in exits if not possibility.is_exact(exit.literal)]
        self._value = {bit: self._states.fresh() for bit in bits}
        literals = [exit.literal for exit in self._lazy]
        self._holds = self._states.encode(circuit, literals, self._value.__getitem__)
        self._reads = [circuit.support([literal]) for literal in literals]

    def trap(self, *assumptions: int) -> set[int] | None:
        """Return a trap space that is not excluded and meets `assumptions`, or None."""
        while self._formula.is_satisfiable(*assumptions):
            model = self._formula.solver.get_model()
            allowed = {index for index, variable in enumerate(self._may) if model[variable - 1] > 0}
            if not self._learn_exits(allowed):
                return allowed
        return None

    def trap_within(self, allowed: set[int]) -> set[int] | None:
        """Exclude `allowed`, and return a trap space strictly inside it, or None."""
        self.exclude_from(allowed)
        return self.trap(*(-may for index, may in enumerate(self._may) if index not in allowed))

    def exclude_from(self, allowed: set[int]) -> None:
        """Exclude from later answers every subspace that contains `allowed`."""
        self._formula.require(*(-self._may[index] for index in allowed))

    def _require_intervals(self, bits: Sequence[Atom]) -> None:
        """Require that each node's bits describe a non-empty interval of levels."""
        may, require = self._may, self._formula.require
        for place in range(len(bits)):
            require(may[2 * place], may[2 * place + 1])
        for (place, lower), (_, higher) in pairwise(enumerate(bits)):
            if lower[0] == higher[0]:
                require(-may[2 * place], may[2 * place + 2])
                require(-may[2 * place + 3], may[2 * place + 1])

    def _remedy(self, exit: Exit) -> list[int]:
        """Return the literal, if any, that keeps the flip of `exit` inside the subspace."""
        return [self._may[2 * self._place[exit.bit] + exit.value]] if exit.bit else []

    def _learn_exits(self, allowed: set[int]) -> bool:
        """Tell whether the subspace can be left, and add a clause for each way out found."""
        has_exit = False
        for exit, holds, reads in zip(self._lazy, self._holds, self._reads, strict=True):
            if exit.bit and 2 * self._place[exit.bit] + exit.value in allowed:
                continue
            if (cube := self._implicant(holds, reads, allowed)) is not None:
                self._formula.require(*(-self._may[index] for index in cube), *self._remedy(exit))
                has_exit = True
        return has_exit

    def _implicant(self, holds: int, reads: list[Atom], allowed: set[int]) -> list[int] | None:
        """Return values within the subspace that imply `holds`, or None if there are none."""
        index_of = {
            self._value[bit] * (2 * value - 1): 2 * self._place[bit] + value
            for bit in reads
            for value in (0, 1)
        }
        fixed = [literal for literal, index in index_of.items() if index ^ 1 not in allowed]
        if not self._states.is_satisfiable(holds, *fixed):
            return None
        model = self._states.solver.get_model()
        state = [model[self._value[bit] - 1] for bit in reads]
        for literal in state.copy():
            rest = [other for other in state if other != literal]
            state = state if self._states.is_satisfiable(-holds, *rest) else rest
        return [index_of[literal] for literal in state]

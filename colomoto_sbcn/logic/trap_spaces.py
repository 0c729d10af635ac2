"""Find minimal trap spaces with a SAT solver.

A subspace says of each bit whether it may be 0, and whether it may be 1. It is a trap space if
every flip that can happen in it stays in it.

`Possibility` builds a circuit that tells whether a literal can hold somewhere in a subspace. The
atoms of that circuit say which values each variable may have. A literal of a few variables is
expanded as a decision diagram, on which the answer is exact. A wider one is translated gate by
gate, which over-approximates: it may report as possible what is not. Where the answer is exact, it
gives the clauses of a trap space at once. The other conditions are learnt from counter-examples.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from .circuit import FALSE, TRUE, Atom, Circuit, Evaluator, truth_table_columns
from .satisfiability import Formula

_WIDEST_EXACT = 14

Subspace = dict[Atom, tuple[bool, bool]]
"""For each bit, whether it may be 0 and whether it may be 1."""


class Possibility:
    """Translates literals of `source` into conditions on subspaces, built in `circuit`.

    The atom ``("", 2 * i + v)`` of `circuit` says that variable i may have the value v.
    """

    def __init__(self, source: Circuit, variables: Sequence[Atom]) -> None:
        self.circuit, self._source = Circuit(), source
        self._place = {atom: place for place, atom in enumerate(variables)}
        self._reads: list[int] = []
        self._known = {FALSE: FALSE, TRUE: TRUE}
        self._signs: list[tuple[int, int, bool]] = []
        """For each literal: the variables it reads plain, those negated, and `is_exact`."""

    def of(self, root: int) -> int:
        """Return the literal of `circuit` that says that `root` can hold in the subspace."""
        pending = [root]
        while pending:
            literal = pending[-1]
            operands = self._source.operands[literal >> 1] or ()
            parts = [operand ^ (literal & 1) for operand in operands]
            if literal in self._known:
                pending.pop()
            elif self._width(literal) <= _WIDEST_EXACT:
                self._expand(literal)
            elif missing := [part for part in parts if part not in self._known]:
                pending += missing
            else:
                join = self.circuit.disj if literal & 1 else self.circuit.conj
                self._known[literal] = join(*(self._known[part] for part in parts))
        return self._known[root]

    def is_exact(self, root: int) -> bool:
        """Tell whether `of` is known to be exact for `root`.

        A wide disjunction is exact if its parts are. A wide conjunction also needs that no variable
        has opposite signs in its parts.
        """
        for literal in range(len(self._signs), root + 1):
            pair, atom = self._source.operands[literal >> 1], self._atom_at(literal >> 1)
            if pair is None:
                own = 1 << self._place[atom] if atom else 0
                self._signs.append((0, own, True) if literal & 1 else (own, 0, True))
                continue
            left, right = (self._signs[operand ^ (literal & 1)] for operand in pair)
            clash = not literal & 1 and (left[0] & right[1] or left[1] & right[0])
            is_exact = self._width(literal) <= _WIDEST_EXACT or (left[2] and right[2] and not clash)
            self._signs.append((left[0] | right[0], left[1] | right[1], is_exact))
        return self._signs[root][2]

    def _width(self, literal: int) -> int:
        """Return the number of variables that `literal` reads."""
        operands, reads = self._source.operands, self._reads
        for gate in range(len(reads), (literal >> 1) + 1):
            pair = operands[gate]
            own = 1 << self._place[atom] if (atom := self._atom_at(gate)) else 0
            reads.append(reads[pair[0] >> 1] | reads[pair[1] >> 1] if pair else own)
        return reads[literal >> 1].bit_count()

    def _atom_at(self, gate: int) -> Atom | None:
        atom = self._source.atom_at.get(gate)
        return atom if atom in self._place else None

    def _expand(self, literal: int) -> None:
        """Translate `literal` and its negation exactly, from the truth table."""
        circuit, atoms = self.circuit, self._source.support([literal])
        columns = dict(zip(atoms, truth_table_columns(len(atoms)), strict=True))
        [table] = Evaluator(self._source, [literal])(columns.__getitem__, 1 << len(atoms))
        known: dict[tuple[int, int], tuple[int, int]] = {
            (0, 0): (FALSE, TRUE),
            (0, 1): (TRUE, FALSE),
        }

        def expanded(count: int, table: int) -> tuple[int, int]:
            """Return when a table over the first `count` atoms can be true, and when false."""
            if (count, table) not in known:
                half, place = 1 << count - 1, self._place[atoms[count - 1]]
                off = expanded(count - 1, table & (1 << half) - 1)
                on = expanded(count - 1, table >> half)
                low, high = (circuit.atom(("", 2 * place + value)) for value in (0, 1))
                can_hold, can_fail = (
                    a if a == b else circuit.disj(circuit.conj(low, a), circuit.conj(high, b))
                    for a, b in zip(off, on, strict=True)
                )
                known[count, table] = can_hold, can_fail
            return known[count, table]

        self._known[literal], self._known[literal ^ 1] = expanded(len(atoms), table)


class Exit(NamedTuple):
    """Describes a possible way out of a subspace: where `literal` holds, `bit` can take `value`.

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
    """Finds trap spaces, each as the set that has ``2 * i + v`` if bit i may have value v."""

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

"""Build a circuit that tells whether a literal can hold somewhere in a subspace.

The atoms of that circuit say which values each variable may have. A literal of a few variables is
expanded as a decision diagram, on which the answer is exact. A wider one is translated gate by
gate, which over-approximates: it may report as possible what is not.
"""

from collections.abc import Sequence

from .circuit import FALSE, TRUE, Atom, Circuit, Evaluator, truth_table_columns

_WIDEST_EXACT = 14


class Possibility:
    """Translate literals of `source` into conditions on subspaces, built in `circuit`.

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

"""Represent Boolean functions as an and-inverter graph, and evaluate them at many points at once.

Equal sub-expressions share one gate. A *literal* is ``2 * gate + negated``, so ``literal ^ 1`` is
its negation. Gates come after their operands, which lets every walk be a loop: published rules nest
too deeply for recursion.

`Evaluator` computes with integers as bit sets. `to_bitsets` and `as_rows` convert between those and
arrays of zeros and ones.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..errors import LimitError

MAX_GATES = 800_000
_GATES_BETWEEN_LOOKS = 2048

FALSE = 0
TRUE = 1

Atom = tuple[str, int]
"""A circuit input: ``(name, k)`` stands for ``name >= k``. Level 0 is kept for modes."""


def mode_atom(mode: str) -> Atom:
    """Return the atom that holds when `mode` is the active mode."""
    return (mode, 0)


_WATCH = ContextVar["Callable[[Circuit], None] | None"]("watch", default=None)


@contextmanager
def watching_growth(watch: "Callable[[Circuit], None]") -> Iterator[None]:
    """Call `watch` with each circuit that the block enlarges, once in a few thousand gates.

    It may raise an error to end the work. The circuit stays valid.
    """
    token = _WATCH.set(watch)
    try:
        yield
    finally:
        _WATCH.reset(token)


class Circuit:
    """Holds a growing set of Boolean functions over atoms."""

    def __init__(self) -> None:
        self.operands: list[tuple[int, int] | None] = [None]
        self.atom_at: dict[int, Atom] = {}
        self._literal_of: dict[Atom, int] = {}
        self._conjunctions: dict[tuple[int, int], int] = {}

    def clone(self) -> "Circuit":
        """Return an independent copy in which every literal keeps its meaning."""
        twin = Circuit()
        twin.operands = self.operands.copy()
        twin.atom_at = self.atom_at.copy()
        twin._literal_of = self._literal_of.copy()
        twin._conjunctions = self._conjunctions.copy()
        return twin

    def atom(self, atom: Atom) -> int:
        """Return the literal of `atom`, adding the atom if it is new."""
        literal = self._literal_of.get(atom)
        if literal is None:
            literal = self._literal_of[atom] = 2 * len(self.operands)
            self.atom_at[len(self.operands)] = atom
            self.operands.append(None)
        return literal

    def holding(self, constants: Mapping[Atom, int]) -> Callable[[Atom], int]:
        """Return a substitution for `copy_from` that replaces these atoms by constants."""
        return lambda atom: int(constants[atom]) if atom in constants else self.atom(atom)

    def at_least(self, name: str, level: int, max_level: int) -> int:
        """Return the literal for ``name >= level``, which is constant outside 1 to `max_level`."""
        if level <= 0:
            return TRUE
        return self.atom((name, level)) if level <= max_level else FALSE

    def between(self, name: str, low: int, high: int, max_level: int) -> int:
        """Return the literal for ``low <= name <= high``."""
        return self.conj(
            self.at_least(name, low, max_level), self.at_least(name, high + 1, max_level) ^ 1
        )

    def conj(self, left: int, right: int) -> int:
        """Return the conjunction of two literals, adding a gate only if one is needed."""
        low, high = key = (left, right) if left < right else (right, left)
        if low <= TRUE:
            return high if low else FALSE
        if low ^ high <= 1:
            return low if low == high else FALSE
        literal = self._conjunctions.get(key)
        if literal is None:
            if not len(self.operands) % _GATES_BETWEEN_LOOKS and (watch := _WATCH.get()):
                watch(self)
            literal = self._conjunctions[key] = 2 * len(self.operands)
            self.operands.append(key if left < right else (left, right))
        return literal

    def disj(self, left: int, right: int) -> int:
        """Return the disjunction of two literals."""
        return self.conj(left ^ 1, right ^ 1) ^ 1

    def xor(self, left: int, right: int) -> int:
        """Return the exclusive or of two literals."""
        return self.disj(self.conj(left, right ^ 1), self.conj(left ^ 1, right))

    def choose(self, condition: int, then: int, otherwise: int) -> int:
        """Return the literal for ``then if condition else otherwise``."""
        if then == otherwise:
            return then
        return self.disj(self.conj(condition, then), self.conj(condition ^ 1, otherwise))

    def all_of(self, literals: Iterable[int]) -> int:
        """Return the conjunction of `literals`, which is true if there are none."""
        return reduce(self.conj, literals, TRUE)

    def any_of(self, literals: Iterable[int]) -> int:
        """Return the disjunction of `literals`, which is false if there are none."""
        return reduce(self.disj, literals, FALSE)

    def cube(self, values: Iterable[tuple[Atom, bool]]) -> int:
        """Return the literal that holds where each of some atoms has its given value."""
        return self.all_of(self.atom(atom) ^ (not is_on) for atom, is_on in values)

    def count_at_least(self, literals: Sequence[int], count: int) -> int:
        """Return the literal that holds where at least `count` of `literals` hold."""
        if len(literals) < count:
            return FALSE
        reached = [TRUE] + [FALSE] * count
        for literal in literals:
            reached[1:] = [
                self.disj(more, self.conj(fewer, literal)) for fewer, more in pairwise(reached)
            ]
        return reached[-1]

    def cone(self, roots: Iterable[int], cuts: Collection[int] = ()) -> list[int]:
        """Return the gates that `roots` read, atoms included, with operands first.

        The walk stops short of the gates in `cuts`.
        """
        seen = {root >> 1 for root in roots}.difference(cuts)
        pending, operands = list(seen), self.operands
        seen.update(cuts)
        for gate in pending:
            if pair := operands[gate]:
                left, right = pair[0] >> 1, pair[1] >> 1
                if left not in seen:
                    seen.add(left)
                    pending.append(left)
                if right not in seen:
                    seen.add(right)
                    pending.append(right)
        seen.difference_update(cuts, [0])
        return sorted(seen)

    def support(self, roots: Iterable[int]) -> list[Atom]:
        """Return the atoms that `roots` read."""
        return [self.atom_at[gate] for gate in self.cone(roots) if gate in self.atom_at]

    def copy_from(
        self,
        source: "Circuit",
        roots: Sequence[int],
        substitute: Callable[[Atom], int] | None = None,
        cuts: Mapping[int, int] | None = None,
    ) -> list[int]:
        """Rebuild `roots` of `source` here, with each atom replaced by ``substitute(atom)``.

        `cuts` gives literals to stand for some gates, behind which nothing is copied.
        """
        substitute = substitute or self.atom
        image = {0: FALSE, **(cuts or {})}
        for gate in source.cone(roots, cuts or ()):
            if operands := source.operands[gate]:
                left, right = operands
                image[gate] = self.conj(
                    image[left >> 1] ^ (left & 1), image[right >> 1] ^ (right & 1)
                )
            else:
                image[gate] = substitute(source.atom_at[gate])
        return [image[root >> 1] ^ (root & 1) for root in roots]


class LimitedCircuit(Circuit):
    """Holds the rules that are read from `source`, and refuses to grow past `MAX_GATES`.

    A short text can stand for a huge circuit, so the size of a file does not bound its memory.
    """

    def __init__(self, source: str, base: Circuit | None = None) -> None:
        """Start empty, or as a clone of `base`."""
        super().__init__()
        vars(self).update(vars((base or self).clone()))
        self._source = source

    def conj(self, left: int, right: int) -> int:
        if len(self.operands) > MAX_GATES:
            check_gates(len(self.operands), self._source)
        return Circuit.conj(self, left, right)

    def count_at_least(self, literals: Sequence[int], count: int) -> int:
        # Two gates for each literal and each count that it can complete: no need to build them.
        if count <= len(literals):
            check_gates(count * (2 * len(literals) - count - 1), self._source)
        return super().count_at_least(literals, count)


def check_gates(count: int, source: str) -> None:
    """Raise `LimitError` if the rules of `source` need so many gates, and that is too many."""
    if count > MAX_GATES:
        raise LimitError(
            f"{source}: the rules need more than the limit of {MAX_GATES:,} logic gates",
            remedy="Simplify the longest rules, or count over fewer values.",
        )


def truth_table_columns(count: int) -> list[int]:
    """Return a bit set for each of `count` atoms: its column in their truth table."""
    columns: list[int] = []
    for width in (1 << index for index in range(count)):
        columns = [column | column << width for column in columns] + [((1 << width) - 1) << width]
    return columns


class Evaluator:
    """Evaluates fixed roots at many points at once: bit i of each integer belongs to point i."""

    def __init__(self, circuit: Circuit, roots: Sequence[int]) -> None:
        cone = circuit.cone(roots)
        self._roots = list(roots)
        self._atoms = [(2 * g, circuit.atom_at[g]) for g in cone if g in circuit.atom_at]
        self._gates = [(2 * g, *operands) for g in cone if (operands := circuit.operands[g])]

    @property
    def reads(self) -> list[Atom]:
        """Return the atoms that the roots read."""
        return [atom for _, atom in self._atoms]

    def __call__(self, value_of: Callable[[Atom], int], points: int = 1) -> list[int]:
        """Return the bit set of each root. `value_of` gives the bit set of each atom."""
        everywhere = (1 << points) - 1
        values = {FALSE: 0, TRUE: everywhere}
        for literal, atom in self._atoms:
            value = values[literal] = int(value_of(atom))
            values[literal + 1] = value ^ everywhere
        for literal, left, right in self._gates:
            value = values[literal] = values[left] & values[right]
            values[literal + 1] = value ^ everywhere
        return [values[root] for root in self._roots]


def to_bitsets(rows: NDArray[np.generic]) -> list[int]:
    """Pack each row into an integer, with the first entry as the lowest bit."""
    octets = np.packbits(np.ascontiguousarray(rows, np.bool_), axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in octets]


def as_rows(bitsets: Sequence[int], width: int) -> NDArray[np.uint8]:
    """Unpack each integer into a row of `width` zeros and ones, lowest bit first."""
    size = -(-width // 8)
    octets = np.frombuffer(b"".join(bits.to_bytes(size, "little") for bits in bitsets), np.uint8)
    return np.unpackbits(octets.reshape(len(bitsets), size), axis=1, count=width, bitorder="little")


def evaluate_rows(
    evaluator: Evaluator, atoms: Sequence[Atom], bits: NDArray[np.generic]
) -> NDArray[np.uint8]:
    """Evaluate at each row of `bits`, whose columns are `atoms`, and return a column per root."""
    values = dict(zip(atoms, to_bitsets(bits.T), strict=True))
    return as_rows(evaluator(values.__getitem__, len(bits)), len(bits)).T

"""Find small formulas for Boolean functions.

`prime_implicants` lists all primes of a function of a few atoms. `fit` finds a small formula that
is true at some sample points and false at the others, and `minimised` applies it to a truth table.
`without_idle_atoms` removes the atoms that a formula names but does not depend on.
"""

import itertools
import random
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..errors import LimitError
from .circuit import FALSE, TRUE, Atom, Circuit, Evaluator, as_rows, to_bitsets, truth_table_columns
from .satisfiability import Formula

MAX_PRIME_ATOMS = 24
MAX_PRIME_PARTS = 1_000_000

_OTHER_TOOLS = "Take the closed loop to minibn or AEON instead."
_MOST_POINTS_AT_ONCE = 4096

_Cube = list[int]
"""A conjunction of literals over columns, each written ``2 * column + negated``."""

_SAMPLES = 256
"""The number of random points at which an atom is flipped before the SAT solver is asked."""


def prime_implicants(circuit: Circuit, root: int) -> list[dict[Atom, int]]:
    """Return all prime implicants of `root`, each as the values that it gives to atoms."""
    atoms = circuit.support([root])
    if len(atoms) > MAX_PRIME_ATOMS:
        raise LimitError(
            f"a rule has {len(atoms)} regulators, above the limit of {MAX_PRIME_ATOMS} for prime "
            "implicants",
            remedy=_OTHER_TOOLS,
        )
    value_of = dict(zip(atoms, truth_table_columns(len(atoms)), strict=True)).__getitem__
    [table] = Evaluator(circuit, [root])(value_of, 1 << len(atoms))
    parts = itertools.count()

    @cache
    def primes(table: int, count: int) -> frozenset[int]:
        """Return the primes of a truth table over the first `count` atoms.

        Each is a bit set in which bit ``2 * i + v`` sets atom i to v. The recursion is only as deep
        as there are atoms.
        """
        if table in (0, (1 << (1 << count)) - 1):
            return frozenset([0] if table else [])
        if next(parts) > MAX_PRIME_PARTS:
            raise LimitError(
                f"the prime implicants of a rule with {len(atoms)} regulators take more than the "
                f"limit of {MAX_PRIME_PARTS:,} steps",
                remedy=_OTHER_TOOLS,
            )
        halves = table & ((1 << (1 << count - 1)) - 1), table >> (1 << count - 1)
        shared = primes(halves[0] & halves[1], count - 1)
        return shared | {
            cube | 1 << (2 * (count - 1) + value)
            for value, half in enumerate(halves)
            for cube in primes(half, count - 1) - shared
        }

    return [
        {atom: cube >> (2 * i + 1) & 1 for i, atom in enumerate(atoms) if cube >> (2 * i) & 3}
        for cube in sorted(primes(table, len(atoms)))
    ]


def fit(
    circuit: Circuit,
    columns: Sequence[int],
    points: NDArray[np.uint8],
    truth: NDArray[np.bool_],
    check: Callable[[], None] = lambda: None,
) -> int:
    """Return a literal that equals `truth` at `points`, whose columns are the literals `columns`.

    Points that are not listed are don't-cares. A large sample is first split, as in a decision
    tree. `check` is called between the parts, and may raise to end the work.
    """
    result = FALSE
    pending = [(TRUE, points, truth)]
    while pending:
        check()
        condition, points, truth = pending.pop()
        if len(points) <= _MOST_POINTS_AT_ONCE or truth.all() or not truth.any():
            formula = _two_level(circuit, columns, points, truth)
            result = circuit.disj(result, circuit.conj(condition, formula))
            continue
        column = _most_telling(points, truth)
        for value in (0, 1):
            side = points[:, column] == value
            narrower = circuit.conj(condition, columns[column] ^ (not value))
            pending.append((narrower, points[side], truth[side]))
    return result


def minimised(circuit: Circuit, literal: int) -> int:
    """Return an equivalent literal, refitted from a small truth table if that saves gates."""
    if 1 << len(circuit.support([literal])) > _MOST_POINTS_AT_ONCE:
        return literal
    atoms, points, truth = truth_table(circuit, literal)
    fitted = fit(circuit, [circuit.atom(atom) for atom in atoms], points, truth)
    return min(fitted, literal, key=lambda root: len(circuit.cone([root])))


def truth_table(
    circuit: Circuit, literal: int
) -> tuple[list[Atom], NDArray[np.uint8], NDArray[np.bool_]]:
    """Return the atoms that a literal reads, all rows of their values, and its value in each."""
    atoms = circuit.support([literal])
    size = 1 << len(atoms)
    columns = dict(zip(atoms, truth_table_columns(len(atoms)), strict=True))
    [truth] = as_rows(Evaluator(circuit, [literal])(columns.__getitem__, size), size)
    return atoms, as_rows(list(columns.values()), size).T, truth.astype(np.bool_)


def _most_telling(points: NDArray[np.uint8], truth: NDArray[np.bool_]) -> int:
    """Return the column whose split leaves the least Gini impurity."""
    ones, true_ones = points.sum(axis=0, dtype=float), points[truth].sum(axis=0, dtype=float)
    zeros, true_zeros = len(points) - ones, truth.sum() - true_ones
    impurity = true_ones * (ones - true_ones) / np.maximum(ones, 1)
    impurity += true_zeros * (zeros - true_zeros) / np.maximum(zeros, 1)
    return int(np.argmin(np.where(ones * zeros > 0, impurity, np.inf)))


def _two_level(
    circuit: Circuit, columns: Sequence[int], points: NDArray[np.uint8], truth: NDArray[np.bool_]
) -> int:
    """Fit a sum of products and a product of sums, and return the shorter."""
    if truth.all() or not truth.any():
        return TRUE if truth.any() else FALSE
    everything = (1 << len(points)) - 1
    holds = [bits ^ flip for bits in to_bitsets(points.T) for flip in (0, everything)]
    [true] = to_bitsets(truth[np.newaxis])
    covers = [_cover(holds, true, true ^ everything), _cover(holds, true ^ everything, true)]
    negated = sum(map(len, covers[1])) < sum(map(len, covers[0]))
    return negated ^ circuit.any_of(
        circuit.all_of(columns[literal >> 1] ^ (literal & 1) for literal in sorted(cube))
        for cube in covers[negated]
    )


def _inside(holds: list[int], cube: _Cube, points: int) -> int:
    """Return those of `points` that lie in `cube`.

    Sets of points are bit sets, and ``holds[literal]`` has the points where that literal holds.
    """
    for literal in cube:
        points &= holds[literal]
    return points


def _cover(holds: list[int], wanted: int, unwanted: int) -> list[_Cube]:
    """Return an irredundant list of prime cubes that cover `wanted` and avoid `unwanted`."""
    cubes, uncovered = [], wanted
    while uncovered:
        cubes.append(_prime_cube(holds, uncovered, unwanted))
        uncovered ^= _inside(holds, cubes[-1], uncovered)
    later = [0]
    for cube in reversed(cubes):
        later.append(later[-1] | _inside(holds, cube, wanted))
    kept, covered = [], 0
    for cube, by_later in zip(cubes, reversed(later[:-1]), strict=True):
        if _inside(holds, cube, wanted) & ~(covered | by_later):
            kept.append(cube)
            covered |= _inside(holds, cube, wanted)
    return kept


def _prime_cube(holds: list[int], uncovered: int, unwanted: int) -> _Cube:
    """Grow a cube round one uncovered point, then drop the literals that it can do without."""
    seed = uncovered & -uncovered
    candidates = [literal for literal, points in enumerate(holds) if points & seed]
    cube: _Cube = []
    good, bad = uncovered, unwanted
    while bad:
        candidates = [literal for literal in candidates if bad & ~holds[literal]]
        merits = [
            (good & holds[c]).bit_count() / (1 + (bad & holds[c]).bit_count()) for c in candidates
        ]
        cube.append(candidates[merits.index(max(merits))])
        good, bad = good & holds[cube[-1]], bad & holds[cube[-1]]
    for literal in cube.copy():
        if not _inside(holds, rest := [other for other in cube if other != literal], unwanted):
            cube = rest
    return cube


def without_idle_atoms(circuit: Circuit, root: int) -> int:
    """Return an equivalent literal that reads only the atoms on which the function depends."""
    atoms = circuit.support([root])
    doubtful = _never_seen_to_matter(circuit, root, atoms)
    if not doubtful:
        return root
    formula = Formula()
    original = {atom: formula.fresh() for atom in atoms}
    twin = original | {atom: formula.fresh() for atom in doubtful}
    ties = {atom: formula.fresh() for atom in doubtful}
    for atom, tie in ties.items():
        formula.require(-tie, -original[atom], twin[atom])
        formula.require(-tie, original[atom], -twin[atom])
    [first], [second] = (formula.encode(circuit, [root], c.__getitem__) for c in (original, twin))
    idle = {
        atom
        for atom in doubtful
        if not formula.is_satisfiable(first, -second, *(ties[a] for a in doubtful if a != atom))
    }
    return circuit.copy_from(circuit, [root], lambda a: FALSE if a in idle else circuit.atom(a))[0]


def _never_seen_to_matter(circuit: Circuit, root: int, atoms: list[Atom]) -> list[Atom]:
    """Return the atoms whose flip changes `root` at none of some random points.

    One evaluation covers them all: block 0 holds the points, and block i flips the i-th atom.
    """
    generator, block = random.Random(0), (1 << _SAMPLES) - 1
    repeat = sum(1 << (_SAMPLES * index) for index in range(len(atoms) + 1))
    values = {
        atom: generator.getrandbits(_SAMPLES) * repeat ^ (block << (_SAMPLES * index))
        for index, atom in enumerate(atoms, start=1)
    }
    [result] = Evaluator(circuit, [root])(values.__getitem__, _SAMPLES * (len(atoms) + 1))
    changed = result ^ (result & block) * repeat
    return [atom for i, atom in enumerate(atoms, start=1) if not changed >> (_SAMPLES * i) & block]

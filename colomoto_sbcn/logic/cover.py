"""A small formula that is true on some sample points and false on the others."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .bitsets import as_rows, to_bitsets
from .circuit import FALSE, TRUE, Circuit, Evaluator, truth_table_columns

_MOST_POINTS_AT_ONCE = 4096

_Cube = list[int]
"""Literals over columns: ``2 * column + negated``."""


def fit(
    circuit: Circuit, columns: Sequence[int], points: NDArray[np.uint8], truth: NDArray[np.bool_]
) -> int:
    """A literal that equals `truth` at `points`, whose columns are the literals `columns`.

    Points that are not listed are free. Large samples are first split on their most telling column.
    """
    result = FALSE
    pending = [(TRUE, points, truth)]
    while pending:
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
    """An equivalent literal, fitted to its truth table if that is small and the fit is shorter."""
    atoms = circuit.support([literal])
    if (size := 1 << len(atoms)) > _MOST_POINTS_AT_ONCE:
        return literal
    columns = dict(zip(atoms, truth_table_columns(len(atoms)), strict=True))
    [truth] = as_rows(Evaluator(circuit, [literal])(columns.__getitem__, size), size)
    points = as_rows(list(columns.values()), size).T
    fitted = fit(circuit, [circuit.atom(atom) for atom in atoms], points, truth.astype(np.bool_))
    return min(fitted, literal, key=lambda root: len(circuit.cone([root])))


def _most_telling(points: NDArray[np.uint8], truth: NDArray[np.bool_]) -> int:
    """The column whose split leaves the least Gini impurity."""
    ones, true_ones = points.sum(axis=0, dtype=float), points[truth].sum(axis=0, dtype=float)
    zeros, true_zeros = len(points) - ones, truth.sum() - true_ones
    impurity = true_ones * (ones - true_ones) / np.maximum(ones, 1)
    impurity += true_zeros * (zeros - true_zeros) / np.maximum(zeros, 1)
    return int(np.argmin(np.where(ones * zeros > 0, impurity, np.inf)))


def _two_level(
    circuit: Circuit, columns: Sequence[int], points: NDArray[np.uint8], truth: NDArray[np.bool_]
) -> int:
    """The shorter of a sum of products and a product of sums."""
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
    for literal in cube:
        points &= holds[literal]
    return points


def _cover(holds: list[int], wanted: int, unwanted: int) -> list[_Cube]:
    """Prime cubes that cover `wanted` and avoid `unwanted`, none of them redundant."""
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

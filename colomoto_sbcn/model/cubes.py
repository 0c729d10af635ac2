"""Represent sets of states as unions of hypercubes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import compress

from ..errors import LimitError

_MAX_CUBE_COMPARISONS = 2_000_000
MAX_CUBES = 100_000


Cube = tuple[tuple[int, ...], ...]
"""The levels that each node may have, in ascending order."""


def cube_size(cube: Cube) -> int:
    """Return the number of states in `cube`."""
    return math.prod(map(len, cube))


def with_levels(
    cubes: tuple[Cube, ...], nodes: Sequence[str], levels: Mapping[str, int]
) -> tuple[Cube, ...]:
    """Return the states of `cubes` with some nodes set to `levels`, as disjoint cubes."""
    if not levels:
        return cubes
    pairs = (zip(nodes, cube, strict=True) for cube in cubes)
    return make_disjoint(
        [tuple((levels[n],) if n in levels else own for n, own in pair) for pair in pairs]
    )


def make_disjoint(cubes: list[Cube]) -> tuple[Cube, ...]:
    """Return disjoint cubes that cover the same states as `cubes`."""
    distinct = sorted(dict.fromkeys(cubes), key=cube_size, reverse=True)
    # Cubes overlap only if they agree on the nodes to which each gives one level.
    definite = [
        all(len(levels) == 1 for levels in column) for column in zip(*distinct, strict=True)
    ]
    wide: dict[Cube, list[Cube]] = defaultdict(list)
    disjoint: list[Cube] = []
    comparisons = 0
    for cube in distinct:
        pieces, rivals = [cube], wide[tuple(compress(cube, definite))]
        for earlier in rivals:
            comparisons += len(pieces)
            pieces = [rest for piece in pieces for rest in _subtract(piece, earlier)]
            if comparisons > _MAX_CUBE_COMPARISONS or len(disjoint) + len(pieces) > MAX_CUBES:
                raise LimitError("initial has too many overlapping hypercubes: list fewer")
        disjoint += pieces
        rivals += [cube] * (cube_size(cube) > 1)
    return tuple(disjoint)


def _subtract(cube: Cube, other: Cube) -> list[Cube]:
    """Return disjoint cubes that cover the states of `cube` outside `other`."""
    if any(set(mine).isdisjoint(theirs) for mine, theirs in zip(cube, other, strict=True)):
        return [cube]
    pieces, inside = [], list(cube)
    for node, (mine, theirs) in enumerate(zip(cube, other, strict=True)):
        if outside := tuple(level for level in mine if level not in theirs):
            pieces.append((*inside[:node], outside, *cube[node + 1 :]))
            inside[node] = tuple(level for level in mine if level in theirs)
    return pieces

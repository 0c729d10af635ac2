"""States and sets of states, from the ways in which users write them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from ..errors import LimitError, ProblemError, listing, shorten
from .names import Names

MAX_CUBES = 100_000
_MAX_CUBE_COMPARISONS = 2_000_000

Cube = tuple[tuple[int, ...], ...]
"""The levels that each node may have, in ascending order."""


def cube_size(cube: Cube) -> int:
    return math.prod(map(len, cube))


def read_level(value: object, top: int, place: str, error: type[Exception] = ProblemError) -> int:
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 9:
        value = int(value)
    if isinstance(value, Real | np.bool_) and value in range(top + 1):
        return int(value)  # type: ignore[arg-type]
    expected = "0 or 1" if top == 1 else f"from 0 to {top}"
    shown = str(value) if isinstance(value, Decimal) else repr(value)
    is_chance = place.startswith("initial") and isinstance(value, float | Decimal) and 0 < value < 1
    hint = f". For a probability, write {{0: {1 - value:g}, 1: {value:g}}}." if is_chance else ""  # type: ignore[operator]
    raise error(f"{place}: the level must be {expected}, not {shorten(shown)}{hint}")


@dataclass(frozen=True)
class StateReader:
    """Reads states over the nodes of `max_levels`."""

    max_levels: Mapping[str, int]
    names: Names
    fixed: Mapping[str, int]

    def state(self, written: Any, place: str = "state") -> dict[str, int]:
        """One state. A fixed node that is left out has its fixed level."""
        levels = self._given(written, place)
        missing = [
            node for node in self.max_levels if node not in levels and node not in self.fixed
        ]
        if missing and isinstance(written, Mapping):
            raise ProblemError(f"{place}: no level for {listing(missing)}")
        if free := [node for node, options in levels.items() if len(options) > 1]:
            raise ProblemError(f"{place}: one state is needed, but {listing(free)} can vary")
        return {node: levels.get(node, (self.fixed.get(node, 0),))[0] for node in self.max_levels}

    def initial_set(self, written: Any, others: object) -> tuple[Cube, ...]:
        """A set of states as disjoint cubes."""
        if not (others is None or others == "*" or others == 0):
            raise ProblemError(f'others must be 0, "*" or "random", not {shorten(repr(others))}')
        if isinstance(written, str) and written.strip() in ("all", "*"):
            written, others = {}, "*"
        written = as_plain_data(written)
        parts = written if self._lists_states(written) else [written]
        if len(parts) > MAX_CUBES:
            raise LimitError(f"initial lists more than {MAX_CUBES:,} states or hypercubes")
        return _make_disjoint([self._cube(part, others) for part in parts])

    def _lists_states(self, written: Any) -> bool:
        return (
            isinstance(written, list)
            and bool(written)
            and all(
                self._is_level_string(item) and item not in self.names
                if isinstance(item, str)
                else isinstance(item, Mapping | list | tuple) or hasattr(item, "to_dict")
                for item in written
            )
        )

    @staticmethod
    def _is_level_string(text: str) -> bool:
        return bool(text) and set(text) <= set("0123456789*")

    def _cube(self, written: Any, others: object) -> Cube:
        levels = self._given(written, "initial")
        for node, level in self.fixed.items():
            if level not in levels.get(node, (level,)):
                raise ProblemError(
                    f"initial gives {node} the level {levels[node][0]}, but it is fixed at {level}"
                )
            levels[node] = (level,)
        missing = [node for node in self.max_levels if node not in levels]
        if missing and others is None and isinstance(written, Mapping):
            raise ProblemError(
                f"initial has no level for {listing(missing)}. Add others=0 to start them at 0, "
                'or others="*" to allow any level.'
            )
        for node in missing:
            levels[node] = tuple(range(self.max_levels[node] + 1)) if others == "*" else (0,)
        return tuple(levels[node] for node in self.max_levels)

    def _given(self, written: Any, place: str) -> dict[str, tuple[int, ...]]:
        levels: dict[str, tuple[int, ...]] = {}
        for name, value in self._pairs(written, place):
            node = self.names.find(name, ProblemError, place)
            if node not in self.max_levels:
                raise ProblemError(f'{place}: "{name}" is an input, so it is not part of the state')
            options = _read_options(value, self.max_levels[node], f'{place}: "{name}"')
            if levels.setdefault(node, options) != options:
                raise ProblemError(f'{place}: "{node}" is given two different levels')
        return levels

    def _pairs(self, written: Any, place: str) -> Iterable[tuple[object, object]]:
        if isinstance(written, Mapping) or hasattr(written, "to_dict"):  # or a pandas row
            return list(written.items())
        if isinstance(written, str):
            digits = "".join(written.split())
            if not self._is_level_string(digits):
                raise ProblemError(
                    f'{place}: "{shorten(written)}" is not a string of levels such as "0110". '
                    "To name the nodes that are on, use a list."
                )
            if len(digits) != len(self.max_levels):
                raise ProblemError(
                    f"{place}: {len(digits)} levels are given for {len(self.max_levels)} nodes"
                )
            return zip(self.max_levels, digits, strict=True)
        if isinstance(written, Iterable):
            items = list(as_plain_data(written))
            if not (items and all(isinstance(item, Real) for item in items)):
                return [(name, 1) for name in items]
            if len(items) != len(self.max_levels):
                raise ProblemError(
                    f"{place}: {len(items)} levels are given for {len(self.max_levels)} nodes"
                )
            return zip(self.max_levels, items, strict=True)
        raise ProblemError(
            f"{place} must be a list of the nodes that are on, a dict of levels or a string of "
            f"levels, not {shorten(repr(written))}"
        )


def as_plain_data(written: Any) -> Any:
    """Arrays, tables and other iterables as lists. Each row of an array or a table is a state."""
    dimensions = written.ndim if isinstance(written, Iterable) and hasattr(written, "ndim") else 1
    if dimensions not in (1, 2):
        raise ProblemError(f"states need an array of 1 or 2 dimensions, not {dimensions}")
    if dimensions == 2 and not len(written):
        raise ProblemError("initial has no rows, so it holds no state")
    if dimensions == 2 and hasattr(written, "to_dict"):
        is_named = any(isinstance(column, str) for column in written.columns)
        return written.to_dict("records") if is_named else written.to_numpy().tolist()
    if isinstance(written, np.ndarray):
        return written.tolist()
    if isinstance(written, str | Mapping) or hasattr(written, "to_dict"):
        return written
    if isinstance(written, Iterable):
        return [
            item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in written
        ]
    return written


def _read_options(value: object, top: int, place: str) -> tuple[int, ...]:
    if isinstance(value, str) and value == "*":
        return tuple(range(top + 1))
    if isinstance(value, list | tuple | set | frozenset | range) and value:
        return tuple(sorted({read_level(level, top, place) for level in value}))
    return (read_level(value, top, place),)


def with_levels(
    cubes: tuple[Cube, ...], nodes: Sequence[str], levels: Mapping[str, int]
) -> tuple[Cube, ...]:
    """The same states, with some nodes set to `levels`."""
    if not levels:
        return cubes
    pairs = (zip(nodes, cube, strict=True) for cube in cubes)
    return _make_disjoint(
        [tuple((levels[n],) if n in levels else own for n, own in pair) for pair in pairs]
    )


def _make_disjoint(cubes: list[Cube]) -> tuple[Cube, ...]:
    distinct = sorted(dict.fromkeys(cubes), key=cube_size, reverse=True)
    wide = [cube for cube in distinct if cube_size(cube) > 1]
    disjoint: list[Cube] = []
    comparisons = 0
    for index, cube in enumerate(distinct):
        pieces = [cube]
        for earlier in wide[:index]:
            comparisons += len(pieces)
            pieces = [rest for piece in pieces for rest in _subtract(piece, earlier)]
            if comparisons > _MAX_CUBE_COMPARISONS or len(disjoint) + len(pieces) > MAX_CUBES:
                raise LimitError("initial has too many overlapping hypercubes: list fewer")
        disjoint += pieces
    return tuple(disjoint)


def _subtract(cube: Cube, other: Cube) -> list[Cube]:
    if any(set(mine).isdisjoint(theirs) for mine, theirs in zip(cube, other, strict=True)):
        return [cube]
    pieces, inside = [], list(cube)
    for node, (mine, theirs) in enumerate(zip(cube, other, strict=True)):
        if outside := tuple(level for level in mine if level not in theirs):
            pieces.append((*inside[:node], outside, *cube[node + 1 :]))
            inside[node] = tuple(level for level in mine if level in theirs)
    return pieces

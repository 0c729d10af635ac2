"""Read states and sets of states in the forms in which users write them."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from ..errors import LimitError, ProblemError, count_of, joined, shorten
from .arguments import is_listing, is_number, items_of
from .cubes import MAX_CUBES, Cube, make_disjoint
from .memory import Memory, Options
from .rules import ISTATE, Names


class NoStates(list[Any]):
    """Marks the result of a search that found no state.

    A plain ``[]`` would be read as the state in which no node is on.
    """


def read_level(value: object, top: int, place: str, error: type[Exception] = ProblemError) -> int:
    """Read a level from 0 to `top`, given as a number or as digits."""
    if type(value) is int and 0 <= value <= top:  # nearly every call, and the test below is slow
        return value
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 9:
        value = int(value)
    if (is_number(value) or isinstance(value, np.bool_)) and value in range(top + 1):
        return int(value)
    expected = "0 or 1" if top == 1 else f"from 0 to {top}"
    shown = str(value) if isinstance(value, Decimal) else repr(value)
    is_finite = isinstance(value, float) or (isinstance(value, Decimal) and value.is_finite())
    is_chance = place.startswith("initial") and is_finite and 0 < value < 1  # type: ignore[operator]
    hint = f". For a probability, write {{0: {1 - value:g}, 1: {value:g}}}." if is_chance else ""  # type: ignore[operator]
    raise error(f"{place}: the level must be {expected}, not {shorten(shown)}{hint}")


def read_others(value: object) -> int | str | None:
    """Read how the nodes that a start leaves out begin: None, 0, "*", "random" or "istate"."""
    if value is None:
        return None
    if isinstance(value, str) and value.strip() in ("*", "random", ISTATE):
        return value.strip()
    if isinstance(value, str) and value.strip() == "0":  # levels may be written as digits too
        return 0
    is_finite = isinstance(value, Decimal) and value.is_finite()
    if (is_finite or is_number(value) or isinstance(value, np.bool_)) and value == 0:
        return 0
    raise ProblemError(
        'others must be 0, "*" or "random" (or "istate", for a MaBoSS model), not '
        f"{shorten(repr(value))}"
    )


def is_keyed(written: object) -> bool:
    """Tell whether `written` gives values by name, as a dict or a pandas row does."""
    return isinstance(written, Mapping) or (hasattr(written, "to_dict") and is_listing(written))


@dataclass(frozen=True)
class StateReader:
    """Reads states over the nodes of `max_levels`."""

    max_levels: Mapping[str, int]
    names: Names
    fixed: Mapping[str, int]
    memory: Memory
    signal_levels: Mapping[str, int]
    """The level that the file gives to each node without a rule, if that is above 0."""
    passed_over: Collection[str]
    """The names that a state may give, though they are no nodes here."""

    def state(self, written: Any, place: str = "state") -> dict[str, int]:
        """Read exactly one state, in which fixed nodes and the file's signals may be left out."""
        known = {**self.signal_levels, **self.fixed}
        levels: Options = {node: (level,) for node, level in known.items()}
        levels |= self._given(written, place)
        missing = self._left_out(levels)
        if missing and isinstance(written, Mapping):
            raise ProblemError(f"{place}: no level for {joined(missing)}")
        if free := [node for node, options in levels.items() if len(options) > 1]:
            raise ProblemError(f"{place}: one state is needed, but {joined(free)} can vary")
        [whole] = self.memory.completed(levels | dict.fromkeys(missing, (0,)))
        return {node: whole[node][0] for node in self.max_levels}

    def initial_set(self, written: Any, others: object) -> tuple[Cube, ...]:
        """Read a set of initial states as disjoint cubes.

        `others` is the level of the nodes that are left out: 0, or ``"*"`` for any. If it is None,
        a mapping must give every node, and a list of nodes leaves the rest at 0. Unless it is
        ``"*"``, a signal that is left out has the level that the file gives it.
        """
        if isinstance(written, str) and written.strip() in ("all", "*"):
            written, others = {}, "*"
        cubes = (cube for part in self._parts(written) for cube in self._cubes(part, others))
        if len(found := list(islice(cubes, MAX_CUBES + 1))) > MAX_CUBES:
            raise LimitError(f"initial lists more than {MAX_CUBES:,} states or hypercubes")
        return make_disjoint(found)

    def stated(self, written: Any) -> list[Options]:
        """Return the levels that each listed state or hypercube gives, with no node filled in."""
        return [self._given(part, "initial", 0) for part in self._parts(written)]

    def with_levels_for_bits(
        self, state: Mapping[Any, Any], place: str, others: object
    ) -> dict[Any, Any]:
        """Replace keys such as ``X_b2``, as Boolean tools write X >= 2, by the levels of X."""
        kept, bits = {}, defaultdict[str, dict[int, tuple[int, ...]]](dict)
        for name, value in state.items():
            if bit := self._bit_named(name):
                bits[bit[0]][bit[1]] = _read_options(value, 1, f'{place}: "{name}"')
            else:
                kept[name] = value
        for node, given in bits.items():
            if node in kept:
                raise ProblemError(f'{place}: "{node}" is given both as a level and as {node}_b1')
            levels = _levels_with(given, self.max_levels[node], node, place, others)
            kept[node] = levels[0] if len(levels) == 1 else levels
        return kept

    def _bit_named(self, name: object) -> tuple[str, int] | None:
        """Return the node and level that a name such as ``X_b2`` stands for, or None."""
        if not isinstance(name, str) or name in self.names:
            return None
        bit = re.fullmatch(r"(.+)_b([1-9]\d{0,2})", name)
        node = self.names.find(bit[1]) if bit and bit[1] in self.names else ""
        return (node, int(bit[2])) if bit and int(bit[2]) <= self.max_levels.get(node, 0) else None

    def _left_out(self, levels: Options) -> list[str]:
        """Return the nodes that `levels` lacks, other than the past and the time."""
        return [node for node in self.max_levels if node not in levels and node not in self.memory]

    def _parts(self, written: Any) -> list[Any]:
        """Return the states or hypercubes that `written` lists, or itself alone if it is one."""
        written = as_plain_data(written)
        parts: list[Any] = written if self._lists_states(written) else [written]
        if len(parts) > MAX_CUBES:
            raise LimitError(f"initial lists more than {MAX_CUBES:,} states or hypercubes")
        return parts

    def _lists_states(self, written: Any) -> bool:
        """Tell whether `written` is a list of states, rather than one state written as a list."""
        return (
            isinstance(written, list)
            and bool(written)
            and all(
                self._is_level_string(item) and item not in self.names
                if isinstance(item, str)
                else isinstance(item, list | tuple) or is_keyed(item)
                for item in written
            )
        )

    @staticmethod
    def _is_level_string(text: str) -> bool:
        return bool(text) and set(text) <= set("0123456789*")

    def _cubes(self, written: Any, others: object) -> Iterator[Cube]:
        """Yield the cubes of one written state or hypercube, with the other nodes filled in."""
        levels = self._given(written, "initial", others)
        for node, level in self.fixed.items():
            if level not in levels.get(node, (level,)):
                raise ProblemError(
                    f"initial gives {node} the level {levels[node][0]}, but it is fixed at {level}"
                )
            levels[node] = (level,)
        if others != "*":
            levels = {node: (level,) for node, level in self.signal_levels.items()} | levels
        missing = self._left_out(levels)
        if missing and others is None and isinstance(written, Mapping):
            raise ProblemError(
                f"initial has no level for {joined(missing)}. Add others=0 to start them at 0, "
                'or others="*" to allow any level.'
            )
        for node in missing:
            levels[node] = tuple(range(self.max_levels[node] + 1)) if others == "*" else (0,)
        for whole in self.memory.completed(levels):
            yield tuple(whole[node] for node in self.max_levels)

    def _given(self, written: Any, place: str, others: object = None) -> Options:
        """Return the levels that one written state or hypercube allows for the nodes it gives."""
        levels: Options = {}
        pairs = [pair for pair in self._pairs(written, place) if pair[0] not in self.passed_over]
        if any(self._bit_named(name) for name, _ in pairs):
            others = 0 if others is None and not isinstance(written, Mapping) else others
            pairs = list(self.with_levels_for_bits(dict(pairs), place, others).items())
        for name, value in pairs:
            node = self.names.find(name, ProblemError, place)
            if node not in self.max_levels:
                raise ProblemError(f'{place}: "{name}" is an input, so it is not part of the state')
            options = _read_options(value, self.max_levels[node], f'{place}: "{name}"')
            if levels.setdefault(node, options) != options:
                raise ProblemError(f'{place}: "{node}" is given two different levels')
        return levels

    def _pairs(self, written: Any, place: str) -> Iterable[tuple[object, object]]:
        """Return the (name, value) pairs of a state written in any of the accepted forms."""
        if is_keyed(written):
            return list(written.items())
        if isinstance(written, str):
            digits = "".join(written.split())
            if not self._is_level_string(digits):
                raise ProblemError(
                    f'{place}: "{shorten(written)}" is not a string of levels such as "0110". '
                    "To name the nodes that are on, use a list."
                )
            return self._in_order(digits, place)
        if is_listing(written):
            items = list(as_plain_data(written, place))
            if items and all(map(is_number, items)):
                return self._in_order(items, place)
            if all(isinstance(name, str) for name in items):
                return [(name, 1) for name in items]
        raise ProblemError(
            f"{place} must be a list of the nodes that are on, a dict of levels or a string of "
            f"levels, not {shorten(repr(written))}"
        )

    def _in_order(self, levels: Sequence[object], place: str) -> Iterable[tuple[str, object]]:
        """Pair `levels` with all nodes in order, or with all but the past and the time."""
        nodes = self.max_levels if len(levels) == len(self.max_levels) else self._left_out({})
        if len(levels) != len(nodes):
            levels_are = count_of(len(levels), "level is", "levels are")
            raise ProblemError(f"{place}: {levels_are} given for {count_of(len(nodes), 'node')}")
        return zip(nodes, levels, strict=True)


def _levels_with(
    bits: Mapping[int, tuple[int, ...]], top: int, node: str, place: str, others: object
) -> list[int]:
    """Return the levels of `node` that agree with `bits`; `others` decides the missing bits."""
    levels = [n for n in range(top + 1) if all(int(n >= k) in on for k, on in bits.items())]
    if not levels:
        raise ProblemError(
            f"{place}: the bits of {node} give no level: {node}_b2 means {node} >= 2, so it cannot "
            f"be on without {node}_b1"
        )
    undecided = [k for k in range(levels[0] + 1, levels[-1] + 1) if k not in bits]
    if undecided and others is None:
        raise ProblemError(f"{place}: no level for {node}_b{undecided[0]}")
    return [n for n in levels if others != 0 or not undecided or n < undecided[0]]


def as_plain_data(written: Any, place: str = "initial") -> Any:
    """Convert arrays, tables and other iterables to lists, with one state for each row."""
    if isinstance(written, NoStates) and not written:
        raise ProblemError(
            "initial holds no state: attractors() found none. Its where= must hold throughout an "
            "attractor, so a node that oscillates does not meet it."
        )
    is_array = isinstance(written, Iterable) and not isinstance(written, str)
    dimensions = getattr(written, "ndim", 1) if is_array else 1
    if dimensions not in (1, 2):
        raise ProblemError(f"{place}: states need an array of 1 or 2 dimensions, not {dimensions}")
    if dimensions == 2 and not len(written):
        raise ProblemError(f"{place} has no rows, so it holds no state")
    if dimensions == 2 and hasattr(written, "to_dict"):
        if not written.columns.is_unique:
            raise ProblemError(f"{place} has several columns of one name: keep one of each")
        is_named = any(isinstance(column, str) for column in written.columns)
        return written.to_dict("records") if is_named else written.to_numpy().tolist()
    if isinstance(written, np.ndarray):
        return written.tolist()
    if isinstance(written, str) or is_keyed(written):
        return written
    if isinstance(written, Iterable):
        items = items_of(written, place)
        return [
            item.tolist() if isinstance(item, np.ndarray | np.generic) else item for item in items
        ]
    return written


def _read_options(value: object, top: int, place: str) -> tuple[int, ...]:
    """Read a level, a collection of levels or ``"*"`` as a sorted tuple of levels."""
    if isinstance(value, str) and value == "*":
        return tuple(range(top + 1))
    if isinstance(value, list | tuple | set | frozenset | range) and value:
        return tuple(sorted({read_level(level, top, place) for level in value}))
    return (read_level(value, top, place),)


def written_levels(levels: Sequence[int], top: int) -> int | str | list[int]:
    """Return the levels that a node may have as users write them: one, ``"*"`` or a list."""
    if len(levels) == 1:
        return levels[0]
    return "*" if len(levels) > top else [*levels]

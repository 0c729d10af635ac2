"""Read and transform initial distributions, kept as products of independent factors."""

import math
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

from ..errors import LimitError, ProblemError, count_of, joined
from .cubes import MAX_CUBES, Cube, cube_size
from .numbers import read_start_probability, summed_by_key, summing_to_one
from .states import StateReader, read_level, written_levels

RANDOM = "random"


class Factor(NamedTuple):
    """Holds the joint distribution of some nodes, which is independent of the other factors."""

    nodes: tuple[str, ...]
    chances: Mapping[tuple[int, ...], Fraction]
    """The probability of each tuple of the nodes' levels."""


Distribution = tuple[Factor, ...]


def is_distribution(initial: Any, others: object) -> bool:
    """Tell whether `initial` and `others` describe a distribution rather than a set of states."""
    if _is_random(initial) or _is_random(others):
        return True
    if isinstance(initial, list | tuple):
        return any(isinstance(part, Mapping) and is_distribution(part, None) for part in initial)
    values = initial.values() if isinstance(initial, Mapping) else ()
    return any(isinstance(value, Factor | Mapping) or _is_random(value) for value in values)


def _is_random(value: object) -> bool:
    return isinstance(value, str) and value.strip() == RANDOM


def read_distribution(states: StateReader, initial: Any, others: object) -> Distribution:
    """Read an initial distribution as users write it, into factors that cover every node."""
    if _is_random(initial):
        initial, others = {}, RANDOM
    if isinstance(initial, list | tuple) and len(initial) == 1 and isinstance(initial[0], Mapping):
        [initial] = initial
    if isinstance(others, str) and others == "*":
        raise ProblemError('others="*" makes a set of starts. With a distribution, use "random".')
    if not isinstance(initial, Mapping):
        initial = _named_levels(states, initial)
    initial = without_nodes(initial, states.passed_over) if states.passed_over else initial
    initial = states.with_levels_for_bits(initial, "initial", 0 if others == 0 else None)
    factors = [_read_factor(states, key, value) for key, value in initial.items()]
    given = [node for factor in factors for node in factor.nodes]
    if len(set(given)) < len(given):
        twice = sorted({node for node in given if given.count(node) > 1})
        raise ProblemError(f"initial gives {joined(twice)} more than once")
    # The reader of sets checks the levels against fixed=, and that no node is left out by mistake.
    levels = {n: [pick[i] for pick in f.chances] for f in factors for i, n in enumerate(f.nodes)}
    states.initial_set(levels, "*" if _is_random(others) else others)
    for node in states.max_levels.keys() - {*given, *states.memory.copies}:
        is_drawn = _is_random(others) and node not in states.memory
        level = RANDOM if is_drawn else states.signal_levels.get(node, 0)
        factors.append(_read_factor(states, node, states.fixed.get(node, level)))
    order = {node: place for place, node in enumerate(states.max_levels)}
    factors = [held_at(factor, states.fixed) for factor in factors]
    for node, younger in states.memory.copies.items():
        factors = factors if node in given else _with_copy(factors, node, younger)
    return tuple(sorted(factors, key=lambda factor: order[factor.nodes[0]]))


def completed_from(states: StateReader, initial: Any, stored: Mapping[Any, Any]) -> Any:
    """Return `initial`, with the nodes that it leaves out as in the `stored` start.

    If `initial` gives some nodes of a joint distribution, the others keep their own.
    """
    if isinstance(initial, str) and initial.strip() in ("all", "*", RANDOM):
        return initial
    if is_distribution(initial, None):
        parts = [initial] if isinstance(initial, Mapping) else initial
    else:
        parts = [
            {node: written_levels(levels, states.max_levels[node]) for node, levels in part.items()}
            for part in states.stated(initial)
        ]
    if len(parts) > 1 and is_distribution([*parts], None):
        return initial  # `read_distribution` refuses it
    starts = [{**part, **without_nodes(stored, _nodes_in(states, part))} for part in parts]
    if len(starts) > 1 and is_distribution(starts, None):
        raise ProblemError(
            "initial is a set of starts, which cannot be mixed with the file's random starts. "
            'Give one start, or use others=0 or others="*".'
        )
    return starts


def _nodes_in(states: StateReader, start: Mapping[Any, Any]) -> set[str]:
    """Return the ids of the nodes that a start gives, alone or in a joint distribution."""
    keys = states.with_levels_for_bits(start, "initial", 0)
    names = (name for key in keys for name in (key if isinstance(key, tuple) else [key]))
    known = (name for name in names if name not in states.passed_over)
    return {states.names.find(name, ProblemError, "initial") for name in known}


def _with_copy(factors: list[Factor], node: str, original: str) -> list[Factor]:
    """Add `node` to the factors as a copy of `original`, or at 0 if that is an input."""
    others = [factor for factor in factors if original not in factor.nodes]
    for nodes, chances in (factor for factor in factors if original in factor.nodes):
        column = nodes.index(original)
        copied = {(*levels, levels[column]): chance for levels, chance in chances.items()}
        return [*others, Factor((*nodes, node), copied)]
    return [*others, Factor((node,), {(0,): Fraction(1)})]


def _named_levels(states: StateReader, initial: Any) -> dict[str, Any]:
    """Return the levels that a list of nodes or a string of levels gives."""
    starts = states.initial_set(initial, 0)
    if len(starts) > 1 or cube_size(starts[0]) > 1:
        raise ProblemError("initial is a set of starts, which cannot be mixed with a distribution")
    return {node: options[0] for node, options in states.stated(initial)[0].items()}


def _read_factor(states: StateReader, key: Any, value: Any) -> Factor:
    """Read one entry of `initial`, whose key is a node or a tuple of nodes."""
    if isinstance(value, Factor):  # from `as_initial`
        return value
    names = key if isinstance(key, tuple) else (key,)
    nodes = tuple(states.names.find(name, ProblemError, "initial") for name in names)
    place = f'initial: "{", ".join(nodes)}"'
    if not nodes or not all(node in states.max_levels for node in nodes):
        raise ProblemError(f"{place} is an input, so it is not part of the state")
    tops = [states.max_levels[node] for node in nodes]
    if _is_random(value) and len(nodes) == 1:
        return Factor(nodes, {(level,): Fraction(1, tops[0] + 1) for level in range(tops[0] + 1)})
    if isinstance(value, list | set | range) or (isinstance(value, str) and value == "*"):
        raise ProblemError(
            f'{place}: a set of levels cannot be mixed with a distribution: use "random"'
        )
    probabilities = []
    for written, probability in value.items() if isinstance(value, Mapping) else [(value, 1)]:
        given = written if isinstance(written, tuple) else (written,)
        if len(given) != len(nodes):
            levels_are = count_of(len(given), "level is", "levels are")
            raise ProblemError(f"{place}: {levels_are} given for {count_of(len(nodes), 'node')}")
        levels = tuple(
            read_level(level, top, place) for level, top in zip(given, tops, strict=True)
        )
        probabilities.append((levels, read_start_probability(probability, place)))
    return Factor(nodes, summing_to_one(summed_by_key(probabilities), place))


def held_at(factor: Factor, held: Mapping[str, int]) -> Factor:
    """Return `factor` with the `held` nodes at their levels, and the others as before."""
    if held.keys().isdisjoint(factor.nodes):
        return factor
    moved = ((tuple(map(held.get, factor.nodes, own)), p) for own, p in factor.chances.items())
    return Factor(factor.nodes, summed_by_key(moved))


def support_of(distribution: Distribution, nodes: Sequence[str]) -> tuple[Cube, ...]:
    """Return the states that have a probability above 0, as disjoint cubes."""
    joint = [factor for factor in distribution if len(factor.nodes) > 1]
    if math.prod(len(factor.chances) for factor in joint) > MAX_CUBES:
        raise LimitError(f"initial's joint distributions make more than {MAX_CUBES:,} hypercubes")
    alone = {f.nodes[0]: tuple(sorted(levels[0] for levels in f.chances)) for f in distribution}
    cubes = []
    for picks in product(*(factor.chances for factor in joint)):
        pairs = (zip(f.nodes, levels, strict=True) for f, levels in zip(joint, picks, strict=True))
        options = alone | {node: (level,) for pair in pairs for node, level in pair}
        cubes.append(tuple(options[node] for node in nodes))
    return tuple(cubes)


def as_written(distribution: Distribution) -> dict[Any, Any]:
    """Return `distribution` in the form that `initial` takes."""
    written: dict[Any, Any] = {}
    for nodes, chances in distribution:
        if len(chances) == 1:
            written |= zip(nodes, *chances, strict=True)
        elif len(nodes) == 1:
            written[nodes[0]] = {level: chance for (level,), chance in chances.items()}
        else:
            written[nodes] = dict(chances)
    return written


def as_initial(distribution: Distribution) -> dict[Any, Any]:
    """Return `as_written`, but keep the factors of single nodes, which then need no reading.

    Reading them again for each member would be most of the time that a large cohort takes.
    """
    joint = tuple(factor for factor in distribution if len(factor.nodes) > 1)
    alone = {factor.nodes[0]: factor for factor in distribution if len(factor.nodes) == 1}
    return alone | as_written(joint)


def on_or_off(node: str, top: int, chance: float) -> Factor:
    """Return the factor in which a node has its highest level with this chance, and is else 0."""
    on = read_start_probability(chance, node)
    return Factor((node,), summing_to_one(summed_by_key([((0,), 1 - on), ((top,), on)]), node))


def without_nodes(state: Mapping[Any, Any], dropped: Collection[str]) -> dict[Any, Any]:
    """Remove the `dropped` nodes from a state or a distribution written as `initial` takes it."""
    kept: dict[Any, Any] = {}
    for key, value in state.items():
        if not isinstance(key, tuple):
            if key not in dropped:
                kept[key] = dict(value) if isinstance(value, Mapping) else value
        elif places := [place for place, node in enumerate(key) if node not in dropped]:
            rest = ((tuple(levels[place] for place in places), p) for levels, p in value.items())
            kept[tuple(key[place] for place in places)] = summed_by_key(rest)
    return kept


def is_uniform(distribution: Distribution | None) -> bool:
    """Tell whether all possible initial states are equally likely, as they are for None."""
    return all(len(set(factor.chances.values())) == 1 for factor in distribution or ())

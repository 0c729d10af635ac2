"""Enumerate and sample the initial states as packed keys, without holding all of them at once."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Keys, Longs, pack_one, words_for
from ..engine.budget import Budget
from ..engine.exploration.counting import KeyCounter
from ..engine.exploration.table import (
    Table,
    empty_table,
    enlarged,
    first_rows,
    intern_all,
    table_of,
)
from ..errors import LimitError
from ..logic.circuit import Atom, Evaluator
from ..model.cubes import Cube
from ..model.distributions import Distribution
from ..model.problem import ControlProblem
from .machines import encoding_machine
from .merging import Encoding

MAX_INITIAL_STATES = 1 << 36
_STARTS_AT_ONCE = 1 << 18


class Projection:
    """Enumerates a cube over some of the bits.

    Nodes that have none of these bits are only counted: each of the `size` projected states stands
    for `multiplicity` whole ones.
    """

    def __init__(self, nodes: Sequence[str], cube: Cube, bits: Sequence[Atom]) -> None:
        seen = {node for node, _ in bits}
        allowed = dict(zip(nodes, cube, strict=True))
        self._bits = bits
        self._lowest = {node: levels[0] for node, levels in allowed.items()}
        self._free = [(n, levels) for n, levels in allowed.items() if n in seen and len(levels) > 1]
        self.size = math.prod(len(levels) for _, levels in self._free)
        self.multiplicity = math.prod(len(levels) for n, levels in allowed.items() if n not in seen)

    def state(self, index: int) -> dict[str, int]:
        """Return the state at this place in the order of `chunks`."""
        levels = self._lowest.copy()
        for node, allowed in self._free:
            index, place = divmod(index, len(allowed))
            levels[node] = allowed[place]
        return levels

    def chunks(self, most: int) -> Iterator[Callable[[], Keys]]:
        """Yield functions that each make at most `most` packed states.

        The states are joined by OR, since a higher level only adds bits.
        """
        inner = self._key(self._lowest)
        for node, allowed in self._free:
            if len(inner) * len(allowed) > most:
                break
            keys = [self._key(self._lowest | {node: level}) for level in allowed]
            inner = np.concatenate([inner | key for key in keys])
        for first in range(0, self.size, len(inner)):
            yield partial(np.bitwise_or, inner, self._key(self.state(first)))

    def _key(self, levels: dict[str, int]) -> Keys:
        return pack_one(levels[node] >= level for node, level in self._bits)


def project(problem: ControlProblem, bits: Sequence[Atom]) -> list[Projection]:
    """Project each cube of initial states onto `bits`, or raise `LimitError` if too many remain."""
    parts = [Projection(problem.network.nodes, cube, bits) for cube in problem.cubes]
    if (total := sum(part.size for part in parts)) > MAX_INITIAL_STATES:
        raise LimitError(
            f"about 2^{math.log2(total):.0f} initial states differ in nodes that matter, above the "
            "limit of 2^36",
            remedy="Give more nodes a level in initial, or hold them with fixed=.",
        )
    return parts


@dataclass(frozen=True)
class Starts:
    """Relates the initial states to their distinct keys, which are numbered from 0."""

    parts: list[Projection]
    origins: Longs
    """For each key, the place of a state that has it among the states of all `parts`."""
    tallies: list[tuple[int, Longs]]
    """Pairs of a multiplicity and, for each key, the number of such projected states with it."""

    @property
    def count(self) -> int:
        """Return the number of distinct keys."""
        return len(self.origins)

    def state(self, number: int) -> dict[str, int]:
        """Return an initial state whose key has this number."""
        firsts = [0, *accumulate(part.size for part in self.parts)]
        part = bisect_right(firsts, int(self.origins[number])) - 1
        return self.parts[part].state(int(self.origins[number]) - firsts[part])

    def totals(self, classes: Longs, size: int) -> list[int]:
        """Count the initial states in each of `size` classes, given the class of each key."""
        totals = [0] * size
        for multiplicity, counts in self.tallies:
            sums = np.zeros(size, np.int64)
            np.add.at(sums, classes[: len(counts)], counts)
            totals = [
                old + multiplicity * new for old, new in zip(totals, sums.tolist(), strict=True)
            ]
        return totals

    def shares(self, whole: int) -> Floats:
        """Return, for each key, the number of its initial states divided by `whole`."""
        shares = np.zeros(self.count)
        for multiplicity, counts in self.tallies:
            shares[: len(counts)] += multiplicity / whole * counts
        return shares


def only_start(problem: ControlProblem, bits: Sequence[Atom]) -> Starts:
    """Return the `Starts` of a single initial state."""
    return Starts(project(problem, bits), np.zeros(1, np.int64), [(1, np.ones(1, np.int64))])


def number_every_start(
    problem: ControlProblem, bits: Sequence[Atom], budget: Budget
) -> tuple[Table, Starts]:
    """Number the initial states over `bits` in a table, the forbidden ones too."""
    parts, table = project(problem, bits), empty_table(len(bits))
    numbers = np.empty(sum(part.size for part in parts), np.int32)
    done, spans = 0, defaultdict(list)
    for part in parts:
        spans[part.multiplicity].append(numbers[done : done + part.size])
        for chunk in part.chunks(_STARTS_AT_ONCE):
            keys = chunk()
            table = enlarged(table, len(keys), budget)
            intern_all(table, keys, numbers[done : done + len(keys)])
            done += len(keys)
            budget.check()
    tallies = [(many, np.bincount(np.concatenate(some))) for many, some in spans.items()]
    return table, Starts(parts, first_rows(table, numbers), tallies)


def start_probabilities(
    distribution: Distribution, bits: Sequence[Atom], keys: Keys, kind: type = float
) -> NDArray[Any]:
    """Return the probability of each initial state in `keys`, whose bits are `bits`.

    If `kind` is `object`, the probabilities are fractions.
    """
    probabilities: NDArray[Any] = np.ones(len(keys), kind)
    for nodes, joint in distribution:
        mask = pack_one(node in nodes for node, _ in bits)
        is_coin = list(joint.values()) == [0.5, 0.5] and set(joint) == {(0,), (1,)}
        if is_coin and (nodes[0], 1) in bits:  # as for most random starts, no key needs a look
            probabilities *= np.array(joint[0,], kind)
        elif len(joint) > 1 and mask.any():
            seen, factor = keys & mask, np.zeros_like(probabilities)
            for levels, probability in joint.items():
                level_of = dict(zip(nodes, levels, strict=True))
                pattern = pack_one(level_of.get(node, 0) >= level for node, level in bits)
                factor[(seen == pattern).all(axis=1)] += np.array(probability, kind)
            probabilities *= factor
    return probabilities


def number_starts(
    problem: ControlProblem, encoding: Encoding, budget: Budget
) -> tuple[Table, Starts]:
    """Number, in a table, the keys of the initial states that the constraints allow."""
    if problem.initial_count == 1:
        starts = only_start(problem, encoding.state)
        start = starts.state(0)
        key = Evaluator(encoding.circuit, encoding.key)(lambda bit: start[bit[0]] >= bit[1])
        return table_of(pack_one(key)), starts
    parts = project(problem, encoding.state)
    budget.status.stage = "sorting the initial states"
    budget.expect(100 * sum(part.size for part in parts))
    counter = KeyCounter(encoding_machine(encoding), budget)
    by_multiplicity = defaultdict(list)
    for part in parts:
        by_multiplicity[part.multiplicity].append(part)
    tallies = []
    for multiplicity, group in by_multiplicity.items():
        chunks = (chunk for part in group for chunk in part.chunks(counter.chunk_size))
        while batch := list(islice(chunks, budget.threads)):
            counter.add(batch)
        tallies.append((multiplicity, counter.take_counts()))
    ordered = [part for group in by_multiplicity.values() for part in group]
    return counter.table, Starts(ordered, counter.origins.copy(), tallies)


def sampled_starts(
    problem: ControlProblem, bits: Sequence[Atom], runs: int, random: "np.random.Generator"
) -> Keys:
    """Draw an initial state for each run. The problem must have one start or a distribution."""
    levels: dict[str, Any] = {
        n: o[0] for n, o in zip(problem.network.nodes, problem.cubes[0], strict=True)
    }
    for nodes, joint in problem.distribution or ():
        if len(joint) > 1:
            picks = _drawn([float(p) for p in joint.values()], runs, random)
            levels |= zip(nodes, np.array(list(joint), np.int8).T.take(picks, axis=1), strict=True)
    octets = np.zeros((8 * words_for(len(bits)), runs), np.uint8)
    for place, (node, level) in enumerate(bits):
        is_on = np.asarray(levels.get(node, -1) >= level)  # what is no node starts off
        octets[place >> 3] |= is_on.view(np.uint8) << np.uint8(place & 7)
    return np.ascontiguousarray(octets.T).view("<i8")


def _drawn(probabilities: list[float], runs: int, random: "np.random.Generator") -> NDArray[Any]:
    """Draw an outcome for each run. Most factors have two, and then a comparison is quicker."""
    if probabilities == [0.5, 0.5]:
        return np.unpackbits(np.frombuffer(random.bytes(runs // 8 + 1), np.uint8), count=runs)
    if len(probabilities) == 2:
        return (random.random(runs) >= probabilities[0]).view(np.uint8)
    return random.choice(len(probabilities), runs, p=probabilities)

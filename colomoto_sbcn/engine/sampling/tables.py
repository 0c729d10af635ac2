"""Turn a gate program into truth tables, so that a flip costs one look-up for each rule it is in.

A table reads a few *signals*: bits of the state, or the outputs of *inner* tables, which stand for
the literals of figures and for parts of rules too wide for one table. A *channel* is a table of the
moves of one bit. Its entry is a *case*, which says which of those moves can happen, and so gives
the bit's rate. Cases of like rates share a *group*.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...logic.circuit import as_rows, truth_table_columns
from ..arrays import Grid, Ints, Keys, Longs
from ..budget import Budget
from .program import Growth, Program

_WIDEST_TABLE = 10
_MOST_MOVES_OF_A_CHANNEL = 60
_USUAL_GROUPS = 16
_RATIOS = (1, 1.25, 1.5, 2, 3, 4, 6, 8)
"""How far apart the rates of one group may be. The first that leaves few groups is taken."""
_BYTES_PER_ENTRY = 12


class Tables(NamedTuple):
    """Holds truth tables, the inner ones first, each after those that it reads.

    The output of inner table t is signal ``bits + t``. One more signal is always off.
    """

    entries: Ints
    first_entries: Ints
    """Where each table begins, which is a multiple of its size."""
    starts: Ints
    """The readers of signal s are ``starts[s]`` to ``starts[s + 1]``."""
    readers: Ints
    masks: Ints
    """The bit of its table's index that each reader gives to the signal."""
    inner: int
    bits: Ints
    """The bit that each channel flips, by the number of its table."""
    cases: Ints
    """Likewise, the case of the exposure that its moves need."""
    figures: Ints
    """The literals of `Program.figures` over these signals, as are those of the next two."""
    breaks: int
    growth: Growth


class Rates(NamedTuple):
    """Holds the rate of each case by groups, in one row for each member. Group 0 has rate 0."""

    groups: Keys
    shares: Grid
    """The rate of each case, as a share of the highest in its group."""
    highest: Grid


class Cases(NamedTuple):
    """Lists the moves that can happen in each of `size` cases, as pairs."""

    size: int
    cases: Longs
    moves: Longs

    def sums(self, figures: Grid) -> Grid:
        """Add up each row of figures of the moves, for each case."""
        sums = np.zeros((self.size, len(figures)))
        np.add.at(sums, self.cases, figures.T[self.moves])
        return np.ascontiguousarray(sums.T)

    def rates_from(self, rates: Grid) -> Rates:
        """Return the rates of the cases, given those of the moves in one row for each member."""
        return _grouped(self.sums(rates))


class _Mapper:
    """Covers the gates with tables, by cutting wherever a gate would read too many signals."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self._first_gate, self._bits, self._budget = program.first_gate, program.state_bits, budget
        self._operands = list(zip(program.left.tolist(), program.right.tolist(), strict=True))
        self.reads = [
            frozenset([s] if 0 < s <= self._bits else []) for s in range(self._first_gate)
        ]
        """What each of the program's signals is a function of: bits, and gates that are cut."""
        self.cuts: dict[int, frozenset[int]] = {}
        """What each gate that is cut reads itself."""
        self._size = 0
        for left, right in self._operands:
            wider, other = sorted((left >> 1, right >> 1), key=lambda s: -len(self.reads[s]))
            for operand in (wider, other):
                if len(self.reads[wider] | self.reads[other]) > _WIDEST_TABLE:
                    self.cut(operand)
            self.reads.append(self.reads[wider] | self.reads[other])

    def cut(self, signal: int) -> None:
        """Give a gate a table of its own, if it has none."""
        if signal >= self._first_gate and signal not in self.cuts:
            self.cuts[signal], self.reads[signal] = self.reads[signal], frozenset([signal])

    def truth(self, literals: Sequence[int], inputs: Sequence[int]) -> Longs:
        """Return, for each value of the `inputs`, one bit for each literal that holds."""
        size = 1 << len(inputs)
        self._size += _BYTES_PER_ENTRY * size
        self._budget.reserve(self._size, "simulating this network")
        everywhere = (1 << size) - 1
        values = dict(zip(inputs, truth_table_columns(len(inputs)), strict=True))
        pending, cone = [literal >> 1 for literal in literals], set[int]()
        for signal in pending:
            if signal >= self._first_gate and signal not in values and signal not in cone:
                cone.add(signal)
                pending += [operand >> 1 for operand in self._operands[signal - self._first_gate]]

        def value(literal: int) -> int:
            return values.get(literal >> 1, 0) ^ (everywhere * (literal & 1))

        for gate in sorted(cone):
            left, right = self._operands[gate - self._first_gate]
            values[gate] = value(left) & value(right)
        return (1 << np.arange(len(literals))) @ as_rows([*map(value, literals)], size)  # type: ignore[no-any-return]


def tables_of(program: Program, budget: Budget) -> tuple[Tables, Cases]:
    """Compile a program in continuous time."""
    mapper, bits = _Mapper(program, budget), program.state_bits
    channels = _channels(program, mapper)
    growth, events = program.growth, np.array([program.growth.divides, program.growth.dies])
    for literal in np.concatenate(
        [program.figures.literals, program.breaks, growth.literals, events]
    ).tolist():
        mapper.cut(literal >> 1)
    inner = sorted(mapper.cuts)
    number = {bit + 1: bit for bit in range(bits)} | {
        gate: bits + t for t, gate in enumerate(inner)
    }
    inputs = [sorted(mapper.cuts[gate]) for gate in inner] + [
        sorted(reads) for reads, _ in channels
    ]
    entries = [mapper.truth([2 * gate], reads) for gate, reads in zip(inner, inputs, strict=False)]
    pairs, cases = [np.zeros((2, 0), np.int64)], 0
    for (_, moves), reads in zip(channels, inputs[len(inner) :], strict=True):
        budget.check()
        masks, own = np.unique(
            mapper.truth(program.conditions[moves].tolist(), reads), return_inverse=True
        )
        entries.append(cases + own)
        case, place = np.nonzero(masks[:, np.newaxis] >> np.arange(len(moves)) & 1)
        pairs.append(np.array([cases + case, np.array(moves)[place]]))
        cases += len(masks)

    def renumbered(literals: Ints) -> Ints:
        off = bits + len(inner)
        return np.array(
            [2 * number.get(t >> 1, off) + (t & 1) for t in literals.tolist()], np.int32
        )

    readers = sorted(
        (number[s], table, 1 << k) for table, own in enumerate(inputs) for k, s in enumerate(own)
    )
    signals, tables, places = np.array(readers, np.int32).reshape(-1, 3).T.copy()
    flipped = [-1] * len(inner) + [program.bits[moves[0]] for _, moves in channels]
    divides, dies = renumbered(events).tolist()
    needed = [0] * len(inner) + [program.cases[moves[0]] for _, moves in channels]
    return Tables(
        *_laid_out(entries),
        starts=np.searchsorted(signals, np.arange(bits + len(inner) + 2)).astype(np.int32),
        readers=tables,
        masks=places,
        inner=len(inner),
        bits=np.array(flipped, np.int32),
        cases=np.array(needed, np.int32),
        figures=renumbered(program.figures.literals),
        breaks=int(renumbered(program.breaks)[0]),
        growth=Growth(
            growth.is_counted,
            renumbered(growth.literals),
            growth.rates,
            divides,
            dies,
            growth.cases,
        ),
    ), Cases(cases, *np.hstack(pairs))


def _channels(program: Program, mapper: _Mapper) -> list[tuple[frozenset[int], list[int]]]:
    """Gather the moves of each bit into as few tables as they fit, with what each table reads."""
    by_bit = defaultdict[tuple[int, int], list[tuple[frozenset[int], list[int]]]](list)
    bits = zip(program.bits.tolist(), program.cases.tolist(), strict=True)
    for move, (bit, literal) in enumerate(zip(bits, program.conditions.tolist(), strict=True)):
        own, reads = by_bit[bit], mapper.reads[literal >> 1]
        if (
            own
            and len(own[-1][0] | reads) <= _WIDEST_TABLE
            and len(own[-1][1]) < _MOST_MOVES_OF_A_CHANNEL
        ):
            own[-1] = own[-1][0] | reads, [*own[-1][1], move]
        else:
            own.append((reads, [move]))
    return [channel for own in by_bit.values() for channel in own]


def _laid_out(entries: list[Longs]) -> tuple[Ints, Ints]:
    """Join the tables, the largest first so that each begins at a multiple of its size."""
    order = sorted(range(len(entries)), key=lambda table: -len(entries[table]))
    firsts = np.empty(len(entries), np.int32)
    firsts[order] = [0, *accumulate(len(entries[table]) for table in order)][:-1]
    return np.concatenate([[0][: not entries], *(entries[table] for table in order)]).astype(
        np.int32
    ), firsts


def _grouped(rates: Grid) -> Rates:
    """Put each member's rates into groups, by the least of the `_RATIOS` that leaves it few."""
    ranks = np.zeros(rates.shape, np.int64)  # of each rate's group, from the fastest down
    rows = np.arange(len(rates))
    for ratio in _RATIOS:
        left, own = rates[rows], np.zeros((len(rows), rates.shape[1]), np.int64)
        rank = 0
        while left.any() and (rank < _USUAL_GROUPS or ratio == _RATIOS[-1]):
            rank += 1
            joins = (left >= left.max(axis=1, keepdims=True) / ratio) & (left > 0)
            own[joins], left[joins] = rank, 0
        ranks[rows] = own
        rows = rows[left.any(axis=1)]
    counts = ranks.max(axis=1, initial=0, keepdims=True)
    groups = np.where(ranks > 0, counts + 1 - ranks, 0)
    highest = 1.0 * (np.arange(1 + counts.max()) > counts)
    np.maximum.at(highest, (np.arange(len(rates))[:, np.newaxis], groups), rates)
    shares = rates / np.maximum(np.take_along_axis(highest, groups, axis=1), 1e-300)
    return Rates(groups, shares, highest)

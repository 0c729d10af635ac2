"""Advance many random runs of a closed loop, in continuous time or in synchronous steps.

The closed loop is a gate program in flat arrays, which both kinds of updating share. The runs are
spread over all threads, and a seed gives the same runs on any number of them.

Continuous time uses Gillespie's direct method. After a flip only the gates that read that bit are
evaluated again, and the rates lie in a tree of sums. So a transition costs what it changes,
whatever the size of the network.
"""

import math
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from ..errors import LimitError
from .arrays import Bytes, Flags, Floats, Grid, Ints, Keys, Longs
from .budget import Budget
from .runtime.kernels import Kernel, helper

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

_OPERATIONS_PER_TRANSITION = 100
_OPERATIONS_AT_ONCE = 100_000_000
_OPERATIONS_AT_ONCE_IN_PYTHON = 100_000
_CACHE_LINE = 64
_WIDEST_TRACKED = 128
"""What reads more bits is evaluated after every flip, which keeps the memory linear."""
_BYTES_PER_DEPENDENCE = 48


class WorkLimitError(LimitError):
    """Reports that runs have used up the operations allowed to them."""


class Dependents(NamedTuple):
    """Hold, for each state bit, the items that depend on it.

    Those of bit b are ``items[starts[b]:starts[b + 1]]``, in ascending order. One more
    stretch, after that of the last bit, has the items that read too many bits to be listed.
    """

    starts: Longs
    items: Ints


class Program(NamedTuple):
    """Holds a closed loop as gates and moves, with signals and literals as in a `Machine`."""

    state_bits: int
    first_gate: int
    left: Ints
    right: Ints
    conditions: Ints
    """A move flips its bit, or none if that is -1, with its weight where its condition holds."""
    weights: Floats
    bits: Ints
    watched: Ints
    """The literals for which the time spent true is added up."""
    breaks: Ints
    """For each draw of the mode, the literal that holds where a constraint is broken."""


class Runs(NamedTuple):
    """Holds the current state of many runs, with one row or entry per run."""

    states: Keys
    seeds: Longs
    is_broken: Flags
    time_on: Grid
    """How long each watched literal held during the latest advance."""
    time_left: Floats
    """What remains of the advance in hand. A kernel may leave off, so that limits are looked at."""


@helper
def holds(signals: Bytes, literal: int) -> int:
    """Return 1 if the literal is true, and 0 otherwise."""
    return signals[np.uint32(literal >> 1)] ^ (literal & 1)  # type: ignore[no-any-return]


@helper
def set_gate(program: Program, signals: Bytes, gate: int) -> None:
    """Evaluate one AND gate and store its signal."""
    left, right = program.left[np.uint32(gate)], program.right[np.uint32(gate)]
    signals[np.uint32(program.first_gate + gate)] = holds(signals, left) & holds(signals, right)


@helper
def load_run(program: Program, runs: Runs, run: int, signals: Bytes) -> None:
    """Load a run's state into `signals`, and evaluate all gates."""
    for bit in range(program.state_bits):
        signals[1 + bit] = (runs.states[run, bit >> 6] >> (bit & 63)) & 1
    for gate in range(len(program.left)):
        set_gate(program, signals, gate)


@helper
def flip_bit(runs: Runs, run: int, signals: Bytes, bit: int) -> None:
    """Flip one bit, both in a run's state and in `signals`."""
    signals[1 + bit] ^= 1
    runs.states[run, bit >> 6] ^= np.int64(1) << np.int64(bit & 63)


@helper
def uniform(seeds: Longs, run: int) -> float:
    """Draw a number in [0, 1) from the run's own random stream.

    The generator is SplitMix64 (Steele, Lea and Flood 2014).
    """
    mixed = np.uint64(seeds[run]) + _INCREMENT
    seeds[run] = np.int64(mixed)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST_MULTIPLIER
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND_MULTIPLIER
    return np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def _bits_read(program: Program, budget: Budget) -> list[tuple[int, ...]]:
    """Return the state bits that each signal depends on, or one past the last if they are many."""
    reads: list[tuple[int, ...]] = [()] * program.first_gate
    reads[1 : 1 + program.state_bits] = [(bit,) for bit in range(program.state_bits)]
    many, size = (program.state_bits,), 0
    for left, right in zip(program.left.tolist(), program.right.tolist(), strict=True):
        bits = {*reads[left >> 1], *reads[right >> 1]}
        reads.append(many if len(bits) > _WIDEST_TRACKED or many[0] in bits else tuple(bits))
        size += _BYTES_PER_DEPENDENCE * len(reads[-1])
        budget.reserve(size, "simulating this network")
    return reads


def _dependents(program: Program, reads: list[tuple[int, ...]], literals: Ints) -> Dependents:
    """Return, for each state bit, the places of the `literals` that depend on it."""
    read = [reads[literal >> 1] for literal in literals.tolist()]
    bits = np.fromiter(chain.from_iterable(read), np.int32)
    places = np.repeat(np.arange(len(read), dtype=np.int32), np.fromiter(map(len, read), np.int64))
    order = np.argsort(bits, kind="stable")
    starts = np.searchsorted(bits[order], np.arange(program.state_bits + 2))
    return Dependents(starts, places[order])


class Readers(NamedTuple):
    """Holds the gates, moves and watched literals that depend on each state bit."""

    gates: Dependents
    moves: Dependents
    watched: Dependents


def readers_of(program: Program, budget: Budget) -> Readers:
    """Return what must be evaluated again after a flip of each state bit."""
    gates = 2 * (program.first_gate + np.arange(len(program.left), dtype=np.int32))
    reads, kinds = _bits_read(program, budget), (gates, program.conditions, program.watched)
    return Readers(*(_dependents(program, reads, literals) for literals in kinds))


@helper
def _fill_tree(program: Program, signals: Bytes, tree: Floats) -> None:
    """Fill the tree of sums, whose second half holds the rates of the moves.

    Node i is the sum of nodes 2i and 2i + 1.
    """
    leaves = len(tree) // 2
    for move in range(len(program.conditions)):
        tree[leaves + move] = program.weights[move] * holds(signals, program.conditions[move])
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@helper
def _set_rate(tree: Floats, move: int, rate: float) -> None:
    node = len(tree) // 2 + move
    if tree[np.uint32(node)] != rate:
        while node > 1:
            tree[np.uint32(node)] = rate
            rate += tree[np.uint32(node ^ 1)]
            node >>= 1
        tree[1] = rate


@helper
def _pick(tree: Floats, share: float) -> int:
    """Return the move at which the cumulative rate passes `share` of the total."""
    node, point, leaves = 1, share * tree[1], len(tree) // 2
    while node < leaves:
        left = tree[np.uint32(2 * node)]
        goes_right = (point >= left) & (tree[np.uint32(2 * node + 1)] > 0)
        point, node = point - left * goes_right, 2 * node + goes_right
    return node - leaves


@helper
def _follow_flip(
    program: Program, readers: Readers, bit: int, signals: Bytes, tree: Floats
) -> None:
    """Update the gates and the rates that depend on a flipped bit."""
    for place in range(readers.gates.starts[bit], readers.gates.starts[bit + 1]):
        set_gate(program, signals, readers.gates.items[np.uint64(place)])
    for place in range(readers.moves.starts[bit], readers.moves.starts[bit + 1]):
        move = readers.moves.items[np.uint64(place)]
        _set_rate(tree, move, program.weights[move] * holds(signals, program.conditions[move]))


@helper
def _accrue(program: Program, watched: Ints, signals: Bytes, time: float, time_on: Floats) -> None:
    """Add `time` to the total of each of the `watched` literals that holds."""
    for place in watched:
        time_on[place] += time * holds(signals, program.watched[place])


@Kernel
def advance_in_time(
    program: Program,
    readers: Readers,
    runs: Runs,
    first: int,
    last: int,
    duration: float,
    most: int,
    signals: Bytes,
    tree: Floats,
) -> int:
    """Advance runs `first` to `last` by up to `most` transitions, and return their number."""
    transitions, many = 0, program.state_bits
    wide = readers.watched.items[readers.watched.starts[many] :]
    has_wide = readers.gates.starts[many] < len(readers.gates.items)
    for run in range(first, last):
        time_on, left, is_broken = runs.time_on[run], runs.time_left[run], runs.is_broken[run]
        if left <= 0 or transitions == most:
            continue
        load_run(program, runs, run, signals)
        _fill_tree(program, signals, tree)
        if left == duration:
            for place in range(len(time_on)):  # as if nothing more changed; each flip amends that
                time_on[place] = duration * holds(signals, program.watched[place])
        while transitions < most:
            is_broken |= holds(signals, program.breaks[0]) != 0
            left += math.log(1 - uniform(runs.seeds, run)) / tree[1] if tree[1] > 0 else -np.inf
            if left <= 0:
                break
            bit = program.bits[_pick(tree, uniform(runs.seeds, run))]
            watched = readers.watched.items[
                readers.watched.starts[bit] : readers.watched.starts[bit + 1]
            ]
            _accrue(program, watched, signals, -left, time_on)
            flip_bit(runs, run, signals, bit)
            _follow_flip(program, readers, bit, signals, tree)
            _accrue(program, watched, signals, left, time_on)
            if has_wide:
                _accrue(program, wide, signals, -left, time_on)
                _follow_flip(program, readers, many, signals, tree)
                _accrue(program, wide, signals, left, time_on)
            transitions += 1
        runs.time_left[run], runs.is_broken[run] = left, is_broken
    return transitions


class Draws(NamedTuple):
    """Holds the random draws of a synchronous step: the mode, the moves and the noise."""

    modes: Floats
    """The probability of each mode that may be drawn."""
    first_group: Longs
    """Where each mode's groups of moves begin. There is one group for each node."""
    first_move: Longs
    """Where each group's moves begin. At most one move of a group happens."""
    noise: float
    noisy_bits: Ints
    """The bits that noise flips. -1 is a dropped node, whose flip still suspends the rules."""


@helper
def _draw_mode(modes: Floats, point: float) -> int:
    mode = 0
    while mode < len(modes) - 1 and point >= modes[mode]:
        point, mode = point - modes[mode], mode + 1
    return mode


@helper
def _draw_noise(draws: Draws, seeds: Longs, run: int, flips: Ints) -> int:
    """Write the bits that noise flips into `flips`, and return their number."""
    count = 0
    for bit in draws.noisy_bits:
        if uniform(seeds, run) < draws.noise:
            flips[count] = bit
            count += 1
    return count


@helper
def _draw_move(
    program: Program, first: int, last: int, signals: Bytes, seeds: Longs, run: int
) -> int:
    """Draw one of the moves `first` to `last`, and return the bit that it flips, or -1."""
    point = -1.0
    for move in range(first, last):
        if holds(signals, program.conditions[move]):
            if point < 0:
                point = uniform(seeds, run) if program.weights[move] < 1 else 0.0
            point -= program.weights[move]
            if point < 0:
                return program.bits[move]  # type: ignore[no-any-return]
    return -1


@Kernel
def advance_in_steps(
    program: Program,
    draws: Draws,
    runs: Runs,
    first: int,
    last: int,
    most: int,
    signals: Bytes,
    flips: Ints,
) -> int:
    """Advance runs `first` to `last` by up to `most` steps in all, and count the flips."""
    transitions = 0
    for run in range(first, last):
        while runs.time_left[run] > 0 and most > 0:
            runs.time_left[run] -= 1
            most -= 1
            load_run(program, runs, run, signals)
            for place in range(len(program.watched)):
                runs.time_on[run, place] += holds(signals, program.watched[place])
            mode = _draw_mode(draws.modes, uniform(runs.seeds, run))
            runs.is_broken[run] |= holds(signals, program.breaks[mode]) != 0
            count = _draw_noise(draws, runs.seeds, run, flips)
            for group in range(
                draws.first_group[mode], draws.first_group[mode + 1] if count == 0 else 0
            ):
                moves = draws.first_move[group], draws.first_move[group + 1]
                flips[count] = _draw_move(program, moves[0], moves[1], signals, runs.seeds, run)
                count += flips[count] >= 0
            for bit in flips[:count]:
                if bit >= 0:
                    flip_bit(runs, run, signals, bit)
            transitions += count
    return transitions


@Kernel
def _can_move(program: Program, runs: Runs, signals: Bytes) -> bool:
    for run in range(len(runs.seeds)):
        load_run(program, runs, run, signals)
        for condition in program.conditions:
            if holds(signals, condition):
                return True
    return False


@Kernel
def _look(program: Program, runs: Runs, signals: Bytes) -> int:
    """Write into `time_on` whether each watched literal holds now."""
    for run in range(len(runs.seeds)):
        load_run(program, runs, run, signals)
        for place in range(len(program.watched)):
            runs.time_on[run, place] = holds(signals, program.watched[place])
    return 0


class Sampler:
    """Simulates runs of `program`, from the states that `start` is given.

    `draws` is None in continuous time.
    """

    def __init__(self, program: Program, draws: Draws | None, budget: Budget) -> None:
        self._program, self._draws, self.budget = program, draws, budget
        self._readers = None if draws else readers_of(program, budget)
        self._whole = 1 + program.state_bits
        self._whole += len(program.left) + len(program.conditions) + len(program.watched)
        """The operations of evaluating everything once."""
        self._per_transition = _OPERATIONS_PER_TRANSITION
        if self._readers:
            self._per_transition += int(np.diff(self._readers.gates.starts)[-1])
        self.most_operations = math.inf
        """The work since `start` at which `advance` raises `WorkLimitError`."""

    def start(self, states: Keys, seeds: Longs) -> None:
        """Begin one run from each of `states`, in place of any earlier ones."""
        count = len(states)
        time_on = np.zeros((count, len(self._program.watched)))
        self.runs = Runs(states.copy(), seeds, np.zeros(count, np.bool_), time_on, np.zeros(count))
        self.transitions = 0
        self.operations = 0.0
        """The work so far, by a measure that does not depend on the machine."""
        self._pace = float(self._program.weights.sum())
        """The transitions of one run per unit of time. At first it is the most possible."""

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again."""
        if self._pace > 0 or (self._draws and len(self._draws.noisy_bits)):
            return False
        return not self.budget.unlimited().run(
            self.operations_for(0), _can_move, self._program, self.runs, self._signals()
        )

    def operations_for(self, duration: float) -> float:
        """Estimate the operations needed to advance all runs by `duration`."""
        moving = self._whole if self._draws else self._per_transition * self._pace
        return len(self.runs.seeds) * (self._whole + duration * moving)

    def look(self) -> Grid:
        """Return whether each literal holds now, with one row per run."""
        self.budget.unlimited().run(0, _look, self._program, self.runs, self._signals())
        self.operations += self.operations_for(0)
        return self.runs.time_on.copy()

    def advance(self, duration: float) -> Grid:
        """Advance all runs, and return the share of `duration` for which each literal held.

        The result has one row per run, and one column per watched literal. After a `LimitError`
        the runs are at different times, and of no more use.
        """
        budget, runs, count, transitions = self.budget, self.runs, len(self.runs.seeds), 0
        kernel = advance_in_steps if self._draws else advance_in_time
        expected = self.operations_for(duration)
        # Steps have a known cost, so too many are refused before the first.
        before = self.operations + (expected if self._draws else self.operations_for(0))
        spent, threads = before, budget.threads
        runs.time_left[:], runs.time_on[:] = duration, 0
        turns = 1 + int(min(count, expected / (_OPERATIONS_AT_ONCE * threads)))
        cuts = np.linspace(0, count, min(count, turns * threads) + 1).astype(int).tolist()
        blocks = list(pairwise(cuts))
        while blocks and spent <= self.most_operations:
            budget.expect(max(spent, self.operations + expected))
            budget.prepare(kernel)
            budget.check()
            work = _OPERATIONS_AT_ONCE if kernel.compiled else _OPERATIONS_AT_ONCE_IN_PYTHON
            now = blocks[:threads]
            jobs = [partial(self._advance_some, *block, duration, work) for block in now]
            transitions += sum(budget.run_together(jobs))
            spent = before + (0 if self._draws else self._per_transition * transitions)
            blocks[:threads] = [(a, b) for a, b in now if runs.time_left[a:b].max() > 0]
        if spent > self.most_operations:
            raise WorkLimitError("the runs take too much work")
        self.transitions += transitions
        self._pace = transitions / (count * duration)
        self.operations = spent
        return runs.time_on / duration

    def _signals(self) -> Bytes:
        return np.zeros(self._program.first_gate + len(self._program.left) + _CACHE_LINE, np.uint8)

    def _advance_some(self, first: int, last: int, duration: float, operations: int) -> int:
        program, runs, signals = self._program, self.runs, self._signals()
        if draws := self._draws:
            flips = np.empty(len(draws.noisy_bits) + len(draws.first_move) + _CACHE_LINE, np.int32)
            most = 1 + operations // self._whole
            return advance_in_steps(program, draws, runs, first, last, most, signals, flips)
        assert self._readers is not None
        tree = np.zeros(2 << max(1, (len(program.conditions) - 1).bit_length()))
        most = 1 + operations // self._per_transition
        return advance_in_time(
            program, self._readers, runs, first, last, float(duration), most, signals, tree
        )

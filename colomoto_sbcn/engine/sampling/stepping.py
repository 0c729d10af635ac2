"""Runs in synchronous steps."""

from typing import NamedTuple

from ..arrays import Bytes, Floats, Ints, Longs
from ..runtime.kernels import Kernel, helper
from .program import Program, Runs, flip_bit, holds, load_run, uniform


class Draws(NamedTuple):
    modes: Floats
    """The probability of each mode that chance may draw."""
    first_group: Longs
    """By mode: its groups of moves, one for each node."""
    first_move: Longs
    """By group. At most one of its moves happens."""
    noise: float
    noisy_bits: Ints
    """-1 for a node that was dropped, whose flip still keeps the rules from applying."""


@helper
def _draw_mode(modes: Floats, point: float) -> int:
    mode = 0
    while mode < len(modes) - 1 and point >= modes[mode]:
        point, mode = point - modes[mode], mode + 1
    return mode


@helper
def _draw_noise(draws: Draws, seeds: Longs, run: int, flips: Ints) -> int:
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
    steps: int,
    signals: Bytes,
    flips: Ints,
) -> int:
    """Take runs `first` to `last` on by `steps`. Returns the number of flips."""
    transitions = 0
    for run in range(first, last):
        for place in range(len(program.watched)):
            runs.time_on[run, place] = 0
        for _ in range(steps):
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

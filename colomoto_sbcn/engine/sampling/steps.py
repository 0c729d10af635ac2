"""Advance runs by synchronous steps, in each of which every gate is evaluated."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bytes, Floats, Ints, Longs
from ..occupancy import occupancy
from ..runtime.kernels import Kernel, helper
from .program import (
    Advance,
    Exposure,
    Program,
    Runs,
    add_figures,
    cells_after,
    count_literals,
    holds,
    load_run,
    rate_of_growth,
    uniform,
)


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
def _draw_cases(exposure: Exposure, seeds: Longs, run: int, is_met: Bytes) -> None:
    """Draw the inputs with pharmacology for one step, and mark the cases that they meet."""
    table, curves = exposure.case_table, exposure.curves[run // exposure.runs_a_row]
    for case in range(len(table)):
        is_met[case] = 1
    for number in range(table.shape[1]):
        unmet = -1 if uniform(seeds, run) < occupancy(curves, number, 0.0) else 1
        for case in range(len(table)):
            if table[case, number] == unmet:
                is_met[case] = 0


@helper
def _draw_move(
    program: Program, first: int, last: int, signals: Bytes, is_met: Bytes, seeds: Longs, run: int
) -> int:
    """Draw one of the moves `first` to `last`, and return the bit that it flips, or -1."""
    point = -1.0
    for move in range(first, last):
        if holds(signals, program.conditions[move]) and is_met[program.cases[move]]:
            if point < 0:
                point = uniform(seeds, run) if program.rates[0, move] < 1 else 0.0
            point -= program.rates[0, move]
            if point < 0:
                return program.bits[move]  # type: ignore[no-any-return]
    return -1


@helper
def _draw_flips(
    program: Program,
    draws: Draws,
    mode: int,
    signals: Bytes,
    is_met: Bytes,
    seeds: Longs,
    run: int,
    flips: Ints,
) -> int:
    """Write the bits that one step flips into `flips`, and return their number."""
    count = _draw_noise(draws, seeds, run, flips)
    if count == 0:  # noise suspends the rules
        for group in range(draws.first_group[mode], draws.first_group[mode + 1]):
            first, last = draws.first_move[group], draws.first_move[group + 1]
            flips[count] = _draw_move(program, first, last, signals, is_met, seeds, run)
            count += flips[count] >= 0
    return count


@Kernel
def advance_in_steps(
    program: Program,
    gates: Ints,
    draws: Draws,
    runs: Runs,
    first: int,
    last: int,
    most: int,
    advance: Advance,
    signals: Bytes,
    is_met: Bytes,
    flips: Ints,
) -> int:
    """Advance runs `first` to `last` by up to `most` steps in all, and count the flips.

    The counts of the `advance` are of the runs in which each literal of the figures holds.
    """
    transitions = 0
    growth, discount = program.growth, math.exp(-advance.decay)
    has_events = growth.divides > 0 or growth.dies > 0
    for run in range(first, last):
        time, is_loaded = 0, False
        chances = advance.exposure.chances[run // advance.exposure.runs_a_row]
        while runs.time_left[run] > 0 and most > 0:
            if not is_loaded:
                load_run(program, gates, runs, run, signals)
            while advance.times_left[time] > runs.time_left[run]:
                time += 1
            is_observed = advance.times_left[time] == runs.time_left[run]
            if is_observed and growth.is_counted:
                add_figures(
                    program.figures, signals, chances, runs.weights[run], advance.tallies[time]
                )
            elif is_observed:
                count_literals(program.figures, signals, advance.counts[time])
            add_figures(advance.figures, signals, chances, runs.weights[run], runs.sums[run])
            runs.weights[run] *= discount
            if growth.is_counted:
                runs.weights[run] *= math.exp(rate_of_growth(growth, signals, chances))
            runs.time_left[run] -= 1
            most -= 1
            mode = _draw_mode(draws.modes, uniform(runs.seeds, run))
            runs.is_broken[run] |= holds(signals, program.breaks[mode]) != 0
            if not holds(signals, program.ends):
                _draw_cases(advance.exposure, runs.seeds, run, is_met)
                count = _draw_flips(program, draws, mode, signals, is_met, runs.seeds, run, flips)
                for bit in flips[:count]:
                    if bit >= 0:
                        runs.states[run, bit >> 6] ^= np.int64(1) << np.int64(bit & 63)
                transitions += count
            if has_events:  # they are told by the next state
                was_dividing, is_loaded = holds(signals, growth.divides), True
                load_run(program, gates, runs, run, signals)
                runs.weights[run] *= cells_after(growth, signals, was_dividing)
                runs.time_left[run] *= runs.weights[run] > 0
    return transitions

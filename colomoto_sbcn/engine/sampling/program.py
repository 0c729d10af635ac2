"""Hold a closed loop and its runs as flat arrays, and draw their random numbers."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bytes, Flags, Floats, Grid, Ints, Keys, Longs
from ..runtime.kernels import helper

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


class Figures(NamedTuple):
    """Holds weighted sums of literals: entry i adds its weight to its column where it holds."""

    literals: Ints
    columns: Ints
    weights: Floats
    width: int
    cases: Ints
    """Each entry counts with the probability of its case of the `Exposure`."""


class Growth(NamedTuple):
    """Says how the weight of a run changes, if it `is_counted` as a number of cells."""

    is_counted: bool
    literals: Ints
    rates: Floats
    """The weight grows at the sum of the rates of the literals that hold."""
    divides: int
    """The weight doubles each time that this literal turns true."""
    dies: int
    """Where this literal holds, the run ends with the weight 0."""
    cases: Ints
    """Each rate counts with the probability of its case of the `Exposure`."""


class Program(NamedTuple):
    """Holds a closed loop as gates and moves, with signals and literals as in a `Machine`."""

    state_bits: int
    first_gate: int
    left: Ints
    right: Ints
    conditions: Ints
    """A move flips its bit, or none if that is -1, at its rate where its condition holds."""
    rates: Grid
    """One row for each member of a cohort. Synchronous steps take only one."""
    bits: Ints
    figures: Figures
    breaks: Ints
    """For each draw of the mode, the literal that holds where a constraint is broken."""
    ends: int
    """The literal that holds where a run has ended, so that not even noise moves it."""
    growth: Growth
    cases: Ints
    """A move is made only if the inputs are drawn as its case of the `Exposure` says."""
    case_table: Keys


class Exposure(NamedTuple):
    """Holds the occupancies of the inputs with pharmacology, during one advance."""

    case_table: Keys
    curves: Grid
    """One row for each `runs_a_row` runs in turn. `engine.occupancy` has the form of both."""
    runs_a_row: int
    chances: Grid
    """The mean probability of each case, in the same rows."""
    durations: Floats
    """For how long each run advances."""


class Runs(NamedTuple):
    """Holds the current state of many runs, with one row or entry per run."""

    states: Keys
    seeds: Longs
    members: Ints
    """The row of rates that each run takes."""
    weights: Floats
    """How much each run counts."""
    is_broken: Flags
    sums: Grid
    """The integral of the first few figures, each times the run's weight."""
    time_left: Floats
    """What remains of the advance in hand. A kernel may leave off, so that limits are looked at."""
    scores: Grid
    """The derivative of the log of each run's probability and weight, by some parameters."""


class Slopes(NamedTuple):
    """Says what the *events* of runs in continuous time add to their scores.

    The events are the cases of `tables`, and then the terms of growth. Each entry is of one event
    and one parameter. The rows are those of the `Exposure`.
    """

    events: Longs
    parameters: Longs
    per_move: Grid
    """What each move that is made in a case adds."""
    per_time: Grid
    """What each unit of time adds, in which the event holds."""


NO_SLOPES = Slopes(*np.zeros((2, 0), np.int64), *np.zeros((2, 0, 0)))


class Advance(NamedTuple):
    """Says what to measure while runs advance, and holds what is counted over all of them."""

    figures: Figures
    """The first entries of the program's figures, which each run adds up."""
    decay: float
    """The rate at which weights shrink."""
    times_left: Floats
    """What remains of the advance at each time of a count. A last entry is below all times."""
    counts: Keys
    """One row for each of `times_left`."""
    tallies: Grid
    """With growth, these take the place of the counts, and add up the runs' weights."""
    exposure: Exposure
    slopes: Slopes


@helper
def holds(signals: Bytes, literal: int) -> int:
    """Return 1 if the literal is true, and 0 otherwise."""
    return signals[literal >> 1] ^ (literal & 1)  # type: ignore[no-any-return]


@helper
def load_run(program: Program, gates: Ints, runs: Runs, run: int, signals: Bytes) -> None:
    """Load a run's state into `signals`, and evaluate some gates in their order."""
    for bit in range(program.state_bits):
        signals[1 + bit] = (runs.states[run, bit >> 6] >> (bit & 63)) & 1
    for gate in gates:
        left, right = program.left[gate], program.right[gate]
        signals[program.first_gate + gate] = holds(signals, left) & holds(signals, right)


@helper
def add_figures(
    figures: Figures, signals: Bytes, chances: Floats, weight: float, sums: Floats
) -> None:
    """Add the present value of each figure, times `weight`, to `sums`."""
    for entry in range(len(figures.literals)):
        value = figures.weights[entry] * holds(signals, figures.literals[entry])
        sums[figures.columns[entry]] += weight * value * chances[figures.cases[entry]]


@helper
def count_literals(figures: Figures, signals: Bytes, counts: Longs) -> None:
    """Add 1 to the count of each literal of the figures that holds."""
    for entry in range(len(counts)):
        counts[entry] += holds(signals, figures.literals[entry])


@helper
def rate_of_growth(growth: Growth, signals: Bytes, chances: Floats) -> float:
    """Return the rate of division less that of death."""
    rate = 0.0
    for term in range(len(growth.literals)):
        chance = chances[growth.cases[term]]
        rate += growth.rates[term] * chance * holds(signals, growth.literals[term])
    return rate


@helper
def cells_after(growth: Growth, signals: Bytes, was_dividing: int) -> int:
    """Return how many cells one has become by the events of the move that led here."""
    if holds(signals, growth.dies):
        return 0
    return 2 if holds(signals, growth.divides) > was_dividing else 1


@helper
def uniform(seeds: Longs, run: int) -> float:
    """Draw a number in [0, 1) from the run's own random stream."""
    seed = np.uint64(seeds[run]) + _INCREMENT
    seeds[run] = np.int64(seed)
    bits = (seed ^ (seed >> np.uint64(30))) * _FIRST_MULTIPLIER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MULTIPLIER
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53

"""A closed loop as flat arrays, and what both kinds of updating do with them."""

from typing import NamedTuple

import numpy as np

from ...logic.bitsets import as_rows
from ..arrays import Bytes, Flags, Floats, Grid, Ints, Keys, Longs
from ..runtime.kernels import helper

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)


class Dependents(NamedTuple):
    """Those of bit b are ``items[starts[b]:starts[b + 1]]``, in ascending order."""

    starts: Longs
    items: Ints


class Program(NamedTuple):
    """Signals and literals are as in a `Machine`."""

    state_bits: int
    first_gate: int
    left: Ints
    right: Ints
    conditions: Ints
    """A move flips its bit, or none if that is -1, with its weight where its condition holds."""
    weights: Floats
    bits: Ints
    watched: Ints
    """The literals whose time on is added up."""
    breaks: Ints
    """For each draw of the mode: the literal of a broken constraint."""


class Runs(NamedTuple):
    """One row or entry a run."""

    states: Keys
    seeds: Longs
    is_broken: Flags
    time_on: Grid
    """Of each watched literal, in the last stretch of time."""


@helper
def holds(signals: Bytes, literal: int) -> int:
    return signals[np.uint32(literal >> 1)] ^ (literal & 1)  # type: ignore[no-any-return]


@helper
def set_gate(program: Program, signals: Bytes, gate: int) -> None:
    left, right = program.left[np.uint32(gate)], program.right[np.uint32(gate)]
    signals[np.uint32(program.first_gate + gate)] = holds(signals, left) & holds(signals, right)


@helper
def load_run(program: Program, runs: Runs, run: int, signals: Bytes) -> None:
    for bit in range(program.state_bits):
        signals[1 + bit] = (runs.states[run, bit >> 6] >> (bit & 63)) & 1
    for gate in range(len(program.left)):
        set_gate(program, signals, gate)


@helper
def flip_bit(runs: Runs, run: int, signals: Bytes, bit: int) -> None:
    signals[1 + bit] ^= 1
    runs.states[run, bit >> 6] ^= np.int64(1) << np.int64(bit & 63)


@helper
def uniform(seeds: Longs, run: int) -> float:
    """In [0, 1), by SplitMix64 (Steele, Lea and Flood 2014). Each run has a stream of its own."""
    mixed = np.uint64(seeds[run]) + _INCREMENT
    seeds[run] = np.int64(mixed)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST_MULTIPLIER
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND_MULTIPLIER
    return np.int64((mixed ^ (mixed >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def dependents(program: Program, literals: Ints) -> Dependents:
    """For each bit, the places of the `literals` that read it."""
    reads = [0] * program.first_gate
    reads[1 : 1 + program.state_bits] = [1 << bit for bit in range(program.state_bits)]
    for left, right in zip(program.left.tolist(), program.right.tolist(), strict=True):
        reads.append(reads[left >> 1] | reads[right >> 1])
    table = as_rows([reads[literal >> 1] for literal in literals.tolist()], program.state_bits)
    bits, places = np.nonzero(table.T)
    return Dependents(
        np.searchsorted(bits, np.arange(program.state_bits + 1)), places.astype(np.int32)
    )

"""Hold a transition function as a flat gate program, and evaluate it bit-sliced in two ways.

A single state is evaluated with one action in each bit of a word. `simulate` uses this to follow a
given sequence of actions.

A block of states is evaluated with one state in each bit, so a signal is a row of `lanes` words.
State s of the block lies in bit ``s

lanes`` of word ``s % lanes``, so that transposing and all gates are loops over contiguous words,
which vectorise.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Ints, Keys, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel, helper, view_helper

BLOCKED = 2**63 - 1
"""The cost of an action that a constraint forbids."""

_LOW_HALVES = (
    0x5555555555555555,
    0x3333333333333333,
    0x0F0F0F0F0F0F0F0F,
    0x00FF00FF00FF00FF,
    0x0000FFFF0000FFFF,
    0x00000000FFFFFFFF,
)


class Machine(NamedTuple):
    """Holds a transition function and its costs as AND gates over numbered signals.

    A literal is ``2 * signal + negated``. Signal 0 is false. The state's bits follow, padded to
    whole words, then the control bits, then the gates. Gates that read no control come first: they
    are the same for every action.
    """

    state_bits: int
    first_control: int
    first_gate: int
    static_gates: int
    left: Ints
    right: Ints
    outputs: Ints
    """The literals of the successor's bits."""
    allowed: int
    state_terms: Ints
    state_weights: Longs
    mixed_terms: Ints
    """Cost terms that read both the state and the action."""
    mixed_weights: Longs
    action_costs: Longs
    controls: Keys
    """Row c holds control bit c of every action."""
    gate_controls: Longs
    """For each gate, bit c is set if it depends on control c. Those from 63 on share the last."""


class Block(NamedTuple):
    """Holds the workspace for a block of states, and their successors and costs by action."""

    signals: Longs
    successors: Keys
    """The packed successors, in row ``action * words + word`` and one column per state."""
    costs: Keys
    """The costs, in one row per action. The state's own cost is not included."""


def operations_per_state(machine: Machine) -> int:
    """Estimate the operations that finding one state's edges takes without a compiler."""
    actions = len(machine.action_costs)
    return len(machine.left) * -(-actions // 64) + actions * (len(machine.outputs) + 12)


@helper
def read(signals: Longs, literal: int) -> int:
    """Return the word of 64 truth values that a literal has."""
    # The mask tells the compiler that the index is not negative, which saves it a test.
    return signals[literal >> 1 & 0x7FFFFFFF] ^ -(literal & 1)  # type: ignore[no-any-return]


@helper
def load_state(machine: Machine, signals: Longs, key: Longs) -> None:
    """Set the state's signals from `key`, alike in all 64 bit positions."""
    signals[0] = 0
    for bit in range(machine.state_bits):
        signals[1 + bit] = -((key[bit >> 6] >> (bit & 63)) & 1)


@helper
def run_gates(machine: Machine, signals: Longs, first: int, last: int) -> None:
    """Evaluate the gates `first` to `last`."""
    left, right = machine.left[first:last], machine.right[first:last]
    results = signals[machine.first_gate + first :]
    for gate in range(len(left)):
        results[gate] = read(signals, left[gate]) & read(signals, right[gate])


@helper
def load_actions(machine: Machine, signals: Longs, group: int) -> None:
    """Give each of the 64 bit positions one action, from ``64 * group`` on."""
    for control in range(len(machine.controls)):
        signals[machine.first_control + control] = machine.controls[control, group]


@helper
def output_word(machine: Machine, signals: Longs, word: int, position: int) -> int:
    """Return one word of the packed successor under the action in bit `position`."""
    packed = 0
    outputs = machine.outputs[64 * word : 64 * word + 64]
    for bit in range(len(outputs)):
        packed |= ((read(signals, outputs[bit]) >> position) & 1) << bit
    return packed


@helper
def weigh(signals: Longs, terms: Ints, weights: Longs, position: int) -> int:
    """Return the total weight of the `terms` that hold in bit `position`."""
    total = 0
    for term in range(len(terms)):
        total += weights[term] * ((read(signals, terms[term]) >> position) & 1)
    return total


@helper
def action_cost(machine: Machine, signals: Longs, action: int) -> int:
    """Return the cost of an evaluated action, without the state's own cost, or BLOCKED."""
    position = action & 63
    if not (read(signals, machine.allowed) >> position) & 1:
        return BLOCKED
    mixed = weigh(signals, machine.mixed_terms, machine.mixed_weights, position)
    return machine.action_costs[action] + mixed  # type: ignore[no-any-return]


@helper
def evaluate_state(machine: Machine, key: Longs, block: Block, state_costs: Longs) -> None:
    """Evaluate one state, 64 actions at a time, which suits thin graphs and many actions."""
    signals, actions = block.signals, len(machine.action_costs)
    words = len(block.successors) // actions
    load_state(machine, signals, key)
    run_gates(machine, signals, 0, machine.static_gates)
    state_costs[0] = weigh(signals, machine.state_terms, machine.state_weights, 0)
    for action in range(actions):
        if action & 63 == 0:
            load_actions(machine, signals, action >> 6)
            run_gates(machine, signals, machine.static_gates, len(machine.left))
        block.costs[action, 0] = action_cost(machine, signals, action)
        for word in range(words):
            packed = output_word(machine, signals, word, action & 63)
            block.successors[action * words + word, 0] = packed


@Kernel
def _follow(machine: Machine, actions: Ints, signals: Longs, states: Keys, costs: Longs) -> None:
    for time in range(len(actions)):
        action = actions[time]
        load_state(machine, signals, states[time])
        load_actions(machine, signals, action >> 6)
        run_gates(machine, signals, 0, len(machine.left))
        costs[time] = action_cost(machine, signals, action)
        if costs[time] != BLOCKED:
            costs[time] += weigh(signals, machine.state_terms, machine.state_weights, 0)
        for word in range(states.shape[1]):
            states[time + 1, word] = output_word(machine, signals, word, action & 63)


def simulate(machine: Machine, start: Longs, actions: Ints, budget: Budget) -> tuple[Keys, Longs]:
    """Return the states that `actions` lead through, and each step's cost or BLOCKED.

    The states run from `start` to the one after the last action.
    """
    signals = np.zeros(machine.first_gate + len(machine.left), np.int64)
    operations = len(actions) * (len(signals) + len(machine.outputs))
    budget.expect(operations)
    states = np.empty((len(actions) + 1, len(start)), np.int64)
    states[0] = start
    costs = np.empty(len(actions), np.int64)
    budget.run(operations, _follow, machine, actions, signals, states, costs)
    return states, costs


@view_helper
def _row(signals: Longs, signal: int, lanes: int) -> Longs:
    return signals[signal * lanes : (signal + 1) * lanes]


@helper
def _fill(row: Longs, value: int) -> None:
    for lane in range(len(row)):
        row[lane] = value


@helper
def swap_bits(upper: Longs, lower: Longs, shift: int, mask: int) -> None:
    """Swap the bits of `lower` under `mask` with those `shift` places higher in `upper`."""
    for lane in range(len(upper)):
        difference = ((upper[lane] >> shift) ^ lower[lane]) & mask
        upper[lane] ^= difference << shift
        lower[lane] ^= difference


@helper
def _transpose(tile: Longs, lanes: int, rows: int) -> None:
    """Transpose, in place, the 64 by 64 bit matrix in each lane, which is zero past `rows`."""
    for stage in range(6):
        shift = 1 << stage
        span = shift * lanes
        for pair in range((rows + 2 * shift - 1) >> (stage + 1)):
            upper, lower = _row(tile, 2 * pair, span), _row(tile, 2 * pair + 1, span)
            swap_bits(upper, lower, shift, _LOW_HALVES[stage])


@helper
def conjoin(result: Longs, left: Longs, left_flip: int, right: Longs, right_flip: int) -> None:
    """Write the AND of two rows to `result`, negating each row whose flip is -1."""
    for lane in range(len(result)):
        result[lane] = (left[lane] ^ left_flip) & (right[lane] ^ right_flip)


@helper
def _run_gate(machine: Machine, signals: Longs, gate: int, lanes: int) -> None:
    left, right = machine.left[gate], machine.right[gate]
    conjoin(
        _row(signals, machine.first_gate + gate, lanes),
        _row(signals, left >> 1, lanes),
        -(left & 1),
        _row(signals, right >> 1, lanes),
        -(right & 1),
    )


@helper
def _take_action(machine: Machine, signals: Longs, action: int, lanes: int) -> None:
    """Set the controls, and run only the gates that may differ from the previous action's."""
    changed = -1 if action == 0 else 0
    for control in range(len(machine.controls)):
        row = _row(signals, machine.first_control + control, lanes)
        value = -((machine.controls[control, action >> 6] >> (action & 63)) & 1)
        if action == 0 or row[0] != value:
            changed |= -1 if control >= 63 else 1 << control
            _fill(row, value)
    for gate in range(machine.static_gates, len(machine.left)):
        if machine.gate_controls[gate] & changed:
            _run_gate(machine, signals, gate, lanes)


@helper
def _load_states(signals: Longs, keys: Keys, lanes: int) -> None:
    _fill(_row(signals, 0, lanes), 0)
    for word in range(keys.shape[1]):
        tile = _row(signals[lanes:], word, 64 * lanes)
        for state in range(len(keys)):
            tile[state] = keys[state, word]
        _transpose(tile, lanes, 64)


@helper
def _store_word(outputs: Ints, signals: Longs, tile: Longs, lanes: int) -> None:
    """Pack up to 64 output signals into one word for each state."""
    for bit in range(len(outputs)):
        source, target = _row(signals, outputs[bit] >> 1, lanes), _row(tile, bit, lanes)
        flip = -(outputs[bit] & 1)
        for lane in range(lanes):
            target[lane] = source[lane] ^ flip
    _fill(tile[len(outputs) * lanes : 64 * lanes], 0)
    _transpose(tile, lanes, len(outputs))


@helper
def add_terms(terms: Ints, weights: Longs, signals: Longs, costs: Longs, lanes: int) -> None:
    """Add each term's weight to the cost of every state in which the term holds."""
    for term in range(len(terms)):
        holds = _row(signals, terms[term] >> 1, lanes)
        negated, weight = terms[term] & 1, weights[term]
        for bit in range(64):
            row = _row(costs, bit, lanes)
            for lane in range(lanes):
                row[lane] += weight & -(((holds[lane] >> bit) & 1) ^ negated)


@helper
def _block_forbidden(allowed: int, signals: Longs, costs: Longs, lanes: int) -> None:
    """Set the cost to BLOCKED for every state in which the literal `allowed` is false."""
    holds = _row(signals, allowed >> 1, lanes)
    for bit in range(64):
        row = _row(costs, bit, lanes)
        for lane in range(lanes):
            forbidden = (holds[lane] >> bit) & 1 == allowed & 1
            row[lane] = BLOCKED if forbidden else row[lane]


@helper
def evaluate_block(machine: Machine, keys: Keys, block: Block, state_costs: Longs) -> None:
    """Fill `block` with the successors and costs of the states `keys` under every action.

    `state_costs` is written up to a multiple of 64.
    """
    signals, actions = block.signals, len(machine.action_costs)
    words = len(block.successors) // actions
    lanes = (len(keys) + 63) // 64
    _load_states(signals, keys, lanes)
    for gate in range(machine.static_gates):
        _run_gate(machine, signals, gate, lanes)
    _fill(state_costs[: 64 * lanes], 0)
    add_terms(machine.state_terms, machine.state_weights, signals, state_costs, lanes)
    for action in range(actions):
        _take_action(machine, signals, action, lanes)
        costs = block.costs[action]
        _fill(costs[: 64 * lanes], machine.action_costs[action])
        add_terms(machine.mixed_terms, machine.mixed_weights, signals, costs, lanes)
        if machine.allowed != 1:
            _block_forbidden(machine.allowed, signals, costs, lanes)
        for word in range(words):
            outputs = machine.outputs[64 * word : 64 * word + 64]
            _store_word(outputs, signals, block.successors[action * words + word], lanes)

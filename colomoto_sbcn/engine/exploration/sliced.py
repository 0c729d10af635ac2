"""Evaluate a block of states at once, with one state in each bit of a row of words.

A signal is a row of `lanes` words. State s of the block lies in bit ``s // lanes`` of word
``s % lanes``, so that transposing and all gates are loops over contiguous words, which vectorise.
"""

from ..arrays import Ints, Keys, Longs
from ..runtime.kernels import helper, view_helper
from .machine import BLOCKED, Block, Machine

_LOW_HALVES = (
    0x5555555555555555,
    0x3333333333333333,
    0x0F0F0F0F0F0F0F0F,
    0x00FF00FF00FF00FF,
    0x0000FFFF0000FFFF,
    0x00000000FFFFFFFF,
)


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

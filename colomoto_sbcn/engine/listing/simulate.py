"""Follows a given sequence of actions from one state."""

import numpy as np

from ..arrays import Ints, Keys, Longs
from ..budget import Budget
from ..runtime.kernels import Kernel
from .machine import (
    BLOCKED,
    Machine,
    action_cost,
    load_actions,
    load_state,
    output_word,
    run_gates,
    weigh,
)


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
    """The states from `start` to after the last action, and each step's cost or BLOCKED."""
    signals = np.zeros(machine.first_gate + len(machine.left), np.int64)
    operations = len(actions) * (len(signals) + len(machine.outputs))
    budget.expect(operations)
    states = np.empty((len(actions) + 1, len(start)), np.int64)
    states[0] = start
    costs = np.empty(len(actions), np.int64)
    budget.run(operations, _follow, machine, actions, signals, states, costs)
    return states, costs

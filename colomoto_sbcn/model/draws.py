"""Synchronous steps in which each node's draw is an input, for an adversary to set."""

from fractions import Fraction

from ..logic.circuit import Circuit
from .moves import rules_in_any_mode
from .problem import ControlProblem

DRAW = "\0draw of "
"""Before a node's name, it makes that of an input which no file can have."""


def next_bits_by_draw(
    problem: ControlProblem, circuit: Circuit
) -> tuple[tuple[int, ...], dict[str, tuple[Fraction, ...]]]:
    """In a clone of the problem's circuit. Also the probability of each level of each draw."""
    network, draws = problem.network, {}
    next_bit = dict(zip(network.bits, network.next_bits, strict=True))
    for node in dict.fromkeys([*network.random_nodes, *problem.dynamics.disturbances]):
        chances, rules = zip(*rules_in_any_mode(problem, circuit, node), strict=True)
        name, top = DRAW + node, network.max_levels[node]
        draws[name] = chances
        for level in range(1, top + 1):
            aims = rules[0][level - 1]
            for number, rule in enumerate(rules[1:], start=1):
                aims = circuit.choose(circuit.atom((name, number)), rule[level - 1], aims)
            gets_there = circuit.conj(aims, circuit.at_least(node, level - 1, top))
            next_bit[node, level] = circuit.disj(gets_there, circuit.at_least(node, level + 1, top))
    return tuple(next_bit.values()), draws

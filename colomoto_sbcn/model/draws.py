"""Synchronous steps in which each node's draw is an input, for an adversary to set."""

from fractions import Fraction

from ..logic.circuit import Circuit
from .moves import rules_in_any_mode
from .problem import ControlProblem
from .rules import step_toward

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
        name = DRAW + node
        draws[name] = chances
        target = rules[0]
        for number, rule in enumerate(rules[1:], start=1):
            is_drawn = circuit.atom((name, number))
            target = tuple(
                circuit.choose(is_drawn, *aims) for aims in zip(rule, target, strict=True)
            )
        for level, bit in enumerate(step_toward(circuit, node, target), start=1):
            next_bit[node, level] = bit
    return tuple(next_bit.values()), draws

"""Describe the steps of a stochastic network as circuits.

`moves_of` lists every way in which a node can move, with its probability or its rate.
`next_bits_by_draw` gives a synchronous step in which each node's draw is an input, for an adversary
to set.
"""

from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import NamedTuple

from ..logic.circuit import FALSE, TRUE, Circuit, mode_atom
from .network import Setup, intervened
from .problem import ControlProblem
from .rules import Model, Target, constant_target, step_toward, usual_rates

ONE = Fraction(1)

DRAW = "\0draw of "
"""The prefix that turns a node's name into the name of its draw, which no file can contain."""


class Move(NamedTuple):
    """Describes one flip: where `literal` holds, the bit (node, level) flips with `weight`.

    The weight is a probability under synchronous updating, and a rate otherwise. The weights of one
    bit add up.
    """

    node: str
    level: int
    """The bit's level, or 0 for staying. Only a node that draws in a synchronous step has that."""
    literal: int
    weight: Fraction


def moves_of(problem: ControlProblem, circuit: Circuit) -> list[Move]:
    """Return the moves of all nodes, built in `circuit`, a clone of the problem's.

    Synchronous noise is left out, unless its probability is 1.
    """
    network, dynamics, moves = problem.network, problem.dynamics, []
    noisy = noisy_nodes(problem)
    if noisy and not dynamics.is_asynchronous and dynamics.noise == 1:
        return [Move(node, 1, TRUE, ONE) for node in noisy]
    for node in network.nodes:
        by_mode = {
            mode: _moves_in_mode(problem, circuit, model, node)
            for mode, model in network.rules.items()
        }
        own = by_mode[network.modes[0]]
        if any(others != own for others in by_mode.values()):
            own = [
                move._replace(literal=circuit.conj(move.literal, circuit.atom(mode_atom(mode))))
                for mode, others in by_mode.items()
                for move in others
            ]
        is_sure = all(move.weight == 1 for move in own)
        moves += [m for m in own if m.weight and m.literal != FALSE and (m.level or not is_sure)]
    if dynamics.is_asynchronous:
        moves += [Move(node, 1, TRUE, dynamics.noise) for node in noisy]
    return moves


def noisy_nodes(problem: ControlProblem) -> list[str]:
    """Return the nodes that noise can flip."""
    network, dynamics = problem.network, problem.dynamics
    booleans = (node for node in network.own_nodes if network.max_levels[node] == 1)
    return [node for node in booleans if dynamics.noise and node not in dynamics.noiseless]


def drawn_rules(
    problem: ControlProblem, circuit: Circuit, model: Model, node: str
) -> list[tuple[Fraction, Target]]:
    """Return the node's rules in one mode, interventions included, with their probabilities."""
    setup, top = problem.network.setup, problem.network.max_levels[node]
    rules: Sequence[tuple[Fraction, Sequence[int]]]
    if node in setup.fixed:
        rules = [(ONE, constant_target(setup.fixed[node], top))]
    elif (chance := problem.dynamics.disturbances.get(node)) is not None:
        rules = [(chance, constant_target(1, top)), (1 - chance, constant_target(0, top))]
    else:
        written = model.alternatives.get(node, [(ONE, model.target(node))])
        rules = [(chance, circuit.copy_from(model.circuit, target)) for chance, target in written]
    return [
        (chance, intervened(circuit, setup, node, target)) for chance, target in rules if chance
    ]


def rules_in_any_mode(
    problem: ControlProblem, circuit: Circuit, node: str
) -> list[tuple[Fraction, Target]]:
    """Return the node's rules as functions of the mode too, with their probabilities.

    One draw serves all modes, because the unit interval is cut wherever any mode cuts it.
    """
    by_mode = {
        mode: drawn_rules(problem, circuit, model, node)
        for mode, model in problem.network.rules.items()
    }
    ends = {mode: list(accumulate(chance for chance, _ in own)) for mode, own in by_mode.items()}
    rules = []
    for low, high in pairwise(sorted({Fraction(0)}.union(*ends.values()))):
        (_, target), *others = (
            (mode, own[bisect_left(ends[mode], high)][1]) for mode, own in by_mode.items()
        )
        for mode, other in others:
            runs = circuit.atom(mode_atom(mode))
            target = tuple(circuit.choose(runs, *pair) for pair in zip(other, target, strict=True))
        rules.append((high - low, target))
    return rules


def drug_rate(problem: ControlProblem, model: Model, node: str) -> Fraction:
    """Return the rate at which an input moves a node: the fastest of its own, up or down.

    A mutation that keeps a node on has a rate down of 0, and must not make it immune to drugs.
    """
    own = (rate for pieces in model.rates.get(node, ()) for _, rate in pieces)
    return max(problem.dynamics.rates.get(node) or own, default=ONE) or ONE


def _moves_in_mode(
    problem: ControlProblem, circuit: Circuit, model: Model, node: str
) -> list[Move]:
    dynamics, network = problem.dynamics, problem.network
    up = down = by_drug = ONE
    is_pulled = FALSE
    if dynamics.is_asynchronous:
        by_drug = drug_rate(problem, model, node)
        overriding = dynamics.rates, dynamics.disturbances, network.setup.fixed
        if node in model.rates and not any(node in keys for keys in overriding):
            return _moves_at_own_rates(circuit, network.setup, model, node, by_drug)
        up, down = dynamics.rates.get(node) or usual_rates(model, node)
        if node in network.returning:  # a signal comes back even if it has no rate of its own
            up, down = up or by_drug, down or by_drug
        if not up == down == by_drug:
            pulls = network.setup.pulls_on(node, network.max_levels[node])
            is_pulled = circuit.any_of(circuit.atom((name, 1)) for name in pulls)
    moves = []
    for probability, target in drawn_rules(problem, circuit, model, node):
        flips = _flips(circuit, node, target)
        for level, (rises, falls) in enumerate(flips, start=1):
            ways = (
                [(circuit.disj(rises, falls), up)] if up == down else [(rises, up), (falls, down)]
            )
            for holds, rate in ways:
                pulled = FALSE if rate == by_drug else circuit.conj(holds, is_pulled)
                free = holds if pulled == FALSE else circuit.conj(holds, is_pulled ^ 1)
                moves.append(Move(node, level, free, probability * rate))
                if pulled != FALSE:
                    moves.append(Move(node, level, pulled, probability * by_drug))
        if not dynamics.is_asynchronous:
            stays = circuit.all_of(circuit.disj(*pair) ^ 1 for pair in flips)
            moves.append(Move(node, 0, stays, probability))
    return moves


def _flips(circuit: Circuit, node: str, target: Target) -> list[tuple[int, int]]:
    """Return, for each level, the conditions for rising to it and for falling from it."""
    top = len(target)
    return [
        (
            circuit.conj(aims, circuit.between(node, level - 1, level - 1, top)),
            circuit.conj(aims ^ 1, circuit.between(node, level, level, top)),
        )
        for level, aims in enumerate(target, start=1)
    ]


def _moves_at_own_rates(
    circuit: Circuit, setup: Setup, model: Model, node: str, by_drug: Fraction
) -> list[Move]:
    """Return the moves of a node whose file gives its rates.

    An active intervention replaces those rates, and moves the node at the rate `by_drug`.
    """
    is_on = circuit.atom((node, 1))
    pulls = setup.pulls_on(node, 1)
    pushed, blocked = (
        circuit.any_of(circuit.atom((name, 1)) for name, aim in pulls.items() if aim == level)
        for level in (1, 0)
    )
    is_free, moves = circuit.disj(pushed, blocked) ^ 1, []
    directions = zip(model.rates[node], (is_on ^ 1, is_on), (pushed, blocked), strict=True)
    for pieces, can_move, is_forced in directions:
        conditions = {by_drug: is_forced}
        for literal, rate in pieces:
            [holds] = circuit.copy_from(model.circuit, [literal])
            conditions[rate] = circuit.disj(
                conditions.get(rate, FALSE), circuit.conj(holds, is_free)
            )
        moves += [
            Move(node, 1, circuit.conj(can_move, holds), rate) for rate, holds in conditions.items()
        ]
    return moves


def next_bits_by_draw(
    problem: ControlProblem, circuit: Circuit
) -> tuple[tuple[int, ...], dict[str, tuple[Fraction, ...]]]:
    """Return the bits after a synchronous step, as functions of each node's draw too.

    `circuit` is a clone of the problem's. A draw is an input whose level picks a rule, and the
    second result gives the probability of each level of each draw.
    """
    network, draws = problem.network, {}
    next_bit = dict(zip(network.bits, network.next_bits, strict=True))
    for node in dict.fromkeys([*network.random_nodes, *problem.dynamics.disturbances]):
        probabilities, rules = zip(*rules_in_any_mode(problem, circuit, node), strict=True)
        name = DRAW + node
        draws[name] = probabilities
        target = rules[0]
        for number, rule in enumerate(rules[1:], start=1):
            is_drawn = circuit.atom((name, number))
            target = tuple(
                circuit.choose(is_drawn, *aims) for aims in zip(rule, target, strict=True)
            )
        for level, bit in enumerate(step_toward(circuit, node, target), start=1):
            next_bit[node, level] = bit
    return tuple(next_bit.values()), draws

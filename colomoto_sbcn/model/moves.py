"""Describe the steps of a stochastic network as circuits.

`moves_of` lists every way in which a node can move, with its probability or its rate.
`next_bits_by_draw` gives a synchronous step in which each node's draw is an input, for an adversary
to set.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise, product
from typing import NamedTuple, TypeVar

from ..logic.circuit import FALSE, TRUE, Circuit, mode_atom
from .formulas import Formula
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


class Rate(NamedTuple):
    """Names one of a node's `node_rates` by its place, or with no mode a rate of noise.

    A node's own noise has the place 0 for up and 1 for down. The noise of all has no node.
    """

    node: str = ""
    mode: str | None = None
    place: int = 0


R = TypeVar("R", Fraction, Rate)
_Way = tuple[int, int, Fraction, R]
"""A level, the literal under which its bit flips, and the probability and the rate of that."""


def moves_of(problem: ControlProblem, circuit: Circuit) -> list[Move]:
    """Return the moves of all nodes, built in `circuit`, a clone of the problem's.

    Synchronous noise is left out, unless its probability is 1.
    """
    dynamics, moves = problem.dynamics, []
    noisy = noisy_nodes(problem)
    if noisy and not dynamics.is_asynchronous and dynamics.noise == 1:
        return [Move(node, 1, TRUE, ONE) for node in noisy]
    for move, name in _flips_by_node_noise(problem, circuit):
        weight = dynamics.node_noise[name.node][name.place]
        if weight:
            moves.append(move._replace(weight=weight))
    for node in problem.network.nodes:
        rates = {mode: node_rates(problem, mode, node) for mode in problem.network.modes}
        ways = _ways_in_any_mode(problem, circuit, node, rates)
        own = [Move(node, level, literal, chance * rate) for level, literal, chance, rate in ways]
        is_sure = all(move.weight == 1 for move in own)
        moves += [m for m in own if m.weight and m.literal != FALSE and (m.level or not is_sure)]
    if dynamics.is_asynchronous:
        moves += [Move(node, 1, TRUE, dynamics.noise) for node in noisy]
    return moves


def moves_by_rate(problem: ControlProblem, circuit: Circuit) -> list[tuple[Move, Rate]]:
    """Return moves in continuous time that hold whatever the rates are.

    Each happens at its weight times the rate that is named beside it.
    """
    moves = [(Move(node, 1, TRUE, ONE), Rate()) for node in noisy_nodes(problem)]
    moves += _flips_by_node_noise(problem, circuit)
    for node in problem.network.nodes:
        names = {
            mode: [Rate(node, mode, place) for place in range(len(node_rates(problem, mode, node)))]
            for mode in problem.network.modes
        }
        for level, literal, chance, rate in _ways_in_any_mode(problem, circuit, node, names):
            if literal != FALSE:
                moves.append((Move(node, level, literal, chance), rate))
    return moves


def _flips_by_node_noise(problem: ControlProblem, circuit: Circuit) -> list[tuple[Move, Rate]]:
    """Return the flip up and the flip down of each node that has its own noise."""
    flips = []
    for node in problem.dynamics.node_noise:
        is_on = circuit.atom((node, 1))
        flips.append((Move(node, 1, is_on ^ 1, ONE), Rate(node, None, 0)))
        flips.append((Move(node, 1, is_on, ONE), Rate(node, None, 1)))
    return flips


def named_rates(problem: ControlProblem) -> dict[Rate, float]:
    """Return every rate that `moves_by_rate` can name."""
    rates = {Rate(): float(problem.dynamics.noise)}
    for node, (up, down) in problem.dynamics.node_noise.items():
        rates[Rate(node, None, 0)] = float(up)
        rates[Rate(node, None, 1)] = float(down)
    for node, mode in product(problem.network.nodes, problem.network.modes):
        for place, rate in enumerate(node_rates(problem, mode, node)):
            rates[Rate(node, mode, place)] = rate.numerator / rate.denominator
    return rates


def node_rates(problem: ControlProblem, mode: str, node: str) -> list[Fraction]:
    """Return the rate at which a drug moves a node, and then its rates up and its rates down.

    1 stands for each of the `varying_rates`.
    """
    if not problem.dynamics.is_asynchronous:
        return [ONE, ONE, ONE]
    model = problem.network.rules[mode]
    by_drug = drug_rate(problem, model, node)
    if _has_own_rates(problem, model, node):
        varying = model.updates.rates if model.updates else {}
        own = enumerate(rate for pieces in model.rates[node] for _, rate in pieces)
        return [by_drug, *(ONE if (node, place) in varying else rate for place, rate in own)]
    up, down = problem.dynamics.rates.get(node) or usual_rates(model, node)
    if node in problem.network.returning:  # a signal comes back even without a rate of its own
        return [by_drug, up or by_drug, down or by_drug]
    return [by_drug, up, down]


def varying_rates(problem: ControlProblem) -> dict[Rate, Formula]:
    """Return the rates that each update of the population sets anew."""
    return {
        Rate(node, mode, 1 + place): formula
        for mode, updates in problem.network.updates.items()
        for (node, place), formula in updates.rates.items()
    }


def flips_at_updates(problem: ControlProblem, circuit: Circuit) -> list[Move]:
    """Return the flips that an update of the population may make, each with the weight 1."""
    if problem.updates is None:
        return []
    cleared, moves = problem.updates.cleared, []
    if cleared:
        moves.append(Move(cleared, 1, circuit.atom((cleared, 1)), ONE))
    return moves + [Move(node, 1, TRUE, ONE) for node in problem.updates.redraws]


def _has_own_rates(problem: ControlProblem, model: Model, node: str) -> bool:
    """Tell whether a node moves at the rates that its file gives."""
    dynamics = problem.dynamics
    if not dynamics.is_asynchronous or node not in model.rates:
        return False
    overriding = dynamics.rates, dynamics.disturbances, problem.network.setup.fixed
    return not any(node in keys for keys in overriding)


def noisy_nodes(problem: ControlProblem) -> list[str]:
    """Return the nodes that the one noise for all can flip. Noise by node is among the moves."""
    network, dynamics = problem.network, problem.dynamics
    booleans = (node for node in network.own_nodes if network.max_levels[node] == 1)
    return [node for node in booleans if dynamics.noise and node not in dynamics.noiseless]


def stated_noise(problem: ControlProblem) -> Fraction | dict[str, tuple[Fraction, Fraction]]:
    """Return the noise as a user gives it: one number, or the rates up and down by node."""
    dynamics = problem.dynamics
    if not dynamics.node_noise:
        return dynamics.noise
    table = dict(dynamics.node_noise)
    for node in noisy_nodes(problem):
        up, down = table.get(node, (0, 0))
        table[node] = up + dynamics.noise, down + dynamics.noise
    return table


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


def _ways_in_any_mode(
    problem: ControlProblem, circuit: Circuit, node: str, rates: Mapping[str, Sequence[R]]
) -> list[_Way[R]]:
    """Return the ways in which a node moves, given its `node_rates` or their names by mode."""
    by_mode = {}
    for mode, model in problem.network.rules.items():
        if _has_own_rates(problem, model, node):
            by_mode[mode] = _ways_of_file(circuit, problem.network.setup, model, node, rates[mode])
        else:
            by_mode[mode] = _ways_of_rules(problem, circuit, model, node, rates[mode])
    first = by_mode[problem.network.modes[0]]
    if all(ways == first for ways in by_mode.values()):
        return first
    return [
        (level, circuit.conj(literal, circuit.atom(mode_atom(mode))), chance, rate)
        for mode, ways in by_mode.items()
        for level, literal, chance, rate in ways
    ]


def _ways_of_rules(
    problem: ControlProblem, circuit: Circuit, model: Model, node: str, rates: Sequence[R]
) -> list[_Way[R]]:
    """Return the ways in which a node follows its rules. Ways of equal rates are joined."""
    by_drug, up, down = rates
    is_pulled = FALSE
    if not up == down == by_drug:
        pulls = problem.network.setup.pulls_on(node, problem.network.max_levels[node])
        is_pulled = circuit.any_of(circuit.atom((name, 1)) for name in pulls)
    ways = []
    for chance, target in drawn_rules(problem, circuit, model, node):
        flips = _flips(circuit, node, target)
        for level, (rises, falls) in enumerate(flips, start=1):
            directions = [(rises, up), (falls, down)]
            if up == down:
                directions = [(circuit.disj(rises, falls), up)]
            for holds, rate in directions:
                pulled = FALSE if rate == by_drug else circuit.conj(holds, is_pulled)
                free = holds if pulled == FALSE else circuit.conj(holds, is_pulled ^ 1)
                ways.append((level, free, chance, rate))
                if pulled != FALSE:
                    ways.append((level, pulled, chance, by_drug))
        if not problem.dynamics.is_asynchronous:
            stays = circuit.all_of(circuit.disj(*pair) ^ 1 for pair in flips)
            ways.append((0, stays, chance, up))
    return ways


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


def _ways_of_file(
    circuit: Circuit, setup: Setup, model: Model, node: str, rates: Sequence[R]
) -> list[_Way[R]]:
    """Return the ways of a node whose file gives its rates.

    An active intervention replaces those rates by that of a drug.
    """
    is_on = circuit.atom((node, 1))
    pulls = setup.pulls_on(node, 1)
    pushed, blocked = (
        circuit.any_of(circuit.atom((name, 1)) for name, aim in pulls.items() if aim == level)
        for level in (1, 0)
    )
    is_free = circuit.disj(pushed, blocked) ^ 1
    own_rates = iter(rates[1:])
    directions = zip(model.rates[node], (is_on ^ 1, is_on), (pushed, blocked), strict=True)
    ways = []
    for pieces, can_move, is_forced in directions:
        conditions = {rates[0]: is_forced}
        for holds in circuit.copy_from(model.circuit, [literal for literal, _ in pieces]):
            rate = next(own_rates)
            so_far = conditions.get(rate, FALSE)
            conditions[rate] = circuit.disj(so_far, circuit.conj(holds, is_free))
        for rate, holds in conditions.items():
            ways.append((1, circuit.conj(can_move, holds), ONE, rate))
    return ways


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

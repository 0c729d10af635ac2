"""Describe a stochastic system by the rates at which each bit leaves each of its values.

Modes that are drawn at random are averaged out. In synchronous steps a rate is a probability.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..model.actions import ActionSpace
from ..model.moves import Move, noisy_nodes
from ..model.numbers import summed_by_key
from ..model.problem import ControlProblem
from ..system.system import System, in_each_draw, merged_moves

Weighted = tuple[tuple[int, Fraction], ...]
"""Pairs of a literal and a weight. Their value is the sum of the weights whose literals hold."""


@dataclass(frozen=True)
class Flows:
    """Holds the rates of each bit, the terms of the cost, and the literal of the constraints."""

    circuit: Circuit
    state: tuple[Atom, ...]
    actions: ActionSpace
    rates: Mapping[Atom, tuple[Weighted, Weighted]]
    """Each bit's rates of leaving 0 and of leaving 1. They do not read the bit itself."""
    terms: Weighted
    allowed: int

    @cached_property
    def regulators(self) -> dict[Atom, set[Atom]]:
        """Map each bit to the bits and controls that its rates read."""
        return {
            bit: set(self.circuit.support(literal for rate in both for literal, _ in rate))
            for bit, both in self.rates.items()
        }

    def leaves(self, bit: Atom, value: int) -> int:
        """Return the literal under which the bit can leave this value."""
        return self.circuit.any_of(literal for literal, _ in self.rates[bit][value])

    def holding(self, constants: Mapping[Atom, bool]) -> "Flows":
        """Fix the bits of `constants`, and keep only what the cost and constraints depend on."""
        circuit = Circuit()

        def copied(weighted: Weighted) -> Weighted:
            return _summed(circuit, self.circuit, weighted, constants)

        terms, rates = copied(self.terms), {}
        allowed = circuit.any_of(literal for literal, _ in copied(((self.allowed, Fraction(1)),)))
        pending = circuit.support([allowed, *(literal for literal, _ in terms)])
        while pending:
            if (bit := pending.pop()) in self.rates and bit not in rates:
                up, down = rates[bit] = copied(self.rates[bit][0]), copied(self.rates[bit][1])
                pending += circuit.support(literal for literal, _ in (*up, *down))
        state = tuple(bit for bit in self.state if bit in rates)
        return Flows(circuit, state, self.actions, rates, terms, allowed)


def flows_of(problem: ControlProblem, system: System) -> Flows:
    """Return the flows of a system, averaged over the modes that are drawn at random."""
    draws = in_each_draw(problem, system)
    circuit, by_bit = draws[0][1].circuit, defaultdict(list)
    for move in _with_noise(problem, merged_moves(draws)):
        by_bit[move.node, move.level].append((move.literal, move.weight))

    def rates_of(bit: Atom) -> tuple[Weighted, Weighted]:
        up, down = (_summed(circuit, circuit, by_bit[bit], {bit: on}) for on in (False, True))
        return up, down

    terms = [(t, p * w / system.scale) for p, drawn in draws for t, w in drawn.terms]
    return Flows(
        circuit,
        system.state,
        replace(system.actions, modes=system.actions.modes[: 1 if draws[1:] else None]),
        {bit: rates_of(bit) for bit in system.state},
        _summed(circuit, circuit, terms, {}),
        circuit.all_of(drawn.allowed for _, drawn in draws),
    )


def _with_noise(problem: ControlProblem, moves: list[Move]) -> list[Move]:
    """Add synchronous noise to the moves, which apply only in a step without noise."""
    noise, noisy = problem.dynamics.noise, noisy_nodes(problem)
    if problem.dynamics.is_asynchronous or noise == 1 or not noisy:
        return moves
    calm = (1 - noise) ** len(noisy)
    flips = [Move(node, 1, TRUE, noise) for node in noisy]
    return [move._replace(weight=move.weight * calm) for move in moves] + flips


def _summed(
    circuit: Circuit,
    source: Circuit,
    weighted: Weighted | list[tuple[int, Fraction]],
    constants: Mapping[Atom, bool],
) -> Weighted:
    """Copy a sum from `source` to `circuit` with `constants` put in, and merge equal literals."""
    literals = [literal for literal, _ in weighted]
    copies = circuit.copy_from(source, literals, circuit.holding(constants))
    totals = summed_by_key(zip(copies, (weight for _, weight in weighted), strict=True))
    return tuple((literal, w) for literal, w in totals.items() if literal != FALSE and w)

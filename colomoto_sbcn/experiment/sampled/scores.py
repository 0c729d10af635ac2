"""Find how the means of simulated cells change with some parameters, from one set of runs.

The *score* of a run is the derivative of the log of its probability: for a rate, the moves made at
it less those that were to be expected. The derivative of a mean is then its covariance with the
score (Glynn 1990). Where cells grow, the derivative of the log of a run's weight is added.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import Grid, Keys, Longs, bits_at
from ...engine.budget import Budget
from ...engine.occupancy import chances_of
from ...engine.sampling.program import Slopes
from ...model.problem import ControlProblem
from ...model.schedule import Dosing
from ...system.rates import Structure, has_plain_rates
from ..exposure import curves_of
from ..residues import with_residues
from ..treatment import Protocol
from .closed_loop import AlikeProblems, ClosedLoop
from .dosing import Doser, holding_policy


class Nudge(NamedTuple):
    """Holds a problem in which some parameters are greater by a small `step`.

    Each rate, occupancy or start may depend on only one of them.
    """

    problem: ControlProblem
    step: float
    of_nodes: Mapping[str, int] = {}
    """The number of the parameter that moves each node's rates."""
    of_inputs: Mapping[str, int] = {}
    of_growth: Mapping[int, int] = {}
    """The same, by the place of a term among the problem's rates of growth."""
    of_starts: Mapping[str, int] = {}
    """The parameter that is the log of the odds with which each node starts above 0."""


def can_be_scored(problem: ControlProblem, protocols: Sequence[Protocol]) -> bool:
    """Tell whether the rates of the runs stay as they are within each stage."""
    if not has_plain_rates(problem) or problem.updates:
        return False
    dosings = (dosing for own in protocols for dosing in with_residues(problem, own).dosings)
    return not any(dosing.residues for dosing in dosings)


class LoopForAnyRates:
    """Holds one closed loop for all problems that differ from the first only in their numbers."""

    def __init__(self, problem: ControlProblem, protocol: Protocol, budget: Budget) -> None:
        # Each term of growth has its place as its rate, so that it can be told after the reduction.
        terms = enumerate(problem.growth.rates, start=1)
        rates = tuple((literal, Fraction(place)) for place, (literal, _) in terms)
        coded = replace(problem, growth=problem.growth._replace(rates=rates))
        self._protocol, self._structure = protocol, Structure([coded], budget)
        alike, policy = AlikeProblems([coded], all_nodes=False), holding_policy(coded, protocol)
        self._loop = ClosedLoop(alike, self._structure, protocol, policy, budget)
        self.terms = self._loop.compiled.program.growth.rates.astype(np.int64) - 1

    def rates_of(self, problem: ControlProblem) -> Any:
        """Return the rate of each move."""
        return self._structure.rates_of(problem)[self._loop.numbers]

    def growth_of(self, problem: ControlProblem) -> Any:
        """Return the rate of each term of growth."""
        return np.array([rate for _, rate in problem.growth.rates], np.float64)[self.terms]

    def of(self, problem: ControlProblem) -> ClosedLoop:
        """Return the closed loop of a problem."""
        loop = copy.copy(self._loop)
        loop.problem, loop.doser = problem, Doser(problem, loop.system, self._protocol)
        compiled = loop.compiled.with_rates(self.rates_of(problem)[np.newaxis])
        loop.compiled = compiled.with_growth(self.growth_of(problem))
        return loop


class Scoring:
    """Says what the runs of a closed loop add to their scores, for `size` parameters.

    With growth, a second set of as many scores has what the weights add.
    """

    def __init__(
        self, loops: LoopForAnyRates, loop: ClosedLoop, nudges: Sequence[Nudge], size: int
    ) -> None:
        self.size = size
        self._loop, self._nudges = loop, nudges
        program, cases = loop.compiled.program, loop.compiled.cases
        of_moves, of_terms = np.zeros((size, len(loop.moves))), np.zeros((size, len(loops.terms)))
        for nudge in nudges:
            if nudge.of_nodes:
                owners = np.array([nudge.of_nodes.get(move.node, -1) for move in loop.moves], int)
                changes = (loops.rates_of(nudge.problem) - program.rates[0]) / nudge.step
                [moved] = np.nonzero(owners >= 0)
                of_moves[owners[moved], moved] = changes[moved]
            for column, place in enumerate(loops.terms.tolist()):
                if place in nudge.of_growth:
                    change = loops.growth_of(nudge.problem) - program.growth.rates
                    of_terms[nudge.of_growth[place], column] = change[column] / nudge.step

        self._rates = np.append(cases.sums(program.rates), program.growth.rates)
        """The rate of each event, if the inputs are drawn as it needs."""
        self._is_move = np.arange(len(self._rates)) < cases.size
        self._needs: Longs = np.append(np.zeros(cases.size, np.int64), program.growth.cases)
        self._needs[cases.cases] = program.cases[cases.moves]
        changes = np.hstack([cases.sums(of_moves), of_terms])
        self._parameters, self._events = np.nonzero(changes * self._rates)
        self._of_logs = changes[self._parameters, self._events] / self._rates[self._events]
        self._slopes: dict[tuple[Dosing, ...], Slopes] = {}

    def of_starts(self, starts: Keys) -> Grid:
        """Return the scores with which the runs from these starts begin."""
        problem, bits = self._loop.problem, self._loop.system.state
        scores = np.zeros((len(starts), self.size * (1 + problem.grows)))
        for nudge in self._nudges:
            for node, parameter in nudge.of_starts.items():
                if (node, 1) in bits:
                    is_on = bits_at(starts, [bits.index((node, 1))])[:, 0]
                    scores[:, parameter] = is_on - is_on.mean()
        return scores

    def summed(self, slopes: Any) -> Any:
        """Add up the sets of scores, which are along the last axis."""
        return slopes.reshape(*slopes.shape[:-1], -1, self.size).sum(axis=-2)

    def slopes(self, given: Sequence[Any]) -> Slopes:
        """Return the slopes under some dosings, with one row for each."""
        key = tuple(given)
        if key not in self._slopes:
            self._slopes[key] = self._slopes_under(key)
        return self._slopes[key]

    def _slopes_under(self, dosings: Sequence[Dosing]) -> Slopes:
        graded, table = self._loop.doser.graded, self._loop.compiled.program.case_table

        def curves_in(problem: ControlProblem) -> Grid:
            return np.array([curves_of(problem, dosing, graded) for dosing in dosings])

        curves, alone = curves_in(self._loop.problem), np.eye(len(graded), dtype=np.int64)
        on = chances_of(alone, curves, 0.0)
        events, parameters = [self._events], [self._parameters]
        of_logs = [np.tile(self._of_logs, (len(dosings), 1))]
        for nudge in (own for own in self._nudges if own.of_inputs):
            changes = (chances_of(alone, curves_in(nudge.problem), 0.0) - on) / nudge.step
            for column, name in enumerate(graded):
                needs = table[self._needs, column]
                [reading] = np.nonzero(needs * self._rates * (name in nudge.of_inputs))
                chances = np.where(needs[reading] > 0, on[:, [column]], on[:, [column]] - 1)
                of_logs.append(changes[:, [column]] / np.where(chances == 0, np.inf, chances))
                events.append(reading)
                parameters.append(np.full(len(reading), nudge.of_inputs.get(name, 0)))
        event, of_log = np.concatenate(events), np.hstack(of_logs)
        is_move = self._is_move[event]
        rates = self._rates[event] * chances_of(table, curves, 0.0)[:, self._needs[event]]
        return Slopes(
            events=event,
            parameters=np.concatenate(parameters) + self.size * ~is_move,
            per_move=np.ascontiguousarray(of_log * is_move),
            per_time=np.ascontiguousarray(of_log * np.where(is_move, -rates, rates)),
        )

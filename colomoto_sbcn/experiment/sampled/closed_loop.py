"""Compile a closed loop for the sampler, with the figures that are measured along its runs."""

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, groupby
from typing import Any

import numpy as np

from ...engine.arrays import Flags, Floats, Grid
from ...engine.budget import Budget
from ...engine.sampling import program as flat
from ...engine.sampling.sampler import Compiled, Sampler
from ...engine.sampling.steps import Draws
from ...errors import LimitError
from ...logic.circuit import FALSE, TRUE
from ...model.moves import Move, noisy_nodes
from ...model.problem import ControlProblem
from ...policy.closing import close_loop
from ...policy.policy import RulePolicy
from ...system.machines import to_machine
from ...system.rates import Structure
from ...system.reduction import agreed_bits, reduce
from ...system.system import (
    System,
    frozen_where,
    in_each_draw,
    merged_moves,
    stochastic_system_of,
)
from ..cells import AT_TARGET, COST, FIRST_LEVEL, IS_ALLOWED, TERMINAL_COST, Figures
from ..exposure import partial_doses
from ..treatment import Protocol
from .cases import Cases, with_present_bits
from .dosing import Doser, graded_inputs, holding_policy

_LOG_SPREAD = 3

_Entry = tuple[int, int, float]
"""A literal, the column of a figure, and what the literal adds to it."""


class AlikeProblems:
    """Holds one of the `alike_groups`, and compiles its closed loops when they are first needed.

    Without `all_nodes`, the nodes that do not matter are dropped.
    """

    def __init__(self, problems: Sequence[ControlProblem], all_nodes: bool = True) -> None:
        self.problems = problems
        self.all_nodes = all_nodes
        self.forget()

    def forget(self) -> None:
        """Free the memory of what has been compiled."""
        self._structure: Structure | None = None
        self._loops: dict[Hashable, ClosedLoop] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return AlikeProblems, (self.problems, self.all_nodes)

    def closed_loop(self, protocol: Protocol, budget: Budget) -> "ClosedLoop":
        """Return a closed loop that can give all that the protocol does."""
        first = self.problems[0]
        if first.has_functions:
            raise LimitError(
                "a closed loop with Python functions cannot be simulated: use expressions"
            )
        policy = holding_policy(first, protocol)
        key = policy.fingerprint, *partial_doses(first, protocol.dosings)
        if key not in self._loops:
            budget.check()
            if (len(self.problems) > 1 or first.updates) and self._structure is None:
                self._structure = Structure(self.problems, budget)
            self._loops[key] = ClosedLoop(self, self._structure, protocol, policy, budget)
        return self._loops[key]


class ClosedLoop:
    """Holds alike problems under the `holding_policy` of a protocol, as a sampler's program."""

    def __init__(
        self,
        alike: AlikeProblems,
        structure: Structure | None,
        protocol: Protocol,
        policy: RulePolicy,
        budget: Budget,
    ) -> None:
        self.problem = problem = alike.problems[0]
        system = structure.system if structure else stochastic_system_of(problem)
        budget.check()
        graded = graded_inputs(problem, protocol)
        system = close_loop(problem, policy, with_present_bits(system, graded))
        if problem.objective.stops_at_target:
            system = frozen_where(system, system.may_end)
        agreed = set(agreed_bits(problem).items())
        for member in alike.problems[1:]:
            agreed.intersection_update(agreed_bits(member).items())
        self.system = reduce(system, dict(agreed), watched=system.state if alike.all_nodes else ())
        self.doser = Doser(problem, self.system, protocol)
        budget.check()

        draws = in_each_draw(problem, self.system)
        self.figures = Figures(problem, self.system, draws[0][1].circuit)
        self._cases = cases = Cases(draws[0][1].circuit, graded)
        entries = sorted(self._entries(policy, draws), key=lambda entry: entry[1])
        self.spans: Floats = np.zeros(self.figures.width)
        """The most by which each figure can differ between two states."""
        for literal, column, weight in entries:
            if literal > TRUE:
                self.spans[column] += abs(weight)

        steps = None
        if not problem.dynamics.is_asynchronous:
            self.moves, steps = _steps_of(problem, draws, cases)
        elif structure:
            self.moves = cases.split_moves(draws[0][1].moves)
        else:
            self.moves = cases.split_moves(merged_moves(draws))
        rates = np.array([[float(move.weight) for move in self.moves]], np.float64)
        self.is_varying = np.zeros(len(self.moves), np.bool_)
        """Marks the moves whose rates the updates of a population set."""
        if structure:
            self.numbers = numbers = rates[0].astype(np.int64)
            """The number of each move in the structure."""
            rates = structure.rates[:, numbers].copy()
            if problem.is_coupled:
                self._constant, self._multiples = (own[..., numbers] for own in structure.varying())
                self.is_varying[:] = self._multiples.any(axis=0)
        budget.check()
        self.compiled = Compiled(self._program(draws, entries, rates), steps, budget)

    def _entries(self, policy: RulePolicy, draws: list[tuple[Fraction, System]]) -> list[_Entry]:
        system, first = self.system, draws[0][1]
        circuit = first.circuit
        entries = [(literal, column, 1.0) for literal, column in self.figures.entries]
        at_target = circuit.conj(first.may_end, first.growth.dies ^ 1)
        entries += [(at_target, AT_TARGET, 1.0), (first.safe, IS_ALLOWED, 1.0)]
        for literal, weight in first.end_terms:
            entries.append((literal, TERMINAL_COST, weight / system.scale))
        for chance, drawn in draws:
            for literal, weight in drawn.terms:
                entries.append((literal, COST, float(chance * weight / system.scale)))
        rules, state = policy.copied_into(circuit, system.constants), set(system.state)
        for atom, column in self.figures.controls:
            if state.issuperset(circuit.support([rules[atom]])):
                entries.append((circuit.conj(rules[atom], self._ends(first) ^ 1), column, 1.0))
        return entries

    def _ends(self, system: System) -> int:
        return system.may_end if self.problem.objective.stops_at_target else FALSE

    def _dies(self, system: System) -> int:
        """Return where a run ends. A cell that the next update surely removes need not go on."""
        updates, circuit = self.problem.updates, system.circuit
        if not (updates and updates.death) or self.problem.constraint_names:
            return system.growth.dies
        own = [move.literal for move in system.moves if move.node == updates.death]
        revivals = circuit.copy_from(circuit, own, circuit.holding({(updates.death, 1): True}))
        return system.growth.at_updates[0] if set(revivals) <= {FALSE} else FALSE

    def _program(
        self, draws: list[tuple[Fraction, System]], entries: list[_Entry], rates: Grid
    ) -> flat.Program:
        system, moves = draws[0][1], self.moves
        place = {bit: index for index, bit in enumerate(system.state)}
        breaks = [drawn.allowed ^ 1 for _, drawn in draws]
        if self.problem.dynamics.is_asynchronous:
            breaks = [system.circuit.any_of(breaks)]
        split = self._cases.split
        figures = [(*own, *rest) for literal, *rest in entries for own in split(literal)]
        literals, cases, columns, weights = zip(*figures, strict=True)
        rates_of_growth = [
            (*own, float(chance * rate))
            for chance, drawn in draws
            for literal, rate in drawn.growth.rates
            for own in split(literal)
        ]
        outputs = (*(move.literal for move in moves), *literals, *breaks)
        outputs += (*(literal for literal, _, _ in rates_of_growth),)
        outputs += (self._ends(system), system.growth.divides, self._dies(system))
        machine = to_machine(
            replace(system, next_state=outputs, terms=()), system.actions.choices()[:1]
        )
        cuts = list(accumulate([len(moves), len(figures), len(breaks), len(rates_of_growth)]))
        conditions, measured, broken, growing, events = np.split(machine.outputs, cuts)
        ends, divides, dies = events.tolist()
        growth_rates = np.array([rate for _, _, rate in rates_of_growth], np.float64)
        growth_cases = np.array([case for _, case, _ in rates_of_growth], np.int32)
        return flat.Program(
            state_bits=len(system.state),
            first_gate=machine.first_gate,
            left=machine.left,
            right=machine.right,
            conditions=conditions,
            rates=rates,
            bits=np.array([place[move.node, move.level] for move in moves], np.int32),
            figures=flat.Figures(
                measured,
                np.array(columns, np.int32),
                np.array(weights),
                self.figures.width,
                np.array(cases, np.int32),
            ),
            breaks=broken,
            ends=ends,
            growth=flat.Growth(
                self.problem.grows, growing, growth_rates, divides, dies, growth_cases
            ),
            cases=np.array(self._cases.of_moves, np.int32),
            case_table=self._cases.table,
        )

    def rates_with(self, varying: Grid) -> Grid:
        """Return the rates of the moves, for each row of values of the `varying_rates`."""
        return self._constant + varying @ self._multiples  # type: ignore[no-any-return]

    def with_even_rates(self, least: float) -> "ClosedLoop":
        """Return the loop in continuous time with one rate, of at least `least`, for all moves.

        Its runs can take the same paths, but none is rare for being slow.
        """
        loop, program = copy.copy(self), self.compiled.program
        is_possible = program.rates > 0
        rate = max(least, np.median(program.rates[is_possible])) if is_possible.any() else least
        loop.compiled = self.compiled.with_rates(np.where(is_possible, rate, 0.0))
        return loop

    @property
    def has_chance(self) -> bool:
        """Tell whether two runs can differ. Problems that share a loop are in continuous time."""
        return (
            bool(self.problem.distribution or self.doser.partial)
            or not self.compiled.is_deterministic
        )

    @property
    def shortest_wait(self) -> float:
        """Return the mean wait for the fastest move, or one step."""
        if self.compiled.draws:
            return 1.0
        return 1 / float(self.compiled.program.rates.max(initial=1e-15))

    @cached_property
    def nodes_that_matter(self) -> set[str]:
        """Return the nodes that can influence the cost or a constraint."""
        return {node for node, _ in reduce(self.system, {}).state}

    @cached_property
    def is_move_that_matters(self) -> Flags:
        """Mark the moves of the `nodes_that_matter`."""
        return np.array([move.node in self.nodes_that_matter for move in self.moves], np.bool_)

    @cached_property
    def _pace_of_events(self) -> float:
        """Return about how often a cell can divide or die by an event, at the most."""
        system = self.system
        nodes = {
            node for node, _ in system.circuit.support([system.growth.divides, system.growth.dies])
        }
        if not nodes or self.compiled.draws:
            return float(bool(nodes))
        rates = self.compiled.program.rates
        own = rates[:, [move.node in nodes for move in self.moves]]
        return min(own.max(initial=0), np.median(rates[rates > 0])) if own.any() else 0.0  # type: ignore[no-any-return]

    @cached_property
    def fastest_growth(self) -> float:
        """Return about the highest rate at which the descendants of a cell can multiply."""
        growth, updates = self.compiled.program.growth, self.problem.updates
        if updates:
            divides = [move.node == updates.division for move in self.moves]
            pace = float(self.compiled.program.rates[:, divides].sum())
            return min(pace, math.log(2) / updates.max_time)
        by_events = self._pace_of_events / 2 if growth.divides else 0.0
        return float(growth.rates[growth.rates > 0].sum()) + by_events

    @cached_property
    def time_between_resamplings(self) -> float:
        """Return a time in which the weights of two runs seldom part by more than a few times."""
        pace = abs(self.compiled.program.growth.rates).sum() + self._pace_of_events
        return _LOG_SPREAD / max(float(pace), self.problem.objective.decay / 100, 1e-12)

    def rate_of_moves_below(self, least: float, sampler: Sampler) -> float:
        """Add up the rates below `least` of the moves that matter, and that some run can make."""
        rates, draws = self.compiled.program.rates, self.compiled.draws
        noise = draws.noise * len(draws.noisy_bits) if draws and draws.noise < least else 0.0
        if not ((rates > 0) & (rates < least)).any():
            return noise
        possible = sampler.possible_rates()[self.is_move_that_matters & ~self.is_varying]
        return noise + float(possible[possible < least].sum())

    def errors_of(self, means: Grid, count: float) -> Floats:
        """Return the greatest standard error of each figure, in rows of means of `count` runs."""
        means = self.figures.of_the_living(means)
        if self.figures.cells:  # the cost and the count are no shares, and have their own errors
            means[:, :FIRST_LEVEL] = means[:, self.figures.cells :] = 0
        spreads = np.sqrt(abs(means * (self.spans - means)).max(axis=0) / count)
        return np.maximum(spreads, self.spans / count) * self.has_chance  # type: ignore[no-any-return]


def _steps_of(
    problem: ControlProblem, draws: list[tuple[Fraction, System]], cases: Cases
) -> tuple[list[Move], Draws]:
    """Return the moves of a synchronous step by mode and by node, and what a step draws."""
    moves, first_move, first_group = list[Move](), [0], [0]
    for _, drawn in draws:
        flips = [move for move in drawn.moves if move.level]
        for _, of_node in groupby(flips, lambda move: move.node):
            moves += cases.split_moves(list(of_node))
            first_move.append(len(moves))
        first_group.append(len(first_move) - 1)
    place = {bit: index for index, bit in enumerate(draws[0][1].state)}
    noise = problem.dynamics.noise
    noisy = noisy_nodes(problem) if noise < 1 else []
    return moves, Draws(
        modes=np.array([float(chance) for chance, _ in draws]),
        first_group=np.array(first_group),
        first_move=np.array(first_move),
        noise=float(noise),
        noisy_bits=np.array([place.get((node, 1), -1) for node in noisy], np.int32),
    )

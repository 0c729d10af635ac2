"""Follow the explored cells of a UPMaBoSS model forward, with one dish for each arm of a protocol.

Coupled cells set their own rates as they go, so their costs cannot be worked out backward.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...engine.arrays import EPSILON, Floats, Grid, Longs
from ...engine.budget import TimeLimitError
from ...engine.mdp.updating import Step, stopped_while_fading
from ...explicit.solution import Value, bounded_value, open_error
from ...model.culture import too_many_cells
from ...model.stating import no_living_cell
from ...system.system import TerminalCost
from ..coupling import Coupling
from ..experiment import Experiment
from ..exposure import price_of
from ..treatment import Protocol, Stage
from .cells import ExploredCells
from .costs import ExploredProtocol
from .living import GrowingMember
from .states import Member

_EDGES_AT_ONCE = 500_000


class Dishes:
    """Holds the counts by state, from time 0 on. Arms that have begun alike share one dish."""

    def __init__(self, member: GrowingMember, protocol: Protocol) -> None:
        self._member, self._states, self._problem = member, member.updated, member.problem
        self._protocol = protocol
        self._dosings = protocol.dosings
        number_of = {dosing: number for number, dosing in enumerate(member.dosings)}
        self._action_of = np.array([member.actions[number_of[own]][0] for own in self._dosings])
        self._curves_of = self._states.curves(self._dosings)
        self._chains = Member.stopping_at_violations(member).chains

        starts = member.space.start_probabilities
        self.counts = np.zeros((1, member.states))
        self.counts[0, : member.space.starts.count] = 1 if starts is None else starts
        self._lineages: Grid | None = None
        """Where a line of descent is, if it has broken no constraint so far."""
        self._coupling = Coupling(self._problem, 1)
        self._rows = np.zeros(protocol.arms, np.int64)
        """The dish of each arm."""
        self._paid = np.zeros((1, 2))
        """The cost so far, and the same with every term counted as positive."""
        self._broken = np.zeros(1)
        self._discount = self._seeded = 1.0
        self._steps_left = float(self._problem.time_in_dish or 0) / self._states.max_time
        self._latest: tuple[bytes, Step] | None = None
        self.error = 0.0
        """Without coupling and half-lives, a bound on the relative error of each count."""
        if protocol.preculture:
            self.give(protocol.preculture)
            self.advance(float(protocol.preculture.duration), ())
            self._seeded = float(self.counts.sum())
            if not self._seeded:
                raise no_living_cell(self._problem)
            self.counts /= self._seeded
            self.error *= 2
        if self._problem.constraint_names:
            self._lineages = self.counts.copy()

    def give(self, stage: Stage) -> None:
        """Begin a stage. Arms that part here each get a copy of their dish."""
        pairs = self._rows * len(self._dosings) + stage.arms
        _, examples, rows = np.unique(pairs, return_index=True, return_inverse=True)
        kept, self._rows = self._rows[examples], rows
        self._member.chains.budget.reserve(64 * len(kept) * self._member.states, "the dishes")
        self.counts, self._paid, self._broken = (
            own[kept] for own in (self.counts, self._paid, self._broken)
        )
        if self._lineages is not None:
            self._lineages = self._lineages[kept]
        self._coupling.keep(kept)
        self._given = stage.arms[examples]
        self._is_paid, self._age = stage.is_paid, 0.0
        if stage.is_paid:
            duration = float(stage.duration)
            weight = self._discount * self._problem.objective.weight_of(duration, True)
            prices = [price_of(self._problem, self._dosings[own], duration) for own in self._given]
            self._paid += weight * np.column_stack([prices, np.abs(prices)])

    def advance(self, duration: float, times: Sequence[float]) -> list[Floats]:
        """Advance by whole steps, each of which ends with an update."""
        for _ in range(round(duration / self._states.max_time)):
            self._member.chains.budget.check()
            if self._is_paid:
                self._pay()
            self.counts = self._stopped(self.counts)
            self._follow_lineages()
            self._update()
            self._age += self._states.max_time
            self._steps_left -= 1
        return []

    @property
    def _actions(self) -> Longs:
        return self._action_of[self._given]  # type: ignore[no-any-return]

    def _pay(self) -> None:
        """Pay for a step, as the cells stand at its start."""
        objective, step = self._problem.objective, self._states.max_time
        weight = self._discount * objective.weight_of(step, True)
        for row, action in enumerate(self._actions.tolist() if self._member.largest_cost else ()):
            chain: Any = self._member.chains.transient(action).aged(self._age)
            self._paid[row] += weight * np.array([chain.costs, abs(chain.costs)]) @ self.counts[row]
        self._discount *= math.exp(-objective.decay * step)

    def _stopped(self, vectors: Grid, can_move: Grid | None = None) -> Grid:
        """Return where the cells stop before the update, in a few dishes at a time."""
        states, budget = self._states, self._member.chains.budget
        actions, curves = self._actions, self._curves_of[self._given]

        def rates_at(time: float) -> Grid:
            return states.rates(actions, curves, self._age + time, self._coupling)

        rates, later = rates_at(0.0), np.empty_like(vectors)
        is_fading = (rates != rates_at(states.max_time)).any(axis=1)
        size = 1 + _EDGES_AT_ONCE // (len(states.edges.terms) + vectors.shape[1])
        size = min(size, states.edges.most_dishes(rates, states.max_time))
        for rows in _in_batches(np.flatnonzero(~is_fading), size):
            step = self._step_with(rates[rows], None if can_move is None else can_move[rows])
            self._check_work(step.operations / len(rows))
            own, error = step.advanced(vectors[rows].reshape(1, -1), True, budget, self._is_linear)
            later[rows] = own.reshape(len(rows), -1)
            self.error += error
        for rows in _in_batches(np.flatnonzero(is_fading), size):

            def matrix_at(time: float, rows: Longs = rows) -> Any:
                moving = None if can_move is None else can_move[rows]
                return states.edges.matrix(rates_at(time)[rows], moving)

            self._check_work(20 * Step(matrix_at(0.0), states.max_time, 0).operations / len(rows))
            later[rows] = stopped_while_fading(
                matrix_at, vectors[rows], states.max_time, states.time_tick, budget
            )
        return later

    @property
    def _is_linear(self) -> bool:
        return not self._problem.is_coupled

    def _step_with(self, rates: Grid, can_move: Grid | None) -> Step:
        """Return the step at these rates, which is often the one before."""
        states = self._states
        key = rates.tobytes() + (b"" if can_move is None else can_move.tobytes())
        if self._latest is None or self._latest[0] != key:
            matrix = states.edges.matrix(rates, can_move)
            self._latest = key, Step(matrix, states.max_time, states.time_tick)
        return self._latest[1]

    def _check_work(self, operations: float) -> None:
        if operations * self._steps_left > self._member.chains.most_operations:
            raise TimeLimitError(
                f"{self._member.states:,} states take too long to follow through all updates",
                remedy="Use a shorter horizon.",
            )

    def _follow_lineages(self) -> None:
        if self._lineages is None:
            return
        is_allowed = np.array([self._chains.is_allowed(own) for own in self._actions.tolist()])
        lineages = self._stopped(self._lineages, 1.0 * is_allowed)
        self._broken += (lineages * ~is_allowed).sum(axis=1)
        self._lineages = lineages * is_allowed

    def _update(self) -> None:
        states, update = self._states, self._states.update
        counts = update.divided(self.counts)
        totals = counts.sum(axis=1)
        if totals.max() > self._member.most_count:
            raise too_many_cells("horizon", self._member.most_count)
        self._coupling.update(self._seeded * totals, self._seeded * counts @ states.in_shares)
        chances = states.redraws(self._coupling)
        self.counts = update.redrawn(counts, chances)
        self.error += update.error
        if self._lineages is not None:
            survivors = update.divided(self._lineages / np.maximum(update.cells, 1))
            self._lineages = update.redrawn(survivors, chances)

    def finished(self) -> "Dishes":
        """Carry out the whole protocol."""
        cells: Any = self
        Experiment(self._protocol, cells).advance_to(self._protocol.duration)
        return self

    def costs(self) -> tuple[Floats, Floats]:
        """Return each arm's cost at the end, and the same with every term counted as positive."""
        ending = TerminalCost(self._member.space.system).at(self._member.space.keys)
        at_end = ending.counts / ending.unit
        paid = self.counts @ np.column_stack([at_end, abs(at_end)])
        price = float(self._problem.end_price)
        paid += np.array([price, abs(price)])
        costs, sizes = (self._paid + self._discount * paid)[self._rows].T
        return costs, sizes

    def living(self) -> Floats:
        """Return the count of each arm."""
        return self.counts.sum(axis=1)[self._rows]  # type: ignore[no-any-return]

    def violations(self) -> Floats:
        """Return each arm's probability that a line of descent has broken a constraint."""
        if self._lineages is None:
            return np.zeros(len(self._rows))
        return (self._broken + self._lineages @ ~self._member.is_safe)[self._rows]  # type: ignore[no-any-return]


def _in_batches(rows: Longs, size: int) -> list[Longs]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


class UpdatedProtocol(ExploredProtocol):
    """Holds a protocol of one arm, whose cost and risk are found on the way forward."""

    member: GrowingMember

    @cached_property
    def _end(self) -> Dishes:
        return Dishes(self.member, self.protocol).finished()

    @property
    def is_integrated(self) -> bool:
        return self.problem.is_coupled or super().is_integrated

    def _bounded_value(self) -> Value | None:
        [cost], [size] = self._end.costs()
        error = size * math.expm1(min(100, self._end.error + self.member.size * EPSILON))
        if self.is_integrated:
            error = 0.0
        start_costs = {float(cost): self.problem.initial_count}
        return bounded_value(float(cost), float(error), start_costs, self.problem.cost_unit)

    def violation(self) -> tuple[float, float]:
        chance = float(f"{min(1.0, self._end.violations()[0]):.10g}")
        error = 0.0 if self.is_integrated else chance * self._end.error
        return chance, open_error(chance - error, chance + error)


class UpdatedCells(ExploredCells):
    """Reads the means of the one dish of an `UpdatedProtocol`."""

    def __init__(self, explored: UpdatedProtocol, nodes: Collection[str] | None = None) -> None:
        super().__init__(explored, nodes)
        self._dishes = Dishes(explored.member, explored.protocol)
        self._shares = self._dishes.counts

    def give(self, stage: Stage) -> None:
        super().give(stage)
        self._dishes.give(stage)

    def _forward(self, duration: float) -> None:
        self._dishes.advance(duration, ())
        self._shares = self._dishes.counts
        self._age += duration
        self._error = 0.0 if self._explored.is_integrated else self._dishes.error

"""Totals and games without chance, from a listing: the answers are fractions."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Ints, Keys, Longs
from ...engine.budget import Budget
from ...engine.game.arena import BYTES_PER_EDGE, NONE, Arena, ValueFunction, arena_of, safe_region
from ...engine.game.discounted import require_printable, solve_discounted
from ...engine.game.horizon import solve_horizon
from ...engine.game.mean_payoff import solve_mean_payoff
from ...engine.game.reach import solve_reach
from ...engine.graph.policy import GraphPolicy, lasso
from ...errors import failed_check
from ...model.distributions import is_uniform
from ...model.problem import ControlProblem
from ..bits.columns import columns_of
from ..bits.system import BitSystem
from ..feedback import DONE, INFEASIBLE, Feedback, solved_rows
from ..graph.run import Run, replay
from ..listing.starts import start_chances
from ..listing.state_listing import Extent, StateListing, list_compactly, list_states
from .ends import Ending, stopping
from .runs import cost_of_run
from .solution import Figures, ObjectiveSolution, no_way


class _Solved(NamedTuple):
    arena: Arena
    places: Longs
    """Each state's entry of `costs`, or NONE where it is not feasible."""
    costs: list[Fraction]
    phases: Sequence[tuple[int, Longs | Ints]]
    """The strategies, each with its first step."""


class Play:
    """A listing, and the best play on it. `end` overrides what the last step leads to."""

    def __init__(
        self, problem: ControlProblem, listed: StateListing, draws: int, budget: Budget
    ) -> None:
        self._problem, self.listed, self._draws, self._budget = problem, listed, draws, budget
        self.keys = listed.states.table.filled
        self.end: ValueFunction | None = None

    @classmethod
    def of(
        cls,
        problem: ControlProblem,
        system: BitSystem,
        budget: Budget,
        max_states: float,
        may_merge: bool = True,
        seeds: Keys | None = None,
    ) -> "Play":
        system, columns = stopping(problem, system), columns_of(problem, system)
        extent = Extent(columns.draws, problem.objective.horizon, seeds)
        if may_merge and is_uniform(problem.distribution):
            listed = list_compactly(problem, system, budget, max_states, columns.choices, extent)
        else:
            listed = list_states(problem, system, budget, max_states, None, columns.choices, extent)
        return cls(problem, listed, columns.draws, budget)

    def over_the_horizon(self) -> tuple[ValueFunction, Sequence[tuple[int, Ints]]]:
        objective = self._problem.objective
        steps, end = objective.horizon or 0, self.end or self._ending
        require_printable(
            steps * np.log2(float(objective.factor.denominator)) + end.unit.bit_length()
        )
        arguments = self.listed.scale, end, steps, objective.factor, self._budget
        worth, schedule = solve_horizon(self._arena, *arguments)
        return worth, list(schedule.phases)

    @cached_property
    def figures(self) -> Figures | None:
        """None if no start is feasible, or if one of a distribution is not."""
        problem, starts = self._problem, self.listed.starts
        if not self._start_costs:
            return None
        served = sum(self._start_costs.values())
        if not problem.distribution:
            cost, start = max(self._start_costs), starts.state(self._worst_start)
            return Figures(start, cost, cost, cost, dict(self._start_costs.items()))
        if served < problem.initial_count:
            return None
        if is_uniform(problem.distribution):
            mean = sum((cost * count for cost, count in self._start_costs.items()), Fraction(0))
            mean /= served
        else:
            keys, solved = self.keys[: starts.count], self._solved
            chances = start_chances(problem.distribution, self.listed.encoding.state, keys, object)
            mean = chances @ np.array(solved.costs, object)[solved.places[: starts.count]]
        return Figures(None, mean, mean, mean, dict(self._start_costs.items()))

    def solution(self, method: str = "howard") -> ObjectiveSolution:
        if (figures := self.figures) is None:
            raise no_way(self._problem)
        self._budget.status.stage = "replaying the run"
        run = self._run()
        if cost_of_run(self._problem, run) != max(figures.start_costs):
            raise failed_check("the controller's run does not cost what the solver found")
        unserved = self._problem.initial_count - figures.served
        return ObjectiveSolution(method, figures, unserved, self._feedback(), run)

    def path(self) -> tuple[Longs, Longs, int]:
        """The states and the edges of the run from the worst start, and where its cycle begins."""
        arena, _, _, phases = self._solved
        objective, strategy = self._problem.objective, phases[0][1]
        if not objective.ends:
            ahead = np.append(arena.targets, np.int32(NONE))[strategy]
            path, cycle_start = lasso(
                GraphPolicy(ahead, ahead), self._worst_start, self.listed.encoding.delay
            )
            return path.astype(np.int64), strategy[path].astype(np.int64), cycle_start
        states, edges, changes = [self._worst_start], list[int](), dict(phases)
        while len(edges) != objective.horizon:
            strategy = changes.get(len(edges), strategy)
            if (edge := strategy.item(states[-1])) == NONE:
                break
            edges.append(edge)
            states.append(arena.targets.item(edge))
        return np.array(states[:-1], np.int64), np.array(edges, np.int64), len(edges)

    @cached_property
    def _arena(self) -> Arena:
        graph, _, label_columns, _ = self.listed.states
        size = len(graph.targets) + len(graph.state_costs)
        self._budget.reserve(BYTES_PER_EDGE * size, f"a graph of {len(graph.targets):,} edges")
        return arena_of(graph, label_columns, self._draws)

    @property
    def _ending(self) -> ValueFunction:
        return Ending(self.listed.explored or self.listed.system).worth(self.keys)

    @cached_property
    def _solved(self) -> _Solved:
        objective, arena, scale = self._problem.objective, self._arena, self.listed.scale
        if objective.horizon:
            worth, phases = self.over_the_horizon()
            return _Solved(arena, *_by_place(worth), phases)
        if objective.ends:
            worth, strategy = solve_reach(arena, scale, self._ending, self._budget)
            return _Solved(arena, *_by_place(worth), [(0, strategy)])
        arena = safe_region(arena, self._budget)
        if objective.discount:
            places, costs, strategy = solve_discounted(arena, objective.discount, self._budget)
        else:
            places, costs, strategy = solve_mean_payoff(arena, self._budget)
        return _Solved(arena, places, [cost / scale for cost in costs], [(0, strategy)])

    @cached_property
    def _start_costs(self) -> dict[Fraction, int]:
        starts, counts = self.listed.starts, Counter[Fraction]()
        places, classes = np.unique(self._solved.places[: starts.count], return_inverse=True)
        for place, count in zip(places.tolist(), starts.totals(classes, len(places)), strict=True):
            if place != NONE:
                counts[self._solved.costs[place]] += count
        return dict(sorted(counts.items()))

    @cached_property
    def _worst_start(self) -> int:
        places = self._solved.places[: self.listed.starts.count]
        worst = max(np.unique(places[places != NONE]).tolist(), key=self._solved.costs.__getitem__)
        return int(np.argmax(places == worst))

    def _run(self) -> Run:
        listed, (_, edges, cycle_start) = self.listed, self.path()
        start, columns = listed.starts.state(self._worst_start), self._solved.arena.columns[edges]
        relevant = {*listed.system.state, *listed.system.held}
        return replay(
            self._problem, start, listed.choices, columns, cycle_start, relevant, self._budget
        )

    def _feedback(self) -> Feedback:
        listed, (arena, places, costs, phases) = self.listed, self._solved
        action_of = np.append(arena.columns // self._draws, np.int32(INFEASIBLE))
        (_, actions), *later = ((step, action_of[strategy]) for step, strategy in phases)
        if self._problem.objective.stops_at_target:
            actions[(places != NONE) & (actions == INFEASIBLE)] = DONE
        return Feedback(
            listed.encoding,
            listed.system.held,
            listed.states.table,
            listed.choices[:: self._draws],
            actions,
            places.astype(np.int32),
            costs,
            tuple(later),
            solved_rows(listed.states.layer_ends, len(actions)),
        )


def _by_place(worth: ValueFunction) -> tuple[Longs, list[Fraction]]:
    counts, places = np.unique(worth.counts, return_inverse=True)
    costs = [Fraction(count, worth.unit) for count in counts.tolist()]
    return np.where(worth.is_feasible, places, NONE), costs

"""Solve a deterministic problem or a game exactly, in fractions.

`GraphModel._optimum` picks the engine's algorithm for the objective. The best run is then replayed
on the unreduced rules, and must cost what the algorithm found.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Flags, Ints, Keys, Longs, in_portions, owners
from ..engine.budget import Budget
from ..engine.decision_rules import DecisionRules
from ..engine.exploration.table import find_all
from ..engine.game.arena import BYTES_PER_EDGE, NONE, Arena, ValueFunction, arena_of, safe_region
from ..engine.game.discounted import discounted, require_printable, solve_discounted
from ..engine.game.finite import solve_horizon, solve_reach
from ..engine.game.mean_payoff import solve_mean_payoff
from ..engine.graph.bias import Biases
from ..engine.graph.optimum import least_gains, solve_graph
from ..engine.graph.policy import DEAD, GraphPolicy, lasso
from ..errors import InfeasibleError, failed_check
from ..model.actions import Choice
from ..model.distributions import is_uniform
from ..model.problem import ControlProblem
from ..policy.policy import DONE, INFEASIBLE, TablePolicy
from ..system.run import cost_of_run, replay, transient_cost_of
from ..system.starts import start_probabilities
from ..system.system import System, TerminalCost, stopping
from .graph_exploration import GraphStateSpace, explore_graph
from .model import Detail, ExplicitModel, LongRun, Request
from .solution import Solution, Value


class _Optimum(NamedTuple):
    """Holds what any of the algorithms finds, by state."""

    ranks: NDArray[Any]
    """Each state's place in `costs`. It is NONE or DEAD where the state is infeasible."""
    costs: list[Fraction]
    strategies: Sequence[tuple[int, NDArray[Any]]]
    """The label of the edge that each state takes, or NONE, from each step at which any changes."""
    columns: Ints
    """The action that each label stands for, as a place in the state space's `choices`."""
    successors: Ints
    """Where the first strategy leads, or NONE."""
    biases: Biases | None = None


class GraphModel(ExplicitModel[GraphStateSpace]):
    """Solves a graph, in which an adversary may pick among the edges of each action."""

    @classmethod
    def explore(
        cls, problem: ControlProblem, system: System, budget: Budget, request: Request
    ) -> Self:
        """Explore `system` as far as the objective needs."""
        # A merged state stands for all that have the same future. It counts its starts, so it
        # cannot weigh them unequally.
        request = request._replace(may_merge=request.may_merge and is_uniform(problem.distribution))
        system, depth = stopping(problem, system), problem.objective.steps
        space = explore_graph(problem, system, budget, request, depth=depth)
        return cls(problem, space, budget, request)

    @cached_property
    def value(self) -> Value | None:
        problem, space = self.problem, self.space
        if not space.starts.count:
            return None
        counts = Counter[Fraction]()
        for rank, count in self._starts_by_rank.items():
            counts[self._optimum.costs[rank]] += count
        if counts.total() < (problem.initial_count if problem.distribution else 1):
            return None
        if not problem.distribution:
            cost = max(counts)
        elif is_uniform(problem.distribution):
            cost = Fraction(sum(cost * count for cost, count in counts.items()), counts.total())
        else:
            ranks = self._optimum.ranks[: space.starts.count]
            cost = self._start_probabilities() @ np.array(self._optimum.costs, object)[ranks]
        return Value(cost, cost, cost, dict(sorted(counts.items())))

    @property
    def probability_of_feasible_start(self) -> Fraction:
        """Return the probability that the problem's distribution draws a feasible start."""
        if is_uniform(self.problem.distribution):
            return Fraction(sum(self._starts_by_rank.values()), self.problem.initial_count)
        return Fraction(self._start_probabilities()[self._is_feasible_start].sum())

    def _start_probabilities(self) -> NDArray[Any]:
        space, distribution = self.space, self.problem.distribution
        assert distribution
        keys = space.keys[: space.starts.count]
        return start_probabilities(distribution, space.encoding.state, keys, object)

    @cached_property
    def _optimum(self) -> _Optimum:
        objective, scale = self.problem.objective, self.space.scale
        if not self.problem.is_total_or_game:
            return self._minimum_mean_cycles()
        budget = self._beside_the_arena()
        arena = self._arena if objective.ends else safe_region(self._arena, budget)
        strategies: Sequence[tuple[int, NDArray[Any]]]
        if objective.ends:
            values, strategies = self._values_to_the_end()
            counts, ranks = np.unique(values.counts, return_inverse=True)
            ranks = np.where(values.is_feasible, ranks, NONE)
            costs = [Fraction(count, values.unit) for count in counts.tolist()]
        else:
            if objective.discount:
                ranks, costs, strategy = solve_discounted(arena, objective.discount, budget)
            else:
                ranks, costs, strategy = solve_mean_payoff(arena, budget)
            costs, strategies = [cost / scale for cost in costs], [(0, strategy)]
        successors = np.append(arena.targets, np.int32(NONE))[strategies[0][1]]
        return _Optimum(ranks, costs, strategies, arena.columns, successors)

    def _minimum_mean_cycles(self) -> _Optimum:
        """Run Howard's policy iteration, and minimise the bias too if anything depends on it."""
        space, detail, biases = self.space, self.request.detail, None
        if detail == Detail.TABLE or (detail == Detail.LONG_RUN and space.starts.count > 1):
            doses = np.array([len(choice.active) for choice in space.choices], np.int32)
            label_doses = doses[space.label_actions]
            policy, biases, _ = solve_graph(
                space.graph, label_doses, self.budget, self._first_edges()
            )
            values = biases.values
        else:
            policy, values = least_gains(space.graph, self.budget)
        policy.label[values.rank == DEAD] = NONE
        costs = [values.gain(rank) / space.scale for rank in range(len(values.numerators))]
        strategies = [(0, policy.label)]
        return _Optimum(
            values.rank, costs, strategies, space.label_actions, policy.successor, biases
        )

    def _first_edges(self) -> Sequence[int]:
        """Return the edges that policy iteration starts from."""
        return ()

    def _values_to_the_end(self) -> tuple[ValueFunction, Sequence[tuple[int, NDArray[Any]]]]:
        """Work back from the target or the horizon."""
        objective, scale, end = self.problem.objective, self.space.scale, self._end
        budget = self._beside_the_arena()
        if not (steps := objective.steps):
            values, strategy = solve_reach(self._arena, scale, end, budget)
            return values, [(0, strategy)]
        factor = objective.factor
        require_printable(steps * np.log2(float(factor.denominator)) + end.unit.bit_length())
        values, decision_rules = solve_horizon(self._arena, scale, end, steps, factor, budget)
        return values, list(decision_rules.phases)

    def _beside_the_arena(self) -> Budget:
        """Reserve the memory for the graph and its arena, and return the budget that is left."""
        graph, table = self.space.graph, self.space.table
        size = BYTES_PER_EDGE * (len(graph.targets) + len(graph.state_costs))
        size += sum(array.nbytes for array in (*graph, table.filled, table.slots))
        return self.budget.holding(size, f"a graph of {len(graph.targets):,} edges")

    @cached_property
    def _arena(self) -> Arena:
        return arena_of(self.space.graph, self.space.label_actions, self.space.draws)

    @cached_property
    def _end(self) -> ValueFunction:
        return TerminalCost(self.space.system).at(self.space.keys)

    def continue_with(self, later: Self) -> None:
        """Take the later model's values at step 0 for the terminal costs."""
        (counts, unit, is_feasible), _ = later._values_to_the_end()
        self._end = ValueFunction(
            self.at_last_states(counts), unit, self.at_last_states(is_feasible)
        )

    @cached_property
    def _is_feasible_start(self) -> Flags:
        ranks = self._optimum.ranks[: self.space.starts.count]
        return ~np.isin(ranks, (NONE, DEAD))

    @cached_property
    def _starts_by_rank(self) -> dict[int, int]:
        """Count the feasible initial states of each rank."""
        starts, size = self.space.starts, len(self._optimum.costs)
        ranks = np.where(self._is_feasible_start, self._optimum.ranks[: starts.count], size)
        totals = starts.totals(ranks, size + 1)[:size]
        return {rank: count for rank, count in enumerate(totals) if count}

    @cached_property
    def _worst_start(self) -> int:
        """Find the feasible start with the highest cost, and then the highest transient cost."""
        optimum = self._optimum
        rank = max(self._starts_by_rank, key=optimum.costs.__getitem__)
        worst = np.flatnonzero(optimum.ranks[: self.space.starts.count] == rank)
        return int(
            worst[np.argmax(optimum.biases.values.potential[worst]) if optimum.biases else 0]
        )

    def _start(self) -> Mapping[str, int] | None:
        return None if self.problem.distribution else self.space.starts.state(self._worst_start)

    def _path(self) -> tuple[NDArray[Any], NDArray[Any], int]:
        """Return the states and columns of the run from the worst start, and its cycle's start."""
        optimum, objective = self._optimum, self.problem.objective
        strategy = optimum.strategies[0][1]
        if not objective.ends:
            policy = GraphPolicy(optimum.successors, optimum.successors)  # no label is read
            path, cycle_start = lasso(policy, self._worst_start, self.space.encoding.delay)
            return path, optimum.columns[strategy[path]], cycle_start
        states, edges, changes = [self._worst_start], list[int](), dict(optimum.strategies)
        while len(edges) != objective.steps:
            strategy = changes.get(len(edges), strategy)
            if (edge := strategy.item(states[-1])) == NONE:
                break
            edges.append(edge)
            states.append(self._arena.targets.item(edge))
        return np.array(states[:-1], np.int64), optimum.columns[edges], len(edges)

    def _with_table(self, solution: Solution) -> Solution:
        problem, space, optimum = self.problem, self.space, self._optimum
        table = self._table(optimum.ranks.astype(np.int32, copy=False), optimum.costs)
        self.budget.status.stage = "replaying the run"
        (path, columns, cycle_start), choices = self._path(), space.choices
        if self.request.policy:
            columns, choices = table.actions[path], table.choices
        start = space.starts.state(self._worst_start)
        relevant = {*space.encoding.state, *table.constants}
        run = replay(problem, start, choices, columns, cycle_start, relevant, self.budget)
        if cost_of_run(problem, run) != max(solution.value.start_costs) or (
            optimum.biases
            and run.transient_cost != optimum.biases.of(self._worst_start) / space.scale
        ):
            raise failed_check("the controller's run does not cost what the solver found")
        bits, states = problem.network.bits, run.states[:-1]
        for steps in in_portions(max(len(states), len(path)), len(bits)):
            if not np.array_equal(table.find(bits, states[steps]), path[steps]):
                raise failed_check("the controller does not follow its own run")
        return replace(
            solution,
            table=table,
            run=run,
            transient_cost=transient_cost_of(problem, run),
            is_transient_least=optimum.biases is not None and not solution.is_from_search,
        )

    def _optimal_actions(self) -> tuple[Sequence[Choice], list[tuple[int, Ints]]]:
        optimum, draws = self._optimum, self.space.draws
        action_of = np.append(optimum.columns // draws, np.int32(INFEASIBLE))
        by_step = [(step, action_of[strategy]) for step, strategy in optimum.strategies]
        if self.problem.objective.stops_at_target:
            [(_, actions)] = by_step
            actions[(optimum.ranks != NONE) & (actions == INFEASIBLE)] = DONE
        return self.space.choices[::draws], by_step

    def _long_run(self) -> LongRun | None:
        # With a table there is a run to read the long run from. A merged state has no levels.
        if self.request.detail == Detail.TABLE or self.space.encoding.delay:
            return None
        path, _, cycle_start = self._path()
        cycle = path[cycle_start:].astype(np.int64)
        gain = float(self._optimum.costs[self._optimum.ranks[self._worst_start]])
        return LongRun(cycle, np.ones(len(cycle)), np.zeros_like(cycle), np.full(len(cycle), gain))

    def visited(self) -> Flags:
        """Mark the states on the runs from the feasible starts, against the best replies only."""
        return self._followed[0]

    def recurrent(self) -> Flags:
        """Mark the states on the cycles that those runs end in."""
        is_visited, far_ahead = self._followed
        return np.bincount(far_ahead[is_visited], minlength=len(is_visited)) > 0

    @cached_property
    def _followed(self) -> tuple[Flags, NDArray[Any]]:
        """Return the visited states, and for each state one on the cycle that it ends in."""
        successors = self._optimum.successors
        is_visited = np.pad(self._is_feasible_start, (0, len(successors) - self.space.starts.count))
        ahead = np.where(successors == NONE, np.arange(len(successors)), successors)
        for _ in range(len(ahead).bit_length()):  # twice as many steps each time
            is_visited[ahead[is_visited]] = True
            ahead = ahead[ahead]
        return is_visited, ahead

    def _edges(self) -> tuple[Longs, Ints]:
        return self.space.graph.offsets, self.space.graph.targets

    def _infeasibility(self) -> InfeasibleError:
        from .infeasibility import explain, no_way

        if self.problem.is_total_or_game:
            return no_way(self.problem)
        return explain(self.problem, self.space, self.budget)


class RunModel(GraphModel):
    """Keeps to one run over a horizon, which passes the `states`, in the graph of that run.

    Working back from the horizon would take time and memory in the square of its length.
    """

    def __init__(
        self, problem: ControlProblem, space: GraphStateSpace, budget: Budget, states: Keys
    ) -> None:
        super().__init__(problem, space, budget, Request())
        self._visits = np.empty(len(states), np.int32)
        find_all(space.table, states, self._visits)

    def _values_to_the_end(self) -> tuple[ValueFunction, Sequence[tuple[int, NDArray[Any]]]]:
        arena, visits = self._arena, self._visits.astype(np.int64)
        pairs = owners(self.space.graph.offsets) * arena.states + arena.targets  # these are sorted
        edges = np.searchsorted(pairs, visits[:-1] * arena.states + visits[1:])
        rest = Fraction(self._end.counts.item(visits[-1]) * self.space.scale, self._end.unit)
        cost = discounted(arena.costs[edges].tolist(), self.problem.objective.factor, rest)
        counts, is_start = np.zeros(arena.states, object), np.arange(arena.states) == 0
        counts[0] = cost.numerator
        values = ValueFunction(counts, cost.denominator * self.space.scale, is_start)
        return values, list(self._rules_for(edges.tolist()).phases)

    def _rules_for(self, edges: list[int]) -> DecisionRules:
        """Return rules that change only where the run leaves one state by two different edges."""
        rules = DecisionRules(self._beside_the_arena())
        rule = np.full(self._arena.states, NONE, np.int32)
        for step, state in reversed([*enumerate(self._visits[:-1].tolist())]):
            if rule[state] not in (NONE, edges[step]):
                rules.put_first(step + 1, rule)
                rule = np.full_like(rule, NONE)
            rule[state] = edges[step]
        rules.put_first(0, rule)
        return rules

    def _table(self, ranks: Ints, costs: Any, is_visited: Flags | None = None) -> TablePolicy:
        seen_by_step = np.maximum.accumulate(self._visits[:-1]) + 1
        return replace(super()._table(ranks, costs), solved=tuple(seen_by_step.tolist()))


class KarpModel(GraphModel):
    """Finds the best cycle by Algorithm 2 of Gao et al., and only the transients by Howard's."""

    @cached_property
    def _best_cycle(self) -> tuple[Fraction, list[int]] | None:
        from ..engine.graph.karp import minimum_mean_cycle

        sources = np.arange(self.space.starts.count)
        return minimum_mean_cycle(self.space.graph, sources, self.budget)

    def _first_edges(self) -> Sequence[int]:
        return self._best_cycle[1] if self._best_cycle else ()

    def _with_table(self, solution: Solution) -> Solution:
        least = min(solution.value.start_costs) * self.space.scale
        if self._best_cycle is None or self._best_cycle[0] != least:
            raise failed_check("Karp's cycle is not the best one")
        return super()._with_table(solution)

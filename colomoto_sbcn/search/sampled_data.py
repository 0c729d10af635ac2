"""Solve for sampled-data feedback: a controller that looks once an interval, and holds its action.

Over a horizon this is backward induction, in which each interval is one transient analysis. For the
long-run average, the distributions after one interval are the rows of an ordinary MDP.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..engine.arrays import Grid, Ints, Longs, in_portions, owners
from ..engine.budget import Budget
from ..engine.decision_rules import DecisionRules
from ..engine.mdp.context import BoundedValues
from ..engine.mdp.linear import StiffError
from ..engine.mdp.transient import Span
from ..engine.sparse_mdp import ChoiceSets, Mdp, Rounding, Rows
from ..errors import InfeasibleError
from ..experiment.explored.states import MOST_COST, Member
from ..experiment.exposure import dosing_for
from ..explicit.infeasibility import no_way
from ..explicit.mdp import MdpModel
from ..explicit.model import LongRun, Request, phenotype_of
from ..explicit.solution import Phenotype, Solution
from ..model.actions import Choice
from ..model.objective import count_intervals
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING
from ..policy.policy import INFEASIBLE as NO_ACTION
from ..system.machines import control_bits, holding_actions
from ..system.system import System, mode_draws

_BYTES_PER_ENTRY = 80
_LEAST_PROBABILITY = 1e-180
_MOST_RELATIVE_ERROR = 1e-4


def explore_sampled(
    problem: ControlProblem, system: System, budget: Budget, request: Request
) -> MdpModel:
    """Explore the states under all actions of `system`, and return the model of the objective."""
    if horizon := problem.objective.horizon:
        count_intervals(horizon, "horizon", problem.objective, problem.dynamics)
    budget = holding_actions(system, budget)
    choices = system.actions.choices()[:: len(mode_draws(problem, system))]
    dosings = [dosing_for(problem.network, choice) for choice in choices]
    if problem.dynamics.switching:
        dosings = [dosing._replace(mode=None) for dosing in dosings]
    member = Member(problem, list(dict.fromkeys([*dosings, NOTHING])), budget, request.max_states)
    return (SampledHorizon if horizon else SampledAverage)(member, request)


class SampledHorizon(MdpModel):
    """Minimises the cost over a horizon and its washout."""

    def __init__(self, member: Member, request: Request) -> None:
        objective, space = member.problem.objective, member.space
        # A table has one step for each interval.
        layers = space.layer_ends[: int(objective.horizon or 0) : int(objective.interval or 1) or 1]
        super().__init__(
            member.problem, replace(space, layer_ends=layers), member.chains.budget, request
        )
        self._member = member

    @cached_property
    def _optimum(self) -> BoundedValues:
        member, objective, budget = self._member, self.problem.objective, self.budget
        budget.status.stage = "working back from the horizon"
        span, steps = member.span(objective.interval or 1), objective.steps or 0
        dosings, rules = np.arange(len(member.dosings)), DecisionRules(budget)
        budget.reserve(40 * len(dosings) * member.size, f"{len(dosings):,} actions in each state")
        paid, values = member.paid(dosings, span), member.terminal[0]
        for step in reversed(range(steps)):
            totals = paid + member.backward(np.tile(values, (len(dosings), 1)), dosings, span)
            # Of actions that only rounding tells apart, the first has the fewest inputs.
            actions = np.argmax(totals <= totals.min(axis=0) + member.error_of([span]), axis=0)
            values = np.take_along_axis(totals, actions[np.newaxis], axis=0)[0]
            rules.put_first(step, np.where(values < MOST_COST, actions, NO_ACTION).astype(np.int32))
        error = member.error_of([span] * steps) + steps * member.error_of([span])
        costs = np.where(is_feasible := values < MOST_COST, values, 0.0)
        return BoundedValues(is_feasible, costs, costs - error, costs + error, list(rules.phases))

    def _optimal_actions(self) -> tuple[list[Choice], list[tuple[int, Ints]]]:
        return self._member.choices, self._optimum.phases

    def _infeasibility(self) -> InfeasibleError:
        return no_way(self.problem)


class SampledAverage(MdpModel):
    """Minimises the long-run average cost. One step of its MDP is one interval."""

    def __init__(self, member: Member, request: Request) -> None:
        self._member, self._span = member, Span(float(member.problem.objective.interval or 1))
        mdp, rounding = _interval_mdp(member, self._span)
        space = replace(member.space, mdp=mdp, noise=None, rounding=rounding)
        super().__init__(member.problem, space, member.chains.budget, request)

    def _with_table(self, solution: Solution) -> Solution:
        """Leave out the transient cost, as the bias is known only at the starts of intervals."""
        solution = super()._with_table(solution)
        errors = {name: e for name, e in solution.error_bounds.items() if name != "transient_cost"}
        return replace(solution, transient_cost=None, is_transient_least=False, error_bounds=errors)

    def _phenotype(self) -> Phenotype:
        """Average over the time within the intervals too, and not only over their starts."""
        sampled = self._long_run()
        (choices, [(_, actions)]) = self.decisions
        chains = self._member.chains
        pairs, rows = np.unique(
            np.column_stack([sampled.classes, actions[sampled.states]]), axis=0, return_inverse=True
        )
        shares, gains = np.zeros((len(pairs), self._member.states)), np.zeros(len(pairs))
        shares[rows.ravel(), sampled.states], gains[rows.ravel()] = sampled.weights, sampled.gains
        times = chains.by_action(
            lambda chain, some: chain.occupancy(some, self._span), shares, pairs[:, 1], self._span
        )
        rows, states = np.nonzero(times)
        long_run = LongRun(
            states,
            times[rows, states],
            pairs[rows, 0],
            gains[rows],
            sampled.error + chains.error(self._span),
        )
        atoms = self.problem.network.actions.atoms()
        controls = dict(zip(atoms, control_bits(atoms, choices)[:, pairs[rows, 1]], strict=True))
        return phenotype_of(
            self.problem, self.space.system, self.space.keys[states], long_run, controls
        )


def _interval_mdp(member: Member, span: Span) -> tuple[Mdp, Rounding]:
    """Return the MDP in which a choice holds its action for `span`, with costs per unit of time."""
    states, dosings, budget = member.states, np.arange(len(member.dosings)), member.chains.budget
    budget.status.stage = "following each state through an interval"
    is_allowed = member.backward(np.zeros((len(dosings), states)), dosings, span).T < MOST_COST
    costs = member.paid(dosings, span).T / span.duration
    offsets, targets, places, weights, lengths, error = [0], [], [], [], [], 0.0
    for some in in_portions(states, 16 * states * len(dosings)):
        found = [
            _rows(member, action, np.arange(states)[some], span) for action in dosings.tolist()
        ]
        error = max(error, *(own for _, own in found))
        by_state = np.stack([rows for rows, _ in found], axis=1) * is_allowed[some, :, np.newaxis]
        for rows, allowed in zip(by_state, is_allowed[some], strict=True):
            targets.append(np.flatnonzero(rows.any(axis=0)))
            rows = rows[allowed][:, targets[-1]]
            offsets.append(offsets[-1] + len(targets[-1]))
            places.append(np.nonzero(rows)[1])
            weights.append(rows[rows > 0])
            lengths.append(np.count_nonzero(rows, axis=1))
        entries = sum(map(len, weights))
        budget.reserve(_BYTES_PER_ENTRY * entries, f"a process of over {entries:,} probabilities")
    if error > _MOST_RELATIVE_ERROR:
        raise StiffError
    first_choice = np.concatenate([[0], np.cumsum(is_allowed.sum(axis=1))])
    starts = np.concatenate([[0, 0], np.cumsum(np.concatenate(lengths))])  # row 0 is empty
    all_weights = np.concatenate(weights)
    totals = np.bincount(owners(starts), all_weights, len(starts) - 1).astype(np.float64)
    rows = Rows(starts, np.concatenate(places).astype(np.int32), all_weights, totals)
    numbers = np.arange(1, first_choice[-1] + 1, dtype=np.int32)
    choice_sets = ChoiceSets(
        first_choice, numbers, np.nonzero(is_allowed)[1].astype(np.int32), costs[is_allowed]
    )
    mdp = Mdp(
        offsets=np.array(offsets),
        targets=np.concatenate(targets).astype(np.int32),
        state_costs=np.zeros(states),
        common=np.zeros(states, np.int32),
        choice_set=np.arange(states, dtype=np.int32),
        rows=rows,
        choice_sets=choice_sets,
        first_choice=first_choice,
    )
    return mdp, Rounding(error, member.error_of([span], 0.0) / span.duration)


def _rows(member: Member, action: int, states: Longs, span: Span) -> tuple[Grid, float]:
    """Return the probability of each other state after `span`, from each of `states`.

    What is possible at all gets a probability above 0, since that decides where runs can end up.
    """
    chain = member.chains.held(action)
    rows, error = chain.transition_rows(states, span)
    is_start = states[:, np.newaxis] == np.arange(member.states)
    return (chain.may_be_in(is_start, span) & ~is_start) * np.maximum(
        rows, _LEAST_PROBABILITY
    ), error

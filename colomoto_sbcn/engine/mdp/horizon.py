"""Find the least expected cost of a finite horizon by backward induction.

The MDP keeps its self-loops, so that it is certain which states a choice may lead to. A step never
widens an error, so the bounds are the costs with the rounding of all steps added up.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..decision_rules import DecisionRules
from ..runtime.kernels import Kernel, helper
from ..sparse_mdp import Mdp, Rounding, choice_cost, choice_count, choice_row, own_edges, work_of
from .absorbing import Enclosure
from .chain import STOP
from .context import BoundedValues, MdpContext


class _Later(NamedTuple):
    """Holds the values of the next step, the discount, and the margin of a tie."""

    costs: Floats
    is_feasible: Flags
    discount: float
    tie: float


@helper
def _drift(mdp: Mdp, row: int, first_edge: int, own: float, later: _Later) -> float:
    """Return the drift of the later costs along one row, or infinity if a target is infeasible."""
    total = 0.0
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        target = mdp.targets[first_edge + mdp.rows.places[entry]]
        if not later.is_feasible[target]:
            return np.inf
        total += mdp.rows.weights[entry] * (later.costs[target] - own)
    return total


@Kernel
def _choose(mdp: Mdp, later: _Later, least: Floats, policy: Ints) -> None:
    """Give each state its cheapest choice for one step, or the earlier one in a near tie.

    `least` gets its cost, without the part that all choices of the state share.
    """
    for state in range(len(policy)):
        own, first = later.costs[state], own_edges(mdp, state)
        for choice in range(choice_count(mdp, state)):
            drift = _drift(mdp, choice_row(mdp, state, choice), first, own, later)
            cost = choice_cost(mdp, state, choice) + later.discount * drift
            if cost < least[state] - later.tie:
                least[state], policy[state] = cost, choice


def solve_horizon(
    context: MdpContext,
    end: BoundedValues,
    steps: int,
    discount: float,
    may_idle: bool,
    rounding: Rounding,
) -> BoundedValues:
    """Return the least expected costs of `steps` steps, with their bounds and decision rules.

    `end` has the values after the last step. `may_idle` says that noise can keep any state as it
    is, by flipping a node that is not part of the state.
    """
    mdp, budget, decision_rules = context.mdp, context.budget, DecisionRules(context.budget)
    budget.status.stage = "working back from the horizon"
    budget.expect(4 * steps * work_of(mdp))
    is_feasible, costs = end.is_feasible, np.where(end.is_feasible, end.costs, 0)
    error = float((end.upper - end.lower)[is_feasible].max(initial=0)) / 2
    relative = rounding.weights + (context.most_neighbours + 16) * EPSILON
    for step in reversed(range(steps)):
        slip = relative * (context.largest_cost + 2 * float(abs(costs).max()))
        least, policy = np.full(context.states, np.inf), np.full(context.states, STOP, np.int32)
        later = _Later(costs, is_feasible, discount, slip)
        budget.run(work_of(mdp), _choose, mdp, later, least, policy)
        policy[_may_fail_by_noise(context, is_feasible, may_idle)] = STOP
        if context.noise:
            slip += float(context.noise.rounding(costs).max())
            costs = costs + context.noise_drift(costs)
        is_feasible = policy != STOP
        costs = np.where(is_feasible, mdp.state_costs + least + discount * costs, 0)
        error = discount * error + 3 * slip + rounding.costs
        decision_rules.put_first(step, policy)
    return BoundedValues(
        is_feasible, costs, costs - error, costs + error, list(decision_rules.phases)
    )


def _may_fail_by_noise(context: MdpContext, is_feasible: Flags, may_idle: bool) -> Flags:
    """Mark the states from which noise may lead to an infeasible state."""
    fails = ~is_feasible
    others = context.noise.block_sums(fails) - fails if context.noise else 0
    return (others > 0) | (fails & may_idle)  # type: ignore[no-any-return]


def chance_of_ending_within(
    context: MdpContext, hazards: Floats, end: Enclosure, steps: int, rounding: Rounding
) -> Enclosure:
    """Return the probability of ending within `steps` steps, under each state's first choice.

    `hazards` are as in `chance_of_ending`, and `end` has the probabilities after the last step.
    """
    policy = np.where(np.diff(context.mdp.first_choice) > 0, 0, STOP).astype(np.int32)
    chain, chances = context.chain(policy, share=1 - hazards), end.values
    for _ in range(steps):
        chances = hazards + (1 - hazards) * chances + chain.drift(chances)
    slip = 2 * rounding.weights + (context.most_neighbours + 16) * EPSILON
    slip += 2 * context.noise.relative_rounding if context.noise else 0
    return Enclosure(chances, np.full(len(chances), end.errors.max() + steps * slip))

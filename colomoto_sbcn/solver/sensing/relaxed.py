"""The least average cost when every node is seen, and the states that its controller visits."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Flags, Ints, Keys
from ...engine.budget import Budget
from ...engine.graph.optimum import least_gains
from ...engine.graph.policy import DEAD
from ...engine.mdp.optimum import safe_choices, solve_average
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..chance.enumeration import list_problem
from ..chance.solution import Cost
from ..chance.starts import proved_bounds
from ..chance.ties import simplest_policy, visited_states
from ..listing.state_listing import list_states


class Relaxed(NamedTuple):
    lower: Cost
    upper: Cost
    served: int
    """The initial states from which the constraints can be met."""
    atoms: Sequence[Atom]
    states: Keys
    is_recurrent: Flags
    actions: Ints
    choices: Sequence[Choice]


def solve_relaxed(
    problem: ControlProblem, system: BitSystem, max_states: float, budget: Budget
) -> Relaxed | None:
    """None if no initial state is served."""
    return (_under_chance if problem.is_stochastic else _on_a_graph)(
        problem, system, max_states, budget
    )


def _on_a_graph(
    problem: ControlProblem, system: BitSystem, max_states: float, budget: Budget
) -> Relaxed | None:
    listed = list_states(problem, system, budget, max_states)
    if not listed.starts.count:
        return None
    policy, values = least_gains(listed.states.graph, budget)
    is_served = values.rank[: listed.starts.count] != DEAD
    if not is_served.any():
        return None
    cost = values.gain(values.rank[: listed.starts.count][is_served].max()) / listed.scale
    is_visited = np.pad(is_served, (0, len(values.rank) - len(is_served)))
    ahead = policy.successor
    for _ in range(len(ahead).bit_length()):  # twice as many steps each time
        is_visited[ahead[is_visited]] = True
        ahead = ahead[ahead]
    is_recurrent = np.zeros_like(is_visited)
    is_recurrent[ahead[is_visited]] = True
    return Relaxed(
        cost,
        cost,
        listed.starts.totals(is_served.astype(np.int64), 2)[1],
        system.state,
        listed.states.table.keys[: len(ahead)][is_visited],
        is_recurrent[is_visited],
        listed.states.label_actions[policy.label[is_visited]],
        listed.choices,
    )


def _under_chance(
    problem: ControlProblem, system: BitSystem, max_states: float, budget: Budget
) -> Relaxed | None:
    listed = list_problem(problem, system, budget, max_states)
    context = listed.context(budget)
    allowed, is_feasible = safe_choices(context)
    is_served = is_feasible[: listed.starts.count]
    if not (is_served.all() if problem.distribution else is_served.any()):
        return None
    ties = partial(simplest_policy, listed, context)
    solved = solve_average(context, allowed, listed.rounding, ties)
    is_visited = visited_states(listed, context, solved.policy)
    return Relaxed(
        *proved_bounds(listed, is_feasible, solved.lower, solved.upper),
        listed.starts.totals(is_served.astype(np.int64), 2)[1],
        listed.system.state,
        listed.keys[is_visited],
        context.chain(solved.policy).is_recurrent[is_visited],
        listed.mdp.choice_sets.actions[context.chosen(solved.policy)][is_visited],
        listed.choices,
    )

"""What one action costs when it is held for ever."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ...engine.budget import Budget
from ...engine.exploration.explore import Explorer
from ...engine.exploration.table import table_of
from ...engine.graph.optimum import least_gains
from ...engine.graph.policy import DEAD
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.merging import merged_form, plain_encoding
from ..bits.system import BitSystem
from ..listing.callables import explore_in_python
from ..listing.machines import only_action, to_machine
from ..listing.starts import number_starts

MAX_CONSTANT_ACTIONS = 1024
MAX_CONSTANT_SECONDS = 10
_MOST_STEPS_TO_SETTLE = 1 << 20


def constant_costs(
    problem: ControlProblem,
    system: BitSystem,
    choices: Sequence[Choice],
    feasible_starts: int,
    budget: Budget,
) -> list[Fraction | None]:
    """For each action, its average cost from the worst initial state.

    None if it breaks a constraint from any of the `feasible_starts` that feedback can serve.
    """
    as_it_is = problem.has_functions or problem.initial_count == 1
    explored, encoding = (system, plain_encoding(system)) if as_it_is else merged_form(system)
    table, starts = number_starts(problem, encoding, budget)
    keys, machine = table.keys[: starts.count], to_machine(explored, choices)
    most_states = 4 * starts.count + _MOST_STEPS_TO_SETTLE
    costs: list[Fraction | None] = []
    for action, choice in enumerate(choices):
        if problem.has_functions:
            states, scale = explore_in_python(problem, system, [choice], keys, budget)
        else:
            states = Explorer(only_action(machine, action), table_of(keys)).run(budget, most_states)
            scale = system.scale
        _, values = least_gains(states.graph, budget)
        ranks = values.rank[: starts.count]
        feasible = starts.totals((ranks != DEAD).astype(np.int64), 2)[1] == feasible_starts
        costs.append(values.gain(ranks[ranks != DEAD].max()) / scale if feasible else None)
    return costs

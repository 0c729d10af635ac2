"""The best constant treatment, where their closed loops are too large to list."""

import math

from ...engine.budget import Budget
from ...errors import LimitError
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..chance.solution import ChanceSolution
from ..treatment import held_treatment
from .breeding import LawBreeder
from .finish import Finish
from .flows import flows_of

_FINALISTS = 3


def likely_best_held(
    problem: ControlProblem, system: BitSystem, budget: Budget
) -> dict[Choice, ChanceSolution]:
    """No treatment, and the few that simulation ranks first. Those that break a constraint lack."""
    flows = flows_of(problem, system)
    choices = flows.actions.choices()
    breeder, finish = (
        LawBreeder(problem, flows, (), choices),
        Finish(problem, system, 1 / 8),
    )
    breeder.rank_held(budget)
    solutions = {}
    for choice in (c for c in choices if c in breeder.held[:_FINALISTS] or c == choices[0]):
        law, share = held_treatment(problem.network, choice), budget.extended(budget.remaining / 2)
        if choice in breeder.held:
            if (solution := finish.best_of(None, [law], -math.inf, share)) is None:
                raise LimitError("a constant treatment cannot be shown to meet the constraints")
            solutions[choice] = solution
    return solutions

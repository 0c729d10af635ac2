"""The best constant treatment under chance, from one start or a distribution."""

import math
from collections.abc import Sequence

from ...engine.budget import Budget
from ...errors import LimitError
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..chance.enumeration import held_cost
from ..chance.solution import ChanceSolution
from ..chance.starts import tidy
from ..laws.following import following
from ..treatment import held_treatment
from .breeding import LawBreeder
from .finish import Finish
from .flows import flows_of
from .subspaces import Subspaces

_FINALISTS = 3
_SECONDS_EACH = 6
_MOST_STATES = 250_000


def exact_held_costs(
    problem: ControlProblem, system: BitSystem, budget: Budget
) -> dict[Choice, float | None]:
    """Of no treatment, and of each that may be the best. None if it can break a constraint.

    Trap spaces settle most, or rule them out. Raises LimitError if another cannot be listed.
    """
    spaces = Subspaces(flows_of(problem, system))
    choices = spaces.flows.actions.choices()
    ranges = _cost_ranges(problem, spaces, choices, budget)
    least = min((ceiling for _, ceiling, is_safe in ranges if is_safe), default=math.inf)
    costs: dict[Choice, float | None] = {}
    for choice, (floor, ceiling, is_safe) in zip(choices, ranges, strict=True):
        if is_safe and tidy(floor) == tidy(ceiling):
            cost: float | None = float(tidy(ceiling))
        elif floor <= least or not costs:
            closed = following(problem, system, held_treatment(problem.network, choice))
            cost = held_cost(problem, closed, None, problem.initial_count, _MOST_STATES, budget)
        else:
            continue
        costs[choice], least = cost, least if cost is None else min(least, cost)
    return costs


def _cost_ranges(
    problem: ControlProblem, spaces: Subspaces, choices: Sequence[Choice], budget: Budget
) -> list[tuple[float, float, bool]]:
    doses = spaces.doses(choices)
    lanes = spaces.lanes(spaces.of_values(agreed_bits(problem)), doses)
    spaces.close(lanes, budget)
    is_safe = spaces.is_safe(lanes).tolist()
    spaces.settle(lanes, budget)
    floors, ceilings = (spaces.extreme_costs(lanes, sign).tolist() for sign in (-1, 1))
    return list(zip(floors, ceilings, is_safe, strict=True))


def likely_best_held(
    problem: ControlProblem, system: BitSystem, budget: Budget
) -> dict[Choice, ChanceSolution]:
    """No treatment, and the few that simulation ranks first. Those that break a constraint lack."""
    flows = flows_of(problem, system)
    choices = flows.actions.choices()
    breeder = LawBreeder(problem, flows, (), choices)
    finish = Finish(problem, system, 1 / 8)
    breeder.rank_held(budget)
    solutions = {}
    for choice in (c for c in choices if c in breeder.held[:_FINALISTS] or c == choices[0]):
        law, share = held_treatment(problem.network, choice), budget.extended(_SECONDS_EACH)
        if choice in breeder.held:
            if (solution := finish.best_of(None, [law], -math.inf, share)) is None:
                raise LimitError("a constant treatment cannot be shown to meet the constraints")
            solutions[choice] = solution
    return solutions

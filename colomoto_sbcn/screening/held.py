"""What a set costs when all of its targets are held on."""

import warnings
from collections.abc import Mapping

from ..engine.budget import Budget
from ..errors import LimitError
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.system import BitSystem
from ..solver.chance.solution import Cost
from ..solver.graph.constant import MAX_CONSTANT_SECONDS, constant_costs
from ..solver.treatment import held_treatment
from .candidates import ScreenSpec, Targets


def held_cost(
    spec: ScreenSpec,
    targets: Targets,
    problem: ControlProblem,
    system: BitSystem,
    feasible_starts: int,
    known: Mapping[Choice, Cost | None],
    budget: Budget,
) -> tuple[Cost | None, str]:
    """The cost, or None if that breaks a constraint, and a remark unless it is exact.

    `problem` is that of `targets`, and `system` its reduction, on which some costs are `known`.
    """
    if not spec.may_hold(targets):
        return None, ""
    inputs = problem.actions.inputs if problem.objective_key else system.actions.inputs
    kept = [name for name in inputs if name in targets]
    choice = Choice(tuple((name, 1) for name in kept), system.actions.modes[0])
    budget, remark = budget.extended(MAX_CONSTANT_SECONDS), ""
    try:
        if choice in known:
            cost = known[choice]
        elif problem.objective_key:
            from ..solver.objectives.listed import held_costs

            cost = held_costs(problem, [choice], feasible_starts, budget)[choice]
        elif problem.is_stochastic:
            cost, remark = _under_chance(problem, choice, budget)
        else:
            [cost] = constant_costs(problem, system, [choice], feasible_starts, budget)
    except LimitError:
        return None, "held_cost takes too long to find"
    return spec.with_prices(cost, set(targets) - set(kept)), remark


def _under_chance(
    problem: ControlProblem, choice: Choice, budget: Budget
) -> tuple[Cost | None, str]:
    from ..control.evaluation import evaluate_treatment

    with warnings.catch_warnings(action="ignore"):  # the remark says it
        found = evaluate_treatment(problem, held_treatment(problem.network, choice), 0, budget)
    if found.violation:
        return None, ""
    remark = "held_cost is simulated" + ", and had not settled" * (not found.is_settled)
    return found.cost, remark * bool(found.standard_error)

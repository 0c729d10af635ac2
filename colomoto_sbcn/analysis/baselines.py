"""Work out what a controller is compared with: constant treatments, and other updating."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError
from ..evaluation.evaluator import (
    MAX_CONSTANT_ACTIONS,
    MAX_CONSTANT_SECONDS,
    assess_policy,
    evaluate_constants,
)
from ..explicit.solution import Cost, Solution, Value, tidy
from ..model.actions import Action, Choice
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy, constant_policy
from ..system.reduction import reduced_system
from ..system.system import System, mode_draws

_FINALISTS = 3
_SECONDS_FOR_A_FINALIST = 6
_WORK_FOR_A_FINALIST = 1 / 8
# A report must not wait for the compiler, so it compares updatings only where Python is quick.
_MOST_BITS_IN_A_REPORT = 12
_MOST_STATES_IN_A_REPORT = 128
_MOST_STATES_OF_ALL_CONSTANTS = 1600
_MOST_ACTIONS_IN_A_REPORT = 128


@dataclass(frozen=True)
class Baselines:
    """Costs without feedback. None means that a constraint would be broken, or a target missed."""

    no_treatment: Fraction | float | None
    """Every input at 0, in the first mode."""
    best_constant: Fraction | float | None
    best_constant_action: Action | None
    simulated: bool = False
    """Whether simulation chose the best constant treatment, so that another may be better."""
    standard_error: float = 0.0
    """The larger of the two costs' errors. Above 0, at least one is an estimate."""
    settled: bool = True
    """False if simulated runs were still changing when they ended."""


class Comparison(NamedTuple):
    """Holds the baselines, with the values of constant actions that were found on the way."""

    baselines: Baselines
    values: Mapping[Choice, Value | None]


class Asynchronous(NamedTuple):
    """Says what a synchronous controller's law costs under asynchronous updating."""

    cost: Cost
    violation: float
    baselines: Baselines | None
    """None if they take too long to find."""


def compare(
    problem: ControlProblem, system: System, feasible_starts: int, budget: Budget
) -> Comparison:
    """Find the baselines exactly, or else by simulation if the problem allows that."""
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )
    try:
        return _exactly(problem, system, feasible_starts, budget.extended(MAX_CONSTANT_SECONDS))
    except LimitError as error:
        if problem.is_stochastic and problem.can_be_sampled and not problem.objective.is_total:
            patience = budget.extended(3 * MAX_CONSTANT_SECONDS)
            return Comparison(_by_simulation(problem, system, patience), {})
        if isinstance(error, SizeLimitError | TimeLimitError):
            raise LimitError("constant treatments take too long to settle to be compared") from None
        raise


def under_asynchronous_updating(problem: ControlProblem, law: RulePolicy) -> Asynchronous | None:
    """Evaluate `law` exactly in continuous time, if trap spaces settle that or it is small."""
    from ..evaluation.trap_spaces import bound_policy

    problem, budget, baselines = problem.made_asynchronous(), Budget(), None
    budget.stop_compiling()
    system, most = reduced_system(problem), _MOST_STATES_IN_A_REPORT
    if (bounds := bound_policy(problem, law)) and tidy(bounds[0]) == tidy(bounds[1]):
        cost, violation = float(tidy(bounds[1])), 0.0
    elif len({*system.state, *law.reads}) <= _MOST_BITS_IN_A_REPORT:
        assessed = assess_policy(problem, law, budget, most)
        cost, violation = float(assessed.value.cost), assessed.violation
    else:
        return None
    if (actions := system.actions.count()) <= _MOST_ACTIONS_IN_A_REPORT:
        with suppress(LimitError):
            most = min(most, _MOST_STATES_OF_ALL_CONSTANTS // actions)
            baselines = _exactly(problem, system, problem.initial_count, budget, most).baselines
    return Asynchronous(cost, violation, baselines)


def _exactly(
    problem: ControlProblem,
    system: System,
    feasible_starts: int,
    budget: Budget,
    max_states: float = math.inf,
) -> Comparison:
    choices = system.actions.choices()[:: len(mode_draws(problem, system))]
    values = evaluate_constants(problem, system, choices, feasible_starts, budget, max_states)
    feasible = {choice: value for choice, value in values.items() if value}
    if not feasible:
        return Comparison(Baselines(None, None, None), values)
    best, untreated = min(feasible, key=lambda choice: feasible[choice].cost), values[choices[0]]
    # The best is in doubt by as much as any rival that rounding leaves within its reach.
    rivals = [v for v in feasible.values() if v.cost - v.standard_error <= feasible[best].cost]
    error = max(value.standard_error for value in [*rivals, untreated] if value)
    costs = untreated.cost if untreated else None, feasible[best].cost
    return Comparison(Baselines(*costs, problem.action_of(best), standard_error=error), values)


def _by_simulation(problem: ControlProblem, system: System, budget: Budget) -> Baselines:
    """Judge no treatment, and the few constant treatments that rough runs rank first."""
    from ..bounds.flows import flows_of
    from ..search.genetic import GeneticSearch
    from ..search.stochastic.finalists import Finalists

    flows, solutions = flows_of(problem, system), dict[Choice, Solution]()
    choices = flows.actions.choices()
    genetic = GeneticSearch(problem, flows, (), choices)
    genetic.rank_constants(budget)
    finalists, allowed = Finalists(problem, system, _WORK_FOR_A_FINALIST), genetic.constants
    for choice in choices:
        if choice in (allowed if choice == choices[0] else allowed[:_FINALISTS]):
            policy, share = (
                constant_policy(problem.network, choice),
                budget.extended(_SECONDS_FOR_A_FINALIST),
            )
            if (solution := finalists.best_of(None, [policy], -math.inf, share)) is None:
                raise LimitError("a constant treatment cannot be shown to meet the constraints")
            solutions[choice] = solution
    if not solutions:
        return Baselines(None, None, None)
    best = min(solutions, key=lambda choice: solutions[choice].value.cost)
    shown = [solutions[choice] for choice in (choices[0], best) if choice in solutions]
    return Baselines(
        no_treatment=shown[0].value.cost if choices[0] in solutions else None,
        best_constant=solutions[best].value.cost,
        best_constant_action=problem.action_of(best),
        simulated=True,
        standard_error=max(solution.value.standard_error for solution in shown),
        settled=all(solution.estimate.is_settled for solution in shown if solution.estimate),
    )

"""Work out the baselines of a controller or a plan: constant treatments, and other updating."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..advice import call, option
from ..engine.budget import Budget, SizeLimitError, TimeLimitError
from ..errors import LimitError
from ..evaluation.choosing import explore_or_simulate
from ..evaluation.evaluator import (
    MAX_CONSTANT_ACTIONS,
    MAX_CONSTANT_SECONDS,
    evaluate_constants,
)
from ..explicit.solution import EXACT, Cost, Estimate, Solution, Value, tidy
from ..model.actions import Action, Choice
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy, constant_policy, no_action
from ..system.reduction import reduced_system
from ..system.system import System, mode_draws

if TYPE_CHECKING:
    from ..search.schedules.outcome import Planned

_FINALISTS = 3
_SECONDS_FOR_A_FINALIST = 6
_WORK_FOR_A_CONSTANT = 1 / 2
_RUNS_FOR_A_CONSTANT = 1024
# A report must not wait for the compiler, so it compares updatings only where Python is quick.
_MOST_BITS_IN_A_REPORT = 12
_MOST_STATES_IN_A_REPORT = 128
_MOST_STATES_OF_ALL_CONSTANTS = 1600
_MOST_ACTIONS_IN_A_REPORT = 128
_MOST_STATES_OF_A_PLAN = 4096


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
    """Says what a treatment for synchronous steps costs under asynchronous updating."""

    cost: Cost
    violation: float
    baselines: Baselines | None
    """None if they take too long to find."""


class ConstantRuns:
    """Simulates each constant treatment of a report once.

    `found` is the solution that they are compared with, with its runs if it has any.
    """

    def __init__(self, problem: ControlProblem, found: Solution | None = None) -> None:
        self._problem = problem
        choice = found and held_choice(problem, found)
        self.solved = {choice: found} if choice and found else {}
        """The solution, under its treatment if that is a constant one."""
        self._runs = {
            own: solved.estimate for own, solved in self.solved.items() if solved.estimate
        }

    def runs_of(self, policy: RulePolicy, budget: Budget) -> Estimate:
        """Return the runs of a constant policy."""
        from ..experiment.sampled.simulation import Effort, Simulation

        choice = policy.choice_at(self._problem.network, {})
        if choice not in self._runs:
            budget.check()
            effort = Effort(_RUNS_FOR_A_CONSTANT, work=_WORK_FOR_A_CONSTANT)
            self._runs[choice] = Simulation(self._problem, policy, seed=0).estimate(budget, effort)
        return self._runs[choice]


def held_choice(problem: ControlProblem, solution: Solution) -> Choice | None:
    """Return the one action that the solution takes all along its runs, if it is known to."""
    if solution.rules:
        return _held(problem, solution.rules)
    if (table := solution.table) and table.is_visited is not None and not table.later:
        actions = table.actions[table.is_visited]
        if len(actions) and 0 <= actions.min() == actions.max():
            return _held(problem, constant_policy(problem.network, table.choices[actions[0]]))
    return None


def _held(problem: ControlProblem, policy: RulePolicy) -> Choice | None:
    return None if policy.reads else policy.choice_at(problem.network, {})


def compare(
    problem: ControlProblem,
    system: System,
    feasible_starts: int,
    budget: Budget,
    rivals: Callable[[], ConstantRuns] | None = None,
) -> Comparison:
    """Find the baselines exactly, or else by simulation if the problem allows that.

    `rivals` is asked only then, as it may have to simulate the controller first.
    """
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )

    def explore(part: Budget, _: float) -> Comparison:
        return _exactly(problem, system, feasible_starts, part.at_most(MAX_CONSTANT_SECONDS))

    def simulate() -> Comparison:
        runs = rivals() if rivals else ConstantRuns(problem)
        return _by_simulation(problem, system, budget.at_most(3 * MAX_CONSTANT_SECONDS), runs)

    method = "auto" if problem.is_stochastic and not problem.objective.is_total else EXACT
    try:
        return explore_or_simulate([problem], budget, explore, simulate, method=method, share=1 / 4)
    except (SizeLimitError, TimeLimitError) as error:
        if isinstance(error, TimeLimitError) and budget.remaining < 0:
            cause = f"constant treatments cannot be compared within {option('time_limit')}"
            remedy = f"Raise it, or use {call('evaluate')} on each one."
            raise TimeLimitError(cause, remedy=remedy) from None
        raise LimitError("constant treatments take too long to settle to be compared") from None


def under_asynchronous_updating(
    problem: ControlProblem, law: RulePolicy, budget: Budget
) -> Asynchronous | None:
    """Evaluate `law` exactly in continuous time, if trap spaces settle that or it is small."""
    from ..evaluation.trap_spaces import bound_policy

    problem, baselines = problem.made_asynchronous(), None
    system, most = reduced_system(problem), _MOST_STATES_IN_A_REPORT
    if (bounds := bound_policy(problem, law, budget=budget)) and tidy(bounds[0]) == tidy(bounds[1]):
        cost, violation = float(tidy(bounds[1])), 0.0
    elif len({*system.state, *law.reads}) <= _MOST_BITS_IN_A_REPORT:
        from ..evaluation.member import MemberOutcome

        assessed = MemberOutcome(problem, law).assess_exactly(budget, most)
        if assessed.value.standard_error:  # the line has room for exact figures only
            return None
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
    budget.check()
    choices = system.actions.choices()[:: len(mode_draws(problem, system))]
    values = evaluate_constants(problem, system, choices, feasible_starts, budget, max_states)
    return Comparison(baselines_among(problem, values, choices[0]), values)


def baselines_among(
    problem: ControlProblem, values: Mapping[Choice, Value | None], untreated: Choice
) -> Baselines:
    """Pick the best of some constant actions. Those without a value break a constraint."""
    feasible = {choice: value for choice, value in values.items() if value}
    if not feasible:
        return Baselines(None, None, None)
    best = min(feasible, key=lambda choice: feasible[choice].cost)
    least, nothing = feasible[best].cost, values.get(untreated)
    # The best is uncertain by as much as any other whose error leaves it within reach.
    close = [value for value in feasible.values() if value.cost - least <= value.standard_error]
    error = max(value.standard_error for value in [*close, nothing] if value)
    return Baselines(nothing and nothing.cost, least, problem.action_of(best), standard_error=error)


def baselines_of_plan(plan: "Planned") -> Baselines:
    """Return the costs of no treatment, and of the best constant one within a plan's options."""
    problem, values = plan.best.problem, dict[Choice, Value | None]()
    for outcome in (plan.constant, plan.untreated):
        if outcome and outcome.schedule:
            dosing = outcome.schedule.phases[0].dosing
            doses: Any = tuple(dosing._replace(mode=None).as_written().items())
            values[Choice(doses, dosing.mode or problem.network.modes[0])] = outcome.value
    found = baselines_among(problem, values, no_action(problem.network))
    runs = [own.solution.estimate for own in (plan.constant, plan.untreated) if own]
    is_settled = all(own.is_settled for own in runs if own)
    return replace(found, simulated=not plan.has_all_constants, settled=is_settled)


def plan_if_asynchronous(plan: "Planned") -> Asynchronous | None:
    """Return the exact cost of a plan for steps in continuous time, if that is quick to find."""
    from ..evaluation.member import MemberOutcome

    members, schedule = plan.best.members, plan.best.schedule
    assert schedule is not None
    budget = plan.best.budget().without_compiling().share(1 / 2)
    most = _MOST_STATES_OF_A_PLAN // len(members)
    try:
        timed = [MemberOutcome(own.made_asynchronous(), schedule) for own in members.problems]
        found = [outcome.assess_exactly(budget, most) for outcome in timed]
    except LimitError:
        return None
    if any(own.value.standard_error for own in found):  # the line has room for exact figures
        return None
    cost = members.judged(np.array([own.value.cost for own in found], np.float64))
    return Asynchronous(float(cost), members.mean(own.violation for own in found), None)


def _by_simulation(
    problem: ControlProblem, system: System, budget: Budget, rivals: ConstantRuns
) -> Comparison:
    """Judge no treatment and the constant treatments that a search would pick, or has picked.

    Rough runs miss a treatment that is slow to act, so the best by trap spaces is judged too.
    """
    from ..bounds.flows import flows_of
    from ..evaluation.trap_spaces import constant_cost_ranges
    from ..search.genetic import GeneticSearch
    from ..search.stochastic.finalists import Finalists

    budget.check()
    flows, solutions = flows_of(problem, system), dict(rivals.solved)
    choices = flows.actions.choices()
    budget.check()
    ranges = dict(zip(choices, constant_cost_ranges(problem, system, choices, budget), strict=True))
    safe = [choice for choice in choices if ranges[choice][2]]
    surest = sorted(safe, key=lambda choice: ranges[choice][1])[:1]
    budget.check()
    genetic = GeneticSearch(problem, flows, (), choices)
    genetic.rank_constants(budget)
    untreated = choices[:1] * (choices[0] in {*safe, *genetic.constants})
    finalists = Finalists(problem, system, simulate=rivals.runs_of)
    picked = list(dict.fromkeys([*untreated, *surest, *genetic.constants[:_FINALISTS]]))
    for place, choice in enumerate(picked):
        least = min((s.value.cost for s in solutions.values()), default=math.inf)
        if choice not in solutions and (choice in untreated or ranges[choice][0] < least):
            policy = constant_policy(problem.network, choice)
            seconds = min(_SECONDS_FOR_A_FINALIST, 1.5 * budget.remaining / (len(picked) - place))
            solution = finalists.best_of(None, [policy], -math.inf, budget.at_most(seconds))
            if solution is None or not _has_a_figure(solution):
                budget.check()
                raise LimitError("a constant treatment cannot be judged within the limits")
            solutions[choice] = solution
    values = {choice: solution.value for choice, solution in solutions.items()}
    found = baselines_among(problem, values, choices[0])
    is_settled = found.standard_error < math.inf
    return Comparison(replace(found, simulated=bool(values), settled=is_settled), {})


def _has_a_figure(solution: Solution) -> bool:
    """Tell whether the cost was solved or simulated, and is not just the middle of its bounds."""
    return bool(solution.estimate or solution.table or not solution.value.standard_error)

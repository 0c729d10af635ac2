"""Work out what a controller is compared with: constant treatments, and other updating."""

import math
from collections.abc import Callable, Mapping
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
from ..explicit.solution import Cost, Estimate, Solution, Value, tidy
from ..model.actions import Action, Choice
from ..model.problem import ControlProblem
from ..policy.policy import RulePolicy, constant_policy
from ..system.reduction import reduced_system
from ..system.system import System, mode_draws

_FINALISTS = 3
_SECONDS_FOR_A_FINALIST = 6
_WORK_FOR_A_CONSTANT = 1 / 2
_RUNS_FOR_A_CONSTANT = 1024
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
    """Says what a treatment for synchronous steps costs under asynchronous updating."""

    cost: Cost
    violation: float
    baselines: Baselines | None
    """None if they take too long to find."""


class Rivals:
    """Simulates the treatments of one report: each once, and all for the same time.

    `found` is the solution that they are compared with, with its runs if it has any.
    """

    def __init__(
        self, problem: ControlProblem, seed: int = 0, found: Solution | None = None
    ) -> None:
        self._problem, self._seed = problem, seed
        self._model = found.estimate if found else None
        """The runs whose length the others take."""
        self._runs: dict[Choice | None, Estimate] = {}
        self.solved: dict[Choice, Solution] = {}
        """The solution, under its treatment if that is a constant one."""
        if found and (choice := held_choice(problem, found)):
            self.solved[choice] = found
            self._runs |= {choice: found.estimate} if found.estimate else {}

    def runs_of(self, policy: RulePolicy, budget: Budget) -> Estimate:
        """Return the runs of a constant policy."""
        if (choice := _held(self._problem, policy)) not in self._runs:
            self._runs[choice] = self._simulated(policy, budget)
        return self._runs[choice]

    def _simulated(self, policy: RulePolicy, budget: Budget) -> Estimate:
        from ..evaluation.simulation import estimate

        def simulated(part: Budget, duration: float | None) -> Estimate:
            work, count = _WORK_FOR_A_CONSTANT, _RUNS_FOR_A_CONSTANT
            return estimate(self._problem, policy, self._seed, part, work, count, duration=duration)

        budget.check()
        if (model := self._model) is None:
            self._model = simulated(budget, None)
            return self._model
        try:
            runs = simulated(budget.portion(budget.remaining / 2), model.duration)
        except LimitError:
            # Quiet runs can go on for longer than busy ones could ever follow. Shorter ones will
            # do if they have settled too, and by their end the quiet ones had long done so.
            if model.is_settled and model.settling_time is not None:
                runs = simulated(budget, None)
                if runs.is_settled and runs.duration >= 4 * model.settling_time:
                    return runs
            raise
        if model.is_at_rest:  # its figures hold for any greater length, so these may go further
            with suppress(LimitError):
                runs = max(runs, simulated(budget, None), key=lambda some: some.duration)
            self._model = runs
        return runs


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
    rivals: Callable[[], Rivals] | None = None,
) -> Comparison:
    """Find the baselines exactly, or else by simulation if the problem allows that.

    `rivals` is asked only then, as it may have to simulate the controller first.
    """
    if (count := system.actions.count()) > MAX_CONSTANT_ACTIONS:
        raise LimitError(
            f"{count:,} constant treatments are above the limit of {MAX_CONSTANT_ACTIONS:,}"
        )
    can_simulate = (
        problem.is_stochastic and problem.can_be_sampled and not problem.objective.is_total
    )
    seconds = min(MAX_CONSTANT_SECONDS, budget.remaining / (4 if can_simulate else 1))
    try:
        with suppress(*[LimitError] * can_simulate):
            return _exactly(problem, system, feasible_starts, budget.portion(seconds))
        simulated = rivals() if rivals else Rivals(problem)
        patience = budget.portion(3 * MAX_CONSTANT_SECONDS)
        return Comparison(_by_simulation(problem, system, patience, simulated), {})
    except (SizeLimitError, TimeLimitError) as error:
        if isinstance(error, TimeLimitError) and budget.remaining < 0:
            cause = "constant treatments cannot be compared within time_limit"
            raise TimeLimitError(cause, remedy="Raise it, or evaluate() each one.") from None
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
        assessed = assess_policy(problem, law, budget, most)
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
    feasible = {choice: value for choice, value in values.items() if value}
    if not feasible:
        return Comparison(Baselines(None, None, None), values)
    best, untreated = min(feasible, key=lambda choice: feasible[choice].cost), values[choices[0]]
    # The best is in doubt by as much as any rival that rounding leaves within its reach.
    rivals = [v for v in feasible.values() if v.cost - feasible[best].cost <= v.standard_error]
    error = max(value.standard_error for value in [*rivals, untreated] if value)
    costs = untreated.cost if untreated else None, feasible[best].cost
    return Comparison(Baselines(*costs, problem.action_of(best), standard_error=error), values)


def _by_simulation(
    problem: ControlProblem, system: System, budget: Budget, rivals: Rivals
) -> Baselines:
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
            solution = finalists.best_of(None, [policy], -math.inf, budget.portion(seconds))
            if solution is None or not _has_a_figure(solution):
                budget.check()
                raise LimitError("a constant treatment cannot be judged within the limits")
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
        settled=all(s.estimate.is_settled for s in shown if s.estimate and s.value.standard_error),
    )


def _has_a_figure(solution: Solution) -> bool:
    """Tell whether the cost was solved or simulated, and is not just the middle of its bounds."""
    return bool(solution.estimate or solution.table or not solution.value.standard_error)

"""Hold a plan: the best schedule, and what it is compared with."""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any

from ..engine.budget import Budget
from ..errors import LimitError
from ..evaluation.evaluator import assess_policy
from ..explicit.solution import EXACT, SIMULATE, Solution
from ..model.actions import Action
from ..model.cohort import Members
from ..model.plan_options import PlanOptions
from ..search.schedules.outcome import Planned
from .baselines import Asynchronous, Baselines
from .cohort import CohortResult
from .result import Result

_MOST_STATES_IN_A_REPORT = 4096


def result_of_plan(
    members: Members,
    solution: Solution,
    seed: int,
    time_limit: float | None = None,
    memory_limit: int | None = None,
) -> Result:
    """Return the result of a schedule that a search has found, for a problem or a cohort."""
    if not members.is_cohort:
        return Result(members.first, solution, seed, time_limit, memory_limit)
    method = "auto" if solution.method == EXACT else SIMULATE
    return CohortResult(
        members.first, solution, seed, time_limit, memory_limit, members=members, method=method
    )


@dataclass(frozen=True, eq=False, repr=False)
class PlanResult:
    """Pairs what a search has found with the options that it had."""

    result: Result
    """Of the best schedule."""
    options: PlanOptions
    found: Planned

    @cached_property
    def untreated(self) -> Result | None:
        """Return the result of no treatment, unless that breaks a constraint."""
        return self._beside(self.found.untreated)

    @cached_property
    def constant(self) -> Result | None:
        """Return the result of the best constant treatment, unless each breaks a constraint."""
        constant, untreated = self.found.constant, self.found.untreated
        is_nothing = constant and untreated and constant.schedule == untreated.schedule
        return self.untreated if is_nothing else self._beside(constant)

    @cached_property
    def if_asynchronous(self) -> Asynchronous | None:
        """Return the exact cost of the schedule in continuous time, if that is quick to find."""
        members, schedule = self.result.all_members, self.found.best.schedule
        assert schedule is not None
        shared = self.result.budget()
        # It has a budget of its own, since a report must not wait for the compiler.
        budget = Budget(memory=shared.memory).portion(shared.remaining / 2)
        budget.stop_compiling()
        most = _MOST_STATES_IN_A_REPORT // len(members)
        try:
            timed = (problem.made_asynchronous() for problem in members.problems)
            found = [assess_policy(problem, schedule, budget, most) for problem in timed]
        except LimitError:
            return None
        if any(own.value.standard_error for own in found):  # the line has room for exact figures
            return None
        costs = [float(own.value.cost) for own in found]
        cost = max(costs) if self.options.is_worst else fmean(costs, members.weights)
        return Asynchronous(cost, fmean([own.violation for own in found], members.weights), None)

    def _beside(self, solution: Solution | None) -> Result | None:
        if solution is None or solution.schedule == self.found.best.schedule:
            return self.result if solution else None
        return replace(self.result, solution=solution)

    @property
    def baselines(self) -> Baselines:
        """Return the costs of no treatment and of the best constant one."""
        untreated, constant = self.found.untreated, self.found.constant
        problem = self.result.problem
        shown, action = [solution for solution in (untreated, constant) if solution], None
        if constant and constant.schedule:
            dosing, network = constant.schedule.phases[0].dosing, problem.network
            doses: dict[str, Any] = (
                dict.fromkeys(network.inputs, 0) | dosing._replace(mode=None).as_written()
            )
            action = Action(
                doses, None if problem.dynamics.switching else dosing.mode or network.modes[0]
            )
        return Baselines(
            no_treatment=untreated.value.cost if untreated else None,
            best_constant=constant.value.cost if constant else None,
            best_constant_action=action,
            simulated=not self.found.has_all_constants,
            standard_error=max((solution.value.standard_error for solution in shown), default=0.0),
            settled=all(s.estimate.is_settled for s in shown if s.estimate),
        )

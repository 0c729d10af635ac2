"""Choose among the policies that a search has found, and compute or estimate the winner's cost."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ...engine.budget import Budget
from ...errors import LimitError, failed_check
from ...evaluation.evaluator import evaluate_policy
from ...evaluation.trap_spaces import bound_policy
from ...experiment.sampled.simulation import RUNS, Effort, Simulation
from ...explicit.model import Request
from ...explicit.solution import BOUNDS, Estimate, FairStages, Solution, Value, bounds_meet, tidy
from ...model.problem import ControlProblem
from ...policy.policy import RulePolicy
from ...system.system import System

_MOST_STATES_IF_PROVED = 5_000
_MOST_STATES = 100_000
_CHOOSING_SEED, _FRESH_SEED = 1, 0
_STANDARD_ERRORS = 3
_LONGEST_ESTIMATE = 10.0
_WORK_TO_CHOOSE = 1 / 14
_FEW_RUNS = 1024
_RUNS_IN_HASTE, _SECONDS_OF_HASTE = 256, 1.5
"""With little time left, fewer runs get further out of their transient."""
_MOST_BITS_FOR_ALL_RUNS = 60


class Candidate(NamedTuple):
    """Holds a policy that meets the constraints, and whose cost is proved to lie in a range."""

    policy: RulePolicy
    floor: float
    ceiling: float
    stages: FairStages | None = None
    solved: Solution | None = None
    """Its exact evaluation, if its closed loop was explored."""

    @property
    def is_exact(self) -> bool:
        return bounds_meet(self.floor, self.ceiling)


class Finalists:
    """Judges policies by trap spaces, then by exploration, and only then by simulation.

    Exploring may have to compile, which after Ctrl-C is too long a wait, so `may_explore` can
    forbid it. `simulate` gives the winner's runs, if those are not to be fresh ones.
    """

    def __init__(
        self,
        problem: ControlProblem,
        system: System,
        may_explore: bool = True,
        simulate: Callable[[RulePolicy, Budget], Estimate] | None = None,
    ) -> None:
        self._problem, self._system = problem, system
        self._may_explore, self._simulate = may_explore, simulate or self._fresh_runs

    def best_of(
        self, proved: Candidate | None, others: Sequence[RulePolicy], lower: float, budget: Budget
    ) -> Solution | None:
        """Return the best policy. An estimate beats a proof only by two standard errors."""
        budget.status.stage = "judging the laws found"
        share = budget.remaining / (5 * (1 + len(others)))
        if proved:
            proved = self._refined(
                proved._replace(floor=max(proved.floor, lower)), budget.at_most(share)
            )
        distinct = {policy.fingerprint: policy for policy in others}.values()
        judged = (self._judged(policy, budget, share) for policy in distinct)
        candidates = [candidate for candidate in (proved, *judged) if candidate]
        if not candidates:
            return None
        best = surest = min(candidates, key=lambda candidate: round(candidate.ceiling, 7))
        rivals = [c for c in candidates if c is surest or c.floor < surest.ceiling]
        if len(rivals) > 1 and not bounds_meet(lower, surest.ceiling):
            share = budget.remaining / (2 * len(rivals))
            best = min(rivals, key=lambda c: self._at_worst(c, budget.at_most(share)))
        solution = self._solution(best, lower, budget)
        if solution.value.cost > surest.ceiling:
            return self._solution(surest, lower, budget)
        return solution

    def _judged(self, policy: RulePolicy, budget: Budget, seconds: float) -> Candidate | None:
        """Bound a policy's cost, or return None unless it is shown to meet the constraints.

        Exploring may take `seconds`.
        """
        rough = None
        with suppress(LimitError):
            bounds = bound_policy(self._problem, policy, budget=budget)
            rough = bounds and Candidate(policy, *bounds)
            if rough and rough.is_exact:
                return self._refined(rough, budget.at_most(seconds))
            return self._explored(policy, _MOST_STATES, budget.at_most(seconds))
        return rough

    def _refined(self, candidate: Candidate, budget: Budget) -> Candidate:
        """Add the exact evaluation, which gives the transient and the fates, if it is small."""
        most = _MOST_STATES_IF_PROVED if candidate.is_exact else _MOST_STATES
        with suppress(LimitError):
            explored = self._explored(candidate.policy, most, budget)
            if explored is None or explored.floor > candidate.ceiling:
                raise failed_check("a law does not keep to its proved cost")
            if explored.is_exact:
                return candidate._replace(
                    floor=max(candidate.floor, explored.floor),
                    ceiling=min(candidate.ceiling, explored.ceiling),
                    solved=explored.solved,
                )
        return candidate

    def _explored(self, policy: RulePolicy, max_states: int, budget: Budget) -> Candidate | None:
        budget.check()
        request = Request(max_states * self._may_explore)
        solved = evaluate_policy(self._problem, policy, budget, request, self._system)
        if solved is None:
            return None
        return Candidate(policy, float(solved.value.lower), float(solved.value.upper), None, solved)

    def _at_worst(self, candidate: Candidate, budget: Budget) -> float:
        """Return a cautious figure for the candidate's cost, by which to compare it."""
        if candidate.is_exact:
            return candidate.ceiling
        try:
            budget.check()
            simulation = Simulation(self._problem, candidate.policy, _CHOOSING_SEED)
            runs = simulation.estimate(budget, Effort(_FEW_RUNS, work=_WORK_TO_CHOOSE))
        except LimitError:
            return candidate.ceiling
        rise = 0 if runs.is_settled else max(0, runs.rise)
        return min(candidate.ceiling, runs.cost + 2 * runs.standard_error + rise)

    def _fresh_runs(self, policy: RulePolicy, budget: Budget) -> Estimate:
        count = RUNS
        if len(self._system.state) > _MOST_BITS_FOR_ALL_RUNS:
            count = _RUNS_IN_HASTE if budget.remaining < _SECONDS_OF_HASTE else _FEW_RUNS
        simulation = Simulation(self._problem, policy, _FRESH_SEED)
        return simulation.estimate(budget.at_most(_LONGEST_ESTIMATE), Effort(count, goes_on=True))

    def _solution(self, candidate: Candidate, lower: float, budget: Budget) -> Solution:
        """Give the candidate a figure: solved, simulated, or else the middle of its bounds."""
        problem, runs = self._problem, None
        floor, ceiling = max(lower, candidate.floor), candidate.ceiling
        if candidate.solved:
            cost, error = float(candidate.solved.value.cost), candidate.solved.value.standard_error
        elif candidate.is_exact:
            cost, error = float(tidy((candidate.floor + ceiling) / 2)), 0.0
        else:
            budget.status.stage = "simulating"
            with suppress(LimitError):
                quarter = budget.share(1 / 4)
                tighter = bound_policy(problem, candidate.policy, quarter, quarter)
                ceiling = min(ceiling, tighter[1]) if tighter else ceiling
            cost, error = (floor + ceiling) / 2, abs(ceiling - floor) / 2
            with suppress(LimitError):
                runs = self._simulate(candidate.policy, budget)
                cost, error = runs.cost, runs.standard_error
        cost = min(max(cost, floor), ceiling)
        if runs and abs(cost - runs.cost) > _STANDARD_ERRORS * runs.standard_error:
            runs = runs._replace(is_settled=False)  # the runs are outside what is proved
        if runs and not runs.is_settled:
            error = math.inf
        value = Value(cost, lower, ceiling, {cost: problem.initial_count}, error)
        start = None if problem.distribution else problem.initial[0]
        return replace(
            candidate.solved or Solution(BOUNDS, value, start, candidate.policy),
            value=value,
            estimate=runs,
            stages=candidate.stages if problem.is_timing_alone_random else None,
        )

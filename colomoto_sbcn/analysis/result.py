"""Answer questions about a solution: its actions, its law, its long run and its baselines.

Whatever takes time is worked out when it is first asked for, and then kept.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from ..errors import InfeasibleError, LimitError, ProblemError, SBCNError, shorten, warn
from ..evaluation.answer import Answer, on_demand
from ..evaluation.long_run import UNKNOWN, activity_of, combined, long_run_of
from ..evaluation.trajectory import Trajectory
from ..explicit.solution import SIMULATE, Cost, Estimate, FairStages, Phenotype, Readings, Solution
from ..model.actions import Action
from ..model.arguments import is_whole
from ..model.cohort import Members
from ..model.numbers import whole_if_so
from ..model.problem import ControlProblem
from ..model.stating import restated
from ..policy.policy import RulePolicy, constant_policy, no_action
from ..system.reduction import reduced_system
from .baselines import (
    Asynchronous,
    Baselines,
    ConstantRuns,
    compare,
    held_choice,
    under_asynchronous_updating,
)
from .law import MAX_LAW_STATES, REACHABLE, RUNS, law_of

if TYPE_CHECKING:
    from ..evaluation.member import MemberOutcome

T = TypeVar("T")

_MOST_STATES_BY_DEFAULT = 1 << 20
_MOST_STATES_IN_A_REPORT = 1 << 12
_MOST_UNTREATED_STEPS = 1 << 20
_MOST_UNTREATED_STATES = 50_000
_SECONDS_UNTREATED = 10


@dataclass(frozen=True, eq=False, repr=False)
class Result(Answer):
    """Pairs a problem with the controller that a solver has found for it."""

    problem: ControlProblem
    solution: Solution
    time_limit: float | None = None
    memory_limit: int | None = None
    outdated: str | None = None
    laws: dict[str, RulePolicy] = field(default_factory=dict, init=False)
    """Those that have been fitted so far, by cover."""
    failures: dict[str, LimitError] = field(default_factory=dict, init=False)

    @cached_property
    def members(self) -> Members:  # type: ignore[override]
        """Return the one problem as a cohort."""
        return Members((self.problem,))

    @property
    def transient_optimal(self) -> bool:
        return self.value.is_optimal and self.solution.is_transient_least

    @property
    def infeasible_states(self) -> int:
        return self.problem.initial_count - self.value.feasible_starts

    @property
    def figures(self) -> dict[str, Any]:
        """Return the single figures by their public names, in the order that files have them."""
        counts = {str(cost): count for cost, count in self.value.start_costs.items()}
        is_total = self.problem.objective.is_total
        return {
            "average_cost": self.average_cost,
            "lower_bound": self.value.lower,
            "gap": self.gap,
            "optimal": self.value.is_optimal,
            "transient_cost": self.solution.transient_cost,
            "transient_optimal": self.transient_optimal,
            "average_costs": {} if is_total else counts,
            "infeasible_states": self.infeasible_states,
            "method": self.solution.method,
            "updating": self.problem.dynamics.updating,
            "upper_bound": self.value.upper,
            "standard_error": self.value.standard_error,
            "total_cost": self.total_cost,
            "total_costs": counts if is_total else None,
        }

    @property
    def shown_problem(self) -> ControlProblem:
        """Return the problem from the one start that the single figures are of, if there is one."""
        start = self.solution.start
        return self.problem if start is None else self.problem.starting_at(start)

    @cached_property
    def _outcome(self) -> "MemberOutcome":
        from ..evaluation.member import MemberOutcome

        method = SIMULATE if self.solution.estimate else "auto"
        return MemberOutcome(self.shown_problem, self.law(), method=method)

    def course(self) -> Readings:
        """Return the mean levels, doses and cost over time."""
        with self.one_call():
            return self._outcome.course(self._outcome.times(self.budget()), self.budget())

    def law(self, cover: str = RUNS, max_states: int = MAX_LAW_STATES) -> RulePolicy:
        """Return the policy as rules that are right on its own runs, or wherever it can get."""
        if not isinstance(cover, str):
            raise ProblemError(f'cover must be "runs" or "reachable", not {shorten(repr(cover))}')
        if cover not in self.laws:
            with self.one_call(0.5):
                law = law_of(self.problem, self.solution, cover, self.budget(), max_states)
            self.laws[cover] = law
        return self.laws[cover]

    def with_cover(self, cover: str | None, use: Callable[[str], T]) -> T:
        """Return what `use` makes of the law with this cover.

        By default the law covers every reachable state. If that passes a limit, be it one of
        `use`, it covers the controller's own runs, with a warning.
        """
        if cover is not None:
            return use(cover)
        if self.solution.is_from_search:
            reason = "a search found it, and solved no other state"
        else:
            try:
                budget = self.budget()
                with self.within(budget.share(1 / 2)):
                    self.law(REACHABLE, _MOST_STATES_BY_DEFAULT)
                return use(REACHABLE)
            except LimitError as error:
                reason = f"for every reachable state, {error.cause}"
        made = use(RUNS)
        warn(
            f"the law covers only the controller's own runs, and may do anything elsewhere: "
            f"{reason}"
        )
        return made

    def action_at(self, state: Any, step: Any = 0) -> Action:
        """Return what to do in a state that a user gives. At the target, all inputs are 0."""
        problem, step, levels = self.problem, self._read_step(step), self._read_state(state)
        if (choice := self.solution.policy.choice_at(problem.network, levels, step)) is None:
            raise self._not_covered(levels, step)
        has_ended = problem.objective.stops_at_target and problem.holds(problem.may_end, levels)
        return problem.action_of(no_action(problem.network) if has_ended else choice)

    def cost_from(self, state: Any) -> Cost:
        """Return the cost when the policy takes over in a state that a user gives."""
        levels, table = self._read_state(state), self.solution.table
        if table is None:
            raise ProblemError(
                "the states of this controller were not listed. Use "
                "evaluate(problem.replace(initial=state), controller)."
            )
        if (cost := table.cost_at(self.problem.network, levels)) is None:
            raise self._not_covered(levels, 0)
        return cost

    def problem_from(self, state: Any, step: Any) -> ControlProblem:
        """Return what is left of the problem in this state at this step."""
        step, objective = self._read_step(step), self.problem.objective
        left = objective.horizon and whole_if_so(
            objective.horizon - step * (objective.interval or 1)
        )
        problem = self.problem.starting_at(self._read_state(state))
        return restated(problem, objective=replace(objective, horizon=left))

    @cached_property
    def trajectory(self) -> Trajectory:
        """Return the run over every node."""
        if self.solution.run is None:
            fates = "" if self.problem.objective.is_total else "its fates, "
            raise ProblemError(
                f"with {self.problem.sources_of_chance} a controller has no single run. See its "
                f"activity, {fates}plot() or to_dataframe()."
            )
        return Trajectory(self.problem.network, self.solution.run, self.budget())

    @on_demand(0.4)
    def runs(self) -> Estimate | None:
        """Return simulated runs, if the solution has them or no other account of its long run."""
        from ..experiment.sampled.simulation import Effort, Simulation

        solution, problem = self.solution, self.problem
        has_long_run = problem.is_stochastic and not problem.objective.is_total
        if solution.estimate or solution.phenotype or not has_long_run:
            return solution.estimate
        runs = Simulation(problem, self.law(), seed=0).estimate(self.budget(), Effort())
        return _checked_against(runs, self.value.cost, self.value.standard_error)

    @on_demand()
    def phenotype(self) -> Phenotype:
        """Return what is known of the long run without more exploring. It may lack some nodes."""
        if self.problem.objective.is_total:
            return UNKNOWN
        if self.solution.run:
            worst = float(max(self.value.start_costs))
            return self.trajectory.phenotype(worst, self.problem.observed_nodes())
        return combined(self.solution.phenotype, self.runs)

    @on_demand(0.5)
    def activity(self) -> Phenotype:
        """Return the long run of every node and input, also of those that the solver dropped."""
        known, problem = self.phenotype, self.shown_problem
        if known.covers(problem.network.max_levels):  # then no law is needed, which may be slow
            return known
        return activity_of(problem, self.law(), known, 0, self.budget())

    @property
    def treated(self) -> Phenotype | None:
        """Return a long run that covers the cost's nodes, or None for a total or past a limit."""
        with suppress(LimitError):
            if not self.problem.objective.is_total:
                is_enough = self.phenotype.covers(self.problem.cost_nodes())
                return self.phenotype if is_enough else self.activity
        return None

    @property
    def untreated(self) -> Phenotype | None:
        """Return the untreated long run from the same start, whatever the constraints."""
        with suppress(LimitError):
            return self._untreated
        return None

    @on_demand(0.8)
    def _untreated(self) -> Phenotype | None:
        problem, budget = self.shown_problem.unconstrained(), self.budget()
        watched = problem.bits_of(problem.cost_nodes())
        if problem.objective.is_total or not watched:
            return None
        if held_choice(problem, self.solution) == no_action(problem.network):
            return self.treated
        nothing = constant_policy(problem.network, no_action(problem.network))

        def simulate() -> Estimate:
            runs = self._constant_runs.runs_of(nothing, budget)
            with suppress(LimitError):
                baselines = self.baselines
                if baselines.no_treatment is not None and problem.can_be_sampled:
                    return _checked_against(runs, baselines.no_treatment, baselines.standard_error)
            return runs

        most = _MOST_UNTREATED_STATES if problem.is_stochastic else _MOST_UNTREATED_STEPS
        exploring = budget.at_most(_SECONDS_UNTREATED)
        return long_run_of(
            problem, nothing, watched, exploring, simulate, most_states=most, share=1 / 2
        )

    @cached_property
    def _constant_runs(self) -> ConstantRuns:
        found = self.solution
        with suppress(LimitError):
            found = replace(found, estimate=self.runs)
        return ConstantRuns(self.shown_problem, found)

    @on_demand(0.8)
    def baselines(self) -> Baselines:
        """Return the costs of no treatment and of the best constant treatment."""
        system, starts = reduced_system(self.problem), self.value.feasible_starts
        return compare(
            self.problem, system, starts, self.budget(), lambda: self._constant_runs
        ).baselines

    @on_demand(0.5)
    def if_asynchronous(self) -> Asynchronous | None:
        """Return what a synchronous law costs in continuous time, if that is quick to find."""
        if self.problem.has_functions:
            return None
        budget = self.budget().without_compiling()
        with self.within(budget):  # the law that `evaluate` and the exports take
            cover = RUNS if self.solution.is_from_search else REACHABLE
            law = self.law(cover, _MOST_STATES_IN_A_REPORT)
        return under_asynchronous_updating(self.shown_problem, law, budget)

    @on_demand()
    def fair_stages(self) -> FairStages | None:
        """Return stages whose cost does not depend on timing: the law's, or others at its cost."""
        if self.solution.rules or self.problem.is_sampled_data:
            return self.solution.stages
        from ..search.stochastic.goals import fair_stages

        return fair_stages(self.problem, float(self.value.upper), self.budget())

    def _read_step(self, step: Any) -> int:
        steps = self.problem.objective.steps or math.inf
        if not is_whole(step) or isinstance(step, bool) or not 0 <= int(step) < steps:
            limit = f"from 0 to {steps - 1:,}" if steps < math.inf else "0 or more"
            raise ProblemError(f"step must be a whole number, {limit}, not {shorten(repr(step))}")
        return int(step)

    def _read_state(self, state: Any) -> dict[str, int]:
        levels = self.problem.network.states.state(state)
        if constraint := self.problem.forbidding(levels):
            raise InfeasibleError(f'this state is forbidden by the constraint "{constraint}"')
        return levels

    def _not_covered(self, levels: Mapping[str, int], step: int) -> SBCNError:
        """Explain why the table has no action for a state."""
        problem, solution = self.problem, self.solution
        is_explored = (
            solution.table and solution.table.row_of(problem.network, levels, step) is not None
        )
        # A search for one run has not tried the other actions, so it proves no state infeasible.
        if is_explored and not (solution.is_from_search and solution.run):
            if problem.is_total_or_game:
                return InfeasibleError("no controller is sure to do what is asked from this state")
            return InfeasibleError("no infinite run from this state meets the constraints")
        why = "it is off its run" if solution.is_from_search else "it cannot be reached"
        arguments = "state"
        if problem.objective.horizon:
            why, arguments = f"{why} at step {step}", "state, step"
        return ProblemError(
            f"the controller does not cover this state: {why}. Use "
            f"controller.continue_from({arguments})."
        )


def _checked_against(runs: Estimate, cost: Cost, error: float) -> Estimate:
    """Return the runs, as not settled unless they have come to a cost that is known otherwise."""
    has_arrived = abs(runs.cost - cost) <= 4 * runs.standard_error + error
    return runs._replace(is_settled=runs.is_settled and has_arrived)

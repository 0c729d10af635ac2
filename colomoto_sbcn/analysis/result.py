"""Answer questions about a solution: its actions, its law, its long run and its baselines.

Whatever takes time is worked out when it is first asked for, and then kept.
"""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

from ..engine.budget import Budget
from ..errors import InfeasibleError, LimitError, ProblemError, SBCNError, shorten, warn
from ..evaluation.evaluator import MAX_EVALUATED_STATES, assess_policy, follow, with_success
from ..explicit.solution import (
    EXACT,
    SIMULATE,
    Cost,
    Estimate,
    FairStages,
    Fate,
    Final,
    Phenotype,
    Solution,
    TimeCourse,
    Value,
)
from ..logic.circuit import Atom
from ..model.actions import Action
from ..model.arguments import is_whole
from ..model.cohort import Members
from ..model.numbers import whole_if_so
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING, Timetable, held_for_ever
from ..model.stating import restated
from ..policy.policy import RulePolicy, constant_policy, no_action
from ..policy.timeline import Treatment
from ..system.reduction import reduced_system
from .baselines import (
    Asynchronous,
    Baselines,
    Rivals,
    compare,
    held_choice,
    under_asynchronous_updating,
)
from .course import MOST_STATES_FOR_ALL_NODES, Following, course_of, final_of, usual_times
from .law import MAX_LAW_STATES, REACHABLE, RUNS, law_of
from .on_demand import Limited, on_demand
from .trajectory import Trajectory

if TYPE_CHECKING:
    from ..evaluation.closed_loop import SharedLoop

T = TypeVar("T")

_MOST_STATES_BY_DEFAULT = 1 << 20
_MOST_STATES_IN_A_REPORT = 1 << 12
_MOST_UNTREATED_STEPS = 1 << 20
_MOST_UNTREATED_STATES = 50_000
_SECONDS_UNTREATED = 5
_SECONDS_TO_GET_GOING = 1.6
_SECONDS_TO_BUILD_A_BIT = 4e-4


@dataclass(frozen=True, eq=False, repr=False)
class Result(Limited):
    """Pairs a problem with a solution of it, which a solver has found or a user has given."""

    problem: ControlProblem
    solution: Solution
    seed: int = 0
    """Of any simulation."""
    time_limit: float | None = None
    memory_limit: int | None = None
    """The limits of the call that made it, which hold for what is worked out later too."""
    wanted_runs: int | None = None
    """How many runs to simulate, if the user has said."""
    outdated: str | None = None
    """Why the figures of a stored result would differ if it were solved again."""
    laws: dict[str, RulePolicy] = field(default_factory=dict, init=False)
    """Those that have been fitted so far, by cover."""
    failures: dict[str, LimitError] = field(default_factory=dict, init=False)
    """The limit that each property has met, if it has."""

    @property
    def value(self) -> Value:
        return self.solution.value

    @property
    def all_members(self) -> Members:
        """Return the cohort, or the one problem as its only member."""
        return Members((self.problem,))

    @property
    def average_cost(self) -> Cost | None:
        return None if self.problem.objective.is_total else self.value.cost

    @property
    def total_cost(self) -> Cost | None:
        return self.value.cost if self.problem.objective.is_total else None

    @property
    def gap(self) -> Cost:
        return self.value.upper - self.value.lower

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
        start = self.solution.start or self._worst_start
        return self.problem if start is None else self.problem.starting_at(start)

    @on_demand()
    def _worst_start(self) -> Mapping[str, int] | None:
        """Return the start of a set from which a schedule costs most."""
        problem, schedule = self.problem, self.solution.schedule
        if schedule is None or problem.distribution or problem.initial_count == 1:
            return None
        return follow(problem, schedule, self.budget(), math.inf).start

    @property
    def treatment(self) -> Treatment:
        """Return the schedule, or else the law."""
        return self.solution.schedule or self.law()

    @property
    def _is_exact(self) -> bool:
        """Tell whether the cost was computed, even if something else had to be simulated."""
        return self.value.lower > -math.inf or not self.solution.estimate

    @property
    def following(self) -> Following:
        """Say how to follow the treatment over time. An adversary's picks are left to chance."""
        problem = self.shown_problem.with_objective(worst_case=False)
        return Following(problem, self.treatment, self._is_exact, self.seed, self.wanted_runs)

    def without_treatment(self) -> "Result":
        """Return a result whose `course` is that of no treatment. Its cost is not worked out."""
        value, nothing = self.value._replace(cost=math.nan), held_for_ever(NOTHING)
        return replace(self, solution=replace(self.solution, value=value, schedule=nothing))

    def course(
        self, times: Any = None, duration: float | None = None, all_nodes: bool = True
    ) -> TimeCourse:
        """Return the means at the `times` that a user gives, or at enough for a plot."""
        with self.one_call():
            what, budget = self.following, self.budget()
            rising = usual_times(what, budget, duration) if times is None else sorted(set(times))
            return course_of(what, rising, budget, all_nodes)

    @on_demand(0.3)
    def outcome(self) -> Final:
        """Return the readouts at the end, with the levels of at least the cost's nodes."""
        if self.solution.final:
            return self.solution.final
        runs = self.solution.estimate
        if runs and runs.final and not self._is_exact:
            return runs.final
        return final_of(self.following, self.budget(), all_nodes=False)

    @on_demand()
    def final(self) -> Final:
        """Return the level of every node at the end, or for an average cost in the long run."""
        objective = self.problem.objective
        if objective.is_total and not objective.horizon:
            raise ProblemError(
                f"final needs a horizon, and this problem has only a {objective.kind}. See "
                "to_dataframe() or activity."
            )
        if not objective.horizon:
            return Final(self.activity.activity, self.activity.errors, {})
        runs = self.solution.estimate
        known = self.solution.final or (runs.final if runs and not self._is_exact else None)
        if known and known.levels.keys() >= set(self.problem.network.nodes):
            return known
        return final_of(self.following, self.budget())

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
                with self.within(budget.portion(budget.remaining / 2)):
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

    def time_course(self, duration: float | None = None) -> TimeCourse:
        """Return the means of simulated runs over time."""
        from ..evaluation.simulation import time_course

        with self.one_call():
            return time_course(
                self.shown_problem, self.treatment, self.seed, duration, self.budget()
            )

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
        from ..evaluation.simulation import estimate

        solution = self.solution
        if (
            solution.estimate
            or solution.phenotype
            or not self.problem.is_stochastic
            or self.problem.objective.is_total
        ):
            return solution.estimate
        runs = estimate(self.problem, self.treatment, self.seed, self.budget())
        return _checked_against(runs, self.value.cost, self.value.standard_error)

    @on_demand()
    def phenotype(self) -> Phenotype:
        """Return what is known of the long run without more exploring. It may lack some nodes."""
        if self.problem.objective.is_total:
            return Phenotype({}, {}, (), {})
        if self.solution.run:
            worst = float(max(self.value.start_costs))
            return self.trajectory.phenotype(worst, self.problem.observed_nodes())
        return _phenotype_in(self.solution.phenotype, self.runs)

    @on_demand(0.5)
    def activity(self) -> Phenotype:
        """Return the long run of every node and input, also of those that the solver dropped."""
        from ..evaluation.simulation import estimate

        known, problem = self.phenotype, self.shown_problem
        if known.covers(problem.network.max_levels):  # then no law is needed, which may be slow
            return known
        policy = self.treatment
        if isinstance(policy, Timetable) and problem.objective.horizon:
            raise ProblemError(
                "a schedule ends at its horizon, so it has no long run. See final, or "
                "to_dataframe()."
            )
        if isinstance(policy, RulePolicy) and policy.changes:
            raise ProblemError(
                "a time-dependent law ends at its horizon, so it has no long run. See plot() or "
                "to_dataframe()."
            )
        budget, bits = self.budget(), problem.network.bits
        if problem.is_game and not problem.objective.is_total:  # the adversary needs the cost
            return _long_run(problem, policy, bits, MAX_EVALUATED_STATES, budget)
        free = replace(problem.in_the_long_run().unconstrained(), cost={}, terms=())
        simulate = None
        if free.can_be_sampled:
            simulate = partial(estimate, free, policy, self.seed, budget)
            budget = _for_exploring(free, budget, budget.remaining / 2)
        whole = _long_run(free, policy, bits, MOST_STATES_FOR_ALL_NODES, budget, simulate)
        return _overridden(whole, known)

    @property
    def fates(self) -> tuple[Fate, ...]:
        """Return copies of the outcomes of the long run, the likeliest first."""
        if self.problem.objective.is_total:
            raise ProblemError(
                f"fates are of the long run, which {self.problem.objective.kind} leaves out. "
                "See final_state, plot() or to_dataframe()."
            )
        return tuple(replace(fate, activity=dict(fate.activity)) for fate in self.phenotype.fates)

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
        if problem.objective.is_total or not (watched := problem.bits_of(problem.cost_nodes())):
            return None
        if held_choice(problem, self.solution) == no_action(problem.network):
            return self.treated
        nothing = constant_policy(problem.network, no_action(problem.network))

        def simulate() -> Estimate:
            runs = self._rivals.runs_of(nothing, budget)
            with suppress(LimitError):
                baselines = self.baselines
                if baselines.no_treatment is not None and problem.can_be_sampled:
                    return _checked_against(runs, baselines.no_treatment, baselines.standard_error)
            return runs

        if not problem.is_stochastic:
            exploring = budget.portion(_SECONDS_UNTREATED)
            return _long_run(problem, nothing, watched, _MOST_UNTREATED_STEPS, exploring)
        exploring = _for_exploring(problem, budget, budget.remaining / 3).portion(
            _SECONDS_UNTREATED
        )
        return _long_run(problem, nothing, watched, _MOST_UNTREATED_STATES, exploring, simulate)

    @cached_property
    def _rivals(self) -> Rivals:
        found = self.solution
        with suppress(LimitError):
            found = replace(found, estimate=self.runs)
        return Rivals(self.shown_problem, self.seed, found)

    @on_demand(0.8)
    def baselines(self) -> Baselines:
        """Return the costs of no treatment and of the best constant treatment."""
        system, starts = reduced_system(self.problem), self.value.feasible_starts
        return compare(self.problem, system, starts, self.budget(), lambda: self._rivals).baselines

    @on_demand(0.5)
    def if_asynchronous(self) -> Asynchronous | None:
        """Return what a synchronous law costs in continuous time, if that is quick to find."""
        if self.problem.has_functions:
            return None
        shared = self.budget()
        # It has a budget of its own, so that the rest of the report may still compile.
        budget = Budget(memory=shared.memory).portion(shared.remaining)
        budget.stop_compiling()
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
        is_timed = bool(problem.objective.horizon)
        return ProblemError(
            f"the controller does not cover this state: {why}{f' at step {step}' * is_timed}. Use "
            f"controller.continue_from(state{', step' * is_timed})."
        )


def assess(
    problem: ControlProblem,
    policy: Treatment,
    seed: int,
    budget: Budget,
    method: str = "auto",
    runs: int | None = None,
    shared: "SharedLoop | None" = None,
) -> Result:
    """Evaluate a user's own treatment: by default exactly in half the time, or by simulation."""
    from ..evaluation.simulation import RUNS, estimate, require_sampling

    is_total, simulate = problem.objective.is_total, None
    watched = () if is_total else problem.bits_of(problem.observed_nodes())
    # Merging loses the phenotype, which is worth more unless the starts are a set.
    may_merge = is_total or (problem.initial_count > 1 and not problem.distribution)
    most, limits = math.inf, (budget.seconds, budget.memory)
    if method == SIMULATE:
        require_sampling(problem)
    if problem.can_be_sampled and not problem.is_game and method != EXACT:
        simulate = partial(
            estimate,
            problem,
            policy,
            seed,
            budget,
            count=runs or RUNS,
            is_patient=True,
            grace=_SECONDS_TO_GET_GOING,
            needs_all=bool(runs),
            shared=shared,
        )
        budget = _for_exploring(problem, budget, budget.remaining / 2)
        most = MAX_EVALUATED_STATES * (method != SIMULATE)
    try:
        solution = assess_policy(problem, policy, budget, most, watched, simulate, may_merge)
    except (LimitError, MemoryError) as error:
        raise error if simulate or method == EXACT else _beyond_reach(problem, error) from None
    if problem.objective.target is not None:
        solution = with_success(solution, problem, budget, most, simulate)
    return Result(problem, solution, seed, *limits, runs)


def _for_exploring(problem: ControlProblem, budget: Budget, seconds: float) -> Budget:
    """Return `seconds` of the budget, or none if just building the closed loop would take them."""
    is_hopeless = seconds < _SECONDS_TO_BUILD_A_BIT * len(problem.network.bits)
    return budget.portion(-1 if is_hopeless and problem.is_stochastic else seconds)


def _beyond_reach(problem: ControlProblem, error: Exception) -> LimitError:
    reason = error.cause if isinstance(error, LimitError) else "out of memory"
    cause = f"the closed loop cannot be listed ({reason})"
    if problem.is_game:
        return LimitError(f"{cause}, and an adversary cannot be simulated")
    why = "Python functions" if problem.has_functions else "the worst of a set of starts"
    remedy = 'Use expressions, and one start or "random" ones.'
    return LimitError(f"{cause}, and {why} cannot be simulated", remedy=remedy)


def _long_run(
    problem: ControlProblem,
    policy: Treatment,
    watched: Collection[Atom],
    max_states: float,
    budget: Budget,
    simulate: Callable[[], Estimate] | None = None,
) -> Phenotype:
    """Return the policy's phenotype, with the `watched` bits, whatever the constraints."""
    if simulate and budget.remaining <= 0:  # building the closed loop cannot be interrupted
        return _phenotype_in(None, simulate())
    budget.check()
    solution = assess_policy(problem.unconstrained(), policy, budget, max_states, watched, simulate)
    return _phenotype_in(solution.phenotype, solution.estimate)


def _checked_against(runs: Estimate, cost: Cost, error: float) -> Estimate:
    """Return the runs, as not settled unless they have come to a cost that is known otherwise."""
    has_arrived = abs(runs.cost - cost) <= 4 * runs.standard_error + error
    return runs._replace(is_settled=runs.is_settled and has_arrived)


def _phenotype_in(exact: Phenotype | None, runs: Estimate | None) -> Phenotype:
    """Combine what is exact with what is simulated. Either may be missing."""
    exact = exact or Phenotype({}, {}, (), {})
    if runs is None or runs.phenotype is None:
        return exact
    return _overridden(runs.phenotype._replace(is_settled=runs.is_settled), exact)


def _overridden(phenotype: Phenotype, exact: Phenotype) -> Phenotype:
    errors = {name: error for name, error in phenotype.errors.items() if name not in exact.activity}
    activity = phenotype.activity | exact.activity
    is_settled = phenotype.is_settled and exact.is_settled
    return phenotype._replace(
        activity=activity,
        errors=errors | exact.errors,
        is_settled=is_settled,
        error_bound=max(phenotype.error_bound, exact.error_bound),
    )

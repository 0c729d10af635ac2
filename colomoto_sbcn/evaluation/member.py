"""Work out what a treatment does to one problem, and keep the cells on which it was tried.

So its cost, its last levels and its course all come from the same cells.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from typing import Any

from ..engine.budget import Budget, SizeLimitError
from ..errors import LimitError, ProblemError
from ..experiment.explored.cells import ExploredCells
from ..experiment.explored.costs import ExploredProtocol
from ..experiment.explored.protocols import cells_of
from ..experiment.residues import course_of_concentrations
from ..experiment.sampled.closed_loop import AlikeProblems
from ..experiment.sampled.simulation import Effort, Simulation
from ..experiment.treatment import Treatment, protocol_of
from ..explicit.model import Detail, Request
from ..explicit.solution import (
    EXACT,
    INTEGRATE,
    SIMULATE,
    Phenotype,
    Readings,
    Solution,
    Value,
    in_fractions,
)
from ..logic.circuit import Circuit
from ..model.problem import ControlProblem
from ..model.schedule import Timetable
from ..model.stating import readouts
from ..system.system import readouts_in
from .choosing import MOST_STATES, MOST_STATES_OF_ALL_NODES, explore_or_simulate
from .evaluator import closed_loop_law, evaluate_policy, explore_treatments
from .long_run import UNKNOWN, activity_of, combined
from .probabilities import success_probability, violation_probability
from .times import usual_duration, usual_times
from .trajectory import Trajectory

_MISSES_THE_TARGET = Value(math.inf, math.inf, math.inf, {})
_MOST_BITS_EXPLORED_TOGETHER = 16


@dataclass(eq=False, repr=False)
class MemberOutcome:
    """Holds one treatment of one problem. Cells that break a constraint count too."""

    problem: ControlProblem
    treatment: Treatment
    seed: int = 0
    method: str = "auto"
    effort: Effort = Effort(goes_on=True)  # noqa: RUF009
    alike: AlikeProblems | None = None
    solution: Solution | None = None
    """The cost and the risks, once they are known."""
    _explored: ExploredProtocol | None = field(default=None, init=False)
    _simulation: Simulation | None = field(default=None, init=False)
    _can_explore_all: bool = field(default=True, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_explored": None}

    @property
    def is_simulated(self) -> bool:
        """Tell whether the cost is an estimate."""
        return self.method == SIMULATE or bool(self.solution and self.solution.method == SIMULATE)

    def assess(self, budget: Budget, keeps_course: bool = False) -> Solution:
        """Find the cost and the risks: exactly where that fits the limits, or by simulation."""
        simulate = partial(self._assess_by_runs, budget, keeps_course)
        return explore_or_simulate(
            [self.problem], budget, self.assess_exactly, simulate, method=self.method
        )

    def assess_exactly(self, budget: Budget, max_states: float) -> Solution:
        """Find the cost and the risks from at most so many states."""
        budget.count_states(1, max_states)
        problem, free = self.problem, self.problem.unconstrained()
        law = closed_loop_law(problem, self.treatment)
        if law is None:
            explored = self._explored_for_cost(budget, max_states)
            value = explored.value
            if value and isinstance(self.treatment, Timetable):
                value = in_fractions(problem, self.treatment, value)
            method = INTEGRATE if value and explored.is_integrated else EXACT
            found = Solution(method, value or _MISSES_THE_TARGET, explored.start)
            violation, success = self._violation_in_cells, explored.success
        else:
            is_total = problem.objective.is_total
            watched = () if is_total else problem.bits_of(problem.observed_nodes())
            # Merging loses the phenotype, which is worth more unless the starts are a set.
            may_merge = is_total or (problem.initial_count > 1 and not problem.distribution)
            request = Request(max_states, Detail.LONG_RUN, may_merge)
            solved = evaluate_policy(free, law, budget, request, watched=watched)
            found = replace(solved or Solution(EXACT, _MISSES_THE_TARGET), method=EXACT, table=None)
            violation = partial(violation_probability, problem, law, budget, max_states)
            success = partial(success_probability, free, law, budget, max_states)
        if found.value.feasible_starts < problem.initial_count:
            found = Solution(EXACT, _MISSES_THE_TARGET, None if law else found.start)

        self.solution = found  # it stands even if a risk is too much work
        if self._has_too_many_on:
            self._note("violation", 1.0, 0.0)
        elif problem.constraint_names or self._may_have_too_many_on:
            self._note("violation", *violation())
        if problem.objective.target is not None and found.value.upper < math.inf:
            self._note("success", 1.0, 0.0)
        elif problem.objective.target is not None:
            with suppress(LimitError) if max_states == math.inf else nullcontext():
                self._note("success", *success())
        return self.solution

    def _note(self, name: str, chance: float, error: float) -> None:
        assert self.solution is not None
        errors = (
            {**self.solution.error_bounds, name: error} if error else self.solution.error_bounds
        )
        changes: dict[str, Any] = {name: chance, "error_bounds": errors}
        self.solution = replace(self.solution, **changes)

    @property
    def _has_too_many_on(self) -> bool:
        most = self.problem.max_active
        if most is None or not isinstance(self.treatment, Timetable):
            return False
        dosings = protocol_of(self.problem, self.treatment).dosings
        return any(len(dosing.doses) > most for dosing in dosings)

    @property
    def _may_have_too_many_on(self) -> bool:
        if isinstance(self.treatment, Timetable):
            return False
        return self.treatment.uses_inputs and self.problem.actions.has_limits

    def _explored_for_cost(self, budget: Budget, max_states: float) -> ExploredProtocol:
        """Explore the nodes that the cost and the constraints read, or at least the former."""
        if self._explored is None or self._explored.problem is not self.problem:
            try:
                [self._explored] = explore_treatments(
                    self.problem, [self.treatment], budget, max_states
                )
            except SizeLimitError:
                if not self.problem.constraint_names:
                    raise
                free = self.problem.unconstrained()
                [self._explored] = explore_treatments(free, [self.treatment], budget, max_states)
        self._explored.member.use_budget(budget)
        return self._explored

    def _violation_in_cells(self) -> tuple[float, float]:
        if self._explored is None or self._explored.problem is not self.problem:
            raise SizeLimitError("the nodes that the constraints read have too many states")
        return self._explored.violation()

    def _assess_by_runs(self, budget: Budget, keeps_course: bool) -> Solution:
        end, times = self.problem.objective.end_time, list[float]()
        if keeps_course and end:
            times = self.times(budget)
        runs = self._simulation_of(budget).estimate(budget, self.effort, times=times)
        error = runs.standard_error if runs.is_settled else math.inf
        found = self.solution or Solution(
            SIMULATE,
            Value(runs.cost, -math.inf, math.inf, {}, error, self.problem.cost_unit),
            final=runs.final,
        )
        self.solution = replace(
            found,
            estimate=runs,
            violation=1.0 if self._has_too_many_on else runs.violation,
            success=None if self.problem.objective.target is None else runs.success,
        )
        return self.solution

    def shown_problem(self, budget: Budget) -> ControlProblem:
        """Return the problem from the start that the figures are of: the worst of a set."""
        problem = self.problem
        if problem.distribution or problem.initial_count == 1:
            return problem
        start = self.solution and self.solution.start
        if not start and isinstance(self.treatment, Timetable) and problem.objective.target is None:
            start = self._explored_for_cost(budget, math.inf).start
        lowest = (levels[0] for levels in problem.cubes[0])
        return problem.starting_at(start or dict(zip(problem.network.nodes, lowest, strict=True)))

    def readouts(self, budget: Budget) -> Readings:
        """Return the readouts when the dish is read, with the levels that are at hand."""
        if self.solution and self.solution.final:
            return self.solution.final
        phenotype = self.solution and self.solution.phenotype
        if phenotype and phenotype.readouts.keys() == readouts(self.problem).keys():
            return Readings(phenotype.activity, phenotype.errors, dict(phenotype.readouts))
        return self._read(ExploredCells.final, self._simulated_final, budget, all_nodes=False)

    def final(self, budget: Budget) -> Readings:
        """Return the level of every node at the end, or for an average cost in the long run."""
        objective = self.problem.objective
        if objective.is_total and not objective.horizon:
            raise ProblemError(
                f"final needs a horizon, and this problem has only a {objective.kind}. See "
                "to_dataframe() or activity."
            )
        if not objective.horizon:
            activity = self.activity(budget)
            return Readings(activity.activity, activity.errors, {})
        known = self.solution and self.solution.final
        if known and known.levels.keys() >= set(self.problem.network.nodes):
            return known
        return self._read(ExploredCells.final, self._simulated_final, budget, all_nodes=True)

    def _simulated_final(self, simulation: Simulation, budget: Budget) -> Readings:
        final = simulation.estimate(budget, self._effort_of_replay).final
        assert final is not None
        return final

    def times(self, budget: Budget, duration: float | None = None) -> list[float]:
        """Return enough times for a plot: by default until the dish is read or has settled."""
        protocol = protocol_of(self.problem, self.treatment)
        duration = duration or float(self.problem.objective.end_time or 0)
        if not duration:
            settled = None
            with suppress(LimitError):
                settled = self._simulation_of(budget).time_to_settle(budget.share(1 / 8))
            duration = usual_duration(protocol, settled)
        return usual_times(self.problem, protocol, duration)

    def course(self, times: Sequence[float], budget: Budget, all_nodes: bool = True) -> Readings:
        """Return the means at some rising times. Past the end, the cells go on untreated."""
        objective = self.problem.objective
        if objective.horizon and objective.end_time and times[-1] > float(objective.end_time):
            washout = Fraction(times[-1]) - objective.horizon
            longer = self.shown_problem(budget).with_objective(washout=washout)
            method = SIMULATE if self.is_simulated else "auto"
            outcome = MemberOutcome(longer, self.treatment, self.seed, method, self.effort)
            return outcome.course(times, budget, all_nodes)

        def simulate(simulation: Simulation, part: Budget) -> Readings:
            return simulation.course(times, part, self._effort_of_replay)

        found = self._read(lambda cells: cells.course(times), simulate, budget, all_nodes)
        protocol = protocol_of(self.problem, self.treatment)
        levels = course_of_concentrations(self.problem, protocol, times)
        return found._replace(levels=found.levels | levels)

    @property
    def _effort_of_replay(self) -> Effort:
        """Return the effort that gives the same runs as those of the cost, if it had any."""
        runs = self.solution and self.solution.estimate
        if not (runs and runs.runs and self.problem.objective.horizon):
            return self.effort
        is_bounded = self.effort.is_asked or bool(self.problem.objective.end_time)
        return self.effort._replace(runs=runs.runs, is_asked=is_bounded)

    def _read(
        self,
        read: Callable[[ExploredCells], Readings],
        simulate: Callable[[Simulation, Budget], Readings],
        budget: Budget,
        all_nodes: bool,
    ) -> Readings:
        """Read the cells exactly. Nodes that have too many states for that are simulated."""

        def exactly(with_all: bool, part: Budget, max_states: float) -> Readings:
            explored = self._explored_to_read(with_all, part, max_states)
            return read(cells_of(explored, None if all_nodes else self.problem.cost_nodes()))

        def simulated() -> Readings:
            return simulate(self._simulation_of(budget), budget)

        def mixed() -> Readings:
            explore, most = partial(exactly, False), 10 * MOST_STATES
            exact = choose(explore, simulated, most_states=most, share=2 / 3)
            if (
                exact.runs
                or not all_nodes
                or exact.levels.keys() >= set(self.problem.network.nodes)
            ):
                return exact
            rest = simulated()
            errors = {
                name: error for name, error in rest.errors.items() if name not in exact.levels
            }
            return exact._replace(levels=rest.levels | exact.levels, errors=errors | exact.errors)

        if self.is_simulated:
            return simulated()
        choose = partial(explore_or_simulate, [self._without_adversary(budget)], budget)
        if not (all_nodes and self._can_explore_all):
            return mixed()
        explore = partial(exactly, True)
        return choose(explore, mixed, most_states=MOST_STATES_OF_ALL_NODES, share=1 / 4)

    def _explored_to_read(
        self, all_nodes: bool, budget: Budget, max_states: float
    ) -> ExploredProtocol:
        """Return explored states with all nodes or with the readouts: those at hand if they do."""
        problem = self.problem
        if self._explored:
            system = self._explored.member.space.system
            has_all = len(system.state) + len(system.constants) == len(problem.network.bits)
            has_readouts = len(readouts_in(problem, system, Circuit())) == len(readouts(problem))
            if has_all or (has_readouts and not all_nodes):
                self._explored.member.use_budget(budget)
                return self._explored
        watched = problem.network.bits if all_nodes else problem.bits_of(problem.cost_nodes())
        free = self._without_adversary(budget).unconstrained()
        try:
            [self._explored] = explore_treatments(
                free, [self.treatment], budget, max_states, watched=watched
            )
        except SizeLimitError:
            self._can_explore_all = False
            raise
        return self._explored

    def _without_adversary(self, budget: Budget) -> ControlProblem:
        """Return the `shown_problem`, in which an adversary's picks are left to chance."""
        problem = self.shown_problem(budget)
        return problem.with_objective(worst_case=False) if problem.is_game else problem

    def _simulation_of(self, budget: Budget) -> Simulation:
        if self._simulation is None:
            problem = self._without_adversary(budget)
            alike = self.alike if problem is self.problem else None
            self._simulation = Simulation(problem, self.treatment, self.seed, alike)
        return self._simulation

    def phenotype(self, budget: Budget) -> Phenotype:
        """Return the long run of the nodes that the cost depends on."""
        problem, solution = self.problem, self.solution or self.assess(budget)
        if problem.objective.is_total:
            return UNKNOWN
        if solution.run:
            trajectory = Trajectory(problem.network, solution.run, budget)
            return trajectory.phenotype(float(solution.value.cost), problem.observed_nodes())
        known = combined(solution.phenotype, solution.estimate)
        if known is not UNKNOWN or self.is_simulated:
            return known
        return cells_of(self._explored_to_read(False, budget, math.inf)).long_run()

    def activity(self, budget: Budget) -> Phenotype:
        """Return the long run of every node and input."""
        known = self.phenotype(budget)
        if known.covers(self.problem.network.max_levels):
            return known
        return activity_of(self.shown_problem(budget), self.treatment, known, self.seed, budget)

    @property
    def bytes(self) -> int:
        """Estimate the memory of the explored states that are kept."""
        return self._explored.member.bytes if self._explored else 0

    def release(self, budget: Budget) -> None:
        """Free the explored states, after reading off them what a report shows."""
        objective = self.problem.objective
        if self._explored and self.solution and (objective.horizon or not objective.is_total):
            with suppress(LimitError):
                self.solution = replace(self.solution, final=self.readouts(budget))
        self._explored = None

    @staticmethod
    def explore_together(outcomes: Sequence["MemberOutcome"], budget: Budget) -> None:
        """Explore once for several treatments of one problem, if its states are sure to be few."""
        problem = outcomes[0].problem
        timed = [own for own in outcomes if closed_loop_law(problem, own.treatment) is None]
        if len(timed) > 1 and len(problem.network.bits) <= _MOST_BITS_EXPLORED_TOGETHER:
            with suppress(LimitError):
                treatments = [own.treatment for own in timed]
                found = explore_treatments(problem, treatments, budget, MOST_STATES)
                for own, explored in zip(timed, found, strict=True):
                    own._explored = explored  # noqa: SLF001

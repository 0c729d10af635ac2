"""Work out what one problem predicts for some wells: by each treatment, at each time.

A figure is a sum over the cells, for each cell at time 0, so those of a cohort's members add up.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid, Longs
from ..engine.budget import Budget
from ..errors import ProblemError
from ..evaluation.evaluator import explore_treatments
from ..evaluation.member import MemberOutcome
from ..experiment.explored.protocols import cells_of
from ..experiment.exposure import partial_doses
from ..experiment.sampled.cells import Stock
from ..experiment.sampled.closed_loop import AlikeProblems, ClosedLoop
from ..experiment.sampled.growing import group_size
from ..experiment.sampled.kinds import sampled_cells
from ..experiment.sampled.scores import LoopForAnyRates, Nudge, Scoring, can_be_scored
from ..experiment.sampled.settling import length_of_preculture
from ..experiment.sampled.simulation import Effort
from ..experiment.treatment import Protocol, protocol_of, side_by_side
from ..explicit.solution import EXACT, SIMULATE
from ..logic.circuit import TRUE, Circuit, Evaluator
from ..model.culture import CELLS
from ..model.numbers import Time
from ..model.objective import SETTLED, Objective
from ..model.problem import ControlProblem
from ..model.schedule import Timetable
from ..model.stating import restated
from ..system.system import readouts_in

_MOST_BITS_EXPLORED_TOGETHER = 16
_BYTES_PER_RUN, _BYTES_AT_ONCE = 400, 1 << 26


class Figures(NamedTuple):
    """Holds figures by treatment, time and key. Those for the count come after the keys."""

    values: Floats
    errors: Floats
    """Of a level, the error of its mean over the living, times the count."""
    slopes: Floats | None = None
    """The derivatives by some parameters, along one more axis."""
    is_integrated: bool = False


class Wells(ABC):
    """Holds some treatments of a `problem`. Any problem with other numbers may take its place."""

    can_be_scored = False

    def __init__(
        self, problem: ControlProblem, member: int, treatments: Sequence[Timetable]
    ) -> None:
        self.problem = problem
        self.member = member
        """The number of the problem in its cohort."""
        self.treatments = treatments

    @property
    def every_treatment(self) -> Longs:
        """Return the numbers of all treatments."""
        return np.arange(len(self.treatments))

    @abstractmethod
    def explored(
        self, problem: ControlProblem, some: Longs, budget: Budget, max_states: float
    ) -> Figures:
        """Return the figures of some of the treatments, each from at most so many states."""

    @abstractmethod
    def simulated(
        self, problem: ControlProblem, some: Longs, budget: Budget, seed: int, runs: int
    ) -> Figures:
        """Return the figures of some of the treatments, each from so many runs."""


def _asking(problem: ControlProblem, objective: Objective, **cost: object) -> ControlProblem:
    """Return the problem with another objective. Cells that break a constraint are measured too."""
    free: dict[str, object] = {"cost": {}, "constraints": (), "max_active": None, "sensors": None}
    return restated(problem, objective=objective, **free | cost)


class TimedWells(Wells):
    """Reads some `keys` of a terminal cost, and the count, at some rising `times`."""

    def __init__(
        self,
        problem: ControlProblem,
        member: int,
        treatments: Sequence[Timetable],
        times: Sequence[Time],
        keys: Sequence[str],
    ) -> None:
        horizon, washout = problem.objective.horizon, problem.objective.washout
        if horizon and washout and times[-1] > horizon:
            objective = Objective(horizon=horizon, washout=times[-1] - horizon)
        else:
            objective = Objective(horizon=times[-1] or problem.dynamics.update_period or 1)
        charged = dict.fromkeys([*keys, *([CELLS] if problem.grows else [])], Fraction(1))
        problem = _asking(problem, replace(objective, terminal_cost=charged))
        super().__init__(problem, member, treatments)
        self._times, self._keys = [float(time) for time in times], keys
        self._protocols = [protocol_of(self.problem, own) for own in treatments]
        dosings = dict.fromkeys(dosing for own in self._protocols for dosing in own.dosings)
        self._all_given = Protocol(list(dosings), [], [])
        self.can_be_scored = can_be_scored(self.problem, self._protocols)
        self._loops: LoopForAnyRates | None = None
        self._preculture: Time = 0

    def explored(
        self, problem: ControlProblem, some: Longs, budget: Budget, max_states: float
    ) -> Figures:
        treatments = [self.treatments[number] for number in some]
        groups = [[treatment] for treatment in treatments]
        is_small = len(problem.network.bits) <= _MOST_BITS_EXPLORED_TOGETHER
        if is_small and not partial_doses(problem, self._all_given.dosings):
            groups = [treatments]
        values, is_integrated = [], False
        for group in groups:
            for explored in explore_treatments(problem, group, budget, max_states):
                budget.check()
                course = cells_of(explored, ()).course(self._times)
                counts = np.ones(len(self._times)) if course.cells is None else course.cells
                values.append([*(counts * course.readouts[key] for key in self._keys), counts])
                is_integrated |= explored.is_integrated
        found = np.transpose(values, (0, 2, 1))
        return Figures(found, np.zeros_like(found), is_integrated=is_integrated)

    def simulated(
        self,
        problem: ControlProblem,
        some: Longs,
        budget: Budget,
        seed: int,
        runs: int,
        *,
        nudges: Sequence[Nudge] = (),
        parameters: int = 0,
    ) -> Figures:
        """With `nudges`, the same runs also give the slopes by so many `parameters`."""
        loop, scoring = self._loop_of(problem, budget), None
        if nudges and self._loops:
            scoring = Scoring(self._loops, loop, nudges, parameters)
        size = group_size(loop, runs)
        sample = Stock(loop, problem, 0, seed).take(runs - runs % size)
        evaluator, columns = self._reading(loop)
        shape = len(self.treatments), len(self._times), len(self._keys) + 1
        values, errors, slopes = np.zeros(shape), np.zeros(shape), np.zeros((*shape, parameters))
        per_arm = runs * (_BYTES_PER_RUN + 32 * parameters + 24 * columns.shape[1])
        budget.reserve(per_arm, f"{runs:,} runs")
        for arms in self._alike(some, 1 + min(_BYTES_AT_ONCE, budget.free_memory // 2) // per_arm):
            protocol = side_by_side([self._protocols[arm] for arm in arms])
            protocol = protocol.settled_after(self._preculture)
            cells = sampled_cells(loop, protocol, sample, budget, size=size, scoring=scoring)
            for place, time in enumerate(self._times):
                cells.experiment.advance_to(time)
                sums = cells.sums_of(evaluator, columns)
                values[arms, place] = sums.by_group.mean(axis=1)
                errors[arms, place] = _errors(sums.by_group, runs, problem.grows) * loop.has_chance
                if scoring:
                    slopes[arms, place] = scoring.summed(sums.slopes)
        return Figures(values[some], errors[some], slopes[some] if scoring else None)

    def _loop_of(self, problem: ControlProblem, budget: Budget) -> ClosedLoop:
        if self.can_be_scored:
            self._loops = self._loops or LoopForAnyRates(self.problem, self._all_given, budget)
            loop = self._loops.of(problem)
        else:
            loop = AlikeProblems([problem], all_nodes=False).closed_loop(self._all_given, budget)
        if problem.culture.preculture == SETTLED:
            self._preculture = length_of_preculture(loop, [Stock(loop, problem, 0, 0)], budget)
        return loop

    def _reading(self, loop: ClosedLoop) -> tuple[Evaluator, Grid]:
        """Return what evaluates the literals of the keys, and the column to which each adds."""
        circuit = Circuit()
        by_key = readouts_in(self.problem, loop.system, circuit)
        each = [*(by_key[key] for key in self._keys), [TRUE]]
        columns = np.repeat(np.eye(len(each)), [len(own) for own in each], axis=0)
        return Evaluator(circuit, [literal for own in each for literal in own]), columns

    def _alike(self, some: Longs, most: int) -> Iterator[list[int]]:
        """Yield at most so many treatments at a time, whose stages have the same times."""
        groups = defaultdict(list)
        for number in some.tolist():
            groups[tuple(stage.duration for stage in self._protocols[number].once)].append(number)
        for numbers in groups.values():
            for first in range(0, len(numbers), most):
                yield numbers[first : first + most]


def _errors(by_group: Floats, runs: int, grows: bool) -> Grid:
    """Return the `errors` of figures. Runs that all agree may have missed what one would meet."""
    counts = by_group[:, :, -1:]
    count = counts.mean(axis=1)
    levels = by_group.mean(axis=1) / np.where(count > 0, count, 1)
    levels[:, -1] = 0
    deviations = (by_group - levels[:, np.newaxis] * counts) / np.maximum(count, 1e-300)[:, None]
    errors = np.maximum(deviations.std(axis=1) / math.sqrt(max(1, counts.shape[1] - 1)), 1 / runs)
    errors[:, -1] *= grows
    return errors * count  # type: ignore[no-any-return]


class FinalWells(Wells):
    """Reads the problem's own cost, or else some `keys` once the cells are in their long run."""

    def __init__(
        self,
        problem: ControlProblem,
        member: int,
        treatments: Sequence[Timetable],
        keys: Sequence[str],
    ) -> None:
        weights, objective = dict.fromkeys(keys, Fraction(1)), problem.objective
        if keys and problem.grows:
            raise ProblemError("growing cells are read at a set time: give a time or a horizon")
        if keys and objective.washout == SETTLED:
            objective = Objective(horizon=objective.horizon, washout=SETTLED, terminal_cost=weights)
            problem = _asking(problem, objective)
        elif keys:
            problem = _asking(problem, Objective(), cost=weights)
        super().__init__(problem, member, treatments)
        self._keys = keys

    def explored(
        self, problem: ControlProblem, some: Longs, budget: Budget, max_states: float
    ) -> Figures:
        outcomes = [MemberOutcome(problem, self.treatments[own], method=EXACT) for own in some]
        for outcome in outcomes:
            outcome.assess_exactly(budget, max_states)
        return self._read(outcomes, budget)

    def simulated(
        self, problem: ControlProblem, some: Longs, budget: Budget, seed: int, runs: int
    ) -> Figures:
        effort = Effort(runs, is_asked=True, goes_on=True, stops_early=True)
        alike = AlikeProblems([problem], all_nodes=False)
        outcomes = [
            MemberOutcome(problem, self.treatments[own], seed, SIMULATE, effort, alike)
            for own in some
        ]
        for outcome in outcomes:
            outcome.assess(budget)
            assert outcome.solution is not None
            if outcome.solution.value.standard_error == math.inf:
                advice = "give the rows a time" if self._keys else "give the problem a horizon"
                raise ProblemError(f"the simulated cells had not settled: {advice}")
        return self._read(outcomes, budget)

    def _read(self, outcomes: Sequence[MemberOutcome], budget: Budget) -> Figures:
        values, errors, methods = [], [], set()
        for outcome in outcomes:
            assert outcome.solution is not None
            methods.add(outcome.solution.method)
            value, runs = outcome.solution.value, outcome.solution.estimate
            levels, error = [float(value.cost)], value.standard_error
            if self._keys:
                readouts = outcome.readouts(budget).readouts
                levels = [readouts[key] for key in self._keys]
                error = 0.5 / math.sqrt(runs.runs) if runs and error else 0.0
            values.append([[*levels, 1.0]])
            errors.append([[*(error for _ in levels), 0.0]])
        is_integrated = bool(methods - {EXACT, SIMULATE})
        return Figures(np.array(values), np.array(errors), is_integrated=is_integrated)

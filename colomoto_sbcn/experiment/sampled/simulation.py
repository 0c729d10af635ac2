"""Simulate one treatment of one problem, for an estimate of its cost and for its time course.

Runs that must reach a given end go in batches, so that a limit makes them fewer and never shorter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...advice import option
from ...engine.arrays import Grid
from ...engine.budget import Budget, TimeLimitError
from ...engine.sampling.sampler import WorkLimitError
from ...explicit.solution import Estimate, Readings
from ...model.culture import MOST_COUNT, too_many_cells
from ...model.objective import SETTLED
from ...model.problem import ControlProblem
from ..cells import FIRST_LEVEL
from ..treatment import Treatment, protocol_of
from .cells import Sample, SampledCells, Stock
from .closed_loop import AlikeProblems, ClosedLoop
from .costs import Ending, run_to_the_end, weight_of
from .estimates import estimate_of, settling_time
from .growing import group_size, rare_starts
from .kinds import sampled_cells
from .settling import Work, length_of_preculture, settle

OPERATIONS = 3e9
"""The usual work of an estimate, a few seconds. Counting work, not time, keeps it repeatable."""
RUNS = 4096

_FEWEST_RUNS, _FEWEST_GROUPS = 16, 4
_RUNS_TO_SETTLE = 512
_RUNS_IF_COUPLED = 16_384
_MOST_LEVELS_OF_ALL_RUNS = 1 << 21
_BYTES_PER_FIGURE = 140
_WORK_OF_ALL_BATCHES, _MOST_WORK_OF_A_BATCH = 1.5, 3
_MOST_WORK_IF_ASKED, _MOST_WORK_TO_SETTLE = 100, 20

T = TypeVar("T")


class Effort(NamedTuple):
    """Says how much to simulate."""

    runs: int = RUNS
    is_asked: bool = False
    """Whether a user has asked for so many runs, so that only the limits may make them fewer."""
    work: float = 1.0
    """A multiple of the usual work. With the same work, fewer runs go further."""
    goes_on: bool = False
    """Whether runs that need more work than that go on while time allows."""
    stops_early: bool = False
    """Whether an average is taken once it has settled, and not only when the work is spent."""


class _Course(NamedTuple):
    """Holds the course of one batch, and for how many cells, runs and lineages it stands."""

    means: Grid
    weight: float
    runs: int
    lineages: float

    @staticmethod
    def of(cells: SampledCells, means: Grid) -> "_Course":
        census, runs = cells.census(), cells.count * cells.size
        return _Course(means, weight_of(census, runs), runs, census.lineages if census else runs)


class Simulation:
    """Simulates a treatment. The same seed gives the same cells, however often they are run.

    The problem may be one of several `alike` ones, which share their closed loop.
    """

    def __init__(
        self,
        problem: ControlProblem,
        treatment: Treatment,
        seed: int,
        alike: AlikeProblems | None = None,
    ) -> None:
        self._problem = problem
        self._protocol = protocol_of(problem, treatment)
        self._seed = seed
        self._alike = alike or AlikeProblems([problem])
        self._course: Readings | None = None

    def cells(
        self, count: int, budget: Budget, reads_all: bool = False, size: int | None = None
    ) -> SampledCells:
        """Return about the first `count` cells at time 0, with growth in groups of `size`."""
        loop = self._loop(budget)
        size = size or group_size(loop, count)
        sample = self._stock(loop).take(count - count % size)
        return sampled_cells(loop, self._protocol, sample, budget, reads_all=reads_all, size=size)

    def _loop(self, budget: Budget) -> ClosedLoop:
        budget.status.stage = "simulating"
        loop = self._alike.closed_loop(self._protocol, budget.overtime())
        if self._protocol.preculture and not self._protocol.preculture.duration:
            time = length_of_preculture(loop, [self._stock(loop)], budget)
            self._protocol = self._protocol.settled_after(time)
        return loop

    def _stock(self, loop: ClosedLoop, with_starts_of: ControlProblem | None = None) -> Stock:
        member = self._alike.problems.index(self._problem)
        return Stock(loop, with_starts_of or self._problem, member, self._seed)

    def estimate(self, budget: Budget, effort: Effort, times: Sequence[float] = ()) -> Estimate:
        """Estimate the cost under the problem's objective.

        A protocol that ends is observed at `times` on the way, and that course is kept.
        """
        budget.expect(OPERATIONS)
        if not (self._problem.grows and self._problem.constraint_names):
            return self._estimate(budget, effort, times)
        # Resampling neglects the cells that dwindle, and they too must keep to the constraints.
        lineages = self._endings(budget.share(1 / 3), effort, (), size=1)[0]
        violation = float(np.mean(np.hstack([own.costs.is_broken for own in lineages])))
        found = self._estimate(budget, effort, times)
        return found._replace(violation=violation or bool(found.violation) / found.runs)

    def _estimate(self, budget: Budget, effort: Effort, times: Sequence[float]) -> Estimate:
        loop = self._loop(budget)
        size = group_size(loop, self._wanted(loop, effort))
        endings, courses = self._endings(budget, effort, times, size)
        unseen = 0.0
        if self._problem.counts_cells:
            unseen = self._from_rare_starts(endings, size, budget)
        found = estimate_of(loop, endings, size, unseen)
        if courses:
            self._course = _course_of(loop, times, courses)
        return found

    def _from_rare_starts(self, endings: Sequence[Ending], size: int, budget: Budget) -> float:
        """Estimate, by one more group, the count that descends from starts which runs may miss."""
        loop, groups = self._loop(budget), sum(own.costs.paid.size for own in endings)
        rare = list(rare_starts(self._problem, loop, groups * size))
        if not rare or self._problem.is_coupled:  # on their own they would be another dish
            return 0.0
        chances = np.array([chance for chance, _ in rare])
        counts = np.random.default_rng(self._seed).multinomial(size, chances / chances.sum())
        stocks = (self._stock(loop, problem) for _, problem in rare)
        sample = Sample.joined([own.take(n) for own, n in zip(stocks, counts, strict=True) if n])
        cells = sampled_cells(loop, self._protocol, sample, budget.overtime(), size=size)
        census = run_to_the_end(cells).census
        assert census is not None
        seeded = sum(ending.weight for ending in endings) / groups or 1.0
        return float(chances.sum() * census.counts[0] * (census.seeded[0] / seeded))

    def _endings(
        self, budget: Budget, effort: Effort, times: Sequence[float], size: int
    ) -> tuple[list[Ending], list[_Course]]:
        objective = self._problem.objective
        if objective.washout == SETTLED or not objective.is_total:
            return [self._settled(budget, effort, size)], []
        if effort.goes_on and budget.remaining < math.inf:
            effort = effort._replace(work=math.inf)
        elif effort.is_asked and objective.end_time:
            effort = effort._replace(work=_MOST_WORK_IF_ASKED)
        courses = []

        def finish(cells: SampledCells) -> Ending:
            ending = run_to_the_end(cells)
            if times:
                courses.append(_Course.of(cells, cells.experiment.course(ending.means)))
            return ending

        return self._finished(finish, budget, effort, times, size), courses

    def _settled(self, budget: Budget, effort: Effort, size: int) -> Ending:
        """Run one batch into the long run. A few runs first show how many can get there."""
        loop, protocol = self._loop(budget), self._protocol
        count = min(self._wanted(loop, effort), self._room(loop, budget, reads_all=True))
        usual = self._work(loop, effort)
        with self._refusals():
            if protocol.once:
                before, first = budget.remaining, self.cells(_FEWEST_RUNS, budget.overtime())
                first.sampler.most_operations = _MOST_WORK_TO_SETTLE * usual
                first.experiment.advance_to(first.experiment.protocol.duration)
                work = math.inf if effort.is_asked else usual
                growth = _growth(first.sampler.operations, work, budget, before)
                count = int(min(count, _FEWEST_RUNS * max(1, growth)))
            most = usual
            if effort.goes_on:
                most = math.inf if budget.remaining < math.inf else _MOST_WORK_TO_SETTLE * usual
            least = 0 if effort.stops_early or self._problem.objective.is_total else usual
            may_thin = effort.goes_on and not effort.is_asked
            count = max(count, _FEWEST_GROUPS * size) if size > 1 else count
            cells = self.cells(count, budget.overtime(), reads_all=True, size=size)
            work_to_settle = Work(least, usual, most, may_thin)
            return run_to_the_end(cells, partial(settle, work=work_to_settle, budget=budget))

    def course(self, times: Sequence[float], budget: Budget, effort: Effort) -> Readings:
        """Return the means at some rising times."""
        if self._course and self._course.times.tolist() == list(times):
            return self._course
        if effort.is_asked:
            effort = effort._replace(work=_MOST_WORK_IF_ASKED)
        budget.expect(effort.runs * len(times) * len(self._problem.network.bits))

        def finish(cells: SampledCells) -> _Course:
            return _Course.of(cells, cells.experiment.course())

        loop = self._loop(budget)
        size = group_size(loop, self._wanted(loop, effort))
        return _course_of(loop, times, self._finished(finish, budget, effort, times, size))

    def _wanted(self, loop: ClosedLoop, effort: Effort) -> int:
        """Return how many runs to make: fewer of a large network, so that they get somewhere."""
        if effort.is_asked:
            return effort.runs
        if self._problem.is_coupled:
            return max(effort.runs, min(4 * effort.runs, _RUNS_IF_COUPLED))
        most = _MOST_LEVELS_OF_ALL_RUNS // loop.figures.width if loop.has_chance else 0
        return min(effort.runs, max(_FEWEST_RUNS, most))

    def _work(self, loop: ClosedLoop, effort: Effort) -> float:
        return effort.work * OPERATIONS * max(1, self._wanted(loop, effort) / RUNS)

    @staticmethod
    def _room(loop: ClosedLoop, budget: Budget, reads_all: bool) -> int:
        """Return how many runs fit the memory at once."""
        figures = loop.figures.width if reads_all else FIRST_LEVEL
        per_run = _BYTES_PER_FIGURE * figures + 3 * len(loop.system.state)
        budget.reserve(_FEWEST_RUNS * per_run, "simulating this network")
        return budget.free_memory // per_run

    def _finished(
        self,
        finish: Callable[[SampledCells], T],
        budget: Budget,
        effort: Effort,
        times: Sequence[float],
        size: int,
    ) -> list[T]:
        """Return what `finish` makes of batches of cells: a few first, then what limits afford."""
        loop = self._loop(budget)
        work, wanted = self._work(loop, effort), self._wanted(loop, effort)
        stock, room = self._stock(loop), self._room(loop, budget, reads_all=False)
        found, longest = list[T](), 0.0
        done, spent, before = 0, 0.0, budget.remaining
        count, graced = min(max(_FEWEST_RUNS, _FEWEST_GROUPS * size), wanted), budget.overtime()
        keys: dict[str, Any] = {"times": times, "size": size, "all_runs": wanted}
        with self._refusals():
            while count := count - count % size:
                cells = sampled_cells(loop, self._protocol, stock.take(count), graced, **keys)
                cells.sampler.most_operations = _MOST_WORK_OF_A_BATCH * work
                try:
                    found.append(finish(cells))
                except (TimeLimitError, WorkLimitError):
                    # To drop runs for being slow to reach the target would drop the costliest.
                    is_open_ended = self._problem.objective.stops_at_target and not times
                    if not found or (is_open_ended and cells.experiment.time >= longest):
                        raise
                    break
                done += count
                spent += cells.sampler.operations
                longest = max(longest, cells.experiment.time)
                growth = _growth(spent, work, budget, before)
                count = (
                    int(min(wanted - done, max(room, size), growth * done)) if growth > 0.5 else 0
                )
        return found

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        """Explain a limit that has left the block with no runs to speak of."""
        try:
            yield
        except (TimeLimitError, WorkLimitError) as error:
            limit = "time_limit" if isinstance(error, TimeLimitError) else "a few seconds"
            cause = f"not even a few runs can be simulated to their end within {limit}"
            if self._problem.objective.stops_at_target:
                cause += ", and they may never reach the target"
            remedy = (
                f"Give a longer {option('time_limit')}, a shorter duration or horizon, or a lower "
                "discount."
            )
            raise TimeLimitError(cause, remedy=remedy) from None

    def time_to_settle(self, budget: Budget) -> float:
        """Return about how long the cells take to come to their last means, whatever the cost."""
        count = self._wanted(self._loop(budget), Effort(_RUNS_TO_SETTLE))
        cells = self.cells(count, budget, reads_all=True)
        budget.expect(OPERATIONS)
        cells.experiment.advance_to(cells.experiment.protocol.duration)
        long_run = settle(cells, Work(0, OPERATIONS / 20, OPERATIONS / 20), budget)
        return max(8 * cells.shortest_stretch, 2 * settling_time(cells.loop, long_run))


def _growth(spent: float, work: float, budget: Budget, before: float) -> float:
    """Return how many times the runs so far the rest of the work and of the time affords."""
    growth = _WORK_OF_ALL_BATCHES * work / max(spent, 1) - 1
    if before < math.inf:  # half of what is left, as a batch may be slower than the last
        growth = min(growth, budget.remaining / 2 / max(before - budget.remaining, 1e-9))
    return growth


def _course_of(loop: ClosedLoop, times: Sequence[float], batches: Sequence[_Course]) -> Readings:
    courses, weights, runs, lineages = zip(*batches, strict=True)
    means = np.average(courses, axis=0, weights=weights if any(weights) else None)
    if loop.figures.cells and means[:, loop.figures.cells].max() > MOST_COUNT:
        raise too_many_cells("time", MOST_COUNT)
    errors = loop.errors_of(means, sum(lineages))
    if loop.figures.cells:  # the fewer the lineages, the more the groups differ
        doubt = math.sqrt(max(1 / sum(lineages) - 1 / sum(runs), 0)) + 1 / sum(runs)
        errors[loop.figures.cells] = loop.has_chance * doubt * means[:, loop.figures.cells].max()
    return loop.figures.course(times, means, errors, sum(runs))

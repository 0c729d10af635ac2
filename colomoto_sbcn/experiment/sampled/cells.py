"""Hold cells as weighted random runs, under each arm of a protocol.

Every arm gets the same starts, thresholds and random numbers, so that arms can be compared cell by
cell. Arms that begin alike share the runs of that beginning.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Flags, Floats, Grid, Keys, Longs
from ...engine.budget import Budget
from ...engine.sampling.program import Runs
from ...engine.sampling.sampler import Sampler
from ...logic.circuit import Evaluator
from ...model.objective import SETTLED
from ...model.problem import ControlProblem
from ...system.starts import sampled_starts
from ...system.system import evaluate_keys
from ..cells import COST, FIRST_LEVEL, Cells
from ..experiment import Experiment
from ..residues import with_residues
from ..treatment import Protocol, Stage
from .closed_loop import ClosedLoop
from .scores import Scoring

_OPERATIONS_PER_CALL = 50_000
_FIRST_BLOCK, _LARGEST_BLOCK = 256, 1 << 14
_NEXT_STREAM = np.int64(0x2545F4914F6CDD1D)


class Sample(NamedTuple):
    """Holds cells at time 0: the member that each is of, its start, its seed and its thresholds."""

    members: Longs
    starts: Keys
    seeds: Longs
    thresholds: Grid

    def some(self, rows: Any) -> "Sample":
        """Return some of the cells."""
        return Sample(*(array[rows] for array in self))

    @staticmethod
    def joined(samples: Sequence["Sample"]) -> "Sample":
        """Return the cells of several samples."""
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))


class Census(NamedTuple):
    """Holds the counts of the groups of a growing dish, under the first arm."""

    seeded: Floats
    """The cells of each group at time 0, which a preculture or a dead start makes differ."""
    counts: Floats
    """The cells of each group now, for each at time 0."""
    lineages: float
    """The effective number of first runs from which the cells descend."""
    unseen: float
    """A bound on the count that descends from moves too rare for the runs to show."""


class Sums(NamedTuple):
    """Holds sums of some figures over the cells, for each cell at time 0."""

    by_group: Floats
    """By arm, group and figure."""
    slopes: Floats
    """The same of all groups, times each score: by arm, figure and score."""


class Stock:
    """Draws the cells of one member of a closed loop.

    The clock may decide how many are taken at a time, so they are drawn in blocks of set sizes.
    """

    def __init__(self, loop: ClosedLoop, problem: ControlProblem, member: int, seed: Any) -> None:
        self._loop = loop
        self._problem = problem
        self._member = member
        self._random = np.random.default_rng(seed)
        self._block = _FIRST_BLOCK
        self._spare: list[Sample] = []

    def take(self, count: int) -> Sample:
        """Return the next `count` cells."""
        while sum(len(block.seeds) for block in self._spare) < count:
            size, random = self._block, self._random
            starts = sampled_starts(self._problem, self._loop.system.state, size, random)
            seeds = random.integers(-(2**63), 2**63, size)
            thresholds = random.random((size, len(self._loop.doser.partial)))
            self._spare.append(Sample(np.full(size, self._member), starts, seeds, thresholds))
            self._block = min(4 * size, _LARGEST_BLOCK)
        drawn = self._spare[0] if len(self._spare) == 1 else Sample.joined(self._spare)
        self._spare = [drawn.some(slice(count, None))]
        return drawn.some(slice(count))


class SampledCells(Cells):
    """Advances a sample of cells. The figures of single runs are given by arm and then by cell.

    Each run keeps only the figures before the `FIRST_LEVEL`, unless it `reads_all`. Means over the
    cells are of all figures, and of a protocol with one arm. With growth, `size` runs in a row make
    a group, and the sample is a part of `all_runs`. Coupled cells signal within their group, unless
    the whole sample `is_one_dish`. With `scoring`, the runs add up their scores.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        protocol: Protocol,
        sample: Sample,
        budget: Budget,
        *,
        times: Sequence[float] = (),
        reads_all: bool = False,
        size: int = 1,
        all_runs: int = 0,
        is_one_dish: bool = False,
        scoring: Scoring | None = None,
    ) -> None:
        self._scoring = scoring
        self.loop = loop
        self._is_one_dish = is_one_dish or size == 1
        count, self.size = len(sample.seeds), size
        self.count = count // size
        self._all_runs = all_runs or count
        self._sample = sample
        protocol = with_residues(loop.problem, protocol, is_sampled=True)
        self._given = protocol.given
        self._curves = loop.doser.curves_under(protocol.given)
        self._shares = loop.doser.shares_under(protocol.given)
        runs = Runs(
            states=sample.starts.copy(),
            seeds=sample.seeds.copy(),
            members=sample.members.astype(np.int32),
            weights=np.ones(count),
            is_broken=np.zeros(count, np.bool_),
            sums=np.zeros((count, loop.figures.width if reads_all else FIRST_LEVEL)),
            time_left=np.zeros(count),
            scores=scoring.of_starts(sample.starts) if scoring else np.zeros((count, 0)),
        )
        self.sampler = Sampler(loop.compiled, runs, budget)
        self._rows = np.zeros(protocol.arms, np.int64)
        """For each arm, which of the distinct beginnings it has. Each has one run of each cell."""
        self.paid = np.zeros((protocol.arms, self.count))
        """The discounted cost so far."""
        self.discount = 1.0
        """The weight of what is paid from now on."""
        self._decay = 0.0
        self._is_paid = True
        self._set_up(protocol)
        if protocol.preculture:
            self._preculture(protocol.preculture)
        self._start_the_clock()
        # A cycle would hold the memory of all runs until a full collection.
        self.experiment = Experiment(protocol, weakref.proxy(self), times)

    def _set_up(self, protocol: Protocol) -> None:
        """Do what must come before the first stage."""

    def _preculture(self, stage: Stage) -> None:
        self.give(stage)
        if self.loop.problem.culture.preculture != SETTLED or not self.loop.compiled.draws:
            self.advance(float(stage.duration), ())
            return
        # Cells that skip steps at random lose their synchrony, and end up all round any cycle.
        random = np.random.default_rng(self._sample.seeds[:1].view(np.uint64))
        for _ in range(int(stage.duration)):
            self.advance(random.integers(0, 2, len(self._sample.seeds)).astype(np.float64), ())

    def _start_the_clock(self) -> None:
        self.sampler.runs.is_broken[:] = False  # the constraints hold from time 0

    def give(self, stage: Stage) -> None:
        pairs = self._rows * len(self._given) + stage.arms
        _, examples, rows = np.unique(pairs, return_index=True, return_inverse=True)
        if len(examples) > self._rows.max() + 1:
            self._keep(self._rows[examples], self.count)
        self._rows = rows
        runs = self.sampler.runs
        # Runs that have parted draw alike again, which keeps their differences small.
        self._sample = self._sample._replace(seeds=self._sample.seeds + _NEXT_STREAM)
        self._by_row(runs.seeds)[:] = self._sample.seeds
        shares = self._shares[stage.arms[examples]]
        self.loop.doser.give(self._by_row(runs.states), shares, self._sample.thresholds)
        self.sampler.expose(self._curves[stage.arms[examples]])
        if self._scoring:
            self.sampler.slopes = self._scoring.slopes(
                [self._given[n] for n in stage.arms[examples]]
            )
        self.loop.doser.decide(runs.states, self._given[stage.arms[0]])
        self._is_paid = stage.is_paid
        self._decay = self.loop.problem.objective.decay if stage.is_paid else 0.0

    def _by_row(self, array: NDArray[Any]) -> NDArray[Any]:
        runs = self.count * self.size
        return array.reshape(len(array) // runs, runs, *array.shape[1:])

    def _by_arm(self, array: NDArray[Any]) -> NDArray[Any]:
        return self._by_row(array)[self._rows]

    def _keep(self, rows: Longs, count: int) -> None:
        """Go on with the first `count` cells of these rows, which may come more than once."""
        kept = (self.count * self.size * rows[:, np.newaxis] + np.arange(count * self.size)).ravel()
        self.sampler.runs = Runs._make(array.take(kept, axis=0) for array in self.sampler.runs)
        self.count = count

    def thin(self, count: int) -> None:
        """Go on with only the first `count` cells."""
        self._keep(np.arange(self._rows.max() + 1), count)
        self._sample = self._sample.some(slice(count * self.size))
        self.paid = self.paid[:, :count]

    def advance(self, duration: Any, times: Sequence[float]) -> Any:
        runs = self.sampler.runs
        before = runs.sums[:, COST].copy()
        runs.weights[:] = 1
        sums = self._advance_runs(duration, times)
        if self._is_paid:
            self.paid += self.discount * self._by_arm(runs.sums[:, COST] - before)
            self.discount *= np.exp(-self._decay * duration)
        return sums / self.count

    def _advance_runs(self, duration: float | Floats, times: Sequence[float]) -> Grid:
        sums = self.sampler.advance(duration, times, self._decay)
        self.sampler.operations += _OPERATIONS_PER_CALL
        return sums

    def operations_for(self, duration: float) -> float:
        """Estimate the work of advancing all runs by `duration`."""
        return self.sampler.operations_for(duration)

    def census(self) -> Census | None:
        """Count the living, if the cells divide or die."""
        return None

    def observe(self) -> Floats:
        return self.look()[1]

    def look(self) -> tuple[Grid, Floats]:
        """Return the figures of each run as they are now, and the means of all figures."""
        own, sums = self.sampler.look()
        return self._by_arm(own), sums / self.count

    def means_over(self, duration: float) -> Grid:
        """Go on with the experiment, and return the mean figures of each run over that time."""
        self.sampler.runs.sums[:] = 0
        self.experiment.advance_to(self.experiment.time + duration)
        return self._by_arm(self.sampler.runs.sums / duration)

    @property
    def shortest_stretch(self) -> float:
        """Return the least time over which to take means in the long run."""
        protocol = self.experiment.protocol
        return self.loop.shortest_wait if protocol.ends_constant else protocol.period

    @property
    def states(self) -> Keys:
        """Return the state of each run."""
        return self._by_arm(self.sampler.runs.states)

    @property
    def run_weights(self) -> Grid:
        """Return for how many cells each run stands, by row. A row's mean is its count."""
        return np.ones(self._by_row(self.sampler.runs.seeds).shape)

    def sums_of(self, evaluator: Evaluator, columns: Grid) -> Sums:
        """Add up some figures over the cells: the literals of `evaluator`, times the `columns`."""
        runs, weights = self.sampler.runs, self.run_weights
        holds = evaluate_keys(evaluator, self.loop.system.state, runs.states)
        figures = self._by_row(holds @ columns) * weights[:, :, np.newaxis]
        by_group = figures.reshape(len(figures), self.count, self.size, -1).mean(axis=2)
        slopes = figures.transpose(0, 2, 1) @ self._by_row(runs.scores) / weights.shape[1]
        return Sums(by_group[self._rows], slopes[self._rows])

    @property
    def is_broken(self) -> Flags:
        """Mark the runs that have broken a constraint."""
        return self._by_arm(self.sampler.runs.is_broken)

    @property
    def may_end_for_good(self) -> bool:
        """Tell whether runs that rest or go round a cycle have their last means."""
        return True

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again, under this stage or any later one."""
        draws = self.loop.compiled.draws
        if self.sampler.pace or (draws and len(draws.noisy_bits)):
            return False
        return (
            self.experiment.is_in_last_stage and not (self.sampler.possible_rates() < np.inf).any()
        )

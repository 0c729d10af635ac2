"""Advance random runs of one treatment along its timeline."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..engine.arrays import Floats, Grid, Keys
from ..engine.budget import Budget
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..policy.dosing import Doser
from ..policy.timeline import Treatment, timeline_of
from ..system.starts import sampled_starts
from .closed_loop import AT_TARGET, SharedLoop

FEWEST_RUNS = 16
OPERATIONS_PER_CALL = 50_000
SAME_TIME = 1e-12
"""The relative difference within which two times are one."""

_BYTES_PER_FIGURE = 140
_STARTS_AT_ONCE = 1 << 14


class ClosedLoopRuns:
    """Advances many random runs of a treatment, and measures the figures of its `ClosedLoop`.

    Each run watches all figures, unless only their sums over the runs are wanted: by default, where
    the cost is a total. Where the memory is short, fewer runs are made at once than are `wanted`.
    The problem may be one of several that have a `shared` closed loop.
    """

    def __init__(
        self,
        problem: ControlProblem,
        treatment: Treatment,
        wanted: int,
        seed: int,
        budget: Budget,
        watches_all: bool | None = None,
        shared: SharedLoop | None = None,
    ) -> None:
        objective, timeline = problem.objective, timeline_of(problem, treatment)
        if watches_all is None:
            # Synchronous cycles swing for ever, so their long run is no one moment.
            swings = objective.washout == SETTLED and not problem.dynamics.is_asynchronous
            watches_all = swings or not objective.is_total
        self._problem, self._timeline = problem, timeline
        self._doser = Doser(problem.network, treatment, timeline)
        shared = shared or SharedLoop([problem])
        self.loop = shared.loop(self._doser.policy, budget, watches_all)
        self._member = shared.problems.index(problem)
        self.sampler, self.watches_all = self.loop.sampler, watches_all
        per_run = _BYTES_PER_FIGURE * self.loop.watched_width + 3 * len(self.loop.system.state)
        budget.reserve(FEWEST_RUNS * per_run, "simulating this network")
        self.wanted, self.most_runs = wanted, min(wanted, budget.free_memory // per_run)
        self.first_stretch = self.loop.fastest_wait
        stages = timeline.once or ([] if timeline.ends_constant else timeline.cycle)
        if stages and not objective.is_total:  # then the stretches are whole periods
            self.first_stretch = float(sum(stage.duration for stage in stages))
        # The clock may decide the sizes of the batches, which must not change what a run draws.
        self._for_starts, self._for_seeds, self._for_doses = np.random.default_rng(seed).spawn(3)
        self._spare_starts: list[Keys] = []
        has_noise = self.loop.is_in_steps and problem.dynamics.noise
        self._needs_each_step = bool(objective.stops_at_target and has_noise)

    def start(self, count: int | None = None) -> "ClosedLoopRuns":
        """Begin `count` fresh runs in place of the earlier ones: by default, the most allowed."""
        self.count = count = count or self.most_runs
        seeds = self._for_seeds.integers(-(2**63), 2**63, count)
        self.sampler.start(self._starts(count), seeds, np.full(count, self._member, np.int32))
        self._doser.start(count, self._for_doses)
        self.time, self._stages = 0.0, self._timeline.timed()
        self._begin_stage()
        return self

    def _starts(self, count: int) -> Keys:
        """Return the next `count` initial states, which are drawn in blocks of a fixed size."""
        blocks, size = self._spare_starts, min(self.most_runs, _STARTS_AT_ONCE)
        for _ in range(sum(map(len, blocks)), count, size):
            bits = self.loop.system.state
            blocks.append(sampled_starts(self._problem, bits, size, self._for_starts))
        taken, *self._spare_starts = np.split(np.concatenate(blocks), [count])
        return taken

    def _begin_stage(self) -> None:
        self._stage_end, stage = next(self._stages, (math.inf, None))
        if stage:
            self._doser.dose(stage, self.loop.system, self.sampler.runs.states)
            self.sampler.operations += OPERATIONS_PER_CALL * bool(self.time)

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again, under this stage or any later one."""
        return self._stage_end == math.inf and self.sampler.is_at_rest

    def _stretches(self, end: float) -> Iterator[float]:
        """Yield the end of each stretch up to `end` that lies within one stage, then move on."""
        while self.time < end:
            is_over = self._stage_end <= end * (1 + SAME_TIME)
            yield (until := self._stage_end if self._stage_end < end * (1 - SAME_TIME) else end)
            self.time = until
            if is_over:
                self._begin_stage()

    def advance(self, duration: float) -> Grid:
        """Advance by `duration`, and return the mean watched figures over it, one row a run."""
        if self._needs_each_step:
            return sum(self._one_step() for _ in range(int(duration))) / duration  # type: ignore[return-value]
        sums: Any = 0
        for until in self._stretches(self.time + duration):
            sums += self.sampler.advance(until - self.time) * ((until - self.time) / duration)
        return sums  # type: ignore[no-any-return]

    def look(self) -> Grid:
        """Return the watched figures as they are now, with one row per run."""
        return self.sampler.look()

    def sums(self) -> Floats:
        """Return the sum of every figure over the runs, as they are now."""
        return self.loop.sums_of(self.sampler.count()[np.newaxis])[0]  # type: ignore[no-any-return]

    def sums_at(self, times: Sequence[float]) -> Grid:
        """Advance through some rising times, and return the `sums` at each, in one pass a stage."""
        rows = [self.sums()] if times[0] <= self.time else []
        waiting = [time for time in times if time > self.time]
        if self._needs_each_step:
            return np.array(
                rows + [(self.advance(time - self.time), self.sums())[1] for time in waiting]
            )
        is_due = False
        for until in self._stretches(times[-1]):
            rows += [self.sums()] if is_due else []  # a stage counts from its first instant
            within = [time - self.time for time in waiting if time < until * (1 - SAME_TIME)]
            rows += [*self.loop.sums_of(self.sampler.counts_at([*within, until - self.time]))[:-1]]
            is_due = waiting[len(within)] <= until * (1 + SAME_TIME)
            waiting = waiting[len(within) + is_due :]
        rows += [self.sums()] * (len(times) - len(rows))
        return np.array(rows)

    def _one_step(self) -> Grid:
        """Take one step, and undo the noise in runs that have ended."""
        states = self.sampler.runs.states
        before, figures = states.copy(), self.sampler.advance(1)
        has_ended = figures[:, AT_TARGET] > 0
        states[has_ended] = before[has_ended]
        self.time += 1
        self.sampler.operations += OPERATIONS_PER_CALL
        return figures

"""Simulate random runs of a closed loop, for its time course or an estimate of its cost.

`time_course` gives the mean levels and cost over time. `estimate` gives the long-run average or the
total cost, with a standard error. Both advance the runs by *stretches* of time. Runs that must
reach a given end go in batches, so that a limit makes them fewer and never shorter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from ..engine.arrays import Flags, Floats, Grid
from ..engine.budget import Budget, TimeLimitError
from ..engine.sampling.sampler import WorkLimitError
from ..errors import LimitError, ProblemError
from ..explicit.solution import Estimate, Fate, Phenotype, TimeCourse
from ..model.objective import SETTLED, Objective
from ..model.problem import ControlProblem
from ..policy.timeline import Treatment
from .closed_loop import AT_TARGET, IS_ALLOWED, TERMINAL_COST, SharedLoop
from .runs import FEWEST_RUNS, OPERATIONS_PER_CALL, SAME_TIME, ClosedLoopRuns

OPERATIONS = 3e9
"""The usual work of an estimate, a few seconds. Counting work, not time, keeps it repeatable."""
MOST_STRETCHES = 120

_PLOTTED_RUNS = 2048
_PLOTTED_TIMES = 80

RUNS = 4096
_MOST_LEVELS_OF_ALL_RUNS = 1 << 21
_SECONDS_OF_GRACE = 0.8
"""How far past the deadline the least work that gives any answer may go."""
_WORK_OF_ALL_BATCHES, _MOST_WORK_OF_A_BATCH = 1.5, 3
_ENOUGH_TRANSITIONS = 500
_STANDARD_ERRORS = 3.5
_NEAR_ENOUGH = 0.01

_MOST_WORK_IF_ASKED = 100
_TRANSITIONS_TO_SETTLE = 2000
_NEGLIGIBLE_WEIGHT = 1e-6
MOST_DECAY_IN_A_STRETCH = 0.02

T = TypeVar("T")


def _runs_for(problem: ControlProblem, wanted: int) -> int:
    """Return how many runs to make: fewer of a large network, so that they still get somewhere."""
    return min(
        wanted, max(FEWEST_RUNS, _MOST_LEVELS_OF_ALL_RUNS // len(problem.network.max_levels))
    )


def _in_batches(
    runs: ClosedLoopRuns, finish: Callable[[], T], budget: Budget, work: float
) -> Iterator[T]:
    """Yield what `finish` makes of fresh runs: a few first, then as many as the limits afford.

    `work` scales the usual operations. A batch that meets a limit raises `LimitError`.
    """
    sampler, done, spent, before = runs.sampler, 0, 0.0, budget.remaining
    sampler.budget = budget.overtime(_SECONDS_OF_GRACE)
    sampler.most_operations = _MOST_WORK_OF_A_BATCH * work * OPERATIONS
    count = min(FEWEST_RUNS, runs.most_runs)
    while count:
        runs.start(count)
        yield finish()
        done, spent = done + count, spent + sampler.operations
        growth = _WORK_OF_ALL_BATCHES * work * OPERATIONS / max(spent, 1) - 1
        if before < math.inf:  # half of what is left, as a batch may be slower than the last
            growth = min(growth, budget.remaining / 2 / max(before - budget.remaining, 1e-9))
        count = int(min(runs.wanted - done, runs.most_runs, growth * done)) if growth > 0.5 else 0


def _finished_batches(
    runs: ClosedLoopRuns, finish: Callable[[], T], budget: Budget, work: float, end: float
) -> list[T]:
    """Return the batches that reach the time `end` within the limits, or refuse if none does."""
    batches: list[T] = []
    try:
        batches.extend(_in_batches(runs, finish, budget, work))
    except (TimeLimitError, WorkLimitError) as error:
        if not batches:
            is_late = isinstance(error, TimeLimitError)
            raise LimitError(
                f"not even {runs.count} runs can be simulated to time {end:.3g} "
                + ("within time_limit" if is_late else "in a few seconds"),
                remedy=f"Ask for a shorter duration or horizon{', or raise time_limit' * is_late}.",
            ) from None
    return batches


def time_course(
    problem: ControlProblem,
    treatment: Treatment,
    seed: int,
    duration: float | None = None,
    budget: Budget | None = None,
    times: Sequence[float] | None = None,
    count: int | None = None,
) -> TimeCourse:
    """Return the means of many runs at `times`, by default until they end or settle."""
    budget, horizon = budget or Budget(), problem.objective.horizon
    budget.status.stage = "simulating"
    work = _MOST_WORK_IF_ASKED * max(1, count / RUNS) if count else 1
    count = count or _runs_for(problem, _PLOTTED_RUNS)
    if times is None:
        end = float(problem.objective.end_time or math.inf)
        duration = min(duration or end, end)
        if duration == math.inf:
            duration = time_to_settle(
                problem, treatment, seed, budget.portion(budget.remaining / 8)
            )
        times = even_times(duration, not problem.dynamics.is_asynchronous)
    runs = ClosedLoopRuns(
        problem, treatment, count, seed, budget.overtime(_SECONDS_OF_GRACE), False
    )
    budget.expect(count * len(times) * len(problem.network.bits))
    batches = _finished_batches(
        runs, lambda: (runs.count, runs.sums_at(times)), budget, work, times[-1]
    )
    count, names = sum(count for count, _ in batches), runs.loop.names
    costs, *levels = means = (np.sum([sums for _, sums in batches], axis=0) / count).T
    for paid in (costs, *levels[len(problem.network.nodes) : len(names)]):
        paid[np.array(times) >= float(horizon or math.inf)] = 0
    return TimeCourse(
        np.array(times),
        costs,
        dict(zip(names, levels, strict=False)),
        count,
        {text: means[column] for text, column in runs.loop.readouts.items()},
        dict(zip(names, runs.loop.errors_of(means.T, count)[1:].tolist(), strict=False)),
    )


def even_times(duration: float, is_in_steps: bool) -> list[float]:
    """Return enough evenly spaced times for a plot, from 0 to `duration`."""
    stretch = duration / _PLOTTED_TIMES
    if is_in_steps:
        duration, stretch = float(math.ceil(duration)), float(math.ceil(stretch))
    times = np.append(stretch * np.arange(_PLOTTED_TIMES), duration).clip(0, duration)
    return sorted({float(f"{time:.12g}") for time in times})


def time_to_settle(
    problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget
) -> float:
    """Return 2.5 times the last time at which the means were still far from where they end."""
    count, graced = _runs_for(problem, _PLOTTED_RUNS // 4), budget.overtime(_SECONDS_OF_GRACE)
    runs = ClosedLoopRuns(problem, treatment, count, seed, graced, watches_all=True).start()
    stretch, sampler = runs.first_stretch, runs.sampler
    sampler.budget, sampler.most_operations = budget, OPERATIONS
    budget.expect(OPERATIONS)
    means, ends = list[Floats](), list[float]()
    with suppress(TimeLimitError, WorkLimitError):
        while len(ends) < MOST_STRETCHES and sampler.operations < OPERATIONS / 20:
            means.append(runs.advance(runs.time or stretch).mean(axis=0))
            ends.append(runs.time)
            if runs.is_at_rest:
                break
    is_far = [
        abs(mean - means[-1])[1 : 1 + len(runs.loop.names) + len(runs.loop.shares)].max() > 0.08
        for mean in means
    ]
    return max([8 * stretch, *(2.5 * end for end, far in zip(ends, is_far, strict=True) if far)])


def estimate(
    problem: ControlProblem,
    treatment: Treatment,
    seed: int,
    budget: Budget,
    share: float = 1.0,
    count: int = RUNS,
    *,
    is_patient: bool = False,
    duration: float | None = None,
    grace: float = _SECONDS_OF_GRACE,
    needs_all: bool = False,
    shared: SharedLoop | None = None,
) -> Estimate:
    """Estimate the policy's cost under the problem's objective from up to `count` random runs.

    Parameters
    ----------
    share
        Scales the usual amount of work. With the same work, fewer runs go further.
    is_patient
        Whether runs that need more work than that may go on until the time limit, if there is one.
    duration
        For an average, the length of the runs. By default they go as far as the work allows.
    grace
        The seconds past the deadline by which the runs must be set up and under way.
    needs_all
        Whether the user has asked for `count` runs, so that only the limits may make them fewer.
    shared
        The closed loop, if other members of a cohort have the same.
    """
    budget.status.stage = "simulating"
    count = count if needs_all else _runs_for(problem, count)
    share *= max(1, count / RUNS)
    runs = ClosedLoopRuns(problem, treatment, count, seed, budget.overtime(grace), shared=shared)
    budget.expect(OPERATIONS)
    is_patient = is_patient and budget.remaining < math.inf
    if problem.objective.is_total:
        is_bounded = needs_all and problem.objective.end_time is not None
        work = math.inf if is_patient else share * (_MOST_WORK_IF_ASKED if is_bounded else 1)
        return _estimate_total(problem.objective, runs, budget, work)
    if duration is None:
        return _summed_up(problem, runs, [_doubled(runs.start(), budget, share, is_patient)])
    finish = partial(_doubled_until, runs, duration)
    return _summed_up(problem, runs, _finished_batches(runs, finish, budget, share, duration))


class _Doubling:
    """Follows runs that double in length, and keeps their figures in the last two stretches."""

    def __init__(self, runs: ClosedLoopRuns, first_stretch: float) -> None:
        self._runs = runs
        self.earlier = self.latest = runs.advance(first_stretch)
        self.ends, self.sums = [runs.time], [self.latest.sum(axis=0)]
        """When each stretch ended, and its figures added up over the runs."""
        self.is_at_rest = self.is_long = False
        self.double()

    def double(self) -> None:
        """Advance by as long again. After a `LimitError`, all is as it was."""
        runs = self._runs
        self.earlier, self.latest = self.latest, runs.advance(runs.time)
        self.ends.append(runs.time)
        self.sums.append(self.latest.sum(axis=0))
        self.is_broken: Flags = runs.sampler.runs.is_broken.copy()
        self.is_long |= runs.sampler.transitions > _ENOUGH_TRANSITIONS * runs.count


def _doubled(runs: ClosedLoopRuns, budget: Budget, share: float, is_patient: bool) -> _Doubling:
    """Double the runs until they rest or the work is spent, or with patience until they settle."""
    sampler, work = runs.sampler, share * OPERATIONS
    doubling = _Doubling(runs, runs.first_stretch)
    # A stretch's work is foreseen from the one before, which a sudden fast cycle can belie.
    sampler.most_operations = math.inf if is_patient else _MOST_WORK_OF_A_BATCH * work
    for _ in range(MOST_STRETCHES):
        if runs.is_at_rest:
            doubling.earlier = doubling.latest = runs.look()
            doubling.is_at_rest = True
            break
        if sampler.operations + sampler.operations_for(runs.time) > work:
            doubling.is_long = True
            if not is_patient or agree(doubling.earlier[:, :1], doubling.latest[:, :1]):
                break
        is_too_short = is_patient and not doubling.is_long
        sampler.budget = budget.overtime(_SECONDS_OF_GRACE) if is_too_short else budget
        try:
            doubling.double()
        except (TimeLimitError, WorkLimitError):
            break
    return doubling


def _doubled_until(runs: ClosedLoopRuns, duration: float) -> _Doubling:
    """Double the runs up to `duration`, which in steps is a power of two."""
    times = max(1, math.ceil(math.log2(duration / runs.first_stretch)))
    doubling = _Doubling(runs, duration / 2**times)
    for _ in range(times - 1):
        doubling.double()
    doubling.is_long = True
    return doubling


def _summed_up(problem: ControlProblem, runs: ClosedLoopRuns, batches: list[_Doubling]) -> Estimate:
    """Average over the second half of the runs, which have settled if the quarter before agrees."""
    earlier = np.concatenate([batch.earlier for batch in batches])
    latest, first = np.concatenate([batch.latest for batch in batches]), batches[0]
    count = len(latest)
    means, errors = latest.mean(axis=0), latest.std(axis=0, ddof=1) / math.sqrt(count)
    # Runs that all agree may still have missed a fate that one in their number would meet.
    spans = np.array([runs.loop.spans[0] or 1.0] + [1.0] * (len(means) - 1))
    errors = np.maximum(errors, spans / count)
    activity = dict(zip(runs.loop.names, means[1:].tolist(), strict=False))
    time_on = dict(zip(runs.loop.shares, means[1 + len(runs.loop.names) :].tolist(), strict=False))
    fates = _fates(problem, runs.loop.names, earlier, latest)
    level_errors = dict(zip(runs.loop.names, errors[1:].tolist(), strict=False))

    shown = {*problem.observed_nodes(), *problem.network.inputs}
    columns = [0, *(column for column, name in enumerate(runs.loop.names, 1) if name in shown)]
    course = np.sum([batch.sums for batch in batches], axis=0) / count
    # The earlier stretches are shorter, so their means are as noisy as those of single states.
    noise = np.sqrt(abs(course * (spans - course)) / count)
    noise[:, 0] = spans[0] / 2 / math.sqrt(count)
    is_far = abs(course - means) > _NEAR_ENOUGH * spans + _STANDARD_ERRORS * (errors + noise)
    return Estimate(
        cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(np.concatenate([batch.is_broken for batch in batches]).mean()),
        is_settled=(first.is_long or first.is_at_rest) and agree(earlier, latest),
        duration=first.ends[-1],
        phenotype=Phenotype(activity, time_on, fates, level_errors),
        rise=float(means[0] - earlier[:, 0].mean()),
        settling_time=max(
            compress(first.ends, is_far[:, columns].any(axis=1)), default=first.ends[0]
        ),
        is_at_rest=first.is_at_rest,
        final=runs.loop.final(means, errors, count),
        runs=count,
    )


def _fates(
    problem: ControlProblem, names: list[str], earlier: Grid, later: Grid
) -> tuple[Fate, ...]:
    """Group the runs into fates, by the levels at which the observed nodes rest.

    A node counts only if a run's level in one stretch predicts that in the next.
    """
    observed = problem.observed_nodes()
    column_of = {name: column for column, name in enumerate(names, 1)}
    columns = [column_of[node] for node in observed]
    levels = later[:, columns].round(9)
    persists = (levels - earlier[:, columns]).var(axis=0) < levels.var(axis=0) / 2
    resting = np.where(persists & (levels == levels.round()), levels, -1)
    _, kinds, counts = np.unique(resting, axis=0, return_inverse=True, return_counts=True)
    fates = []
    for kind in np.argsort(-counts, kind="stable").tolist():
        cost, *means = (
            later[kinds.ravel() == kind].mean(axis=0)[[0, *columns]].round(6) + 0.0
        ).tolist()
        fates.append(
            Fate(int(counts[kind]) / len(later), cost, dict(zip(observed, means, strict=True)))
        )
    return tuple(fates)


def agree(earlier: Grid, later: Grid) -> bool:
    """Tell whether no figure has changed by more than sampling error explains.

    The more figures there are, the wider the margin for each but the cost.
    """
    changes = later - earlier
    allowed = _STANDARD_ERRORS + np.log10(changes.shape[1]) * (np.arange(changes.shape[1]) > 0)
    errors = changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
    rounding = 1e-3 * np.maximum(abs(earlier), abs(later)).max(axis=0)
    return bool((abs(changes.mean(axis=0)) <= allowed * errors + rounding).all())


class _Totals(NamedTuple):
    """Holds what a batch of runs has paid by its end."""

    paid: Floats
    is_broken: Flags
    weight: float
    """What a cost of 1 at all times would add up to."""
    duration: float
    last: Floats
    """The sum of each figure over the runs, at the end."""
    is_settled: bool


def _estimate_total(
    objective: Objective, runs: ClosedLoopRuns, budget: Budget, work: float
) -> Estimate:
    """Average the totals of runs that have all come to their end, or else refuse."""
    batches: list[_Totals] = []
    try:
        batches.extend(_in_batches(runs, partial(_totals, objective, runs), budget, work))
    except (TimeLimitError, WorkLimitError):
        # To drop runs for being slow to reach the target would drop the costliest.
        is_open_ended = objective.ends and not objective.horizon
        has_missed = any(np.isinf(batch.paid).any() for batch in batches)
        if not batches or (
            is_open_ended and not has_missed and runs.time >= max(b.duration for b in batches)
        ):
            doubt = ", and may never reach the target" * is_open_ended
            raise LimitError(
                f"the total cost cannot be simulated within the limits: runs had not ended by time "
                f"{runs.time:.3g}{doubt}",
                remedy="Give a longer time_limit, or use a shorter horizon or a lower discount.",
            ) from None
    paid = np.concatenate([batch.paid for batch in batches])
    violation = float(np.concatenate([batch.is_broken for batch in batches]).mean())
    # Runs that all agree may still have missed a fate that one in their number would meet.
    span = runs.loop.spans[0] * max(batch.weight for batch in batches)
    span += runs.loop.spans[TERMINAL_COST] if objective.ends else 0
    spread = paid.std(ddof=1) if np.isfinite(paid).all() else 0
    error = max(spread / math.sqrt(len(paid)), (span or 1.0) / len(paid))
    duration = max(batch.duration for batch in batches)
    success = float(np.isfinite(paid).mean())
    means = np.sum([batch.last for batch in batches], axis=0) / len(paid)
    errors = runs.loop.errors_of(means[np.newaxis], len(paid))
    return Estimate(
        cost=float(paid.mean()),
        standard_error=float(error),
        violation=violation,
        is_settled=batches[-1].is_settled,
        duration=duration,
        success=success,
        final=runs.loop.final(means, errors, len(paid)),
        runs=len(paid),
    )


def _totals(objective: Objective, runs: ClosedLoopRuns) -> _Totals:
    """Add up what each run pays until it ends. One that misses the target pays infinity."""
    paid, weights, sampler = np.zeros(runs.count), 0.0, runs.sampler
    for duration, weight in _stretches(objective, runs):
        figures = runs.advance(duration)
        paid, weights = paid + weight * figures[:, 0], weights + weight
        sampler.operations += OPERATIONS_PER_CALL
        if objective.stops_at_target and (figures[:, AT_TARGET].all() or runs.is_at_rest):
            break
    is_settled = True
    if objective.washout == SETTLED:
        last, is_settled = _settled(runs)
    else:
        if objective.washout:
            runs.advance(float(objective.washout))
        last = runs.look()
    is_broken = sampler.runs.is_broken.copy()
    if objective.ends:
        paid += float(objective.factor) ** (objective.horizon or 0) * last[:, TERMINAL_COST]
        paid[last[:, AT_TARGET] == 0] = math.inf
        is_broken |= last[:, IS_ALLOWED] == 0
    sums = last.sum(axis=0) if runs.watches_all else runs.sums()
    return _Totals(paid, is_broken, weights, runs.time, sums, is_settled)


def _settled(runs: ClosedLoopRuns) -> tuple[Grid, bool]:
    """Double the washout until the runs rest or stop changing, and return their last figures."""
    before, stretch = runs.sampler.transitions, max(runs.first_stretch, runs.time)
    earlier = latest = runs.advance(stretch)
    for _ in range(MOST_STRETCHES):
        if runs.is_at_rest:
            return runs.look(), True
        transitions = (runs.sampler.transitions - before) / runs.count
        is_steady = latest is not earlier and agree(earlier, latest)
        if transitions > (_ENOUGH_TRANSITIONS if is_steady else _TRANSITIONS_TO_SETTLE):
            return latest, is_steady
        earlier, latest, stretch = latest, runs.advance(stretch), 2 * stretch
    return latest, False


def _stretches(objective: Objective, runs: ClosedLoopRuns) -> Iterator[tuple[float, float]]:
    """Yield the length of each stretch, and the weight of its mean cost in the total.

    The stretches grow as far as the discount allows. Under a discount alone, the last one also
    stands for all later time, whose weight is negligible.
    """
    factor, time, is_last = float(objective.factor), 0.0, False
    duration = runs.first_stretch if runs.loop.is_in_steps else runs.first_stretch / 8
    horizon = float(objective.horizon or math.inf)
    duration = horizon if objective.horizon else duration
    longest = MOST_DECAY_IN_A_STRETCH / objective.decay if objective.discount else math.inf
    while time < horizon * (1 - SAME_TIME) and not is_last:
        duration = min(duration, longest, horizon - time)
        duration = max(1, int(duration)) if runs.loop.is_in_steps else duration
        weight = duration
        if objective.discount:
            is_last = not objective.ends and factor**time < _NEGLIGIBLE_WEIGHT
            per_time = 1 - factor if runs.loop.is_in_steps else objective.decay
            share = 1 if is_last else -math.expm1(-objective.decay * duration)
            weight = factor**time * share / per_time
        yield duration, weight
        time, duration = time + duration, max(duration, (time + duration) / 4)


def require_sampling(problem: ControlProblem) -> None:
    """Refuse to simulate a problem whose cost no random runs can estimate."""
    if problem.is_game or not problem.can_be_sampled:
        what = (
            "worst_case"
            if problem.is_game
            else "Python functions"
            if problem.has_functions
            else "the worst of a set of starts"
        )
        raise ProblemError(
            f'method="simulate" cannot be used with {what}. Use method="exact", or expressions and '
            'one start or "random" ones.'
        )

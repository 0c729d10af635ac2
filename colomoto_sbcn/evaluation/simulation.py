"""Simulate random runs of a closed loop, for its time course or an estimate of its cost.

`time_course` gives the mean levels and cost over time. `estimate` gives the long-run average or the
total cost, with a standard error. Both advance the runs by *stretches* of time. Runs that must
reach a given end go in batches, so that a limit makes them fewer and never shorter.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import accumulate, compress, groupby
from typing import NamedTuple, TypeVar

import numpy as np

from ..engine.arrays import Flags, Floats, Grid
from ..engine.budget import Budget, TimeLimitError
from ..engine.runtime.clock import CLOCK
from ..engine.sampling import Draws, Program, Sampler, WorkLimitError
from ..errors import LimitError, ProblemError
from ..explicit.solution import Estimate, Fate, Final, Phenotype, TimeCourse
from ..logic.circuit import TRUE
from ..model.moves import noisy_nodes
from ..model.objective import SETTLED, Objective
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING
from ..model.stating import readouts
from ..policy.closing import close_loop
from ..policy.dosing import Doser
from ..policy.timeline import Stage, Treatment, timeline_of
from ..system.machines import to_machine
from ..system.reduction import agreed_bits, reduce
from ..system.starts import sampled_starts
from ..system.system import (
    System,
    frozen_at_target,
    in_each_draw,
    merged_moves,
    stochastic_system_of,
)

OPERATIONS = 3e9
"""The usual work of an estimate, a few seconds. Counting work, not time, keeps it repeatable."""
MOST_STRETCHES = 120
AT_TARGET, TERMINAL_COST, IS_ALLOWED = -3, -2, -1
"""The columns of the last three figures, if runs end."""

_PLOTTED_RUNS = 2048
_PLOTTED_TIMES = 80

RUNS = 4096
_FEWEST_RUNS = 16
_MOST_LEVELS_OF_ALL_RUNS = 1 << 21
_BYTES_PER_FIGURE = 140
_SECONDS_OF_GRACE = 0.8
"""How far past the deadline the least work that gives any answer may go."""
_WORK_OF_ALL_BATCHES, _MOST_WORK_OF_A_BATCH = 1.5, 3
_OPERATIONS_PER_CALL = 50_000
_ENOUGH_TRANSITIONS = 500
_STANDARD_ERRORS = 3.5
_NEAR_ENOUGH = 0.01

_MOST_WORK_IF_ASKED = 100
_SAME_TIME = 1e-12
_TRANSITIONS_TO_SETTLE = 2000
_NEGLIGIBLE_WEIGHT = 1e-6
_MOST_DECAY_IN_A_STRETCH = 0.02

T = TypeVar("T")


class ClosedLoopRuns:
    """Advances many random runs of a closed loop, and measures figures along each.

    The figures are the cost, the level of each of `names`, then the share of time for which each of
    `shares` is on. Then come the problem's `readouts`. If runs end, three more follow: whether the
    target holds, the terminal cost, and whether the state is allowed. Where the memory is short, there are fewer runs than were asked
    for.
    """

    def __init__(
        self, problem: ControlProblem, treatment: Treatment, runs: int, seed: int, budget: Budget
    ) -> None:
        if problem.has_functions:
            raise LimitError(
                "a closed loop with Python functions cannot be simulated: use expressions"
            )
        with CLOCK.paused():
            from scipy.sparse import csr_array

        network, objective = problem.network, problem.objective
        self._timeline = timeline_of(problem, treatment)
        self._doser = Doser(network, treatment, self._timeline)
        policy = self._doser.policy
        budget.check()
        system = close_loop(problem, policy, stochastic_system_of(problem))
        budget.check()
        system = frozen_at_target(system) if objective.stops_at_target else system
        system = reduce(system, agreed_bits(problem), watched=system.state)
        budget.check()
        draws = in_each_draw(problem, system)
        first, circuit = draws[0][1], draws[0][1].circuit
        literal_of, doses = (
            circuit.holding(system.constants),
            policy.copied_into(circuit, system.constants),
        )
        levels = {bit: literal_of(bit) for bit in network.bits} | doses
        if objective.stops_at_target:
            levels |= {atom: circuit.conj(levels[atom], first.may_end ^ 1) for atom in doses}
        self.names = [*network.nodes, *network.inputs]
        place = {name: column for column, name in enumerate(self.names, start=1)}
        entries = [(literal, place[name], 1.0) for (name, k), literal in levels.items() if k]
        shares = {name: atom for name, atom in problem.switches().items() if atom in levels}
        self.shares = list(shares)
        entries += [
            (levels[atom], len(place) + n, 1.0) for n, atom in enumerate(shares.values(), 1)
        ]
        entries += [
            (t, 0, float(p * w / system.scale)) for p, drawn in draws for t, w in drawn.terms
        ]
        width = 1 + len(self.names) + len(shares)
        read = readouts(problem)
        self.readouts = {text: width + n for n, text in enumerate(read)}
        for text, column in self.readouts.items():
            copies = circuit.copy_from(problem.circuit, read[text], literal_of)
            entries += [(literal, column, 1.0) for literal in copies]
        width += len(read)
        if objective.ends:
            entries += [(first.may_end, width, 1.0), (first.safe, width + 2, 1.0)]
            entries += [(literal, width + 1, w / system.scale) for literal, w in first.end_terms]
        watched = {literal: row for row, literal in enumerate(dict.fromkeys(e[0] for e in entries))}
        rows, columns, weights = zip(*entries, strict=True)
        shape = len(watched), width + 3 * objective.ends
        self._figures = csr_array((weights, ([watched[t] for t in rows], columns)), shape)
        varying = self._figures[[row for literal, row in watched.items() if literal > TRUE]]
        self.spans: Floats = abs(varying).sum(axis=0)
        """The most by which each figure can differ between two states."""
        per_run = _BYTES_PER_FIGURE * max(shape)
        budget.reserve(_FEWEST_RUNS * per_run, "simulating this network")
        self.wanted, self.most_runs = runs, min(runs, budget.free_memory // per_run)

        budget.check()
        program, steps = _program(problem, draws, list(watched))
        self.first_stretch = 1.0 if steps else 1 / float(program.weights.max(initial=1e-15))
        if not objective.is_total and (
            stages := self._timeline.once
            or self._timeline.cycle[: -self._timeline.ends_constant or None]
        ):
            self.first_stretch = float(sum(stage.duration for stage in stages))  # whole periods
        self.is_in_steps = steps is not None
        self.sampler = Sampler(program, steps, budget)
        self._problem, self._system = problem, system
        self._random, self._stops = np.random.default_rng(seed), objective.stops_at_target
        self._needs_each_step = bool(self._stops and self.is_in_steps and problem.dynamics.noise)
        self.start(self.most_runs)

    def start(self, count: int) -> None:
        """Begin `count` fresh runs, in place of the earlier ones."""
        states = sampled_starts(self._problem, self._system.state, count, self._random)
        self.sampler.start(states, self._random.integers(-(2**63), 2**63, count))
        self._doser.start(count, self._random)
        self.count, self.time, self._stages = count, 0.0, self._timeline.timed()
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._stage_end, stage = next(self._stages, (math.inf, Stage(0, NOTHING)))
        if stage.duration:
            self._doser.dose(stage, self._system, self.sampler.runs.states)
            self.sampler.operations += _OPERATIONS_PER_CALL * bool(self.time)

    @property
    def is_at_rest(self) -> bool:
        """Tell whether no run can ever move again, under this stage or any later one."""
        return self._stage_end == math.inf and self.sampler.is_at_rest

    def advance(self, duration: float) -> Grid:
        """Advance by `duration`, and return the mean figures over it, with one row per run."""
        if self._needs_each_step:
            return sum(self._one_step() for _ in range(int(duration))) / duration  # type: ignore[return-value]
        end, time_on = self.time + duration, np.zeros(())
        while self.time < end:
            has_stage_end = self._stage_end <= end * (1 + _SAME_TIME)
            until = self._stage_end if self._stage_end < end * (1 - _SAME_TIME) else end
            time_on = time_on + self.sampler.advance(until - self.time) * (
                (until - self.time) / duration
            )
            self.time = until
            if has_stage_end:
                self._begin_stage()
        return time_on @ self._figures  # type: ignore[no-any-return]

    def look(self) -> Grid:
        """Return the figures as they are now, with one row per run."""
        return self.sampler.look() @ self._figures  # type: ignore[no-any-return]

    def _one_step(self) -> Grid:
        """Take one step, and undo the noise in runs that have ended."""
        states = self.sampler.runs.states
        before, figures = states.copy(), self.sampler.advance(1) @ self._figures
        has_ended = figures[:, AT_TARGET] > 0
        states[has_ended] = before[has_ended]
        self.time += 1
        self.sampler.operations += _OPERATIONS_PER_CALL
        return figures  # type: ignore[no-any-return]


def _program(
    problem: ControlProblem, draws: list[tuple[Fraction, System]], watched: list[int]
) -> tuple[Program, Draws | None]:
    """Compile a closed loop for the sampler. The `Draws` are None in continuous time."""
    system, dynamics = draws[0][1], problem.dynamics
    place = {bit: index for index, bit in enumerate(system.state)}
    breaks, steps = [drawn.allowed ^ 1 for _, drawn in draws], None
    if dynamics.is_asynchronous:
        moves, breaks = merged_moves(draws), [system.circuit.any_of(breaks)]
    else:
        flips = [[move for move in drawn.moves if move.level] for _, drawn in draws]
        groups = [[len([*same]) for _, same in groupby(some, lambda m: m.node)] for some in flips]
        moves = [move for some in flips for move in some]
        noisy = noisy_nodes(problem) if dynamics.noise not in (0, 1) else []
        steps = Draws(
            modes=np.array([float(probability) for probability, _ in draws]),
            first_group=np.array([0, *accumulate(map(len, groups))]),
            first_move=np.array([0, *accumulate(size for some in groups for size in some)]),
            noise=float(dynamics.noise),
            noisy_bits=np.array([place.get((node, 1), -1) for node in noisy], np.int32),
        )
    outputs = (*(move.literal for move in moves), *watched, *breaks)
    machine = to_machine(
        replace(system, next_state=outputs, terms=()), system.actions.choices()[:1]
    )
    conditions, shown, broken = np.split(machine.outputs, [len(moves), len(moves) + len(watched)])
    program = Program(
        state_bits=len(system.state),
        first_gate=machine.first_gate,
        left=machine.left,
        right=machine.right,
        conditions=conditions,
        weights=np.array([float(move.weight) for move in moves], np.float64),
        bits=np.array([place[move.node, move.level] for move in moves], np.int32),
        watched=shown,
        breaks=broken,
    )
    return program, steps


def _runs_for(problem: ControlProblem, wanted: int) -> int:
    """Return how many runs to make: fewer of a large network, so that they still get somewhere."""
    return min(
        wanted, max(_FEWEST_RUNS, _MOST_LEVELS_OF_ALL_RUNS // len(problem.network.max_levels))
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
    count = min(_FEWEST_RUNS, runs.most_runs)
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
    work, count = (
        _MOST_WORK_IF_ASKED * max(1, count / RUNS) if count else 1,
        count or _runs_for(problem, _PLOTTED_RUNS),
    )
    runs = ClosedLoopRuns(problem, treatment, count, seed, budget.overtime(_SECONDS_OF_GRACE))
    if times is None:
        end = float(problem.objective.end_time or math.inf)
        duration = min(duration or end, end)
        if duration == math.inf:
            duration = _time_to_settle(runs, budget.portion(budget.remaining / 8))
        times = even_times(duration, runs.is_in_steps)
    duration = times[-1]
    budget.expect(
        runs.sampler.operations_for(duration) + len(times) * runs.sampler.operations_for(0)
    )

    def sums() -> tuple[int, Grid]:
        rows = []
        for time in times:
            if time > runs.time:
                runs.advance(time - runs.time)
            rows.append(runs.look().sum(axis=0))
        return runs.count, np.array(rows)

    counts, totals = zip(*_finished_batches(runs, sums, budget, work, duration), strict=True)
    count, names = sum(counts), runs.names
    costs, *levels = means = (np.sum(totals, axis=0) / count).T
    for paid in (costs, *levels[len(problem.network.nodes) : len(names)]):
        paid[np.array(times) >= float(horizon or math.inf)] = 0
    spreads = np.sqrt(abs(means * (runs.spans[:, np.newaxis] - means)).max(axis=1) / count)
    errors = np.maximum(spreads, runs.spans / count)[1:].tolist()
    return TimeCourse(
        np.array(times),
        costs,
        dict(zip(names, levels, strict=False)),
        count,
        {text: means[column] for text, column in runs.readouts.items()},
        dict(zip(names, errors, strict=False)),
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
    """Return a time by which the mean levels of simulated runs have long stopped changing."""
    runs = ClosedLoopRuns(
        problem,
        treatment,
        _runs_for(problem, _PLOTTED_RUNS),
        seed,
        budget.overtime(_SECONDS_OF_GRACE),
    )
    return _time_to_settle(runs, budget)


def _time_to_settle(runs: ClosedLoopRuns, budget: Budget) -> float:
    """Return 2.5 times the last time at which the means were still far from where they end."""
    stretch, sampler = runs.first_stretch, runs.sampler
    runs.start(min(runs.most_runs, _PLOTTED_RUNS // 4))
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
        abs(mean - means[-1])[1 : 1 + len(runs.names) + len(runs.shares)].max() > 0.08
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
    """
    budget.status.stage = "simulating"
    count = count if needs_all else _runs_for(problem, count)
    share *= max(1, count / RUNS)
    runs = ClosedLoopRuns(problem, treatment, count, seed, budget.overtime(grace))
    budget.expect(OPERATIONS)
    is_patient = is_patient and budget.remaining < math.inf
    if problem.objective.is_total:
        is_bounded = needs_all and problem.objective.end_time is not None
        work = math.inf if is_patient else share * (_MOST_WORK_IF_ASKED if is_bounded else 1)
        return _estimate_total(problem.objective, runs, budget, work)
    if duration is None:
        return _summed_up(problem, runs, [_doubled(runs, budget, share, is_patient)])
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
            if not is_patient or _agree(doubling.earlier[:, :1], doubling.latest[:, :1]):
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
    spans = np.array([runs.spans[0] or 1.0] + [1.0] * (len(means) - 1))
    errors = np.maximum(errors, spans / count)
    activity = dict(zip(runs.names, means[1:].tolist(), strict=False))
    time_on = dict(zip(runs.shares, means[1 + len(runs.names) :].tolist(), strict=False))
    fates = _fates(problem, runs.names, earlier, latest)
    level_errors = dict(zip(runs.names, errors[1:].tolist(), strict=False))

    shown = {*problem.observed_nodes(), *problem.network.inputs}
    columns = [0, *(column for column, name in enumerate(runs.names, 1) if name in shown)]
    course = np.sum([batch.sums for batch in batches], axis=0) / count
    # The earlier stretches are shorter, so their means are as noisy as those of single states.
    noise = np.sqrt(abs(course * (spans - course)) / count)
    noise[:, 0] = spans[0] / 2 / math.sqrt(count)
    is_far = abs(course - means) > _NEAR_ENOUGH * spans + _STANDARD_ERRORS * (errors + noise)
    return Estimate(
        cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(np.concatenate([batch.is_broken for batch in batches]).mean()),
        is_settled=(first.is_long or first.is_at_rest) and _agree(earlier, latest),
        duration=first.ends[-1],
        phenotype=Phenotype(activity, time_on, fates, level_errors),
        rise=float(means[0] - earlier[:, 0].mean()),
        settling_time=max(
            compress(first.ends, is_far[:, columns].any(axis=1)), default=first.ends[0]
        ),
        is_at_rest=first.is_at_rest,
        final=_final(runs, means, errors, count),
    )


def _final(runs: ClosedLoopRuns, means: Floats, errors: Floats, count: int) -> Final:
    """Return the levels and readouts among the `means` of the figures over `count` runs."""
    levels, level_errors = (
        dict(zip(runs.names, own[1:].tolist(), strict=False)) for own in (means, errors)
    )
    return Final(
        levels, level_errors, {text: float(means[c]) for text, c in runs.readouts.items()}, count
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


def _agree(earlier: Grid, later: Grid) -> bool:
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
    last: Grid
    """The sums of the figures at the end, and of their squares."""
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
    span = runs.spans[0] * max(batch.weight for batch in batches)
    span += runs.spans[TERMINAL_COST] if objective.ends else 0
    spread = paid.std(ddof=1) if np.isfinite(paid).all() else 0
    error = max(spread / math.sqrt(len(paid)), (span or 1.0) / len(paid))
    duration = max(batch.duration for batch in batches)
    success = float(np.isfinite(paid).mean())
    means, squares = np.sum([batch.last for batch in batches], axis=0) / len(paid)
    errors = np.maximum(
        np.sqrt(np.maximum(squares - means**2, 0) / len(paid)), (runs.spans > 0) / len(paid)
    )
    return Estimate(
        cost=float(paid.mean()),
        standard_error=float(error),
        violation=violation,
        is_settled=batches[-1].is_settled,
        duration=duration,
        success=success,
        final=_final(runs, means, errors, len(paid)),
    )


def _totals(objective: Objective, runs: ClosedLoopRuns) -> _Totals:
    """Add up what each run pays until it ends. One that misses the target pays infinity."""
    paid, weights, sampler = np.zeros(runs.count), 0.0, runs.sampler
    for duration, weight in _stretches(objective, runs):
        figures = runs.advance(duration)
        paid, weights = paid + weight * figures[:, 0], weights + weight
        sampler.operations += _OPERATIONS_PER_CALL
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
    sums = np.array([last.sum(axis=0), (last**2).sum(axis=0)])
    return _Totals(paid, is_broken, weights, runs.time, sums, is_settled)


def _settled(runs: ClosedLoopRuns) -> tuple[Grid, bool]:
    """Double the washout until the runs rest or stop changing, and return their last mean figures."""
    before, stretch = runs.sampler.transitions, max(runs.first_stretch, runs.time)
    earlier = latest = runs.advance(stretch)
    for _ in range(MOST_STRETCHES):
        if runs.is_at_rest:
            return runs.look(), True
        transitions = (runs.sampler.transitions - before) / runs.count
        is_steady = latest is not earlier and _agree(earlier, latest)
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
    duration = runs.first_stretch if runs.is_in_steps else runs.first_stretch / 8
    horizon = float(objective.horizon or math.inf)
    duration = horizon if objective.horizon else duration
    longest = _MOST_DECAY_IN_A_STRETCH / objective.decay if objective.discount else math.inf
    while time < horizon * (1 - _SAME_TIME) and not is_last:
        duration = min(duration, longest, horizon - time)
        duration = max(1, int(duration)) if runs.is_in_steps else duration
        weight = duration
        if objective.discount:
            is_last = not objective.ends and factor**time < _NEGLIGIBLE_WEIGHT
            per_time = 1 - factor if runs.is_in_steps else objective.decay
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

"""Simulate random runs of a closed loop, for its time course or an estimate of its cost.

`time_course` gives the mean levels and cost over time. `estimate` gives the long-run average or the
total cost, with a standard error. Both advance the runs by *stretches* of time.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid, pack_one
from ..engine.budget import Budget, TimeLimitError
from ..engine.sampling import Draws, Program, Sampler
from ..errors import LimitError
from ..explicit.solution import Estimate, Fate, Phenotype
from ..model.moves import noisy_nodes
from ..model.objective import STEP, Objective
from ..model.problem import ControlProblem
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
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
_ENOUGH_TRANSITIONS = 500
_STANDARD_ERRORS = 3.5

_NEGLIGIBLE_WEIGHT = 1e-6
_MOST_DECAY_IN_A_STRETCH = 0.02
_INSTANT = 1e-12


class ClosedLoopRuns:
    """Advances many random runs of a closed loop, and measures figures along each.

    The figures are the cost, the level of each of `names`, then the share of time for which each of
    `shares` is on. If runs end, three more follow: whether the target holds, the terminal cost, and
    whether the state is allowed.
    """

    def __init__(
        self, problem: ControlProblem, policy: RulePolicy, runs: int, seed: int, budget: Budget
    ) -> None:
        if problem.has_functions:
            raise LimitError(
                "a closed loop with Python functions cannot be simulated: use expressions"
            )
        network, random = problem.network, np.random.default_rng(seed)
        objective = problem.objective
        system = close_loop(problem, policy, stochastic_system_of(problem))
        system = frozen_at_target(system) if objective.stops_at_target else system
        system = reduce(system, agreed_bits(problem), watched=system.state)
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
        if objective.ends:
            entries += [(first.may_end, width, 1.0), (first.safe, width + 2, 1.0)]
            entries += [(literal, width + 1, w / system.scale) for literal, w in first.end_terms]
        watched = {literal: row for row, literal in enumerate(dict.fromkeys(e[0] for e in entries))}
        self._figures = np.zeros((len(watched), width + 3 * objective.ends))
        for literal, column, weight in entries:
            self._figures[watched[literal], column] += weight
        self.cost_span = float(abs(self._figures[:, 0]).sum())

        program, steps = _program(problem, draws, list(watched))
        self.first_stretch = 1.0 if steps else 1 / float(program.weights.max(initial=1e-15))
        self.is_in_steps = steps is not None
        states = sampled_starts(problem, system.state, runs, random)
        seeds = random.integers(-(2**63), 2**63, runs)
        self.sampler = Sampler(program, steps, states, seeds, budget)
        self._step, self._stops = 0, objective.stops_at_target
        self._changes = {
            bit[1]: pack_one(other == bit for other in system.state)
            for bit in system.state
            if bit[0] == STEP
        }
        has_noise = self.is_in_steps and problem.dynamics.noise
        self._needs_each_step = bool(self._changes or (self._stops and has_noise))

    def advance(self, duration: float) -> Grid:
        """Advance by `duration`, and return the mean figures over it, with one row per run."""
        if self._needs_each_step:
            return sum(self._one_step() for _ in range(int(duration))) / duration  # type: ignore[return-value]
        return self.sampler.advance(duration) @ self._figures

    def _one_step(self) -> Grid:
        """Take one step, telling the policy which it is, and undoing noise in ended runs."""
        states = self.sampler.runs.states
        states |= self._changes.get(self._step, 0)
        before, figures = states.copy(), self.sampler.advance(1) @ self._figures
        if self._stops:
            has_ended = figures[:, AT_TARGET] > 0
            states[has_ended] = before[has_ended]
        self._step += 1
        return figures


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


class TimeCourse(NamedTuple):
    """Holds the mean cost and the mean levels at each of `times`, over `runs` runs."""

    times: Floats
    costs: Floats
    levels: dict[str, Floats]
    runs: int


def time_course(
    problem: ControlProblem, policy: RulePolicy, seed: int, duration: float | None = None
) -> TimeCourse:
    """Return the means of many runs over time, by default to the horizon or until they settle."""
    budget = Budget()
    horizon = problem.objective.horizon
    duration = min(duration or horizon, horizon) if horizon else duration
    duration = duration or _time_to_settle(
        ClosedLoopRuns(problem, policy, _PLOTTED_RUNS // 4, seed, budget)
    )
    runs = ClosedLoopRuns(problem, policy, _PLOTTED_RUNS, seed, budget)
    budget.expect(
        runs.sampler.operations_for(duration) + _PLOTTED_TIMES * runs.sampler.operations_for(0)
    )
    if runs.is_in_steps:
        stretch = math.ceil(duration / _PLOTTED_TIMES)
        stretches = np.array([1] + [stretch] * math.ceil(duration / stretch), np.float64)
        times = np.cumsum(stretches) - (stretches + 1) / 2
    else:
        stretches = np.array([1e-12] + [1.0] * _PLOTTED_TIMES) * duration / _PLOTTED_TIMES
        times = (np.cumsum(stretches) - stretches / 2) * (np.arange(len(stretches)) > 0)
    costs, *levels = np.array([runs.advance(stretch).mean(axis=0) for stretch in stretches]).T
    for paid in (costs, *levels[len(problem.network.nodes) : len(runs.names)]):
        paid[times >= (horizon or math.inf)] = 0
    return TimeCourse(
        np.array([float(f"{time:.9g}") for time in times]),
        costs,
        dict(zip(runs.names, levels, strict=False)),
        _PLOTTED_RUNS,
    )


def _time_to_settle(runs: ClosedLoopRuns) -> float:
    """Return 2.5 times the last time at which the means were still far from where they end."""
    stretch, sampler = runs.first_stretch, runs.sampler
    sampler.budget.expect(OPERATIONS)
    means, ends = [runs.advance(stretch).mean(axis=0)], [stretch]
    while (
        sampler.operations < OPERATIONS / 20
        and not sampler.is_at_rest
        and len(ends) < MOST_STRETCHES
    ):
        means.append(runs.advance(ends[-1]).mean(axis=0))
        ends.append(2 * ends[-1])
    is_far = [
        abs(mean - means[-1])[1 : 1 + len(runs.names) + len(runs.shares)].max() > 0.08
        for mean in means
    ]
    return max([8 * stretch, *(2.5 * end for end, far in zip(ends, is_far, strict=True) if far)])


def estimate(
    problem: ControlProblem,
    policy: RulePolicy,
    seed: int,
    budget: Budget,
    share: float = 1.0,
    count: int = RUNS,
) -> Estimate:
    """Estimate the policy's cost under the problem's objective from `count` random runs.

    For an average, `share` scales the usual amount of work. With the same work, fewer runs go
    further.
    """
    runs = ClosedLoopRuns(problem, policy, count, seed, budget)
    budget.expect(OPERATIONS)
    if problem.objective.is_total:
        return _estimate_total(problem.objective, runs, budget)
    return _estimate_average(problem, runs, budget, share)


def _estimate_average(
    problem: ControlProblem, runs: ClosedLoopRuns, budget: Budget, share: float
) -> Estimate:
    """Average over the second half of runs that double in length until the work is used up.

    The runs have settled if the quarter before that half gives the same figures. While their cost
    has not, they go on until the time limit, if there is one.
    """
    duration, count = runs.first_stretch, len(runs.sampler.runs.seeds)
    runs.sampler.budget = budget.unlimited()
    earlier, latest = runs.advance(duration), runs.advance(duration)
    runs.sampler.budget = budget
    for _ in range(MOST_STRETCHES):
        is_spent = (
            runs.sampler.operations + runs.sampler.operations_for(2 * duration) > share * OPERATIONS
        )
        if is_spent and (budget.remaining == math.inf or _agree(earlier[:, :1], latest[:, :1])):
            break
        if runs.sampler.is_at_rest:
            runs.sampler.budget = budget.unlimited()
            earlier = latest = runs.advance(duration)
            break
        try:
            earlier, latest, duration = latest, runs.advance(2 * duration), 2 * duration
        except TimeLimitError:
            break
    means, errors = latest.mean(axis=0), latest.std(axis=0, ddof=1) / math.sqrt(count)
    # Runs that all agree may still have missed a fate that one in their number would meet.
    errors = np.maximum(
        errors, np.array([runs.cost_span or 1.0] + [1.0] * (len(means) - 1)) / count
    )
    activity = dict(zip(runs.names, means[1:].tolist(), strict=False))
    time_on = dict(zip(runs.shares, means[1 + len(runs.names) :].tolist(), strict=True))
    is_long = is_spent or runs.sampler.transitions > _ENOUGH_TRANSITIONS * count
    has_moved_enough = is_long or runs.sampler.is_at_rest
    is_settled = has_moved_enough and _agree(earlier, latest)
    fates = _fates(problem, runs.names, earlier, latest)
    level_errors = dict(zip(runs.names, errors[1:].tolist(), strict=False))
    return Estimate(
        cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(runs.sampler.runs.is_broken.mean()),
        is_settled=is_settled,
        duration=2 * duration,
        phenotype=Phenotype(activity, time_on, fates, level_errors),
        rise=float(means[0] - earlier[:, 0].mean()),
    )


def _fates(
    problem: ControlProblem, names: list[str], earlier: Grid, later: Grid
) -> tuple[Fate, ...]:
    """Group the runs into fates, by the levels at which the observed nodes rest.

    A node counts only if a run's level in one stretch predicts that in the next.
    """
    observed = problem.observed_nodes()
    columns = [1 + names.index(node) for node in observed]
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


def _estimate_total(objective: Objective, runs: ClosedLoopRuns, budget: Budget) -> Estimate:
    """Add up what each run pays until it ends, or until the work is used up."""
    sampler, count = runs.sampler, len(runs.sampler.runs.seeds)
    paid, time, is_whole = np.zeros(count), 0.0, False
    with suppress(TimeLimitError):
        for duration, weight in _stretches(objective, runs):
            figures = runs.advance(duration)
            paid, time = paid + weight * figures[:, 0], time + duration
            if objective.stops_at_target and (figures[:, AT_TARGET].all() or sampler.is_at_rest):
                is_whole = True
                break
            is_spent = sampler.operations > OPERATIONS and budget.remaining == math.inf
            if is_spent and not objective.horizon:
                break
        else:
            is_whole = True
    is_broken, is_missed = sampler.runs.is_broken.copy(), False
    if objective.ends and is_whole:
        sampler.budget = budget.unlimited()
        last = runs.advance(1 if runs.is_in_steps else _INSTANT)
        paid += float(objective.factor) ** (objective.horizon or 0) * last[:, TERMINAL_COST]
        is_broken |= last[:, IS_ALLOWED] == 0
        is_missed = not last[:, AT_TARGET].all()
    error = max(paid.std(ddof=1) / math.sqrt(count), (runs.cost_span or 1.0) / count)
    cost = math.inf if is_missed else float(paid.mean())
    return Estimate(cost, float(error), float(is_broken.mean()), is_whole, time)


def _stretches(objective: Objective, runs: ClosedLoopRuns) -> Iterator[tuple[float, float]]:
    """Yield the length of each stretch, and the weight of its mean cost in the total.

    The stretches grow as far as the discount allows.
    """
    factor, time = float(objective.factor), 0.0
    duration = runs.first_stretch if runs.is_in_steps else runs.first_stretch / 8
    longest = _MOST_DECAY_IN_A_STRETCH / objective.decay if objective.discount else math.inf
    while time != objective.horizon and (objective.ends or factor**time > _NEGLIGIBLE_WEIGHT):
        duration = min(duration, longest, (objective.horizon or math.inf) - time)
        duration = max(1, int(duration)) if runs.is_in_steps else duration
        weight = duration
        if objective.discount:
            per_time = 1 - factor if runs.is_in_steps else objective.decay
            weight = factor**time * -math.expm1(-objective.decay * duration) / per_time
        yield duration, weight
        time, duration = time + duration, max(duration, (time + duration) / 4)

"""Random runs of a closed loop: estimates of the long run, and the course over time."""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget, TimeLimitError
from ..engine.sampling.program import Program
from ..engine.sampling.sampler import Sampler
from ..engine.sampling.stepping import Draws
from ..errors import LimitError
from ..logic.circuit import Atom
from ..model.moves import noisy_nodes
from ..model.problem import ControlProblem
from ..solver.bits.reduction import agreed_bits, reduce
from ..solver.bits.system import BitSystem
from ..solver.listing.machines import to_machine
from .closed_system import closed_system, in_each_draw, merged_moves, sampled_starts
from .treatment import Treatment

_RUNS = 4096
_OPERATIONS = 3e9
"""What an estimate usually takes: a few seconds. Counting work, not time, keeps it repeatable."""
_MOST_STRETCHES = 120
_STANDARD_ERRORS = 3.5
_PLOTTED_RUNS = 2048
_PLOTTED_TIMES = 80


class ClosedLoopRuns:
    """`figures` turns the shares of time on into the cost, then each node's and input's level."""

    def __init__(
        self, problem: ControlProblem, treatment: Treatment, runs: int, seed: int, budget: Budget
    ) -> None:
        if problem.has_functions:
            raise LimitError(
                "a closed loop with Python functions cannot be simulated: use expressions"
            )
        network, random = problem.network, np.random.default_rng(seed)
        system, breaks = closed_system(problem, treatment)
        system = reduce(
            replace(system, allowed=breaks ^ 1), agreed_bits(problem), watched=network.bits
        )
        draws = in_each_draw(problem, system)
        circuit = draws[0][1].circuit

        def literal_of(atom: Atom) -> int:
            return int(system.held[atom]) if atom in system.held else circuit.atom(atom)

        doses = {atom: literal for atom, literal in treatment.controls.items() if atom[1]}
        levels = {bit: literal_of(bit) for bit in network.bits}
        levels |= zip(
            doses, circuit.copy_from(treatment.circuit, [*doses.values()], literal_of), strict=True
        )
        self.names = [*network.nodes, *network.inputs]
        place = {name: column for column, name in enumerate(self.names, start=1)}
        entries = [(literal, place[name], 1.0) for (name, _), literal in levels.items()]
        entries += [
            (t, 0, float(p * w / system.scale)) for p, drawn in draws for t, w in drawn.terms
        ]
        watched = {literal: row for row, literal in enumerate(dict.fromkeys(e[0] for e in entries))}
        self._figures = np.zeros((len(watched), 1 + len(self.names)))
        for literal, column, weight in entries:
            self._figures[watched[literal], column] += weight
        self.cost_span = float(abs(self._figures[:, 0]).sum())

        program, steps = _program(problem, draws, list(watched))
        self.first_stretch = 1.0 if steps else 1 / float(program.weights.max(initial=1e-15))
        self.is_in_steps = steps is not None
        states = sampled_starts(problem, system.state, runs, random)
        seeds = random.integers(-(2**63), 2**63, runs)
        self.sampler = Sampler(program, steps, states, seeds, budget)

    def advance(self, duration: float) -> Grid:
        """One row a run: its mean cost and levels over the next `duration`."""
        return self.sampler.advance(duration) @ self._figures


def _program(
    problem: ControlProblem, draws: list[tuple[Fraction, BitSystem]], watched: list[int]
) -> tuple[Program, Draws | None]:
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
            modes=np.array([float(chance) for chance, _ in draws]),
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


class Estimate(NamedTuple):
    average_cost: float
    standard_error: float
    violation: float
    activity: dict[str, float]
    activity_error: dict[str, float]
    is_settled: bool
    duration: float


def estimate(problem: ControlProblem, treatment: Treatment, seed: int, budget: Budget) -> Estimate:
    """The mean over the second half of runs that double in length until the work is used up.

    They have settled if the quarter before it is no different. If not, a time limit is used up too.
    """
    runs = ClosedLoopRuns(problem, treatment, _RUNS, seed, budget)
    duration = runs.first_stretch
    budget.expect(_OPERATIONS)
    runs.sampler.budget = budget.unlimited()
    earlier, latest = runs.advance(duration), runs.advance(duration)
    runs.sampler.budget = budget
    for _ in range(_MOST_STRETCHES):
        is_tired = runs.sampler.operations + runs.sampler.operations_for(2 * duration) > _OPERATIONS
        if is_tired and (budget.remaining == math.inf or _agree(earlier[:, :1], latest[:, :1])):
            break
        if runs.sampler.is_at_rest:
            earlier = latest = runs.advance(duration)
            break
        try:
            earlier, latest, duration = latest, runs.advance(2 * duration), 2 * duration
        except TimeLimitError:
            break
    means, errors = latest.mean(axis=0), latest.std(axis=0, ddof=1) / math.sqrt(_RUNS)
    # Runs that all agree may still have missed a fate that one in their number would meet.
    errors = np.maximum(errors, np.array([runs.cost_span or 1.0] + [1.0] * len(runs.names)) / _RUNS)
    has_moved_enough = is_tired or runs.sampler.is_at_rest
    return Estimate(
        average_cost=float(means[0]),
        standard_error=float(errors[0]),
        violation=float(runs.sampler.runs.is_broken.mean()),
        activity=dict(zip(runs.names, means[1:].tolist(), strict=True)),
        activity_error=dict(zip(runs.names, errors[1:].tolist(), strict=True)),
        is_settled=has_moved_enough and _agree(earlier, latest),
        duration=2 * duration,
    )


def _agree(earlier: Grid, later: Grid) -> bool:
    """Whether no figure has changed by more than chance explains. Many get more room."""
    changes = later - earlier
    allowed = _STANDARD_ERRORS + np.log10(changes.shape[1]) * (np.arange(changes.shape[1]) > 0)
    errors = changes.std(axis=0, ddof=1) / math.sqrt(len(changes))
    rounding = 1e-3 * np.maximum(abs(earlier), abs(later)).max(axis=0)
    return bool((abs(changes.mean(axis=0)) <= allowed * errors + rounding).all())


class TimeCourse(NamedTuple):
    times: Floats
    costs: Floats
    levels: dict[str, Floats]
    runs: int


def time_course(
    problem: ControlProblem, treatment: Treatment, seed: int, duration: float | None = None
) -> TimeCourse:
    """Means over many runs, by default for as long as they take to settle."""
    budget = Budget()
    duration = duration or _time_to_settle(
        ClosedLoopRuns(problem, treatment, _PLOTTED_RUNS // 4, seed, budget)
    )
    runs = ClosedLoopRuns(problem, treatment, _PLOTTED_RUNS, seed, budget)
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
    return TimeCourse(times, costs, dict(zip(runs.names, levels, strict=True)), _PLOTTED_RUNS)


def _time_to_settle(runs: ClosedLoopRuns) -> float:
    """Twice the last time at which the means were still far from where they end."""
    stretch, sampler = runs.first_stretch, runs.sampler
    sampler.budget.expect(_OPERATIONS)
    means, ends = [runs.advance(stretch).mean(axis=0)], [stretch]
    while (
        sampler.operations < _OPERATIONS / 20
        and not sampler.is_at_rest
        and len(ends) < _MOST_STRETCHES
    ):
        means.append(runs.advance(ends[-1]).mean(axis=0))
        ends.append(2 * ends[-1])
    is_far = [abs(mean - means[-1])[1:].max() > 0.08 for mean in means]
    return max([8 * stretch, *(2.5 * end for end, far in zip(ends, is_far, strict=True) if far)])

"""Random runs of a closed loop.

Mean levels and cost over time, from random runs.
"""

import math
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, groupby
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid, pack_one
from ..engine.budget import Budget
from ..engine.sampling.runs import Draws, Program
from ..engine.sampling.sampler import Sampler
from ..errors import LimitError
from ..model.moves import noisy_nodes
from ..model.objective import STEP
from ..model.problem import ControlProblem
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..system.endings import frozen_at_target
from ..system.machines import to_machine
from ..system.reduction import agreed_bits, reduce
from ..system.starts import sampled_starts
from ..system.system import System, in_each_draw, merged_moves, stochastic_system_of

OPERATIONS = 3e9
"""What an estimate usually takes: a few seconds. Counting work, not time, keeps it repeatable."""
MOST_STRETCHES = 120
AT_TARGET, TERMINAL_COST, IS_ALLOWED = -3, -2, -1


class ClosedLoopRuns:
    """Its figures are the cost, the level of each of `names`, then the time on of `shares`.

    Where runs end, three more follow: the target, the terminal cost and that the state is allowed.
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
        """One row a run: its mean cost and levels over the next `duration`."""
        if self._needs_each_step:
            return sum(self._one_step() for _ in range(int(duration))) / duration  # type: ignore[return-value]
        return self.sampler.advance(duration) @ self._figures

    def _one_step(self) -> Grid:
        """A schedule is told the step, and noise is undone in the runs that have ended."""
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


_PLOTTED_RUNS = 2048
_PLOTTED_TIMES = 80


class TimeCourse(NamedTuple):
    times: Floats
    costs: Floats
    levels: dict[str, Floats]
    runs: int


def time_course(
    problem: ControlProblem, policy: RulePolicy, seed: int, duration: float | None = None
) -> TimeCourse:
    """Means over many runs, by default for as long as they take to settle."""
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
    """Twice the last time at which the means were still far from where they end."""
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

"""Compile a closed loop for the sampler, with the figures that are measured along its runs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, groupby

import numpy as np

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget
from ..engine.sampling.program import Figures, Program
from ..engine.sampling.sampler import Sampler
from ..engine.sampling.steps import Draws
from ..errors import LimitError
from ..explicit.solution import Final
from ..logic.circuit import TRUE, Circuit
from ..model.moves import Move, moves_of, noisy_nodes
from ..model.problem import ControlProblem
from ..model.stating import readouts
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..system.machines import to_machine
from ..system.reduction import agreed_bits, reduce
from ..system.system import (
    System,
    frozen_at_target,
    in_each_draw,
    merged_moves,
    stochastic_system_of,
)

COST, AT_TARGET, TERMINAL_COST, IS_ALLOWED = 0, -3, -2, -1
"""The columns of the figures that every run has."""

_Entry = tuple[int, int, float]
"""A literal, the column of a figure, and what the literal adds to it."""


def alike_groups(problems: Sequence[ControlProblem]) -> list[list[int]]:
    """Group the problems that can run as one program.

    They are in continuous time, and differ only in their rates, starts and fixed nodes.
    """
    groups = defaultdict[object, list[int]](list)
    for number, problem in enumerate(problems):
        network, is_timed = problem.network, problem.dynamics.is_asynchronous
        is_shared = is_timed and not (problem.dynamics.switching or problem.has_functions)
        rules = [(mode, model.origin) for mode, model in network.models.items()]
        asked = problem.cost, problem.constraints, problem.objective, problem.max_active
        groups[
            (*rules, network.bits, *network.opposed_drugs, repr(asked)) if is_shared else number
        ].append(number)
    return list(groups.values())


class _SharedMoves:
    """Joins the moves of several problems. A joint move's weight is the index of its rates."""

    def __init__(self, problems: Sequence[ControlProblem], budget: Budget) -> None:
        self._problems, self._budget = problems, budget
        self._rates = defaultdict[tuple[str, int, int], Floats](lambda: np.zeros(len(problems)))

    def __call__(self, _: ControlProblem, circuit: Circuit) -> list[Move]:
        for member, problem in enumerate(self._problems):
            self._budget.check()
            for node, level, literal, rate in moves_of(problem, circuit):
                self._rates[node, level, literal][member] += float(rate)
        return [Move(*key, Fraction(number)) for number, key in enumerate(self._rates)]

    def rates_of(self, moves: Sequence[Move]) -> Grid:
        """Return the rates of some joint moves, with one row for each problem."""
        rates = np.array(list(self._rates.values())).reshape(-1, len(self._problems))
        return rates[[int(move.weight) for move in moves]].T.copy()


class ClosedLoop:
    """Holds a closed loop as a sampler's program.

    Its figures are the cost, the level of each of `names`, the share of time for which each of
    `shares` is on, and the problem's `readouts`. Three more follow: whether the target holds, the
    terminal cost, and whether the state is allowed.

    Each run keeps its own cost and those last three. The figures between are only counted over all
    runs, unless each run `watches_all`. Without `all_nodes`, nodes that do not matter are dropped.

    Several `problems` run as the members of one program, and must be as `alike_groups` makes them.
    """

    def __init__(
        self,
        problems: Sequence[ControlProblem],
        policy: RulePolicy,
        budget: Budget,
        watches_all: bool,
        all_nodes: bool = True,
    ) -> None:
        problem, shared = problems[0], _SharedMoves(problems, budget) if problems[1:] else None
        if problem.has_functions:
            raise LimitError(
                "a closed loop with Python functions cannot be simulated: use expressions"
            )
        budget.check()
        system = close_loop(problem, policy, stochastic_system_of(problem, shared or moves_of))
        budget.check()
        system = frozen_at_target(system) if problem.objective.stops_at_target else system
        first, *others = (agreed_bits(member).items() for member in problems)
        agreed = dict(set(first).intersection(*others))
        self.system = reduce(system, agreed, watched=system.state if all_nodes else ())
        budget.check()
        draws = in_each_draw(problem, self.system)
        entries = self._entries(problem, policy, draws)
        self.spans: Floats = np.zeros(self.width)
        """The most by which each figure can differ between two states."""
        np.add.at(
            self.spans, [c for _, c, _ in entries], [abs(w) * (t > TRUE) for t, _, w in entries]
        )
        self._shown = np.array([[c for _, c, _ in entries], [w for _, _, w in entries]])
        watched = entries if watches_all else [entry for entry in entries if entry[1] <= COST]
        self.watched_width = self.width if watches_all else 4
        budget.check()
        shown = [literal for literal, _, _ in entries]
        program, steps = _program(problem, draws, watched, self.watched_width, shown, shared)
        self.is_in_steps = steps is not None
        self.fastest_wait = 1.0 if steps else 1 / float(program.weights.max(initial=1e-15))
        self.sampler = Sampler(program, steps, budget)

    def _entries(
        self, problem: ControlProblem, policy: RulePolicy, draws: list[tuple[Fraction, System]]
    ) -> list[_Entry]:
        """Lay out the figures, and return their entries."""
        network, system, first = problem.network, self.system, draws[0][1]
        circuit, known = first.circuit, {*system.state, *system.constants}
        literal_of = circuit.holding(system.constants)
        doses = policy.copied_into(circuit, system.constants)
        if problem.objective.stops_at_target:
            doses = {atom: circuit.conj(rule, first.may_end ^ 1) for atom, rule in doses.items()}
        dropped = {node for node, level in network.bits if (node, level) not in known}
        levels = {bit: literal_of(bit) for bit in network.bits if bit[0] not in dropped}
        levels |= {
            atom: rule for atom, rule in doses.items() if known.issuperset(circuit.support([rule]))
        }
        self.names = [name for name in network.max_levels if name not in dropped]
        shares = {name: atom for name, atom in problem.switches().items() if atom in levels}
        self.shares, read = list(shares), readouts(problem)
        place = {name: column for column, name in enumerate(self.names, start=1)}
        self.readouts = {text: 1 + len(place) + len(shares) + n for n, text in enumerate(read)}
        self.width = 1 + len(place) + len(shares) + len(read) + 3
        return [
            *((t, COST, float(p * w / system.scale)) for p, drawn in draws for t, w in drawn.terms),
            *((literal, place[name], 1.0) for (name, level), literal in levels.items() if level),
            *((levels[atom], len(place) + n, 1.0) for n, atom in enumerate(shares.values(), 1)),
            *(
                (literal, column, 1.0)
                for text, column in self.readouts.items()
                for literal in circuit.copy_from(problem.circuit, read[text], literal_of)
                if known.issuperset(circuit.support([literal]))
            ),
            (first.may_end, AT_TARGET, 1.0),
            *((literal, TERMINAL_COST, w / system.scale) for literal, w in first.end_terms),
            (first.safe, IS_ALLOWED, 1.0),
        ]

    def sums_of(self, counts: Grid) -> Grid:
        """Turn rows of the sampler's counts into rows with the sum of each figure over the runs."""
        sums, (columns, weights) = np.zeros((self.width, len(counts))), self._shown
        np.add.at(sums, columns.astype(np.int64), (counts * weights).T)
        return sums.T

    def errors_of(self, means: Grid, count: int) -> Floats:
        """Return the greatest standard error of each level, in rows of means of `count` runs."""
        spreads = np.sqrt(abs(means * (self.spans - means)).max(axis=0) / count)
        return np.maximum(spreads, self.spans / count)  # type: ignore[no-any-return]

    def final(self, means: Floats, errors: Floats, count: int) -> Final:
        """Return the levels and readouts among the `means` of the figures over `count` runs."""
        levels, level_errors = (
            dict(zip(self.names, own[1:].tolist(), strict=False)) for own in (means, errors)
        )
        return Final(
            levels,
            level_errors,
            {text: float(means[c]) for text, c in self.readouts.items()},
            count,
        )


class SharedLoop:
    """Compiles one closed loop for some alike problems, when the first of them needs it.

    They must all get the same treatment.
    """

    def __init__(self, problems: Sequence[ControlProblem]) -> None:
        self.problems, self._loops = problems, dict[bool, ClosedLoop]()

    def loop(self, policy: RulePolicy, budget: Budget, watches_all: bool) -> ClosedLoop:
        """Return the closed loop, with its sampler ready for work within `budget`."""
        if watches_all not in self._loops:
            self._loops[watches_all] = ClosedLoop(self.problems, policy, budget, watches_all)
        loop = self._loops[watches_all]
        loop.sampler.budget, loop.sampler.most_operations = budget, math.inf
        return loop


def _program(
    problem: ControlProblem,
    draws: list[tuple[Fraction, System]],
    watched: Sequence[_Entry],
    width: int,
    shown: Sequence[int],
    shared: _SharedMoves | None,
) -> tuple[Program, Draws | None]:
    """Compile a closed loop for the sampler. The `Draws` are None in continuous time."""
    system, dynamics = draws[0][1], problem.dynamics
    place = {bit: index for index, bit in enumerate(system.state)}
    breaks, steps = [drawn.allowed ^ 1 for _, drawn in draws], None
    if dynamics.is_asynchronous:
        moves = list(system.moves) if shared else merged_moves(draws)
        breaks = [system.circuit.any_of(breaks)]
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
    literals, columns, weights = zip(*watched, strict=True)
    outputs = (*(move.literal for move in moves), *literals, *shown, *breaks)
    machine = to_machine(
        replace(system, next_state=outputs, terms=()), system.actions.choices()[:1]
    )
    conditions, own, counted, broken = np.split(
        machine.outputs, [*accumulate(map(len, (moves, watched, shown)))]
    )
    program = Program(
        state_bits=len(system.state),
        first_gate=machine.first_gate,
        left=machine.left,
        right=machine.right,
        conditions=conditions,
        weights=shared.rates_of(moves)
        if shared
        else np.array([[float(move.weight) for move in moves]], np.float64),
        bits=np.array([place[move.node, move.level] for move in moves], np.int32),
        watched=Figures(
            own, np.array(columns, np.int32) % width, np.array(weights, np.float64), width
        ),
        shown=counted,
        breaks=broken,
    )
    return program, steps

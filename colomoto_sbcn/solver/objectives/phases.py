"""A schedule's closed loop, listed phase by phase: each from where the one before may end."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Ints, Keys, Longs, owners
from ...engine.budget import Budget
from ...engine.game.arena import ValueFunction
from ...engine.mdp.context import BoundedValues
from ...model.objective import STEP
from ...model.problem import ControlProblem
from ..bits.reduction import reduced, whole_system
from ..bits.system import BitSystem, rebuild
from ..chance.enumeration import list_problem
from ..laws.closed_system import obeying
from ..listing.process_listing import ProcessListing
from ..treatment import Treatment
from .exact import Play
from .expected import Expectation
from .listed import told_of
from .solution import Figures

L = TypeVar("L")
V = TypeVar("V", bound=np.generic)


class Phase(NamedTuple, Generic[L]):
    listed: L
    steps: int
    last: Longs
    """The states in which it may end. They are the first of the next phase."""


Lister = Callable[[ControlProblem, BitSystem, Keys | None], tuple[L, Keys, Longs]]
"""From a phase's problem, system and seeds, to its listing, keys and last states."""


def phases_of(
    problem: ControlProblem, treatment: Treatment, system: BitSystem, list_phase: Lister[L]
) -> list[Phase[L]]:
    """`system` obeys the treatment."""
    horizon, phases, seeds = problem.objective.horizon or 0, [], None
    state = [bit for bit in system.state if bit[0] != STEP]
    for first, end in pairwise([0, *(s for s in treatment.changes if s < horizon), horizon]):
        clock = {(STEP, step): first >= step for step in treatment.changes}
        part = replace(problem, objective=replace(problem.objective, horizon=end - first))
        listed, keys, last = list_phase(
            told_of(part, treatment, first), rebuild(system, state, clock), seeds
        )
        phases.append(Phase(listed, end - first, last))
        seeds = keys[last]
    return phases


def last_states(problem: ControlProblem, offsets: Longs, targets: Ints, starts: int) -> Longs:
    """Those that can be reached in exactly the horizon's steps. Noise may wait, so with it all."""
    is_there, sources = np.arange(len(offsets) - 1) < starts, owners(offsets)
    for _ in range(problem.objective.horizon or 0):
        reached = targets[is_there[sources]]
        is_there = is_there & (0 < problem.dynamics.noise < 1)
        is_there[reached] = True
    return np.flatnonzero(is_there)


def ends_of_process(problem: ControlProblem, listed: ProcessListing, seeds: Keys | None) -> Longs:
    if listed.noise:
        return np.arange(len(listed.keys))
    starts = listed.starts.count if seeds is None else len(seeds)
    return last_states(problem, listed.mdp.offsets, listed.mdp.targets, starts)


def spread(values: NDArray[V], last: Longs, states: int) -> NDArray[V]:
    """The values of a phase's first states, over those of the phase before."""
    earlier = np.zeros(states, values.dtype)
    earlier[last] = values[: len(last)]
    return earlier


def schedule_figures(
    problem: ControlProblem, treatment: Treatment, budget: Budget, max_states: float
) -> Figures | None:
    """As `figures_under`, for a treatment that reads the step."""
    system = reduced(problem, obeying(problem, treatment, whole_system(problem)))

    def play(
        part: ControlProblem, system: BitSystem, seeds: Keys | None
    ) -> tuple[Play, Keys, Longs]:
        found = Play.of(part, system, budget, max_states, may_merge=False, seeds=seeds)
        starts = found.listed.starts.count if seeds is None else len(seeds)
        return found, found.keys, last_states(part, *found.listed.states.graph[:2], starts)

    def expect(
        part: ControlProblem, system: BitSystem, seeds: Keys | None
    ) -> tuple[Expectation, Keys, Longs]:
        listed = list_problem(part, system, budget, max_states, seeds=seeds)
        return Expectation(part, listed, budget), listed.keys, ends_of_process(part, listed, seeds)

    if problem.is_stochastic:
        means = phases_of(problem, treatment, system, expect)
        for (later, _, _), (earlier, _, last) in pairwise(reversed(means)):
            parts = (spread(v, last, len(earlier.listed.keys)) for v in later.totals[:4])  # type: ignore[arg-type]
            earlier.end = BoundedValues(*parts, [])  # type: ignore[call-arg, arg-type]
        return means[0].listed.figures
    plays = phases_of(problem, treatment, system, play)
    for (after, _, _), (before, _, last) in pairwise(reversed(plays)):
        (counts, unit, is_feasible), states = after.over_the_horizon()[0], len(before.keys)
        before.end = ValueFunction(
            spread(counts, last, states), unit, spread(is_feasible, last, states)
        )
    return plays[0].listed.figures

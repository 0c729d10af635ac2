"""The best law within a subspace, by an exact solve over the few bits that matter there.

Finds cheap goals, with no regard for how to get there.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ...bounds.subspaces import FREE, ON, Subspace, Subspaces, is_inside
from ...engine.arrays import unpack
from ...engine.budget import Budget, SizeLimitError
from ...engine.mdp.chain import StiffError
from ...engine.mdp.optimum import safe_choices, solve_average
from ...engine.mdp.outcome import visited_from
from ...explicit.mdp_exploration import explore_mdp
from ...explicit.solution import Cost
from ...explicit.ties import simplest_policy
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...policy.fitting import fit_literal, fit_policy
from ...system.system import System, rebuild
from ..search import Incumbent
from .finalists import Candidate
from .stages import Goal, Rule, Stage, StageSearch, goal_of


def bits_that_matter(
    spaces: Subspaces, subspace: Subspace, choices: Sequence[Choice]
) -> tuple[dict[Atom, bool], list[Atom]]:
    """The fixed bits that must be kept so, and the free ones, on which the cost depends."""
    flows, entries = spaces.flows, np.concatenate([subspace, spaces.any_dose(choices)])
    values, needed = spaces.values_of(subspace), set[int]()
    pending = [flows.allowed, *(literal for literal, _ in flows.terms)]
    while pending:
        for place in _bits_behind(spaces, pending.pop(), entries, needed) - needed:
            needed.add(place)
            if entries[place] != FREE:
                pending.append(spaces.leaves[place][int(entries[place] == ON)])
                continue
            node, _ = bit = spaces.bits[place]
            pending += [literal for rate in flows.rates[bit] for literal, _ in rate]
            pending += [flows.circuit.atom(other) for other in spaces.bits if other[0] == node]
    bits = [spaces.bits[place] for place in sorted(needed)]
    return {b: values[b] for b in bits if b in values}, [b for b in bits if b not in values]


def _bits_behind(spaces: Subspaces, literal: int, entries: Subspace, kept: set[int]) -> set[int]:
    """Enough bits to tell the literal, wherever the fixed ones among them are as they are here."""
    for polarity in (literal, literal ^ 1):
        if (reasons := spaces.reasons(polarity, entries, kept)) is not None:
            return set(reasons)
    circuit = spaces.flows.circuit

    def literal_of(atom: Atom) -> int:
        entry = entries[spaces.place[atom]]
        return circuit.atom(atom) if entry == FREE else int(entry == ON)

    fixed = (place for place in spaces.places_read([literal]) if entries[place] != FREE)
    free = spaces.places_read(circuit.copy_from(circuit, [literal], literal_of))
    return {place for place in (*fixed, *free) if place < len(spaces.bits)}


def best_within(
    problem: ControlProblem,
    system: System,
    spaces: Subspaces,
    bits: tuple[dict[Atom, bool], list[Atom]],
    choices: Sequence[Choice],
    below: Cost,
    budget: Budget,
) -> Goal | None:
    """`bits` are those that matter. None unless some part can be kept at a cost under `below`."""
    constants, free = bits
    if any(system.circuit.atom(bit) == after ^ 1 for bit, after in _next_bits(system, constants)):
        return None  # noise flips it, or nothing stops it
    drawn = system.actions.modes if problem.dynamics.switching else ()
    columns = [c._replace(mode=mode) for c in choices for mode in drawn or [c.mode]]
    inside = _starting_anywhere(problem, constants, free)
    space = explore_mdp(inside, _confined(system, constants, free), budget, columns=columns)
    context = space.context(budget)
    allowed, is_feasible = safe_choices(context)
    if not is_feasible.any():
        return None
    ties = partial(simplest_policy, space, context)
    solved = solve_average(context, allowed, space.rounding, ties)
    least = solved.upper[is_feasible].min()
    if least >= below:
        return None
    is_best = is_feasible & (solved.upper <= least + 1e-8 * max(1, abs(least)))
    is_kept, atoms = visited_from(context, solved.policy, is_best), space.system.state
    actions = space.mdp.choice_sets.actions[context.chosen(solved.policy)][is_kept]
    policy = fit_policy(problem.network, atoms, space.keys[is_kept], actions, space.choices)
    guard = fit_literal(policy.circuit, atoms, space.keys, is_kept)
    entrance = dict(constants)
    if not is_kept.all():
        nearest = int(np.argmin(np.where(is_kept, solved.biases, np.inf)))
        entrance |= zip(atoms, map(bool, unpack(space.keys[[nearest]], len(atoms))[0]), strict=True)
    return Goal(
        (Rule(constants, policy, guard),),
        (spaces.of_values(entrance),),
        float(solved.lower[is_kept].min()),
        float(solved.upper[is_kept].max()),
    )


def _next_bits(system: System, bits: dict[Atom, bool]) -> list[tuple[Atom, int]]:
    return [pair for pair in zip(system.state, system.next_state, strict=True) if pair[0] in bits]


def _confined(system: System, constants: dict[Atom, bool], free: list[Atom]) -> System:
    """Over the `free` bits, with no step allowed in which a `constants` one can move."""
    circuit = system.circuit.clone()
    stays = (after ^ (not constants[bit]) for bit, after in _next_bits(system, constants))
    system = replace(system, circuit=circuit, allowed=circuit.all_of([system.allowed, *stays]))
    return rebuild(
        system, free, {b: constants.get(b, False) for b in system.state if b not in free}
    )


def _starting_anywhere(
    problem: ControlProblem, constants: dict[Atom, bool], free: list[Atom]
) -> ControlProblem:
    network, moving = problem.network, {node for node, _ in free}

    def levels(node: str) -> tuple[int, ...]:
        own = [(k, on) for (name, k), on in constants.items() if name == node]
        every = range(network.max_levels[node] + 1)
        fitting = tuple(level for level in every if all((level >= k) == on for k, on in own))
        return fitting if node in moving and fitting else (0,)

    return replace(problem, cubes=(tuple(map(levels, network.nodes)),), distribution=None)


_LANES_FROM_A_SEED = 4_000
_FIRST_FREE_BITS = 10
_MOST_FREE_BITS = 15
_FIRST_ENDS = 4


class Goals:
    def __init__(
        self,
        problem: ControlProblem,
        system: System,
        spaces: Subspaces,
        choices: Sequence[Choice],
        incumbent: Incumbent[Candidate],
    ) -> None:
        self._problem, self._system, self._spaces = problem, system, spaces
        self._choices, self._incumbent = choices, incumbent
        self._found: list[Goal] = []
        self._solved: set[object] = set()

    def worthwhile(self) -> list[Goal]:
        """Those that would beat the best law, the cheapest first."""
        cheap = (goal for goal in self._found if goal.ceiling < self._incumbent.to_beat)
        return sorted(cheap, key=lambda goal: goal.ceiling)

    def explore(self, seeds: Iterable[Subspace], enough: float, budget: Budget) -> None:
        """By held treatments, from states that need not be reachable."""
        search = StageSearch(self._spaces, self._choices, seeds)
        search.run(_LANES_FROM_A_SEED, enough, budget)
        if search.best is None or search.ceiling >= self._incumbent.to_beat:
            return
        as_good = (goal for goal in self._found if goal.ceiling <= search.ceiling + 1e-9)
        if not any(is_inside(search.best.end, e) for goal in as_good for e in goal.entrances):
            self._found.append(goal_of(self._spaces, self._problem.network, search.best, budget))

    def solve_within(self, subspace: Subspace, dose: Subspace, effort: int, budget: Budget) -> None:
        """By an exact solve, with the actions that fit `dose`."""
        fits = is_inside(self._spaces.doses(self._choices), dose)
        if not (choices := [c for c, fit in zip(self._choices, fits, strict=True) if fit]):
            return
        constants, free = bits = bits_that_matter(self._spaces, subspace, choices)
        key = frozenset(constants.items()), tuple(free), tuple(choices)
        if key in self._solved or len(free) > min(_FIRST_FREE_BITS + 2 * effort, _MOST_FREE_BITS):
            return
        with suppress(SizeLimitError, StiffError):
            arguments = self._problem, self._system, self._spaces, bits, choices
            if goal := best_within(*arguments, self._incumbent.to_beat, budget):
                self._found.append(goal)
        self._solved.add(key)

    def solve_within_ends(self, stages: Sequence[Stage], effort: int, budget: Budget) -> None:
        """Where the cheapest of `stages` end, with the inputs that they hold."""
        if not stages:
            return
        spaces, ends = self._spaces, np.array([stage.end for stage in stages])
        ceilings = spaces.extreme_costs(
            spaces.lanes(ends, spaces.doses([s.choice for s in stages]))
        )
        for place in np.argsort(ceilings, kind="stable")[: _FIRST_ENDS << effort]:
            dose = spaces.any_dose([self._choices[0], stages[place].choice])
            self.solve_within(ends[place], dose, effort, budget)

"""A law as a list of rules, of which the first that applies decides.

Held treatments, one after another, that work under every fair order of updates.

While one action is held, a run stays in the trap space that closes round it, and ends in the part
of that where every bit that must settle has settled. The next action takes over from there.

The best law within a subspace, by an exact solve over the few bits that matter there.

Finds cheap goals, with no regard for how to get there.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...bounds.flows import flows_of
from ...bounds.subspaces import FREE, ON, Subspace, Subspaces, is_inside
from ...engine.arrays import Floats, outward, unpack
from ...engine.budget import Budget, SizeLimitError
from ...engine.mdp.chain import StiffError
from ...engine.mdp.optimum import safe_choices, solve_average
from ...engine.mdp.outcome import visited_from
from ...explicit.mdp_exploration import explore_mdp
from ...explicit.solution import Cost, FairStages
from ...explicit.ties import simplest_policy
from ...logic.circuit import TRUE, Atom, Circuit
from ...logic.minimisation import minimised
from ...model.actions import Choice
from ...model.network import Network
from ...model.problem import ControlProblem
from ...policy.fitting import fit_literal, fit_policy
from ...policy.policy import RulePolicy, completed, constant_policy
from ...system.reduction import agreed_bits, reduced_system
from ...system.system import System, rebuild
from ..search import Incumbent, some_choices
from .finalists import Candidate


class Rule(NamedTuple):
    """The treatment applies where the bits have these `values`, and its own `guard` holds."""

    values: Mapping[Atom, bool]
    policy: RulePolicy
    guard: int = TRUE


class Goal(NamedTuple):
    """From every state of its `entrances`, its rules have a cost between `floor` and `ceiling`.

    No run leaves the states to which the rules apply, and none breaks a constraint there.
    """

    rules: tuple[Rule, ...]
    entrances: tuple[Subspace, ...]
    floor: float
    ceiling: float


def as_policy(network: Network, rules: Sequence[Rule]) -> RulePolicy:
    """The last rule applies wherever no other does."""
    circuit, controls = Circuit(), dict[Atom, int]()
    for rule in reversed(rules):
        applies, policy = any_applies(circuit, [rule]), rule.policy
        own = circuit.copy_from(policy.circuit, list(policy.controls.values()))
        controls = {
            atom: _choose(circuit, applies, literal, controls.get(atom, literal))
            for atom, literal in zip(policy.controls, own, strict=True)
        }
    return completed(network, circuit, {a: minimised(circuit, t) for a, t in controls.items()})


def any_applies(circuit: Circuit, rules: Sequence[Rule]) -> int:
    return circuit.any_of(
        circuit.all_of(
            [
                *(circuit.atom(bit) ^ (not on) for bit, on in values.items()),
                *circuit.copy_from(policy.circuit, [guard]),
            ]
        )
        for values, policy, guard in rules
    )


def _choose(circuit: Circuit, condition: int, then: int, otherwise: int) -> int:
    """With the condition written only once, where that can be done."""
    if then == TRUE:
        return circuit.disj(condition, otherwise)
    if otherwise == TRUE:
        return circuit.disj(condition ^ 1, then)
    return circuit.choose(condition, then, otherwise)


_LANES_AT_ONCE = 8192


class Stage(NamedTuple):
    choice: Choice
    trap: Subspace
    end: Subspace
    earlier: "Stage | None"

    def sequence(self) -> "list[Stage]":
        stages = [self]
        while stages[-1].earlier:
            stages.append(stages[-1].earlier)
        return stages[::-1]


class StageSearch:
    """Breadth first, so that the fewest stages win among equals."""

    def __init__(
        self, spaces: Subspaces, choices: Sequence[Choice], origins: Iterable[Subspace]
    ) -> None:
        self._spaces, self._choices, self._doses = spaces, choices, spaces.doses(choices)
        self._pending: deque[tuple[Subspace, Stage | None]] = deque((o, None) for o in origins)
        self.ends: dict[bytes, Stage] = {}
        """The first way found into each subspace."""
        self.best: Stage | None = None
        self.ceiling = np.inf

    def run(self, lanes: int, enough: float, budget: Budget) -> None:
        """Try about so many more pairs of a subspace and an action, or until `enough` is met."""
        while self._pending and lanes > 0 and self.ceiling > enough:
            size = min(len(self._pending), max(1, _LANES_AT_ONCE // len(self._choices)))
            self._extend([self._pending[place] for place in range(size)], budget)
            for _ in range(size):
                self._pending.popleft()
            lanes -= size * len(self._choices)

    def _extend(self, batch: list[tuple[Subspace, Stage | None]], budget: Budget) -> None:
        count = len(self._choices)
        origins = np.repeat([subspace for subspace, _ in batch], count, axis=0)
        doses = np.tile(self._doses, (len(batch), 1))
        traps, ends, ceilings = _hold(self._spaces, origins, doses, budget)
        for lane in np.flatnonzero(ceilings < np.inf).tolist():
            is_best = ceilings[lane] < self.ceiling - 1e-12 * max(1, abs(ceilings[lane]))
            if (key := ends[lane].tobytes()) in self.ends and not is_best:
                continue
            choice, earlier = self._choices[lane % count], batch[lane // count][1]
            stage = Stage(choice, traps[lane].copy(), ends[lane].copy(), earlier)
            if is_best:
                self.best, self.ceiling = stage, ceilings[lane]
            if self.ends.setdefault(key, stage) is stage:
                self._pending.append((stage.end, stage))


def _hold(
    spaces: Subspaces, origins: Subspace, doses: Subspace, budget: Budget
) -> tuple[Subspace, Subspace, Floats]:
    """The trap spaces, where runs end, and the most that those cost: infinite if not safe."""
    lanes = spaces.lanes(origins, doses)
    spaces.close(lanes, budget)
    traps, is_safe = spaces.rows(lanes), spaces.is_safe(lanes)
    spaces.settle(lanes, budget)
    return traps, spaces.rows(lanes), np.where(is_safe, spaces.extreme_costs(lanes), np.inf)


def goal_of(
    spaces: Subspaces, network: Network, last: Stage, budget: Budget, then: Goal | None = None
) -> Goal:
    """The stages up to `last`, with each trap space as wide as it can be, so that rules are short.

    With `then`, they lead into that goal.
    """
    rules, entrances = (list(then.rules), list(then.entrances)) if then else ([], [])
    floor, ceiling = (then.floor, then.ceiling) if then else (0.0, 0.0)
    for stage in reversed(last.sequence()):
        dose = spaces.doses([stage.choice])
        trap, end = _widened(spaces, stage, dose, entrances, budget)
        if not entrances:
            floor, ceiling = outward(*spaces.cost_range(end, dose))
        rules.append(Rule(spaces.values_of(trap), constant_policy(network, stage.choice)))
        entrances.append(trap)
    return Goal(tuple(rules), tuple(entrances), floor, ceiling)


def _widened(
    spaces: Subspaces, stage: Stage, dose: Subspace, onward: list[Subspace], budget: Budget
) -> tuple[Subspace, Subspace]:
    """A wider trap space that still ends in one of `onward`, or else at no higher cost."""
    trap, end = stage.trap, stage.end
    [ceiling] = spaces.extreme_costs(spaces.lanes(end, dose))

    def tried(is_freed: NDArray[np.bool_]) -> Iterator[tuple[int, Subspace, Subspace]]:
        traps, ends, ceilings = _hold(
            spaces, np.where(is_freed, np.uint8(FREE), trap), dose, budget
        )
        works = ceilings <= ceiling
        if onward:
            works = (ceilings < np.inf) & np.any([is_inside(ends, goal) for goal in onward], axis=0)
        return ((lane, traps[lane], ends[lane]) for lane in np.flatnonzero(works).tolist())

    singles = np.eye(len(trap), dtype=np.bool_)[trap != FREE]
    while len(singles) and (lanes := [lane for lane, _, _ in tried(singles)]):
        *_, (_, trap, end) = tried(np.logical_or.accumulate(singles[lanes]))
        singles = singles[lanes][~singles[lanes][:, trap == FREE].any(axis=1)]
    return trap, end


def described(goal: Goal, last: Stage) -> FairStages:
    """The stages of the goal that `last` gave."""
    steps = zip(reversed(goal.rules), last.sequence(), strict=True)
    return FairStages(tuple((rule.values, stage.choice) for rule, stage in steps), goal.ceiling)


def fair_stages(problem: ControlProblem, cost: float) -> FairStages | None:
    """What a short search finds, if it costs no more than `cost`."""
    if not (problem.is_timing_alone_random and problem.can_be_sampled):
        return None
    spaces, budget = Subspaces(flows_of(problem, reduced_system(problem))), Budget()
    origin = spaces.of_values(agreed_bits(problem))
    search = StageSearch(spaces, some_choices(spaces.flows.actions), [origin])
    search.run(_LANES_AT_ONCE, cost, budget)
    if search.best is None or search.ceiling > cost:
        return None
    return described(goal_of(spaces, problem.network, search.best, budget), search.best)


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


@dataclass(eq=False)
class SubspaceSearch:
    """Holds what the search for goals and the search for ways into them both work with."""

    _problem: ControlProblem
    _system: System
    _spaces: Subspaces
    _choices: Sequence[Choice]
    _incumbent: Incumbent[Candidate]


@dataclass(eq=False)
class Goals(SubspaceSearch):
    def __post_init__(self) -> None:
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

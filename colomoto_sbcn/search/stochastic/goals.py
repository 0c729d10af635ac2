"""Find cheap goals, which are sets of states in which a policy keeps a run at a proved cost.

A goal's policy is a list of rules, of which the first that applies decides. There are two sources
of goals, and `Goals` uses both with no regard for how to get there.

*Stages* are constant treatments in turn, which work under every fair order of updates. Under one
action a run stays in the smallest trap space around it, and ends in the part of that where every
bit that must settle has settled. The next action takes over from there.

Within a subspace, the best policy comes from solving the MDP over the few bits that matter there.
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
from ...engine.mdp.linear import StiffError
from ...engine.mdp.optimum import safe_choices, solve_average
from ...engine.mdp.outcome import visited_from
from ...explicit.mdp_exploration import explore_mdp
from ...explicit.solution import FairStages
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

_LANES_AT_ONCE = 8192
_LANES_FROM_A_SEED = 4_000
_FIRST_FREE_BITS = 10
_MOST_FREE_BITS = 15
_FIRST_ENDS = 4


class Rule(NamedTuple):
    """Applies `policy` where the bits have `values` and its own literal `guard` holds."""

    values: Mapping[Atom, bool]
    policy: RulePolicy
    guard: int = TRUE


class Goal(NamedTuple):
    """Holds rules that cost between `floor` and `ceiling` from every state of `entrances`.

    No run leaves the states to which the rules apply, and none breaks a constraint there.
    """

    rules: tuple[Rule, ...]
    entrances: tuple[Subspace, ...]
    floor: float
    ceiling: float


def as_policy(network: Network, rules: Sequence[Rule]) -> RulePolicy:
    """Return the policy that follows the first rule that applies, and the last one otherwise."""
    circuit, controls = Circuit(), dict[Atom, int]()
    for rule in reversed(rules):
        applies = any_applies(circuit, [rule])
        controls = {
            atom: _choose(circuit, applies, literal, controls.get(atom, literal))
            for atom, literal in rule.policy.copied_into(circuit, {}).items()
        }
    return completed(network, circuit, {a: minimised(circuit, t) for a, t in controls.items()})


def any_applies(circuit: Circuit, rules: Sequence[Rule]) -> int:
    """Return the literal of `circuit` that holds where at least one of the rules applies."""
    return circuit.any_of(
        circuit.conj(circuit.cube(values.items()), *circuit.copy_from(policy.circuit, [guard]))
        for values, policy, guard in rules
    )


def _choose(circuit: Circuit, condition: int, then: int, otherwise: int) -> int:
    """Return if-then-else, with the condition written only once where that can be done."""
    if then == TRUE:
        return circuit.disj(condition, otherwise)
    if otherwise == TRUE:
        return circuit.disj(condition ^ 1, then)
    return circuit.choose(condition, then, otherwise)


class Stage(NamedTuple):
    """Holds a constant action, the trap space that runs stay in, and the subspace they end in."""

    choice: Choice
    trap: Subspace
    end: Subspace
    earlier: "Stage | None"

    def sequence(self) -> "list[Stage]":
        """Return the stages from the first up to this one."""
        stages = [self]
        while stages[-1].earlier:
            stages.append(stages[-1].earlier)
        return stages[::-1]


class StageSearch:
    """Finds the stages from any of `origins` whose end has the least upper bound on its cost.

    The search is breadth first, so that the fewest stages win among equals.
    """

    def __init__(
        self, spaces: Subspaces, choices: Sequence[Choice], origins: Iterable[Subspace]
    ) -> None:
        self._spaces, self._choices, self._doses = spaces, choices, spaces.doses(choices)
        self._pending: deque[tuple[Subspace, Stage | None]] = deque((o, None) for o in origins)
        self.ends: dict[bytes, Stage] = {}
        """For each subspace in which runs can end, the first stage found that leads there."""
        self.best: Stage | None = None
        self.ceiling = np.inf

    def run(self, lanes: int, enough: float, budget: Budget) -> None:
        """Try about `lanes` more pairs of a subspace and an action, or until `enough` is met."""
        while self._pending and lanes > 0 and self.ceiling > enough:
            size = min(len(self._pending), max(1, _LANES_AT_ONCE // len(self._choices)))
            self._extend([self._pending[place] for place in range(size)], budget)
            for _ in range(size):
                self._pending.popleft()
            lanes -= size * len(self._choices)

    def _extend(self, batch: list[tuple[Subspace, Stage | None]], budget: Budget) -> None:
        """Try every action from each subspace of the batch, and queue the new ends."""
        count = len(self._choices)
        origins = np.repeat([subspace for subspace, _ in batch], count, axis=0)
        doses = np.tile(self._doses, (len(batch), 1))
        traps, ends, ceilings = _under_doses(self._spaces, origins, doses, budget)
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


def _under_doses(
    spaces: Subspaces, origins: Subspace, doses: Subspace, budget: Budget
) -> tuple[Subspace, Subspace, Floats]:
    """Return the trap spaces under constant doses, where runs end, and the most they cost there.

    The cost is infinite if the trap space is not safe.
    """
    lanes = spaces.lanes(origins, doses)
    spaces.close(lanes, budget)
    traps, is_safe = spaces.rows(lanes), spaces.is_safe(lanes)
    spaces.settle(lanes, budget)
    return traps, spaces.rows(lanes), np.where(is_safe, spaces.extreme_costs(lanes), np.inf)


def goal_of(
    spaces: Subspaces, network: Network, last: Stage, budget: Budget, then: Goal | None = None
) -> Goal:
    """Turn the stages up to `last` into a goal. With `then`, they lead into that goal.

    Each trap space is made as wide as it can be, so that the rules are short.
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
    """Return a wider trap space for a stage, and the subspace in which its runs end.

    They must still end in one of `onward`, or at no higher cost if `onward` is empty.
    """
    trap, end = stage.trap, stage.end
    [ceiling] = spaces.extreme_costs(spaces.lanes(end, dose))

    def tried(is_freed: NDArray[np.bool_]) -> Iterator[tuple[int, Subspace, Subspace]]:
        traps, ends, ceilings = _under_doses(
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
    """Return the stages of the goal that `goal_of` made from `last`, in the form of a result."""
    steps = zip(reversed(goal.rules), last.sequence(), strict=True)
    return FairStages(tuple((rule.values, stage.choice) for rule, stage in steps), goal.ceiling)


def fair_stages(problem: ControlProblem, cost: float, budget: Budget) -> FairStages | None:
    """Return stages that cost at most `cost` under any fair updating, if a short search has any."""
    if not (problem.is_timing_alone_random and problem.can_be_sampled):
        return None
    spaces = Subspaces(flows_of(problem, reduced_system(problem)))
    origin = spaces.of_values(agreed_bits(problem))
    search = StageSearch(spaces, some_choices(spaces.flows.actions), [origin])
    search.run(_LANES_AT_ONCE, cost, budget)
    if search.best is None or search.ceiling > cost:
        return None
    return described(goal_of(spaces, problem.network, search.best, budget), search.best)


def bits_that_matter(
    spaces: Subspaces, subspace: Subspace, choices: Sequence[Choice]
) -> tuple[dict[Atom, bool], list[Atom]]:
    """Return the bits on which the cost and the constraints depend within a subspace.

    First come the fixed bits that must keep their values, then the free ones.
    """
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
    """Return bits that determine the literal, as long as the fixed ones keep their `entries`."""
    for polarity in (literal, literal ^ 1):
        if (reasons := spaces.reasons(polarity, entries, kept)) is not None:
            return set(reasons)
    circuit = spaces.flows.circuit
    fixed = [place for place in spaces.places_read([literal]) if entries[place] != FREE]
    values = {spaces.variables[place]: entries[place] == ON for place in fixed}
    free = spaces.places_read(circuit.copy_from(circuit, [literal], circuit.holding(values)))
    return {place for place in (*fixed, *free) if place < len(spaces.bits)}


def _next_bits(system: System, bits: dict[Atom, bool]) -> list[tuple[Atom, int]]:
    return [pair for pair in zip(system.state, system.next_state, strict=True) if pair[0] in bits]


def _confined(system: System, constants: dict[Atom, bool], free: list[Atom]) -> System:
    """Return the system over the `free` bits, with no step in which one of `constants` can move."""
    circuit = system.circuit.clone()
    stays = (after ^ (not constants[bit]) for bit, after in _next_bits(system, constants))
    system = replace(system, circuit=circuit, allowed=circuit.all_of([system.allowed, *stays]))
    return rebuild(
        system, free, {b: constants.get(b, False) for b in system.state if b not in free}
    )


def _starting_anywhere(
    problem: ControlProblem, constants: dict[Atom, bool], free: list[Atom]
) -> ControlProblem:
    """Return the problem with every state of the `free` bits as a start."""
    network, moving = problem.network, {node for node, _ in free}

    def levels(node: str) -> tuple[int, ...]:
        own = [(k, on) for (name, k), on in constants.items() if name == node]
        every = range(network.max_levels[node] + 1)
        fitting = tuple(level for level in every if all((level >= k) == on for k, on in own))
        return fitting if node in moving and fitting else (0,)

    return replace(problem, cubes=(tuple(map(levels, network.nodes)),), distribution=None)


@dataclass(eq=False)
class SubspaceSearch:
    """Holds what the search for goals and the search for policies that reach them both need."""

    _problem: ControlProblem
    _system: System
    _spaces: Subspaces
    _choices: Sequence[Choice]
    _incumbent: Incumbent[Candidate]


@dataclass(eq=False)
class Goals(SubspaceSearch):
    """Collects goals that are cheaper than the incumbent, whether or not they can be reached."""

    def __post_init__(self) -> None:
        self._found: list[Goal] = []
        self._solved: set[object] = set()

    def worthwhile(self) -> list[Goal]:
        """Return the goals that would beat the incumbent, the cheapest first."""
        cheap = (goal for goal in self._found if goal.ceiling < self._incumbent.to_beat)
        return sorted(cheap, key=lambda goal: goal.ceiling)

    def explore(self, seeds: Iterable[Subspace], enough: float, budget: Budget) -> None:
        """Look for a goal by stages from `seeds`, which need not be reachable."""
        search = StageSearch(self._spaces, self._choices, seeds)
        search.run(_LANES_FROM_A_SEED, enough, budget)
        if search.best is None or search.ceiling >= self._incumbent.to_beat:
            return
        as_good = (goal for goal in self._found if goal.ceiling <= search.ceiling + 1e-9)
        if not any(is_inside(search.best.end, e) for goal in as_good for e in goal.entrances):
            self._found.append(goal_of(self._spaces, self._problem.network, search.best, budget))

    def solve_within(self, subspace: Subspace, dose: Subspace, effort: int, budget: Budget) -> None:
        """Look for a goal by an exact solve within `subspace`, with the actions that fit `dose`."""
        fits = is_inside(self._spaces.doses(self._choices), dose)
        if not (choices := [c for c, fit in zip(self._choices, fits, strict=True) if fit]):
            return
        constants, free = bits_that_matter(self._spaces, subspace, choices)
        key = frozenset(constants.items()), tuple(free), tuple(choices)
        if key in self._solved or len(free) > min(_FIRST_FREE_BITS + 2 * effort, _MOST_FREE_BITS):
            return
        with suppress(SizeLimitError, StiffError):
            if goal := self._best_within(constants, free, choices, budget):
                self._found.append(goal)
        self._solved.add(key)

    def solve_within_ends(self, stages: Sequence[Stage], effort: int, budget: Budget) -> None:
        """Solve within the cheapest ends of `stages`, each with the inputs that its stage uses."""
        if not stages:
            return
        spaces, ends = self._spaces, np.array([stage.end for stage in stages])
        ceilings = spaces.extreme_costs(
            spaces.lanes(ends, spaces.doses([s.choice for s in stages]))
        )
        for place in np.argsort(ceilings, kind="stable")[: _FIRST_ENDS << effort]:
            dose = spaces.any_dose([self._choices[0], stages[place].choice])
            self.solve_within(ends[place], dose, effort, budget)

    def _best_within(
        self,
        constants: dict[Atom, bool],
        free: list[Atom],
        choices: Sequence[Choice],
        budget: Budget,
    ) -> Goal | None:
        """Return the cheapest goal within a subspace, by solving the MDP over its free bits.

        The bits come from `bits_that_matter`. Return None unless runs can be kept in some part of
        the subspace at a cost that beats the incumbent.
        """
        problem, system = self._problem, self._system
        if any(
            system.circuit.atom(bit) == after ^ 1 for bit, after in _next_bits(system, constants)
        ):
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
        if least >= self._incumbent.to_beat:
            return None
        is_best = is_feasible & (solved.upper <= least + 1e-8 * max(1, abs(least)))
        is_kept, atoms = visited_from(context, solved.policy, is_best), space.system.state
        actions = space.mdp.choice_sets.actions[context.chosen(solved.policy)][is_kept]
        policy = fit_policy(
            problem.network, atoms, space.keys[is_kept], actions, space.choices, budget
        )
        guard = fit_literal(policy.circuit, atoms, space.keys, is_kept, budget)
        entrance = dict(constants)
        if not is_kept.all():
            nearest = int(np.argmin(np.where(is_kept, solved.biases, np.inf)))
            entrance |= zip(
                atoms, map(bool, unpack(space.keys[[nearest]], len(atoms))[0]), strict=True
            )
        return Goal(
            (Rule(constants, policy, guard),),
            (self._spaces.of_values(entrance),),
            float(solved.lower[is_kept].min()),
            float(solved.upper[is_kept].max()),
        )

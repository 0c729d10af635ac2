"""A law as a list of rules, of which the first that applies decides.

Held treatments, one after another, that work under every fair order of updates.

While one action is held, a run stays in the trap space that closes round it, and ends in the part
of that where every bit that must settle has settled. The next action takes over from there.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...bounds.flows import flows_of
from ...bounds.subspaces import FREE, Subspace, Subspaces, is_inside
from ...engine.arrays import Floats, outward
from ...engine.budget import Budget
from ...explicit.solution import FairStages
from ...logic.circuit import TRUE, Atom, Circuit
from ...logic.minimisation import minimised
from ...model.actions import Choice
from ...model.network import Network
from ...model.problem import ControlProblem
from ...policy.policy import RulePolicy, completed, constant_policy
from ...system.reduction import agreed_bits, reduced_system
from ..search import some_choices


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

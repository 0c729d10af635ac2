"""Search for the best policy that reads only the sensors, by branch and bound.

A branch fixes some controls at some readings, and lets the controller see every node otherwise.
Solving that gives a lower bound. If its policy acts in two ways at one reading, the branch is
split there. If it does not, it is a policy over the sensors. Constant treatments and a genetic
search help along. None of this depends on the objective, which is the explicit model's affair.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..advice import option
from ..bounds.flows import flows_of
from ..engine.arrays import pack, unpack
from ..engine.budget import GRACE, Budget
from ..engine.runtime.clock import CLOCK
from ..errors import InfeasibleError, LimitError, SBCNError, joined
from ..evaluation.evaluator import MAX_CONSTANT_SECONDS, evaluate_policy
from ..explicit import explore
from ..explicit.model import Detail, ExplicitModel, Request
from ..explicit.solution import Cost, FullObservation, Solution, Stop, Value, bounds_meet, rounded
from ..logic.circuit import Atom
from ..model.problem import ControlProblem
from ..policy.fitting import fit_policy
from ..policy.policy import RulePolicy, constant_policy
from ..system.machines import control_bits
from ..system.reduction import agreed_bits, reduce
from ..system.system import System, mode_draws, restrict, stochastic_system_of
from .genetic import GeneticSearch
from .search import Search, Turn, some_choices

_WEIGHT_OF_RECURRENT = 1000
_MOST_CONSTANTS_SOLVED = 64
_MOST_STATES_OF_A_POLICY = 2_000_000
_GENERATIONS_WITHOUT_GAIN = 20
_QUICK_SECONDS = 0.2
"""A policy whose value takes no longer can be worked out in full after the deadline."""
RELAXED = Request(detail=Detail.VALUE, may_merge=False)
"""What a branch is solved for. Merged states would not show the readings."""


class _Decision(NamedTuple):
    """Fixes one control bit at one reading of the sensors."""

    reading: tuple[tuple[Atom, bool], ...]
    control: Atom
    is_on: bool


class _Branch(NamedTuple):
    """Sorts so that the least bound comes first, and among equals the newest."""

    rounded_bound: Cost
    age: int
    bound: Cost
    decisions: tuple[_Decision, ...]


class SensorSearch(Search[RulePolicy]):
    """Finds the best stationary policy over the sensors.

    `all_nodes` is the value when every node is seen. `root` is the model behind it, if the states
    could be explored. Without that there is no branching.
    """

    def __init__(
        self,
        problem: ControlProblem,
        system: System,
        budget: Budget,
        all_nodes: Value,
        root: ExplicitModel[Any] | None,
    ) -> None:
        super().__init__(problem, system, budget, may_explore=False)
        self._all_nodes, self._root = all_nodes, root
        self._offered: set[object] = set()
        self._in_full: dict[object, Solution | None] = {}
        """The solution of the latest policy that was too slow to leave until the end."""
        self._open = [_Branch(0, 0, all_nodes.lower, ())]
        self._least_closed: Cost = math.inf
        self._ages = itertools.count(-1, -1)
        self._incumbent.raise_lower(all_nodes.lower)

    def _start(self) -> float:
        seconds = min(MAX_CONSTANT_SECONDS, max(self._budget.remaining, 0) + GRACE)
        self._attempt(self._try_constants, self._budget.extended(seconds))
        return self._budget.remaining / 10

    def _turns(self, effort: int) -> Iterator[Turn]:
        if self._root:
            yield Turn(4, "branching on the sensors", self._branch)
        if self._problem.can_be_sampled:
            yield Turn(4, "improving short laws", self._evolve)

    @property
    def _is_over(self) -> bool:
        return not self._open or self._is_beaten(self._incumbent.lower) or self._has_stalled

    @property
    def _has_stalled(self) -> bool:
        return not self._root and self._genetic.stalled >= 8 * _GENERATIONS_WITHOUT_GAIN

    def _is_beaten(self, bound: Cost) -> bool:
        """Tell whether the incumbent is as good as `bound`. Floats get half of the tolerance."""
        upper = self._incumbent.upper
        return upper < math.inf and bounds_meet(bound, 2 * upper - bound)

    def _finish(self, stop: Stop) -> Solution | None:
        if stop is Stop.INTERRUPTED:
            self._budget.stop_compiling()
        if (policy := self._incumbent.best) is None:
            return None
        solution = self._in_full.get(policy.fingerprint)
        solution = solution or self._solved(policy, self._budget.unlimited())
        return solution and replace(
            solution,
            full_observation=FullObservation(self._all_nodes.lower, self._all_nodes.is_optimal),
            stopped_by=Stop.STALLED if self._has_stalled and stop is Stop.TIME_LIMIT else stop,
        )

    def _nothing_found(self, stop: Stop) -> SBCNError:
        sensors = joined(self._problem.sensors or ()) or "no node"
        if self._open:
            return LimitError(
                f"no law that reads only {sensors} was found, and no proof that none exists",
                remedy=f"Raise {option('time_limit')}, add sensors, or loosen the constraints.",
            )
        aim = "reaches the target" if self._problem.objective.ends else "meets the constraints"
        return InfeasibleError(
            f"no law that reads only {sensors} {aim} from every start that a law over all nodes "
            "can serve. Add sensors."
        )

    def _serves_all(self, value: Value) -> bool:
        return value.feasible_starts >= self._all_nodes.feasible_starts

    def _offer(self, policy: RulePolicy, budget: Budget) -> None:
        """Evaluate a policy and offer it. Of equal ones, the shorter is kept."""
        if (key := policy.fingerprint) in self._offered:
            return
        request = RELAXED._replace(max_states=_MOST_STATES_OF_A_POLICY)
        budget.check()
        before = CLOCK.now()
        solution = evaluate_policy(self._problem, policy, budget, request, self._system)
        if solution and self._serves_all(solution.value):
            if CLOCK.now() - before < _QUICK_SECONDS:
                self._incumbent.offer(policy, solution.value.upper, len(key))
            elif solution.value.upper < self._incumbent.to_beat:
                patience = budget.extended(max(budget.remaining, self._budget.remaining))
                self._in_full = {key: self._solved(policy, patience)}
                self._incumbent.offer(policy, solution.value.upper, len(key))
        self._offered.add(key)

    def _solved(self, policy: RulePolicy, budget: Budget) -> Solution | None:
        request = Request(may_merge=False)
        return evaluate_policy(self._problem, policy, budget, request, self._system)

    def _offer_each(self, policies: Iterable[RulePolicy], budget: Budget) -> None:
        for policy in policies:
            with suppress(LimitError):  # the next may be quicker to evaluate
                if not self._is_over:
                    self._offer(policy, budget)

    def _try_constants(self, budget: Budget) -> None:
        budget.status.stage = "trying constant treatments"
        problem, system = self._problem, self._system
        choices = some_choices(system.actions)[:: len(mode_draws(problem, system))]
        if len(choices) > _MOST_CONSTANTS_SOLVED and problem.can_be_sampled:
            self._genetic.rank_constants(budget)
            choices = [choices[0], *self._genetic.constants]
        policies = (constant_policy(problem.network, c) for c in choices[:_MOST_CONSTANTS_SOLVED])
        self._offer_each(policies, budget)

    @cached_property
    def _genetic(self) -> GeneticSearch:
        problem, system = self._problem, self._system
        sensed = problem.bits_of(problem.sensors or ())
        if not problem.is_stochastic:
            moving = stochastic_system_of(problem)
            moving = restrict(moving, moving.state, {}, system.actions)
            system = reduce(moving, agreed_bits(problem), watched=sensed)
        flows = flows_of(problem, system)
        return GeneticSearch(problem, flows, sensed, some_choices(flows.actions))

    def _evolve(self, budget: Budget) -> None:
        self._offer_each(self._genetic.evolve(_GENERATIONS_WITHOUT_GAIN, budget), budget)

    def _branch(self, budget: Budget) -> None:
        """Solve and split the branch of least bound, again and again. A limit loses no branch."""
        while self._open:
            budget.check()
            _, _, bound, decisions = self._open[0]
            children: list[_Decision] = []
            if not self._is_beaten(bound):
                model = self._relaxation(decisions, budget)
                value = model.value
                bound = max(bound, value.lower) if value and self._serves_all(value) else math.inf
                if bound < math.inf and not self._is_beaten(bound):
                    children = self._split(model, budget)
            if not children:
                self._least_closed = min(self._least_closed, bound)
            branches = self._open[1:] + [
                _Branch(rounded(bound), next(self._ages), bound, (*decisions, child))
                for child in children
            ]
            heapq.heapify(branches)
            self._open = branches
            self._incumbent.raise_lower(min([self._least_closed, *(b.bound for b in branches)]))

    def _relaxation(self, decisions: tuple[_Decision, ...], budget: Budget) -> ExplicitModel[Any]:
        """Explore the problem with all nodes seen, and with `decisions` as further constraints."""
        if self._root and not decisions:
            self._root.use_budget(budget)
            return self._root
        circuit, allowed = self._system.circuit.clone(), [self._system.allowed]
        for reading, control, is_on in decisions:
            allowed.append(circuit.cube([*reading, (control, not is_on)]) ^ 1)
        system = replace(self._system, circuit=circuit, allowed=circuit.all_of(allowed))
        return explore(self._problem, system, budget, RELAXED)

    def _split(self, model: ExplicitModel[Any], budget: Budget) -> list[_Decision]:
        """Offer the commonest action at each reading, and return both sides of the worst conflict.

        The likelier side comes last. There are none if the model's policy reads only the sensors.
        """
        atoms, (choices, [(_, actions)]) = model.space.system.state, model.decisions
        is_visited = model.visited() & (actions >= 0)
        if not is_visited.any():  # every start meets the target, so any policy will do
            return []
        columns = [column for column, (node, _) in enumerate(atoms) if self._problem.may_read(node)]
        sensed = [atoms[column] for column in columns]
        seen = pack(unpack(model.space.keys[is_visited], len(atoms))[:, columns])
        readings, reading_of = np.unique(seen, axis=0, return_inverse=True)
        used, action_of = np.unique(actions[is_visited], return_inverse=True)
        votes = np.zeros((len(readings), len(used)))
        np.add.at(
            votes,
            (reading_of.ravel(), action_of),
            1 + _WEIGHT_OF_RECURRENT * model.recurrent()[is_visited],
        )
        commonest = used[votes.argmax(axis=1)]
        self._offer(
            fit_policy(self._problem.network, sensed, readings, commonest, choices, budget),
            budget,
        )
        controls = self._system.actions.atoms()
        on = votes @ control_bits(controls, [choices[action] for action in used]).T
        off = votes.sum(axis=1, keepdims=True) - on
        reading, control = np.unravel_index(np.argmax(np.minimum(on, off)), on.shape)
        if not (on[reading, control] and off[reading, control]):
            return []
        values = tuple(
            zip(sensed, map(bool, unpack(readings[[reading]], len(sensed))[0]), strict=True)
        )
        likelier = bool(on[reading, control] > off[reading, control])
        return [_Decision(values, controls[control], is_on) for is_on in (not likelier, likelier)]

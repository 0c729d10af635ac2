"""Define what graphs, games and MDPs share: how their optimum becomes a `Solution`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Flags, Floats, Grid, Ints, Keys, Longs, owners, pack
from ..engine.budget import Budget
from ..engine.exploration.table import Table
from ..errors import InfeasibleError
from ..logic.circuit import Atom, Circuit, Evaluator
from ..model.actions import Choice
from ..model.objective import STEP
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..policy.closing import with_policy_in_functions
from ..policy.fitting import distinct_keys
from ..policy.policy import RulePolicy, TablePolicy
from ..system.machines import control_bits
from ..system.merging import Encoding
from ..system.starts import Starts
from ..system.system import System, evaluate_keys, readouts_in, rebuild
from .solution import HOWARD, Fate, Phenotype, Solution, Value, bounds_meet, tidy


class Detail(IntEnum):
    """Says how much a solution must hold. Each level adds to the one before, and takes longer."""

    VALUE = 0
    LONG_RUN = 1
    """The worst start, and the phenotype from there."""
    TABLE = 2
    """The action of every state, the run and the transient cost."""


class Request(NamedTuple):
    """Says how far to explore, and what to work out."""

    max_states: float = math.inf
    detail: Detail = Detail.TABLE
    may_merge: bool = True
    """Whether equivalent states may be merged, after which no key shows the nodes' levels."""
    policy: RulePolicy | None = None
    """The policy that the system was closed with, if any."""
    seeds: Keys | None = None
    """The states to explore from, in place of the problem's starts."""


@dataclass(frozen=True)
class StateSpace:
    """Numbers the reachable states, the initial ones first."""

    system: System
    """The system whose states the keys are. It may be a merged one."""
    encoding: Encoding
    choices: Sequence[Choice]
    starts: Starts
    table: Table
    layer_ends: Sequence[int]
    """If exploration stopped at a horizon: the number of states within each number of steps."""

    @property
    def keys(self) -> Keys:
        return self.table.filled


class LongRun(NamedTuple):
    """Lists the recurrent states that runs from the start end up in."""

    states: Longs
    weights: Floats
    """In proportion to the time that is spent in each."""
    classes: Longs
    """The number, from 0, of each state's recurrent class."""
    gains: Floats
    error: float = 0.0
    """A bound on the error of the share of any set of states, also within one class."""


Space = TypeVar("Space", bound=StateSpace, covariant=True)


class ExplicitModel(ABC, Generic[Space]):
    """Holds an explored problem, which is solved when its value is first asked for."""

    def __init__(
        self, problem: ControlProblem, space: Space, budget: Budget, request: Request
    ) -> None:
        self.problem, self.space, self.budget, self.request = problem, space, budget, request

    @cached_property
    @abstractmethod
    def value(self) -> Value | None:
        """Return the least cost, or None if all starts, or any that may be drawn, fail."""

    def use_budget(self, budget: Budget) -> None:
        """Do all further work within another budget than that of the exploration."""
        self.budget = budget

    def solution(self, method: str = HOWARD) -> Solution:
        """Return the solution in the detail that was requested, or raise `InfeasibleError`."""
        if self.value is None:
            raise self._infeasibility()
        solution = Solution(method, self.value, rules=self.request.policy)
        if self.request.detail >= Detail.LONG_RUN:
            solution = replace(solution, start=self._start(), phenotype=self._phenotype())
        return self._with_table(solution) if self.request.detail == Detail.TABLE else solution

    @cached_property
    def decisions(self) -> tuple[Sequence[Choice], list[tuple[int, Ints]]]:
        """Return the actions on offer, and each state's action from each step at which any changes.

        A closed loop has no actions of its own, so they are read off its policy.
        """
        choices, by_step = self._optimal_actions()
        if (policy := self.request.policy) is None:
            return choices, by_step
        controls = policy.controls_at(self.space.system, self.space.keys)
        examples, actions = distinct_keys(pack(controls))
        choices = [policy.choice_of(self.problem.network, row) for row in controls[examples]]
        return choices, [(step, np.where(own < 0, own, actions)) for step, own in by_step]

    @abstractmethod
    def visited(self) -> Flags:
        """Mark at least the states that the best policy can reach from the feasible starts."""

    @abstractmethod
    def recurrent(self) -> Flags:
        """Mark the recurrent states among those that are `visited`."""

    @abstractmethod
    def continue_with(self, later: Self) -> None:
        """Charge, at the horizon, the costs of a model that was seeded with the `last_states`."""

    @cached_property
    def last_states(self) -> Longs:
        """Return the states in which a run can be at the horizon. Noise can leave it in any."""
        (offsets, targets), seeds = self._edges(), self.request.seeds
        if 0 < self.problem.dynamics.noise < 1:
            return np.arange(len(offsets) - 1)
        starts = self.space.starts.count if seeds is None else len(seeds)
        is_there, sources = np.arange(len(offsets) - 1) < starts, owners(offsets)
        for _ in range(self.problem.objective.steps or 0):
            reached = targets[is_there[sources]]
            is_there[:] = False
            is_there[reached] = True
        return np.flatnonzero(is_there)

    def at_last_states(self, values: NDArray[Any]) -> NDArray[Any]:
        """Copy values from the seeds of a later model to the same states of this one."""
        own = np.zeros(len(self.space.keys), values.dtype)
        own[self.last_states] = values[: len(self.last_states)]
        return own

    @abstractmethod
    def _edges(self) -> tuple[Longs, Ints]:
        """Return the successors of all states, as the offsets and targets of compressed rows."""

    @abstractmethod
    def _optimal_actions(self) -> tuple[Sequence[Choice], list[tuple[int, Ints]]]:
        """Return the `decisions` in terms of the system's own actions."""

    @abstractmethod
    def _start(self) -> Mapping[str, int] | None:
        """Return the worst feasible start, or None for a distribution."""

    @abstractmethod
    def _long_run(self) -> LongRun | None:
        """Return where runs end up, or None if the solution has no need of that."""

    @abstractmethod
    def _with_table(self, solution: Solution) -> Solution:
        """Add the table, the transient cost, and the run if there is a single one."""

    @abstractmethod
    def _infeasibility(self) -> InfeasibleError:
        """Explain why there is no value."""

    def _table(self, ranks: Ints, costs: Any, is_visited: Flags | None = None) -> TablePolicy:
        space, (choices, ((_, actions), *later)) = self.space, self.decisions
        is_cut_short = bool(space.layer_ends) and space.layer_ends[-1] < len(actions)
        return TablePolicy(
            space.encoding,
            space.system.constants,
            space.table,
            choices,
            actions,
            ranks,
            costs,
            later=tuple(later),
            solved=tuple(space.layer_ends) if is_cut_short else (),
            is_visited=is_visited,
        )

    def _phenotype(self) -> Phenotype | None:
        if self.problem.objective.is_total or (long_run := self._long_run()) is None:
            return None
        space, atoms = self.space, self.problem.network.actions.atoms()
        keys = space.keys[long_run.states]
        if policy := self.request.policy:
            atoms, controls = list(policy.controls), policy.controls_at(space.system, keys).T
        else:
            choices, [(_, actions)] = self.decisions
            controls = control_bits(atoms, choices)[:, actions[long_run.states]]
        by_atom = dict(zip(atoms, controls, strict=True))
        return phenotype_of(self.problem, space.system, keys, long_run, by_atom)


Model = TypeVar("Model", bound=ExplicitModel[Any])


def explore_phases(
    problem: ControlProblem,
    policy: RulePolicy,
    system: System,
    explore: Callable[..., Model],
    request: Request,
) -> list[Model]:
    """Explore a closed loop once for each stretch of steps over which the rules stay the same.

    Each model starts from the states in which the one before may end.
    """
    horizon, models = problem.objective.steps, list[Model]()
    changes = [step for step in policy.changes if horizon and step < horizon]
    state = [bit for bit in system.state if bit[0] != STEP]
    for first, end in zip([0, *changes], [*changes, horizon], strict=True):
        clock = {(STEP, step): first >= step for step in policy.changes}
        part = replace(problem, objective=replace(problem.objective, horizon=end and end - first))
        seeds = models[-1].space.keys[models[-1].last_states] if models else None
        request = request._replace(may_merge=False, seeds=seeds)
        part = with_policy_in_functions(part, policy, first)
        models.append(explore(part, rebuild(system, state, clock), request=request))
    return models


def phenotype_of(
    problem: ControlProblem,
    system: System,
    keys: Keys,
    long_run: LongRun,
    controls: Mapping[Atom, NDArray[Any]],
) -> Phenotype:
    """Average the levels and the `controls` over the states of the long run, which have `keys`."""
    network, (_, weights, classes, gains, error) = problem.network, long_run
    masses = np.bincount(classes, weights)

    def mean(total: Any) -> float:
        share = np.sum(total) / masses.sum()
        return float(tidy(share) if problem.is_stochastic else share)

    totals = {name: np.zeros(len(masses)) for name, _ in (*system.state, *system.constants)}
    for place, (node, _) in enumerate(system.state):
        totals[node] += np.bincount(classes, weights * ((keys[:, place >> 6] >> (place & 63)) & 1))
    for (node, _), is_on in system.constants.items():
        totals[node] += masses * is_on
    known = {*system.state, *system.constants}
    whole = [n for n in network.nodes if known.issuperset(level_atoms(n, network.max_levels[n]))]
    activity = {node: mean(totals.get(node, 0)) for node in whole}
    time = {atom: weights @ is_on for atom, is_on in controls.items()}
    for name in network.inputs:
        activity[name] = mean([time[atom] for atom in level_atoms(name, network.max_levels[name])])
    time_on = {name: mean(time.get(atom, 0)) for name, atom in problem.switches().items()}

    observed = [node for node in problem.observed_nodes() if node in activity and node in totals]
    looks = np.column_stack([np.bincount(classes, weights * gains), *(totals[n] for n in observed)])
    fates = _fates(masses / masses.sum(), looks / masses[:, np.newaxis], observed)
    error *= max(network.max_levels.values())
    error = 0.0 if bounds_meet(-error, error) else error
    errors = dict.fromkeys(activity if error else (), error)
    circuit, shares = Circuit(), {}
    for text, literals in readouts_in(problem, system, circuit).items():
        holds = evaluate_keys(Evaluator(circuit, literals), system.state, keys)
        shares[text] = mean(weights @ holds)
    return Phenotype(activity, time_on, fates, errors, error_bound=error, readouts=shares)


def _fates(probabilities: Floats, looks: Grid, observed: list[str]) -> tuple[Fate, ...]:
    """Group the recurrent classes whose `looks`, a cost and then levels, are alike."""
    _, examples, kinds = np.unique(
        looks.round(6) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    totals = np.bincount(kinds.ravel(), probabilities)
    fates = []
    for kind in np.argsort(-tidy(totals), kind="stable").tolist():
        cost, *levels = tidy(looks[examples[kind]]).tolist()
        fates.append(
            Fate(float(f"{totals[kind]:.10g}"), cost, dict(zip(observed, levels, strict=True)))
        )
    return tuple(fates)

"""Turn a solution's policy into a law, and substitute a law into its network.

A policy that is a table is fitted with small rules, on the states at which they have to be right.
The network with those rules in place of its inputs is the closed loop.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from ..advice import option
from ..engine.arrays import Ints, Keys, bits_at, in_portions, pack, unpack, words_for
from ..engine.budget import Budget, SizeLimitError
from ..engine.exploration.table import Table, empty_table, intern_all, with_room
from ..errors import LimitError, ProblemError, unknown
from ..explicit.graph_exploration import UNMERGED, explore_graph
from ..explicit.solution import Solution
from ..logic.circuit import Atom, Circuit, Evaluator, evaluate_rows
from ..logic.simplification import simplified
from ..model.actions import Choice
from ..model.moves import rules_in_any_mode
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.rules import Model, Target
from ..policy.fitting import fit_policy, fit_time_dependent_policy, reserve_rows
from ..policy.policy import INFEASIBLE, RulePolicy, TablePolicy
from ..system.machines import control_bits, holding_actions
from ..system.run import Run
from ..system.starts import project
from ..system.system import System, columns_of, drawn_system_of, gates_reading, restrict

MAX_LAW_STATES = 1 << 24
_ROWS_AT_ONCE = 1 << 18

RUNS, REACHABLE = "runs", "reachable"
COVERS = {RUNS: "the controller's own runs only", REACHABLE: "every reachable state"}
"""The sets of states on which a law can be made right, each with its words in a report."""


def law_of(
    problem: ControlProblem,
    solution: Solution,
    cover: str,
    budget: Budget,
    max_states: int = MAX_LAW_STATES,
) -> RulePolicy:
    """Return the solution's policy as rules that are right on one of the `COVERS`."""
    if cover not in COVERS:
        raise ProblemError(unknown("cover", cover, COVERS))
    if cover == REACHABLE and solution.is_from_search:
        raise ProblemError(
            f"{option('cover', 'reachable')} needs every reachable state to be solved, and this "
            f"controller was found by a search. Use {option('cover', 'runs')}, or solve with "
            f"{option('method', 'howard')} and without sensors."
        )
    if solution.rules:
        return solution.rules
    table = solution.table
    assert table is not None
    budget.status.stage = "fitting the law"
    if cover == REACHABLE:
        covered = _reachable_states(problem, table, budget, max_states)
    else:
        covered = _visited_states(problem, table, solution.run, budget)
    by_step = (
        (states[actions >= 0], actions[actions >= 0])
        for step, states in enumerate(covered)
        for actions in [_actions_at(table, states, step, budget)]
    )
    if problem.objective.steps:
        return fit_time_dependent_policy(
            problem.network, table.encoding.state, by_step, table.choices, budget
        )
    return fit_policy(problem.network, table.encoding.state, *next(by_step), table.choices, budget)


def _visited_states(
    problem: ControlProblem, policy: TablePolicy, run: Run | None, budget: Budget
) -> Iterable[Keys]:
    """Return the states of the policy's own runs: once, or over a horizon for each step."""
    horizon, atoms = problem.objective.steps, policy.encoding.state
    if policy.is_visited is not None and not policy.encoding.delay:
        _check_size(int(policy.is_visited.sum()), len(atoms), budget)
        return repeat(policy.states.filled[policy.is_visited], horizon or 1)
    if run and problem.initial_count == 1 and not problem.is_game:
        column = {bit: index for index, bit in enumerate(problem.network.bits)}
        columns, steps = [column[bit] for bit in atoms], len(run.actions)
        _check_size(steps, len(atoms), budget)
        states = np.empty((steps, words_for(len(atoms))), np.int64)
        for rows in in_portions(steps, len(atoms)):
            states[rows] = pack(bits_at(run.states[rows], columns))
        return states[:, np.newaxis] if horizon else [states]
    retracing = Retracing(problem, policy, budget)
    return retracing.by_step(horizon) if horizon else [retracing.all_runs()]


def _reachable_states(
    problem: ControlProblem, policy: TablePolicy, budget: Budget, max_states: int
) -> Iterable[Keys]:
    """Return the states that any actions lead to: once, or over a horizon for each step."""
    horizon, atoms = problem.objective.steps, policy.encoding.state
    if not horizon and _starts_anywhere(problem, atoms):
        return [_starts(problem, atoms, budget, MAX_LAW_STATES)]  # the runs are no fewer
    if not policy.encoding.delay:
        _check_size(len(policy.actions), len(atoms), budget, max_states)
        return repeat(policy.states.filled, horizon or 1)
    if problem.is_total_or_game:
        retracing = Retracing(problem, policy, budget, tries_every_action=True, most=max_states)
        return retracing.by_step(horizon) if horizon else [retracing.all_runs()]
    _check_size(sum(part.size for part in project(problem, atoms)), len(atoms), budget, max_states)
    request = UNMERGED._replace(max_states=max_states)
    try:  # the compiled explorer is much faster than retracing
        return [explore_graph(problem, _system_behind(problem, policy), budget, request).keys]
    except SizeLimitError:
        _check_size(budget.status.states, len(atoms), budget, max_states)
        raise


def _starts_anywhere(problem: ControlProblem, atoms: Sequence[Atom]) -> bool:
    """Tell whether every state of the nodes in `atoms` is an initial one."""
    tops = problem.network.max_levels
    whole = math.prod(tops[node] + 1 for node in {node for node, _ in atoms})
    return len(problem.cubes) == 1 and sum(part.size for part in project(problem, atoms)) == whole


def _starts(problem: ControlProblem, atoms: Sequence[Atom], budget: Budget, most: int) -> Keys:
    """Return the initial states, over these bits."""
    parts = project(problem, atoms)
    _check_size(sum(part.size for part in parts), len(atoms), budget, most)
    return np.concatenate([chunk() for part in parts for chunk in part.chunks(_ROWS_AT_ONCE)])


def _check_size(states: int, width: int, budget: Budget, most: int = MAX_LAW_STATES) -> None:
    """Refuse a law over so many states of `width` bits if it is past any limit."""
    if states > most:
        raise LimitError(
            f"a law over more than 2^{most.bit_length() - 1} states is above the limit",
            remedy="Call the controller on a state, save it as .json, or solve from fewer initial "
            "states.",
        )
    budget.status.states = states
    reserve_rows(states, words_for(width), budget)


def _actions_at(policy: TablePolicy, states: Keys, step: int, budget: Budget) -> Ints:
    """Return the table's action in each state at this step, or INFEASIBLE where it has none."""
    atoms, rows = policy.encoding.state, np.empty(len(states), np.int32)
    for some in in_portions(len(states), len(atoms) + len(policy.encoding.key)):
        budget.check()
        rows[some] = policy.find(atoms, states[some])
    is_known = (rows >= 0) & (rows < policy.rows_at(step))
    return np.where(is_known, policy.actions_at(step)[rows], np.int32(INFEASIBLE))


def _system_behind(problem: ControlProblem, policy: TablePolicy) -> System:
    """Return the system over the table's bits and actions, with the draws that matter to them."""
    system = drawn_system_of(problem)
    inputs = {name for choice in policy.choices for name, _ in choice.active}
    actions = system.actions.using({*inputs, *system.actions.draws})
    if not problem.dynamics.switching:
        actions = replace(actions, modes=tuple(dict.fromkeys(c.mode for c in policy.choices)))
    system = restrict(system, policy.encoding.state, policy.constants, actions)
    read = {name for name, _ in system.circuit.support(system.next_state)}
    return replace(system, actions=actions.using(inputs | read))


class Retracing:
    """Finds the states that a table policy reaches from the starts, following every draw.

    States are over the bits of the policy's encoding. With `tries_every_action`, every one of the
    policy's choices is followed from each state that has an action.
    """

    def __init__(
        self,
        problem: ControlProblem,
        policy: TablePolicy,
        budget: Budget,
        tries_every_action: bool = False,
        most: int = MAX_LAW_STATES,
    ) -> None:
        self._most = most
        self._problem, self._policy, self._tries_all = problem, policy, tries_every_action
        self._atoms, system = policy.encoding.state, _system_behind(problem, policy)
        self._budget = holding_actions(system, budget)
        self._controls, is_switched = system.actions.atoms(), bool(problem.dynamics.switching)
        draws = system.actions.using(system.actions.draws)
        draws = draws if is_switched else replace(draws, modes=draws.modes[:1])
        self._controls_by_outcome = [
            control_bits(
                self._controls,
                [Choice(c.active + drawn, mode if is_switched else c.mode) for c in policy.choices],
            ).T
            for drawn, mode in columns_of(problem, replace(system, actions=draws)).choices
        ]
        self._step = Evaluator(system.circuit, system.next_state)
        self._bytes_per_row = (
            len(self._atoms) + len(self._controls) + len(system.circuit.operands) // 16
        )

    def all_runs(self) -> Keys:
        """Return the states that are reached at any step."""
        starts = _starts(self._problem, self._atoms, self._budget, self._most)
        if _starts_anywhere(self._problem, self._atoms):
            return starts
        table, done = self._add(empty_table(len(self._atoms)), starts), 0
        while done < table.size[0]:
            states = table.keys[done : min(done + _ROWS_AT_ONCE, table.size[0])].copy()
            done += len(states)
            table = self._with_successors(table, states, 0)
        return table.keys[:done]

    def by_step(self, steps: int) -> Iterator[Keys]:
        """Yield the states that are reached at each of the first `steps` steps."""
        states = _starts(self._problem, self._atoms, self._budget, self._most)
        for step in range(steps):
            yield states
            states = self._with_successors(empty_table(len(self._atoms)), states, step).filled

    def _with_successors(self, table: Table, states: Keys, step: int) -> Table:
        """Add the successors of `states` at this step to `table`, and return it."""
        own = _actions_at(self._policy, states, step, self._budget)
        states, own = states[own >= 0], own[own >= 0]
        for rows in in_portions(len(states), self._bytes_per_row):
            for successors in self._successors(unpack(states[rows], len(self._atoms)), own[rows]):
                table = self._add(table, successors)
        return table

    def _successors(self, bits: NDArray[np.uint8], own: Ints) -> Iterator[Keys]:
        """Yield the successors of states under their `own` actions, or all, in each outcome."""
        others = range(len(self._policy.choices) if self._tries_all else 0)
        for actions in (np.full_like(own, action) for action in others) if others else [own]:
            for controls in self._controls_by_outcome:
                points = np.hstack([bits, controls[actions]])
                yield pack(evaluate_rows(self._step, [*self._atoms, *self._controls], points))

    def _add(self, table: Table, states: Keys) -> Table:
        """Add states to a table, which grows if need be, and return it."""
        _check_size(int(table.size[0]), len(self._atoms), self._budget, self._most)
        table = with_room(table, len(states))
        intern_all(table, states, np.empty(len(states), np.int32))
        return table


def closed_loop(network: Network, law: RulePolicy) -> Model:
    """Return the closed loop of a network in which nothing is drawn."""
    return _with_law(network, law, network.circuit, network.targets)


def drawn_closed_loops(
    problem: ControlProblem, law: RulePolicy
) -> tuple[list[Model], dict[str, list[Fraction]]]:
    """Return the closed loop of a network whose nodes draw their rules, and the probabilities.

    Model k has each node's k-th rule, which the node draws with its k-th probability.
    """
    network, circuit = problem.network, problem.circuit.clone()
    rules = {node: rules_in_any_mode(problem, circuit, node) for node in network.nodes}
    models = [
        _with_law(
            network,
            law,
            circuit,
            {node: own[min(k, len(own) - 1)][1] for node, own in rules.items()},
        )
        for k in range(max(map(len, rules.values())))
    ]
    return models, {node: [probability for probability, _ in own] for node, own in rules.items()}


def _with_law(
    network: Network, law: RulePolicy, source: Circuit, rules: Mapping[str, Target]
) -> Model:
    """Return the model of `rules`, which are in `source`, with the law setting the controls.

    The rules are simplified, which also drops regulators with no effect: AEON refuses those.
    """
    circuit = Circuit()
    controls = law.copied_into(circuit, {})
    controlled = gates_reading(source, range(1, len(source.operands)), controls)
    # The rules that the law changes come first, as the effort of simplifying is limited.
    changed = [node for node in rules if any(rule >> 1 in controlled for rule in rules[node])]
    nodes = list(dict.fromkeys([*changed, *rules]))
    copies = circuit.copy_from(
        source,
        [literal for node in nodes for literal in rules[node]],
        lambda atom: controls[atom] if atom in controls else circuit.atom(atom),
    )
    literals = iter(simplified(circuit, copies, urgent=sum(len(rules[node]) for node in changed)))
    shorter = {node: tuple(next(literals) for _ in rules[node]) for node in nodes}
    targets = {node: shorter[node] for node in rules}
    models = list(network.models.values())[::-1]
    return Model(
        "the closed loop",
        circuit,
        {node: network.max_levels[node] for node in network.nodes},
        targets,
        {node: name for model in models for node, name in model.names.items() if node in targets},
        {node: terms for model in models for node, terms in model.terms.items()},
    )

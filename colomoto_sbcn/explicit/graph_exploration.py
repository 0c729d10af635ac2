"""Explore a deterministic system, or a game, into a weighted graph: Algorithm 1 of Gao et al.

The engine does the work, unless the cost or a constraint is a Python function. Then the states are
explored in plain Python.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..engine.arrays import Ints, Keys, Longs, pack, unpack
from ..engine.budget import Budget, SizeLimitError
from ..engine.exploration.explore import Explorer, StateGraph
from ..engine.exploration.table import table_of
from ..engine.sparse_graph import Graph
from ..logic.circuit import Evaluator, to_bitsets
from ..model.actions import Choice
from ..model.numbers import common_scale
from ..model.problem import ControlProblem, function_cost
from ..policy.fitting import distinct_keys
from ..system.machines import control_bits, holding_actions, only_action, to_machine
from ..system.merging import Encoding, merged_form, plain_encoding
from ..system.starts import Starts, number_starts, only_start, project
from ..system.system import Columns, System, columns_of
from .model import Request, StateSpace

# Merging blurs the count of steps that breaks ties, so small graphs go without it.
_MOST_STATES_UNMERGED = 2_000
_MOST_STEPS_UNMERGED = 100_000
_MOST_STEPS_TO_SETTLE = 1 << 20
UNMERGED = Request(may_merge=False)

_BYTES_PER_EDGE = 200
_BYTES_PER_STATE = 300


@dataclass(frozen=True)
class GraphStateSpace(StateSpace):
    """Holds the states with the weighted edges between them."""

    graph: Graph
    label_actions: Ints
    """The place in `choices` of each label of an edge."""
    scale: int
    """The factor by which the weights were multiplied to make them whole."""
    draws: int
    """The number of consecutive `choices` that are an adversary's replies to one action."""


def explore_graph(
    problem: ControlProblem,
    system: System,
    budget: Budget,
    request: Request = UNMERGED,
    columns: Columns | None = None,
    depth: int | None = None,
) -> GraphStateSpace:
    """Explore what `system` can reach within `depth` steps, by the actions in `columns` or by all.

    If the request allows it, equivalent states are merged unless the graph is small.
    """
    if columns is None:
        budget = holding_actions(system, budget)
        columns = columns_of(problem, system)
    choices, draws = columns.choices, columns.draws

    def explore_form(form: System, encoding: Encoding, max_states: float) -> GraphStateSpace:
        if request.seeds is None:
            table, starts = number_starts(problem, encoding, budget)
        else:
            table, starts = table_of(request.seeds), only_start(problem, ())
        if problem.has_functions:
            states, scale = explore_in_python(problem, form, choices, table.filled, budget)
        else:
            budget.check()
            explorer = Explorer(to_machine(form, choices), table, draws, depth)
            del table  # the explorer replaces it as it grows
            states, scale = explorer.run(budget, max_states), form.scale
        return _state_space(form, encoding, choices, starts, states, scale, draws)

    if problem.has_functions or not request.may_merge:
        return explore_form(system, plain_encoding(system), request.max_states)
    small = min(_MOST_STATES_UNMERGED, _MOST_STEPS_UNMERGED // len(choices), request.max_states)
    if sum(part.size for part in project(problem, system.state)) <= small:
        with suppress(SizeLimitError):
            return explore_form(system, plain_encoding(system), small)
    return explore_form(*merged_form(system), request.max_states)


def explore_each_action(
    problem: ControlProblem, system: System, choices: Sequence[Choice], budget: Budget
) -> Iterator[GraphStateSpace]:
    """Explore the closed loop of each constant action. They share their starts and machine."""
    is_single = problem.initial_count == 1
    form, encoding = (system, plain_encoding(system)) if is_single else merged_form(system)
    table, starts = number_starts(problem, encoding, budget)
    machine = to_machine(form, choices)
    for action, choice in enumerate(choices):
        explorer = Explorer(only_action(machine, action), table_of(table.filled))
        states = explorer.run(budget, 4 * starts.count + _MOST_STEPS_TO_SETTLE)
        yield _state_space(form, encoding, [choice], starts, states, form.scale)


def graph_of_run(
    problem: ControlProblem,
    system: System,
    choices: list[Choice],
    actions: Ints,
    states: Keys,
    costs: Longs,
) -> GraphStateSpace:
    """Return the graph of one run, with the cheapest action for each step that it takes."""
    firsts, path = distinct_keys(states)
    edges = np.unique(np.column_stack([path[:-1], path[1:], costs, actions]), axis=0)
    cheapest = edges[np.unique(edges[:, :2], axis=0, return_index=True)[1]]
    sources, targets, label_costs, label_actions = (column.copy() for column in cheapest.T)
    graph = Graph(
        offsets=np.searchsorted(sources, np.arange(len(firsts) + 1)),
        targets=targets.astype(np.int32),
        labels=np.arange(len(targets), dtype=np.int32),
        state_costs=np.zeros(len(firsts), np.int64),
        label_costs=label_costs,
    )
    table = table_of(states[firsts])
    found = StateGraph(graph, table, label_actions.astype(np.int32))
    starts = only_start(problem, system.state)
    return _state_space(system, plain_encoding(system), choices, starts, found, system.scale)


def _state_space(
    system: System,
    encoding: Encoding,
    choices: Sequence[Choice],
    starts: Starts,
    states: StateGraph,
    scale: int,
    draws: int = 1,
) -> GraphStateSpace:
    graph, table, label_actions, layer_ends = states
    return GraphStateSpace(
        system, encoding, choices, starts, table, layer_ends, graph, label_actions, scale, draws
    )


def explore_in_python(
    problem: ControlProblem,
    system: System,
    choices: Sequence[Choice],
    starts: Keys,
    budget: Budget,
) -> tuple[StateGraph, int]:
    """Return the graph (OSTG) of an unreduced system, and the scale of its weights."""
    budget.status.stage = "listing states"
    stepper = _Stepper(problem, system, choices)
    queue = [row.tobytes() for row in unpack(starts, len(system.state))]
    number_of = {state: number for number, state in enumerate(queue)}
    label_of: dict[tuple[Fraction, int], int] = {}
    targets: list[int] = []
    offsets, labels = [0], []
    for state in queue:
        budget.status.states = len(queue)
        budget.check()
        size = _BYTES_PER_EDGE * len(targets) + (_BYTES_PER_STATE + len(state)) * len(queue)
        budget.reserve(size, f"a graph of over {len(queue):,} states")
        for successor, cheapest in stepper.edges(state, budget).items():
            if successor not in number_of:
                number_of[successor] = len(queue)
                queue.append(successor)
            targets.append(number_of[successor])
            labels.append(label_of.setdefault(cheapest, len(label_of)))
        offsets.append(len(targets))
    scale = common_scale((("the cost function", cost) for cost, _ in label_of), summed=False)
    graph = Graph(
        np.array(offsets, np.int64),
        np.array(targets, np.int32),
        np.array(labels, np.int32),
        np.zeros(len(queue), np.int64),
        np.array([int(cost * scale) for cost, _ in label_of], np.int64),
    )
    bits = np.frombuffer(b"".join(queue), np.uint8).reshape(len(queue), len(system.state))
    actions = np.array([action for _, action in label_of], np.int32)
    return StateGraph(graph, table_of(pack(bits)), actions), scale


class _Stepper:
    """Applies every action to a state, which is stored with one byte for each bit."""

    def __init__(self, problem: ControlProblem, system: System, choices: Sequence[Choice]) -> None:
        self._problem, self._system, self._choices = problem, system, choices
        controls = system.actions.atoms()
        self._controls = dict(
            zip(controls, to_bitsets(control_bits(controls, choices)), strict=True)
        )
        terms = [literal for literal, _ in system.terms]
        self._evaluate = Evaluator(system.circuit, [system.allowed, *terms, *system.next_state])

    def edges(self, state: bytes, budget: Budget) -> dict[bytes, tuple[Fraction, int]]:
        """Return each successor, with the cost and the number of its cheapest action."""
        system, count = self._system, len(self._choices)
        everywhere = (1 << count) - 1
        values = self._controls | {
            b: everywhere * on for b, on in zip(system.state, state, strict=True)
        }
        allowed, *results = self._evaluate(values.__getitem__, count)
        terms, next_state = results[: len(system.terms)], results[len(system.terms) :]
        levels = self._problem.network.levels_of(state)
        edges: dict[bytes, tuple[Fraction, int]] = {}
        for action, choice in enumerate(self._choices):
            budget.check()
            cost = function_cost(self._problem, levels, choice) if allowed >> action & 1 else None
            if cost is None:
                continue
            paid = sum(
                w for holds, (_, w) in zip(terms, system.terms, strict=True) if holds >> action & 1
            )
            successor = bytes(bit >> action & 1 for bit in next_state)
            edge = (cost + Fraction(paid, system.scale), action)
            edges[successor] = min(edges.get(successor, edge), edge)
        return edges

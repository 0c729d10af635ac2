"""Explore a deterministic system, or a game, into a weighted graph: Algorithm 1 of Gao et al."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Ints, Keys, Longs
from ..engine.budget import Budget, SizeLimitError
from ..engine.exploration.explore import Explorer, StateGraph
from ..engine.exploration.table import table_of
from ..engine.sparse_graph import Graph
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..system.machines import only_action, to_machine
from ..system.merging import Encoding, merged_form, plain_encoding
from ..system.starts import Starts, number_starts, only_start, project
from ..system.system import Columns, System, columns_of
from .model import Request, StateSpace
from .python_functions import explore_in_python

# Merging blurs the count of steps that breaks ties, so small graphs go without it.
_MOST_STATES_UNMERGED = 2_000
_MOST_STEPS_UNMERGED = 100_000
_MOST_STEPS_TO_SETTLE = 1 << 20
UNMERGED = Request(may_merge=False)


@dataclass(frozen=True)
class GraphStateSpace(StateSpace):
    """Holds the states with the weighted edges between them."""

    graph: Graph
    label_actions: Ints
    """The place in `choices` of each label of an edge."""
    scale: int
    """What the weights were multiplied by to make them whole."""
    draws: int
    """In a game, so many `choices` in a row are the adversary's replies to one action."""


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
    columns = columns or columns_of(problem, system)
    choices, draws = columns.choices, columns.draws

    def explore_form(form: System, encoding: Encoding, max_states: float) -> GraphStateSpace:
        if request.seeds is None:
            table, starts = number_starts(problem, encoding, budget)
        else:
            table, starts = table_of(request.seeds), only_start(problem, ())
        if problem.has_functions:
            states, scale = explore_in_python(problem, form, choices, table.filled, budget)
        else:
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
    numbers: dict[bytes, int] = {}
    path = np.array([numbers.setdefault(state.tobytes(), len(numbers)) for state in states])
    edges = np.unique(np.column_stack([path[:-1], path[1:], costs, actions]), axis=0)
    cheapest = edges[np.unique(edges[:, :2], axis=0, return_index=True)[1]]
    sources, targets, label_costs, label_actions = (column.copy() for column in cheapest.T)
    graph = Graph(
        offsets=np.searchsorted(sources, np.arange(len(numbers) + 1)),
        targets=targets.astype(np.int32),
        labels=np.arange(len(targets), dtype=np.int32),
        state_costs=np.zeros(len(numbers), np.int64),
        label_costs=label_costs,
    )
    table = table_of(states[np.unique(path, return_index=True)[1]])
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

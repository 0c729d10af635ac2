"""The graph of one run, so that the exact methods can make a controller of it."""

import numpy as np

from ...engine.arrays import Ints, Keys, Longs
from ...engine.exploration.explore import StateGraph
from ...engine.exploration.table import table_of
from ...engine.sparse_graph import Graph
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.merging import plain_encoding
from ..bits.system import BitSystem
from .starts import only_start
from .state_listing import StateListing


def listing_of_run(
    problem: ControlProblem,
    system: BitSystem,
    choices: list[Choice],
    actions: Ints,
    states: Keys,
    costs: Longs,
) -> StateListing:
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
    return StateListing(system, plain_encoding(system), choices, starts, found, system.scale)

"""Explore the states in plain Python, for a cost or constraints that are Python functions."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..engine.arrays import Keys, pack, unpack
from ..engine.budget import Budget
from ..engine.exploration.explore import StateGraph
from ..engine.exploration.table import table_of
from ..engine.sparse_graph import Graph
from ..logic.circuit import Evaluator, to_bitsets
from ..model.actions import Choice
from ..model.numbers import common_scale
from ..model.problem import ControlProblem, function_cost
from ..system.machines import control_bits
from ..system.system import System

_BYTES_PER_EDGE = 200
_BYTES_PER_STATE = 300


def explore_in_python(
    problem: ControlProblem,
    system: System,
    choices: Sequence[Choice],
    starts: Keys,
    budget: Budget,
) -> tuple[StateGraph, int]:
    """The OSTG of an unreduced system, and the factor that made its weights whole."""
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
    """Applies every action to a state, which is one byte a bit."""

    def __init__(self, problem: ControlProblem, system: System, choices: Sequence[Choice]) -> None:
        self._problem, self._system, self._choices = problem, system, choices
        controls = system.actions.atoms()
        self._controls = dict(
            zip(controls, to_bitsets(control_bits(controls, choices)), strict=True)
        )
        terms = [literal for literal, _ in system.terms]
        self._evaluate = Evaluator(system.circuit, [system.allowed, *terms, *system.next_state])

    def edges(self, state: bytes, budget: Budget) -> dict[bytes, tuple[Fraction, int]]:
        """Each successor, with the cost and the number of its cheapest action."""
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

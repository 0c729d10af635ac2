"""The states at which a feedback law has to be right, with the action at each."""

import math
from dataclasses import replace

import numpy as np

from ..engine.arrays import Ints, Keys, pack, unpack
from ..engine.budget import Budget, SizeLimitError
from ..engine.listing.table import Table, empty_table, intern_all, with_room
from ..errors import LimitError, ProblemError
from ..logic.bitsets import evaluate_rows
from ..logic.circuit import Evaluator
from ..model.problem import ControlProblem
from ..solver.bits.system import BitSystem, restrict, system_of
from ..solver.chance.solution import Listed
from ..solver.feedback import Feedback
from ..solver.graph.solution import Solution
from ..solver.listing.machines import control_bits
from ..solver.listing.starts import project
from ..solver.listing.state_listing import list_states

MAX_LAW_STATES = 1 << 24
NOT_ALL_SOLVED = (
    'cover="reachable" needs every reachable state to be solved, and this controller was found by '
    'a search. Use cover="runs", or solve with method="howard" and without sensors.'
)
_ROWS_AT_ONCE = 1 << 18
_TOO_MANY = (
    "a law over more than 2^24 states is above the limit. Call the controller on a state, save it "
    "as .json, or solve from fewer initial states."
)


def covered_states(
    problem: ControlProblem, solution: Solution | Listed, reachable: bool
) -> tuple[Keys, Ints]:
    """States over the bits of the feedback's encoding, and their actions."""
    feedback = solution.feedback
    if isinstance(solution, Listed):
        rows = np.flatnonzero(feedback.actions >= 0 if reachable else solution.is_visited)
        if len(rows) > MAX_LAW_STATES:
            raise LimitError(_TOO_MANY)
        return feedback.table.keys[rows], feedback.actions[rows]
    if reachable and not solution.complete:
        raise ProblemError(NOT_ALL_SOLVED)
    if reachable:
        states = _reachable(problem, feedback)
    elif problem.initial_count == 1:
        column = {bit: index for index, bit in enumerate(problem.network.bits)}
        columns = [column[bit] for bit in feedback.encoding.state]
        states = pack(unpack(solution.run.states[:-1], len(column))[:, columns])
    else:
        states = _optimal_runs(problem, feedback)
    actions = _actions_at(feedback, states)
    return states[actions >= 0], actions[actions >= 0]


def _actions_at(feedback: Feedback, states: Keys) -> Ints:
    rows = feedback.find(feedback.encoding.state, states)
    return np.where(rows >= 0, feedback.actions[rows], -1)


def _system_behind(problem: ControlProblem, feedback: Feedback) -> BitSystem:
    inputs = {name for choice in feedback.choices for name, _ in choice.active}
    modes = tuple(dict.fromkeys(choice.mode for choice in feedback.choices))
    actions = replace(problem.actions.using(inputs), modes=modes)
    return restrict(system_of(problem), feedback.encoding.state, feedback.held, actions)


def _reachable(problem: ControlProblem, feedback: Feedback) -> Keys:
    table = feedback.table
    if feedback.encoding.delay:
        if sum(part.size for part in project(problem, feedback.encoding.state)) > MAX_LAW_STATES:
            raise LimitError(_TOO_MANY)
        try:
            system = _system_behind(problem, feedback)
            table = list_states(problem, system, Budget(), MAX_LAW_STATES).states.table
        except SizeLimitError:
            raise LimitError(_TOO_MANY) from None
    return table.keys[: table.size[0]]


def _optimal_runs(problem: ControlProblem, feedback: Feedback) -> Keys:
    atoms = feedback.encoding.state
    parts = project(problem, atoms)
    if (count := sum(part.size for part in parts)) > MAX_LAW_STATES:
        raise LimitError(_TOO_MANY)
    starts = np.concatenate([chunk() for part in parts for chunk in part.chunks(_ROWS_AT_ONCE)])
    levels = (problem.network.max_levels[node] + 1 for node in {node for node, _ in atoms})
    if len(parts) == 1 and count == math.prod(levels):
        return starts  # no run can leave the whole space
    system = _system_behind(problem, feedback)
    controls = system.actions.atoms()
    controls_of = control_bits(controls, feedback.choices).T
    step = Evaluator(system.circuit, system.next_state)
    table, done = _add(empty_table(len(atoms)), starts), 0
    while done < table.size[0]:
        states = table.keys[done : min(done + _ROWS_AT_ONCE, table.size[0])]
        done += len(states)
        actions = _actions_at(feedback, states)
        points = np.hstack([unpack(states, len(atoms)), controls_of[actions]])[actions >= 0]
        table = _add(table, pack(evaluate_rows(step, [*atoms, *controls], points)))
    return table.keys[:done]


def _add(table: Table, states: Keys) -> Table:
    if table.size[0] > MAX_LAW_STATES:
        raise LimitError(_TOO_MANY)
    table = with_room(table, len(states))
    intern_all(table, states, np.empty(len(states), np.int32))
    return table

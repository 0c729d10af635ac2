"""The states at which a feedback law has to be right, with the action at each."""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np

from ..engine.arrays import Ints, Keys, pack, unpack
from ..engine.budget import Budget, SizeLimitError
from ..errors import LimitError, ProblemError
from ..model.problem import ControlProblem
from ..solver.chance.solution import Listed
from ..solver.feedback import Feedback
from ..solver.graph.run import Run
from ..solver.graph.solution import Solution
from ..solver.listing.starts import project
from ..solver.listing.state_listing import list_states
from ..solver.objectives.solution import ObjectiveSolution
from .retracing import MAX_LAW_STATES, TOO_MANY, Retracing, actions_at, system_behind

NOT_ALL_SOLVED = (
    'cover="reachable" needs every reachable state to be solved, and this controller was found by '
    'a search. Use cover="runs", or solve with method="howard" and without sensors.'
)


def covered_states(
    problem: ControlProblem, solution: Solution | Listed, reachable: bool
) -> tuple[Keys, Ints]:
    """States over the bits of the feedback's encoding, and their actions."""
    feedback = solution.feedback
    if isinstance(solution, Listed):
        rows = np.flatnonzero(feedback.actions >= 0 if reachable else solution.is_visited)
        if len(rows) > MAX_LAW_STATES:
            raise LimitError(TOO_MANY)
        return feedback.table.keys[rows], feedback.actions[rows]
    if reachable and not solution.complete:
        raise ProblemError(NOT_ALL_SOLVED)
    if reachable:
        states = _reachable(problem, feedback)
    elif problem.initial_count == 1:
        states = _states_of(problem, feedback, solution.run)
    else:
        states = Retracing(problem, feedback).all_runs()
    actions = actions_at(feedback, states)
    return states[actions >= 0], actions[actions >= 0]


def covered_by_step(
    problem: ControlProblem, solution: ObjectiveSolution, reachable: bool
) -> Iterator[tuple[Keys, Ints]]:
    """As `covered_states`: once, or over a horizon for each step."""
    feedback, horizon = solution.feedback, problem.objective.horizon
    if reachable and not solution.complete:
        raise ProblemError(NOT_ALL_SOLVED)
    if not feedback.encoding.delay and (reachable or solution.is_visited is not None):
        is_covered = np.ones(len(feedback.actions), np.bool_) if reachable else solution.is_visited
        if len(rows := np.flatnonzero(is_covered)) > MAX_LAW_STATES:  # type: ignore[arg-type]
            raise LimitError(TOO_MANY)
        by_step: Iterable[Keys] = repeat(feedback.table.keys[rows], horizon or 1)
    elif solution.run and problem.initial_count == 1 and not (reachable or problem.is_game):
        states = _states_of(problem, feedback, solution.run)
        by_step = states[:, np.newaxis] if horizon else [states]
    else:
        retracing = Retracing(problem, feedback, tries_every_action=reachable)
        by_step = retracing.by_step(horizon) if horizon else [retracing.all_runs()]
    for step, states in enumerate(by_step):
        actions = actions_at(feedback, states, step)
        yield states[actions >= 0], actions[actions >= 0]


def _states_of(problem: ControlProblem, feedback: Feedback, run: Run) -> Keys:
    column = {bit: index for index, bit in enumerate(problem.network.bits)}
    columns = [column[bit] for bit in feedback.encoding.state]
    return pack(unpack(run.states[:-1], len(column))[:, columns])


def _reachable(problem: ControlProblem, feedback: Feedback) -> Keys:
    table = feedback.table
    if feedback.encoding.delay:
        if sum(part.size for part in project(problem, feedback.encoding.state)) > MAX_LAW_STATES:
            raise LimitError(TOO_MANY)
        try:
            system = system_behind(problem, feedback)
            table = list_states(problem, system, Budget(), MAX_LAW_STATES).states.table
        except SizeLimitError:
            raise LimitError(TOO_MANY) from None
    return table.filled

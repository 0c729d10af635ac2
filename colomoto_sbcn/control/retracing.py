"""The states on a controller's runs, found from the rules. Its table may hold merged ones only."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..engine.arrays import Ints, Keys, pack, unpack
from ..engine.exploration.table import Table, empty_table, intern_all, with_room
from ..errors import LimitError
from ..logic.circuit import Evaluator, evaluate_rows
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.columns import columns_of
from ..solver.bits.system import BitSystem, drawn_system_of, restrict
from ..solver.feedback import INFEASIBLE, Feedback
from ..solver.listing.machines import control_bits
from ..solver.listing.starts import project

MAX_LAW_STATES = 1 << 24
TOO_MANY = (
    "a law over more than 2^24 states is above the limit. Call the controller on a state, save it "
    "as .json, or solve from fewer initial states."
)
_ROWS_AT_ONCE = 1 << 18


def actions_at(feedback: Feedback, states: Keys, step: int = 0) -> Ints:
    rows = feedback.find(feedback.encoding.state, states)
    is_known = (rows >= 0) & (rows < feedback.rows_at(step))
    return np.where(is_known, feedback.actions_at(step)[rows], np.int32(INFEASIBLE))


def system_behind(problem: ControlProblem, feedback: Feedback) -> BitSystem:
    """With the bits that the table reads, its actions, and the draws that matter to them."""
    system = drawn_system_of(problem)
    inputs = {name for choice in feedback.choices for name, _ in choice.active}
    actions = system.actions.using({*inputs, *system.actions.draws})
    if not problem.dynamics.switching:
        actions = replace(actions, modes=tuple(dict.fromkeys(c.mode for c in feedback.choices)))
    system = restrict(system, feedback.encoding.state, feedback.held, actions)
    read = {name for name, _ in system.circuit.support(system.next_state)}
    return replace(system, actions=actions.using(inputs | read))


class Retracing:
    """States are over the bits of the feedback's encoding. Every draw is followed."""

    def __init__(
        self, problem: ControlProblem, feedback: Feedback, tries_every_action: bool = False
    ) -> None:
        self._problem, self._feedback, self._tries_all = problem, feedback, tries_every_action
        self._atoms, system = feedback.encoding.state, system_behind(problem, feedback)
        self._controls, is_switched = system.actions.atoms(), bool(problem.dynamics.switching)
        draws = system.actions.using(system.actions.draws)
        draws = draws if is_switched else replace(draws, modes=draws.modes[:1])
        self._controls_by_outcome = [
            control_bits(
                self._controls,
                [
                    Choice(c.active + drawn, mode if is_switched else c.mode)
                    for c in feedback.choices
                ],
            ).T
            for drawn, mode in columns_of(problem, replace(system, actions=draws)).choices
        ]
        self._step = Evaluator(system.circuit, system.next_state)

    def all_runs(self) -> Keys:
        starts, tops = self._starts(), self._problem.network.max_levels
        whole = math.prod(tops[node] + 1 for node in {node for node, _ in self._atoms})
        if len(self._problem.cubes) == 1 and len(starts) == whole:
            return starts  # no run can leave the whole space
        table, done = _add(empty_table(len(self._atoms)), starts), 0
        while done < table.size[0]:
            states = table.keys[done : min(done + _ROWS_AT_ONCE, table.size[0])]
            done += len(states)
            table = self._with_successors(table, states, 0)
        return table.keys[:done]

    def by_step(self, steps: int) -> Iterator[Keys]:
        states = self._starts()
        for step in range(steps):
            yield states
            table = empty_table(len(self._atoms))
            for first in range(0, len(states), _ROWS_AT_ONCE):
                table = self._with_successors(table, states[first : first + _ROWS_AT_ONCE], step)
            states = table.filled

    def _starts(self) -> Keys:
        parts = project(self._problem, self._atoms)
        if sum(part.size for part in parts) > MAX_LAW_STATES:
            raise LimitError(TOO_MANY)
        return np.concatenate([chunk() for part in parts for chunk in part.chunks(_ROWS_AT_ONCE)])

    def _with_successors(self, table: Table, states: Keys, step: int) -> Table:
        own = actions_at(self._feedback, states, step)
        bits, own = unpack(states[own >= 0], len(self._atoms)), own[own >= 0]
        others = range(len(self._feedback.choices) if self._tries_all else 0)
        for actions in [np.full_like(own, action) for action in others] or [own]:
            for controls in self._controls_by_outcome:
                points = np.hstack([bits, controls[actions]])
                table = _add(
                    table, pack(evaluate_rows(self._step, [*self._atoms, *self._controls], points))
                )
        return table


def _add(table: Table, states: Keys) -> Table:
    if table.size[0] > MAX_LAW_STATES:
        raise LimitError(TOO_MANY)
    table = with_room(table, len(states))
    intern_all(table, states, np.empty(len(states), np.int32))
    return table

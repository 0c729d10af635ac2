"""A short law that leads into a goal soon: bred by simulation, then proved to get there.

The paths of a proof can need so many lucky updates that no run takes them in a lifetime.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...engine.budget import Budget
from ...logic.circuit import Circuit
from ...model.actions import ActionSpace, Choice
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem, rewired
from ..laws.following import chosen_controls
from ..treatment import Treatment
from .breeding import LawBreeder
from .flows import Flows, flows_of
from .paths import PathSearch
from .plans import Goal, Rule, any_applies, as_treatment
from .subspaces import Subspaces

_SHARE_ARRIVED = 0.98
_GENERATIONS_WITHOUT_GAIN = 15


class Steering:
    def __init__(
        self, problem: ControlProblem, system: BitSystem, choices: Sequence[Choice], goal: Goal
    ) -> None:
        self._problem, self._system, self._goal = problem, system, goal
        flows = self._flows_outside_the_goal()
        self._breeder = LawBreeder(problem, flows, problem.readable(flows.state), choices)

    def breed(self, budget: Budget) -> list[Treatment]:
        """Laws for the states outside the goal, the quickest first."""
        return self._breeder.breed(_GENERATIONS_WITHOUT_GAIN, budget, 1 - _SHARE_ARRIVED)

    def whole_law(self, outside: Treatment, turns: Sequence[Rule] = ()) -> Treatment:
        return as_treatment(self._problem.network, [*self._goal.rules, *turns, Rule({}, outside)])

    def surely_arrives(self, law: Treatment, effort: int, budget: Budget) -> bool:
        system, circuit = self._system, Circuit()
        controls = chosen_controls(self._problem, system, law, circuit)
        modes = system.actions.modes[: None if self._problem.dynamics.switching else 1]
        closed = rewired(system, system.state, circuit, controls)
        spaces = Subspaces(
            flows_of(self._problem, replace(closed, actions=ActionSpace({}, (), modes)))
        )
        only = spaces.flows.actions.choices()
        lanes = spaces.lanes(spaces.of_values(agreed_bits(self._problem)), spaces.any_dose(only))
        spaces.close(lanes, budget)
        search = PathSearch(spaces, only, self._goal.entrances, effort, budget)
        is_safe = bool(np.all(spaces.is_safe(lanes)))
        return is_safe and search.covers(spaces.rows(lanes)[0], 3 + effort, 12 << effort)

    def _flows_outside_the_goal(self) -> Flows:
        """The goal's rules override any action, and all that costs is to be outside it."""
        problem, system, circuit = self._problem, self._system, Circuit()
        inside = chosen_controls(
            problem, system, as_treatment(problem.network, self._goal.rules), circuit
        )
        applies = any_applies(circuit, self._goal.rules)
        controls = {a: circuit.choose(applies, own, circuit.atom(a)) for a, own in inside.items()}
        flows = flows_of(problem, rewired(system, system.state, circuit, controls))
        return replace(
            flows, terms=((any_applies(flows.circuit, self._goal.rules) ^ 1, Fraction(1)),)
        )

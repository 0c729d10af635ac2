"""The cheapest run so far to a target or a horizon, and the simple ways to a cheaper one."""

import random
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Ints, Keys, Longs, pack_one
from ...engine.budget import Budget
from ...engine.exploration.machine import BLOCKED, Machine, simulate
from ...engine.game.discounted import discounted
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.choices import some_choices
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..listing.machines import to_machine
from .ends import Ending

_STEPS_HELD = 256
_STEPS_TO_SPARE = 16


class FoundRun(NamedTuple):
    cost: Fraction
    choices: list[Choice]
    actions: Ints
    states: Keys
    costs: Longs


class BestRun:
    def __init__(self, problem: ControlProblem, system: BitSystem) -> None:
        self._objective, self._system, self._ending = problem.objective, system, Ending(system)
        start = agreed_bits(problem)
        [self._start] = pack_one(start[bit] for bit in system.state)
        self._choices, self._random = some_choices(system.actions), random.Random(0)
        self.found: FoundRun | None = None

    def hold_each_action(self, budget: Budget) -> None:
        """The first is tried whatever the budget."""
        budget.status.stage = "trying constant treatments"
        machine = to_machine(self._system, self._choices)
        for action in range(len(self._choices)):
            held = np.full(self._objective.horizon or _STEPS_HELD, action, np.int32)
            self._try(machine, self._choices, held, budget if action else budget.unlimited())

    def offer(self, schedule: Sequence[Choice], budget: Budget) -> None:
        choices = sorted(set(schedule), key=lambda choice: (len(choice.active), choice))
        actions = np.array([*map(choices.index, schedule)], np.int32)
        self._try(to_machine(self._system, choices), choices, actions, budget.unlimited())

    def vary(self, budget: Budget) -> None:
        """Give a stretch of the run another action, again and again, until the budget raises."""
        if self.found is None or not len(self.found.actions):
            return
        budget.status.stage, pick = "varying the best run", self._random.randrange
        choices = list(dict.fromkeys([*self.found.choices, *self._choices]))
        machine = to_machine(self._system, choices)
        spare = _STEPS_TO_SPARE * self._objective.stops_at_target
        while True:
            actions = np.pad(self.found.actions, (0, spare), "edge")
            first, length = pick(len(self.found.actions)), 1 + pick(1 + pick(len(actions)))
            others = (
                pick(len(choices)),
                actions[pick(len(actions))],
                choices.index(self._choices[0]),
            )
            actions[first : first + length] = others[pick(3)]
            self._try(machine, choices, actions, budget)

    def _try(self, machine: Machine, choices: list[Choice], actions: Ints, budget: Budget) -> None:
        """An equal cost is taken too if the doses are no more, so that variations can wander."""
        objective = self._objective
        states, costs = simulate(machine, self._start, actions, budget)
        end = self._ending.worth(states)
        steps = objective.horizon or int(np.argmax(end.is_feasible))
        if not end.is_feasible[steps] or (costs[:steps] == BLOCKED).any():
            return
        paid, rest = costs[:steps].tolist(), Fraction(int(end.counts[steps]))
        total = (
            discounted(paid, objective.discount, rest) if objective.discount else sum(paid) + rest
        )
        run = FoundRun(
            total / self._system.scale, choices, actions[:steps], states[: steps + 1], costs[:steps]
        )
        if self.found is None or _rating(run) <= _rating(self.found):
            self.found, budget.status.upper_bound = run, run.cost


def _rating(run: FoundRun) -> tuple[Fraction, int, int]:
    doses = sum(len(run.choices[action].active) for action in run.actions.tolist())
    return run.cost, len(run.actions), doses

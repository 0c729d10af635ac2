"""The best controller found so far, always replayed and ready to be returned."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...engine.arrays import pack_one, unpack
from ...engine.budget import Budget
from ...engine.exploration.machine import BLOCKED, simulate
from ...errors import failed_check
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits
from ..bits.system import BitSystem
from ..graph.enumeration import solve_listing
from ..graph.solution import Solution
from ..listing.machines import to_machine
from ..listing.run_listing import listing_of_run
from ..listing.state_listing import StateListing, list_states
from .lassos import Lasso

MAX_LASSO_STEPS = 200_000
_MOST_LAPS = 1024


class Incumbent:
    def __init__(self, problem: ControlProblem, system: BitSystem, budget: Budget) -> None:
        self._problem, self._system = problem, system
        self._budget = budget.unlimited()
        self.start = agreed_bits(problem)
        self.solution: Solution | None = None

    @property
    def cost(self) -> Fraction | None:
        return self.solution.run.average_cost if self.solution else None

    @property
    def lasso(self) -> Lasso:
        run = self._found.run
        return Lasso([run.choices[action] for action in run.actions.tolist()], run.cycle_start)

    @property
    def cycle_state(self) -> dict[Atom, bool]:
        """Where the run enters its cycle."""
        run, bits = self._found.run, self._problem.network.bits
        values = unpack(run.states[[run.cycle_start]], len(bits))[0]
        return {bit: bool(value) for bit, value in zip(bits, values, strict=True)}

    @property
    def _found(self) -> Solution:
        if self.solution is None:
            raise failed_check("no controller has been found yet")
        return self.solution

    def offer(self, lasso: Lasso) -> bool:
        """Keep the controller that this run gives, if it is better."""
        listed = self._listing_of(lasso) if len(lasso.schedule) <= MAX_LASSO_STEPS else None
        return listed is not None and self._keep_if_better(listed)

    def offer_held(self, choice: Choice) -> None:
        """The same for an action that is known to meet the constraints when held for ever."""
        self._keep_if_better(
            list_states(self._problem, self._system, self._budget, choices=[choice])
        )

    def _keep_if_better(self, listed: StateListing) -> bool:
        stage = self._budget.status.stage
        solution = solve_listing(self._problem, listed, self._budget, "bounds")
        self._budget.status.stage = stage
        if self.solution and _costs(self.solution) <= _costs(solution):
            return False
        self.solution = replace(solution, complete=False)
        self._budget.status.upper_bound = self.cost
        return True

    def _listing_of(self, lasso: Lasso) -> StateListing | None:
        """The run's own graph. Where the run meets a state twice, solving it picks one action."""
        system, (schedule, cycle_start) = self._system, lasso
        choices = sorted(set(schedule), key=lambda choice: (len(choice.active), choice))
        number_of = {choice: number for number, choice in enumerate(choices)}
        actions = np.array([number_of[choice] for choice in schedule], np.int32)
        first = pack_one(self.start[bit] for bit in system.state)[0]
        machine = to_machine(system, choices)
        states, costs = simulate(machine, first, actions, self._budget)
        # A cycle of actions may need several laps before the states repeat too.
        cycle, lap_starts = actions[cycle_start:], {states[cycle_start].tobytes()}
        while states[-1].tobytes() not in lap_starts:
            if len(lap_starts) > _MOST_LAPS or len(actions) > MAX_LASSO_STEPS:
                return None
            lap_starts.add(states[-1].tobytes())
            lap, lap_costs = simulate(machine, states[-1], cycle, self._budget)
            states, costs = np.concatenate([states, lap[1:]]), np.concatenate([costs, lap_costs])
            actions = np.concatenate([actions, cycle])
        if (costs == BLOCKED).any():
            return None
        return listing_of_run(self._problem, system, choices, actions, states, costs)


def _costs(solution: Solution) -> tuple[Fraction, Fraction]:
    return solution.run.average_cost, solution.run.transient_cost

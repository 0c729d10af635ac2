"""Turn the lassos that the search finds into solutions, and offer them to the incumbent."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...engine.arrays import pack_one, unpack
from ...engine.budget import LAST_OVERTIME, Budget
from ...engine.exploration.machine import BLOCKED, simulate
from ...explicit.graph import GraphModel
from ...explicit.graph_exploration import GraphStateSpace, explore_graph, graph_of_run
from ...explicit.model import Request
from ...explicit.solution import BOUNDS, Solution
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ...system.machines import to_machine
from ...system.reduction import agreed_bits
from ...system.run import Run
from ...system.system import Columns, System
from ..search import Incumbent

MAX_LASSO_STEPS = 200_000
_MOST_LAPS = 1024
_BYTES_PER_STEP = 300
_COPIES_OF_A_RUN = 5


class Lasso(NamedTuple):
    """Holds a sequence of actions from the initial state, which repeats from `cycle_start` on."""

    sequence: list[Choice]
    cycle_start: int


class Lassos:
    """Replays each lasso as it is offered, so that the incumbent is always ready to be returned."""

    def __init__(
        self,
        problem: ControlProblem,
        system: System,
        incumbent: Incumbent[Solution],
        budget: Budget,
    ) -> None:
        self._problem, self._system = problem, system
        self._budget = budget.with_grace(LAST_OVERTIME)
        self.incumbent, self.start = incumbent, agreed_bits(problem)

    @property
    def cost(self) -> Fraction | None:
        """Return the incumbent's average cost, or None if there is none yet."""
        return self._run.average_cost if self.incumbent.best else None

    @property
    def lower(self) -> Fraction:
        """Return the proved lower bound on the average cost."""
        return Fraction(self.incumbent.lower)

    @property
    def lasso(self) -> Lasso:
        """Return the incumbent's run."""
        run = self._run
        return Lasso([run.choices[action] for action in run.actions.tolist()], run.cycle_start)

    @property
    def cycle_state(self) -> dict[Atom, bool]:
        """Return the state in which the incumbent's run enters its cycle."""
        run, bits = self._run, self._problem.network.bits
        values = unpack(run.states[[run.cycle_start]], len(bits))[0]
        return {bit: bool(value) for bit, value in zip(bits, values, strict=True)}

    @property
    def _run(self) -> Run:
        assert self.incumbent.best and self.incumbent.best.run
        return self.incumbent.best.run

    def offer(self, lasso: Lasso) -> bool:
        """Offer the policy that this run gives, and tell whether it was kept."""
        space = self._graph_of(lasso) if len(lasso.sequence) <= MAX_LASSO_STEPS else None
        return space is not None and self._offer_best_in(space)

    def offer_constant(self, choice: Choice) -> None:
        """Offer an action that is known to meet the constraints when it is kept for ever."""
        columns = Columns([choice], [Fraction(1)])
        self._offer_best_in(
            explore_graph(self._problem, self._system, self._budget, columns=columns)
        )

    def _offer_best_in(self, space: GraphStateSpace) -> bool:
        """Solve a small graph, offer its solution, and tell whether that was kept."""
        stage = self._budget.status.stage
        solution = GraphModel(self._problem, space, self._budget, Request()).solution(BOUNDS)
        self._budget.status.stage = stage
        return self.incumbent.offer(solution, solution.value.cost, solution.transient_cost)

    def _reserve(self, steps: int, key_bytes: int) -> None:
        size = steps * (_BYTES_PER_STEP + _COPIES_OF_A_RUN * key_bytes)
        self._budget.reserve(size, f"a run of {steps:,} steps")

    def _graph_of(self, lasso: Lasso) -> GraphStateSpace | None:
        """Return the run's own graph, in which solving picks one action for a repeated state.

        Return None if the run breaks a constraint, or takes too long to repeat a state.
        """
        system, (sequence, cycle_start) = self._system, lasso
        choices = sorted(set(sequence), key=lambda choice: (len(choice.active), choice))
        number_of = {choice: number for number, choice in enumerate(choices)}
        actions = np.array([number_of[choice] for choice in sequence], np.int32)
        first = pack_one(self.start[bit] for bit in system.state)[0]
        machine = to_machine(system, choices)
        self._reserve(len(actions), first.nbytes)
        states, costs = simulate(machine, first, actions, self._budget)
        # A cycle of actions may need several laps before the states repeat too.
        cycle, lap_starts = actions[cycle_start:], {states[cycle_start].tobytes()}
        while states[-1].tobytes() not in lap_starts:
            if len(lap_starts) > _MOST_LAPS or len(actions) > MAX_LASSO_STEPS:
                return None
            self._reserve(len(actions) + len(cycle), first.nbytes)
            lap_starts.add(states[-1].tobytes())
            lap, lap_costs = simulate(machine, states[-1], cycle, self._budget)
            states, costs = np.concatenate([states, lap[1:]]), np.concatenate([costs, lap_costs])
            actions = np.concatenate([actions, cycle])
        if (costs == BLOCKED).any():
            return None
        return graph_of_run(self._problem, system, choices, actions, states, costs)

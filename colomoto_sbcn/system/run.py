"""Replay a sequence of actions on the unreduced rules, and compute what the run costs.

This proves that the solver's figure is attained.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Ints, Keys, Longs, pack_one, unpack
from ..engine.budget import Budget
from ..engine.exploration.machine import BLOCKED, Machine, simulate
from ..engine.game.discounted import discounted, repeated
from ..errors import LimitError, failed_check
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.network import Network
from ..model.problem import ControlProblem, function_cost
from .machines import to_machine
from .system import TerminalCost, system_of

MAX_EXTRA_STEPS = 1_000_000
_BYTES_PER_LAP = 450
_BYTES_PER_STEP = 32


@dataclass(frozen=True)
class Run:
    """Holds a run that ends in a cycle of costs, actions and the nodes that matter.

    A run that ends at a target or a horizon has a cycle of no steps.
    """

    machine: Machine
    choices: Sequence[Choice]
    actions: Ints
    states: Keys
    """The states, with every bit of the network. There is one more than there are actions."""
    costs: NDArray[Any]
    scale: int
    cycle_start: int

    @cached_property
    def average_cost(self) -> Fraction:
        """Return the mean cost of a step of the cycle."""
        cycle = self.costs[self.cycle_start :]
        return Fraction(sum(cycle.tolist())) / (len(cycle) * self.scale)

    @cached_property
    def transient_cost(self) -> Fraction:
        """Return the total paid above the average cost, averaged over the steps of the cycle."""
        start, length = self.cycle_start, len(self.costs) - self.cycle_start
        times_counted = np.minimum(length, np.arange(len(self.costs) - 1, -1, -1))
        may_overflow = int(np.abs(self.costs).max() + 1) * length * len(self.costs) >= 2**63
        costs = self.costs.astype(object) if may_overflow else self.costs
        paid = Fraction(np.array(costs @ times_counted).item()) / (length * self.scale)
        return paid - self.average_cost * (start + Fraction(length - 1, 2))

    def start(self, network: Network) -> dict[str, int]:
        """Return the level of each node at step 0."""
        return network.levels_of(unpack(self.states[:1], len(network.bits))[0].tolist())

    def until_all_nodes_repeat(self, budget: Budget | None = None) -> tuple[Keys, Longs, int]:
        """Extend or cut the run to the first repeat of a whole state.

        Nodes that do not matter may settle later, or have a longer period. The result holds the
        states, the step of this run that each of them takes, and the start of the cycle.
        """
        length = len(self.actions) - self.cycle_start
        pieces = [self.states[:-1]]
        if not length:
            return pieces[0], np.arange(self.cycle_start), self.cycle_start
        lap_of = {self.states[self.cycle_start].tobytes(): 0}
        state, budget = self.states[-1], budget or Budget()
        while state.tobytes() not in lap_of:
            if len(lap_of) * length > MAX_EXTRA_STEPS + 4 * len(self.actions):
                raise LimitError(
                    f"nodes that influence neither cost nor constraints take over "
                    f"{MAX_EXTRA_STEPS:,} steps to repeat, so the run cannot be listed. The costs "
                    "and the law still hold. Hold those nodes with fixed=."
                )
            size = _BYTES_PER_LAP + length * (3 * state.nbytes + _BYTES_PER_STEP)
            budget.reserve(len(lap_of) * size, "listing the run")
            lap_of[state.tobytes()] = len(lap_of)
            lap, _ = simulate(self.machine, state, self.actions[self.cycle_start :], budget)
            pieces.append(lap[:-1])
            state = lap[-1]
        states = np.concatenate(pieces)
        steps = np.arange(len(states))
        steps[self.cycle_start :] = (
            self.cycle_start + (steps[self.cycle_start :] - self.cycle_start) % length
        )
        first = self.cycle_start + lap_of[state.tobytes()] * length
        period = len(states) - first
        differs = np.flatnonzero((states[:first] != states[period:]).any(axis=1))
        first = int(differs[-1]) + 1 if len(differs) else 0
        return states[: first + period], steps[: first + period], first


def follow(
    problem: ControlProblem,
    start: Mapping[str, int],
    choices: Sequence[Choice],
    actions: Ints,
    budget: Budget,
) -> tuple[Machine, Keys, Longs]:
    """Return the unreduced network's machine, its states under `actions`, and the scaled costs."""
    machine = to_machine(system_of(problem), choices)
    [first] = pack_one(start[node] >= level for node, level in problem.network.bits)
    budget.reserve(len(actions) * (first.nbytes + _BYTES_PER_STEP), "replaying the run")
    return machine, *simulate(machine, first, actions, budget)


def replay(
    problem: ControlProblem,
    start: Mapping[str, int],
    choices: Sequence[Choice],
    actions: Ints,
    cycle_start: int,
    relevant: Collection[Atom],
    budget: Budget,
) -> Run:
    """Return the run under `actions`, checking that it is allowed and that its cycle closes.

    The cycle need only close on the `relevant` bits.
    """
    used, places = np.unique(actions, return_inverse=True)
    choices, actions = [choices[index] for index in used.tolist() or [0]], places.astype(np.int32)
    machine, states, costs = follow(problem, start, choices, actions, budget)
    doses = max(sum(name in problem.network.inputs for name, _ in c.active) for c in choices)
    if (costs == BLOCKED).any() or (problem.max_active is not None and doses > problem.max_active):
        raise failed_check("the controller's run breaks a constraint")
    mask = pack_one(bit in relevant for bit in problem.network.bits)
    if ((states[cycle_start] ^ states[-1]) & mask).any():
        raise failed_check("the controller's cycle does not close")
    if problem.has_functions:
        costs = costs + _function_costs(problem, states[:-1], [choices[a] for a in actions])
    return Run(machine, choices, actions, states, costs, problem.scale, cycle_start)


def _function_costs(problem: ControlProblem, states: Keys, sequence: list[Choice]) -> NDArray[Any]:
    """Return the scaled cost that the problem's Python functions charge for each step."""
    network = problem.network
    costs = []
    for bits, choice in zip(unpack(states, len(network.bits)).tolist(), sequence, strict=True):
        cost = function_cost(problem, network.levels_of(bits), choice)
        if cost is None:
            raise failed_check("a constraint function changed its answer")
        costs.append(cost * problem.scale)
    return np.array(costs, object)


def cost_of_run(problem: ControlProblem, run: Run) -> Fraction:
    """Return the cost of a run under the problem's objective."""
    objective = problem.objective
    if not objective.is_total:
        return run.average_cost
    paid = run.costs.tolist()
    if objective.ends:
        rest = terminal_cost_of(problem, run) * run.scale
    else:
        rest = repeated(paid[run.cycle_start :], objective.factor)
    return discounted(paid[: run.cycle_start], objective.factor, rest) / run.scale


def terminal_cost_of(problem: ControlProblem, run: Run) -> Fraction:
    """Return the terminal cost of a run, checking that it ends where and when it must."""
    end, steps = TerminalCost(system_of(problem)).at(run.states[-1:]), len(run.actions)
    if not end.is_feasible[0] or steps != (problem.objective.steps or run.cycle_start):
        raise failed_check("the controller's run does not end as it must")
    return Fraction(int(end.counts[0]), end.unit)


def transient_cost_of(problem: ControlProblem, run: Run) -> Fraction | None:
    """Return the run's transient cost, or None if the cost is a total or a mean over starts."""
    return None if problem.objective.is_total or problem.distribution else run.transient_cost

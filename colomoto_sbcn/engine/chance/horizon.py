"""The least expected cost of a given number of steps, by backward induction.

The process lists its loops, so that it is certain which states an option may lead to. A step never
widens an error, so the bounds are the costs with the rounding of all steps added up.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..process import Process, Rounding, option_cost, option_count, option_row, own_edges, work_of
from ..runtime.kernels import Kernel, helper
from ..schedule import Schedule
from .chain import STOP
from .setting import Setting
from .totals import Totals


class _Later(NamedTuple):
    costs: Floats
    is_feasible: Flags
    discount: float
    tie: float


@helper
def _drift(process: Process, row: int, first_edge: int, own: float, later: _Later) -> float:
    total = 0.0
    for entry in range(process.rows.starts[row], process.rows.starts[row + 1]):
        target = process.targets[first_edge + process.rows.places[entry]]
        if not later.is_feasible[target]:
            return np.inf
        total += process.rows.weights[entry] * (later.costs[target] - own)
    return total


@Kernel
def _choose(process: Process, later: _Later, least: Floats, policy: Ints) -> None:
    """`least` leaves out what all options of a state share. Near ties go to the earlier one."""
    for state in range(len(policy)):
        own, first = later.costs[state], own_edges(process, state)
        for option in range(option_count(process, state)):
            drift = _drift(process, option_row(process, state, option), first, own, later)
            cost = option_cost(process, state, option) + later.discount * drift
            if cost < least[state] - later.tie:
                least[state], policy[state] = cost, option


def solve_horizon(
    setting: Setting, end: Totals, steps: int, discount: float, may_idle: bool, rounding: Rounding
) -> Totals:
    """`may_idle` says that noise can keep any state as it is, by flipping a node that is unseen."""
    process, budget, schedule = setting.process, setting.budget, Schedule(setting.budget)
    budget.status.stage = "working back from the horizon"
    budget.expect(4 * steps * work_of(process))
    is_feasible, costs = end.is_feasible, np.where(end.is_feasible, end.costs, 0)
    error = float((end.upper - end.lower)[is_feasible].max(initial=0)) / 2
    relative = rounding.weights + (setting.most_neighbours + 16) * EPSILON
    for step in reversed(range(steps)):
        slip = relative * (setting.largest_cost + 2 * float(abs(costs).max()))
        least, policy = np.full(setting.states, np.inf), np.full(setting.states, STOP, np.int32)
        later = _Later(costs, is_feasible, discount, slip)
        budget.run(work_of(process), _choose, process, later, least, policy)
        policy[_may_fail_by_noise(setting, is_feasible, may_idle)] = STOP
        if setting.noise:
            slip += float(setting.noise.rounding(costs).max())
            costs = costs + setting.noise_drift(costs)
        is_feasible = policy != STOP
        costs = np.where(is_feasible, process.state_costs + least + discount * costs, 0)
        error = discount * error + 3 * slip + rounding.costs
        schedule.put_first(step, policy)
    return Totals(is_feasible, costs, costs - error, costs + error, list(schedule.phases))


def _may_fail_by_noise(setting: Setting, is_feasible: Flags, may_idle: bool) -> Flags:
    fails = ~is_feasible
    others = setting.noise.block_sums(fails) - fails if setting.noise else 0
    return (others > 0) | (fails & may_idle)  # type: ignore[no-any-return]


def chance_of_ending_within(setting: Setting, hazards: Floats, end: Floats, steps: int) -> Floats:
    """As `chance_of_ending`, with `end` for the chances after the last step."""
    policy = np.where(np.diff(setting.process.first_option) > 0, 0, STOP).astype(np.int32)
    chain, chances = setting.chain(policy, share=1 - hazards), end
    for _ in range(steps):
        chances = hazards + (1 - hazards) * chances + chain.drift(chances)
    return np.clip(chances, 0, 1)

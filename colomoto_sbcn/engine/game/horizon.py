"""Find the least cost of a finite horizon, by backward induction in exact integers."""

import math
from fractions import Fraction

import numpy as np

from ..budget import Budget
from ..decision_rules import DecisionRules
from .arena import NONE, Arena, ValueFunction, best_strategy, wide_enough


def solve_horizon(
    arena: Arena, scale: int, end: ValueFunction, steps: int, discount: Fraction, budget: Budget
) -> tuple[ValueFunction, DecisionRules]:
    """Return the value function at step 0, and the strategy at each step.

    `end` is the value function after the last step. An edge's cost counts in 1 / `scale`.
    """
    budget.status.stage = "working back from the horizon"
    values, decision_rules, largest_cost = end, DecisionRules(budget), arena.largest_cost
    for step in reversed(range(steps)):
        budget.check()
        later_unit = discount.denominator * values.unit
        unit = math.lcm(scale, later_unit)
        now, later = unit // scale, discount.numerator * (unit // later_unit)
        infinity = (largest_cost + 1) * now + (values.largest_count + 1) * later
        ahead = wide_enough(values.counts, infinity) * later
        scores = wide_enough(arena.costs, infinity) * now + ahead[arena.targets]
        scores[~values.is_feasible[arena.targets]] = infinity
        strategy = best_strategy(arena, scores)
        counts = np.append(scores, np.array([infinity], scores.dtype))[strategy]
        is_feasible = counts < infinity
        counts[~is_feasible], strategy[~is_feasible] = 0, NONE
        values = ValueFunction(counts, unit, is_feasible)
        decision_rules.put_first(step, strategy.astype(np.int32))
    return values, decision_rules

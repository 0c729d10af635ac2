"""Bound a policy's average cost without exploring, from the trap space that its runs end in."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..bounds.flows import flows_of
from ..bounds.subspaces import Subspaces
from ..engine.arrays import outward
from ..engine.budget import Budget
from ..errors import LimitError
from ..logic.circuit import TRUE
from ..logic.satisfiability import can_hold
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..system.reduction import agreed_bits, reduce
from ..system.system import System, stochastic_system_of


def bound_policy(
    problem: ControlProblem,
    policy: RulePolicy,
    tightening: Budget | None = None,
    budget: Budget | None = None,
) -> tuple[float, float] | None:
    """Return proved bounds on the cost, or None if the constraints cannot be shown to hold.

    Past the `budget`, it raises `LimitError`. For as long as `tightening` lasts, linear programmes
    over long-run frequencies lower the upper bound.
    """
    budget = budget or Budget()
    budget.check()
    closed = close_loop(problem, policy, stochastic_system_of(problem))
    budget.check()
    flows = flows_of(problem, reduce(replace(closed, safe=TRUE), agreed_bits(problem)))
    spaces = Subspaces(flows)
    dose = spaces.any_dose(flows.actions.choices())
    lanes = spaces.lanes(spaces.of_values(agreed_bits(problem)), dose)
    spaces.close(lanes, budget)
    within = flows.holding(spaces.values_of(spaces.rows(lanes)[0]))
    if not np.all(spaces.is_safe(lanes)) and can_hold(within.circuit, within.allowed ^ 1):
        return None
    spaces.settle(lanes, budget)
    floor, ceiling = outward(*spaces.cost_range(end := spaces.rows(lanes)[0], dose))
    if tightening and floor < ceiling:
        from ..bounds.frequencies import Frequencies

        settled = flows.holding(spaces.values_of(end))
        negated = replace(settled, terms=tuple((literal, -w) for literal, w in settled.terms))
        with suppress(LimitError):
            frequencies = Frequencies(negated, {}, tightening)
            while (least := frequencies.solve(tightening)) is not None:
                ceiling = min(ceiling, outward(-least, -least)[1])
                if not frequencies.refine(problem.dynamics.is_asynchronous, tightening):
                    break
    return floor, ceiling


def constant_cost_ranges(
    problem: ControlProblem, system: System, choices: Sequence[Choice], budget: Budget
) -> list[tuple[float, float, bool]]:
    """Return each constant action's least and most cost, and whether it is proved to be allowed."""
    spaces = Subspaces(flows_of(problem, system))
    lanes = spaces.lanes(spaces.of_values(agreed_bits(problem)), spaces.doses(choices))
    spaces.close(lanes, budget)
    is_safe = spaces.is_safe(lanes).tolist()
    spaces.settle(lanes, budget)
    floors, ceilings = (spaces.extreme_costs(lanes, sign).tolist() for sign in (-1, 1))
    return list(zip(floors, ceilings, is_safe, strict=True))

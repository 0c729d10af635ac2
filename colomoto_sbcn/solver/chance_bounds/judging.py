"""What can be proved of a law, and what simulation says of it."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...engine.arrays import outward
from ...engine.budget import Budget
from ...errors import InfeasibleError, LimitError
from ...logic.satisfiability import can_hold
from ...model.problem import ControlProblem
from ..bits.reduction import agreed_bits, reduce
from ..bits.system import BitSystem
from ..chance.enumeration import list_problem, solve_process_listing
from ..chance.solution import ChanceSolution, are_close
from ..laws.closed_system import closed_system
from ..laws.following import following
from ..treatment import FairPlan, Treatment
from .flows import flows_of
from .frequencies import Frequencies
from .subspaces import Subspaces


class Candidate(NamedTuple):
    """A law that surely meets the constraints, and whose cost is proved to lie in a range."""

    treatment: Treatment
    floor: float
    ceiling: float
    plan: FairPlan | None = None
    solved: ChanceSolution | None = None
    """Its closed loop, if that was listed."""

    @property
    def is_exact(self) -> bool:
        return are_close(self.floor, self.ceiling)


def by_listing(
    problem: ControlProblem,
    system: BitSystem,
    treatment: Treatment,
    max_states: float,
    budget: Budget,
) -> Candidate | None:
    """None if the law may break a constraint. Raises LimitError if its states are too many."""
    listed = list_problem(problem, following(problem, system, treatment), budget, max_states)
    try:
        solved = solve_process_listing(problem, listed, budget)
    except InfeasibleError:
        return None
    return Candidate(treatment, solved.lower_bound, solved.upper_bound, solved=solved)


def by_subspaces(
    problem: ControlProblem, treatment: Treatment, budget: Budget | None
) -> Candidate | None:
    """From the trap space of its closed loop; with a `budget`, from long-run frequencies too.

    None if that cannot show that the constraints are met.
    """
    closed, breaks = closed_system(problem, treatment)
    flows = flows_of(problem, reduce(replace(closed, allowed=breaks ^ 1), agreed_bits(problem)))
    spaces, untimed = Subspaces(flows), Budget()
    dose = spaces.any_dose(flows.actions.choices())
    lanes = spaces.lanes(spaces.of_values(agreed_bits(problem)), dose)
    spaces.close(lanes, untimed)
    within = flows.holding(spaces.values_of(spaces.rows(lanes)[0]))
    if not np.all(spaces.is_safe(lanes)) and can_hold(within.circuit, within.allowed ^ 1):
        return None
    spaces.settle(lanes, untimed)
    floor, ceiling = outward(*spaces.cost_range(end := spaces.rows(lanes)[0], dose))
    if budget and floor < ceiling:
        settled = flows.holding(spaces.values_of(end))
        negated = replace(settled, terms=tuple((literal, -w) for literal, w in settled.terms))
        with suppress(LimitError):
            frequencies = Frequencies(negated, {}, budget)
            is_timed = problem.dynamics.is_asynchronous
            while (least := frequencies.solve(budget)) is not None:
                ceiling = min(ceiling, outward(-least, -least)[1])
                if not frequencies.refine(is_timed, budget):
                    break
    return Candidate(treatment, floor, ceiling)

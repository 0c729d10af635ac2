"""Does a synchronous controller's timing survive asynchronous updating?"""

from contextlib import suppress
from typing import NamedTuple

from ..engine.budget import Budget
from ..errors import LimitError
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.bits.system import mode_draws
from ..solver.treatment import Treatment, held_treatment
from .rough_runs import Rough, rough_costs

_MOST_BITS_LISTED = 4
_MOST_TREATMENTS_LISTED = 5
_MOST_TREATMENTS = 128


class Timing(NamedTuple):
    law: Rough
    constant: tuple[Rough, Choice] | None
    """The best that meets the constraints, if any does."""
    is_exact: bool
    has_constants: bool
    """False if they are too many to compare."""


def under_asynchronous_updating(problem: ControlProblem, law: Treatment) -> Timing | None:
    """`problem` has one start, or a distribution. None if no figure can be had quickly."""
    if problem.has_functions:
        return None
    problem = problem.made_asynchronous()
    system = reduced_system(problem)
    has_constants = system.actions.count() <= _MOST_TREATMENTS
    choices = system.actions.choices()[:: len(mode_draws(problem, system))] if has_constants else []
    bits = {*system.state, *law.reads}
    is_exact = len(bits) <= _MOST_BITS_LISTED and len(choices) <= _MOST_TREATMENTS_LISTED
    costs = None
    if is_exact:
        with suppress(LimitError):
            treatments = [law, *(held_treatment(problem.network, choice) for choice in choices)]
            costs = [_exactly(problem, treatment) for treatment in treatments]
    is_exact = costs is not None
    if (costs := costs or rough_costs(problem, law, choices)) is None:
        return None
    safe = [
        (cost, choice)
        for cost, choice in zip(costs[1:], choices, strict=True)
        if not cost.violation
    ]
    return Timing(
        costs[0], min(safe, key=lambda pair: pair[0].cost, default=None), is_exact, has_constants
    )


def _exactly(problem: ControlProblem, treatment: Treatment) -> Rough:
    from .exact_evaluation import exact_cost
    from .violation import exact_violation

    budget, most = Budget(), 4 << _MOST_BITS_LISTED
    budget.stop_compiling()
    cost = exact_cost(problem, treatment, budget, most).average_cost
    return Rough(float(cost), 0.0, exact_violation(problem, treatment, budget, most), True)

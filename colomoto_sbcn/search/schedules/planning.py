"""Choose how to search for a schedule: over the explored states where they fit, or by simulation."""

from dataclasses import replace

from ...engine.budget import Budget
from ...explicit.population import Member, Population
from ...model.actions import ActionSpace
from ...model.plan_options import PlanOptions
from ...model.problem import ControlProblem
from ...system.reduction import reduced
from ...system.system import stochastic_system_of
from .exact import ExactPlanner
from .outcome import Planned

_MOST_STATES_FIRST = 400_000
_MOST_CHOICES_FIRST = 30_000_000
_SECONDS_TO_EXPLORE = 5
_OPERATIONS_A_SECOND = 5e8
"""What the first round of the search may take for each second of the time limit."""


def plan_problem(
    problem: ControlProblem, options: PlanOptions, method: str, seed: int, budget: Budget
) -> Planned:
    """Find the best schedule by one of the `METHODS`."""
    offered = _offered(problem)
    return _planner(problem, options, offered, budget, is_wary=False).plan()


def _offered(problem: ControlProblem) -> ActionSpace:
    """Return the actions without the inputs and the modes that can make no difference."""
    actions = reduced(problem, stochastic_system_of(problem)).actions
    return (
        replace(actions, modes=problem.network.modes[:1]) if problem.dynamics.switching else actions
    )


def _planner(
    problem: ControlProblem,
    options: PlanOptions,
    offered: ActionSpace,
    budget: Budget,
    is_wary: bool,
) -> ExactPlanner:
    dosings = options.dosings(problem.network, offered)
    return ExactPlanner(Population([Member(problem, dosings, budget)]), dosings, options)

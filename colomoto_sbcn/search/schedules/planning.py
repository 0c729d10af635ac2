"""Choose how to search for a schedule: over the explored states if they fit, or by simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...errors import LimitError
from ...evaluation.simulation import require_sampling
from ...explicit.population import Member, Population
from ...explicit.solution import EXACT, SIMULATE
from ...model.actions import MAX_ACTIONS, ActionSpace
from ...model.plan_options import PlanOptions
from ...model.problem import ControlProblem
from ...system.reduction import reduced
from ...system.system import stochastic_system_of
from .exact import ExactPlanner
from .outcome import Planned
from .simulated import SimulatedPlanner

# What `auto` explores before it turns to simulation: a few seconds' work.
_MOST_STATES_FIRST = 500_000
_MOST_CHOICES_FIRST = 30_000_000
_MOST_DOSINGS_FIRST = 20_000
_SHARE_TO_EXPLORE = 0.25
_OPERATIONS_A_SECOND = 4e8
"""What one vector under every dosing may take over the whole time, per second of the limit."""


def plan_problems(
    problems: Sequence[ControlProblem],
    weights: Sequence[float],
    is_worst: bool,
    options: PlanOptions,
    method: str,
    seed: int,
    budget: Budget,
) -> Planned:
    """Find the best schedule for one problem, or for the weighted mean or the worst of several."""
    for problem in problems if method == SIMULATE else ():
        require_sampling(problem)
    offered = _offered(problems, budget)
    if method != SIMULATE:
        is_wary = method != EXACT and all(problem.can_be_sampled for problem in problems)
        try:
            members = _explored(problems, offered, options, budget, is_wary)
            return ExactPlanner(Population(members, weights, is_worst), options, budget).plan()
        except (LimitError, MemoryError) as error:
            if not is_wary:
                raise _with_advice(error, problems) from None
        members = []  # the runs need the memory
    return SimulatedPlanner(problems, weights, is_worst, offered, options, seed, budget).plan()


def _offered(problems: Sequence[ControlProblem], budget: Budget) -> ActionSpace:
    """Return the actions without the inputs and the modes that can make no difference to any."""
    first, inputs, has_modes = problems[0], set[str](), False
    for problem in problems:
        if len(inputs) < len(first.actions.inputs) or (first.picks_mode and not has_modes):
            budget.check()
            actions = reduced(problem, stochastic_system_of(problem)).actions
            inputs.update(actions.inputs)
            has_modes |= problem.picks_mode and len(actions.modes) > 1
    return replace(
        first.actions.using(inputs), modes=first.network.modes[: None if has_modes else 1]
    )


def _explored(
    problems: Sequence[ControlProblem],
    offered: ActionSpace,
    options: PlanOptions,
    budget: Budget,
    is_wary: bool,
) -> list[Member]:
    """Explore each problem under every dosing. If wary, give up where a search would be slow."""
    count = options.actions(offered).count()
    if count > (_MOST_DOSINGS_FIRST if is_wary else MAX_ACTIONS):
        raise SizeLimitError(
            f"the inputs and doses on offer give more than the limit of {MAX_ACTIONS:,} dosings",
            remedy="Lower max_active or max_drugs.",
        )
    dosings, members = options.dosings(problems[0].network, offered), []
    states = min(_MOST_STATES_FIRST, _MOST_CHOICES_FIRST / count) if is_wary else math.inf
    operations = _OPERATIONS_A_SECOND * (budget.seconds or math.inf) if is_wary else math.inf
    exploring = budget.portion(_SHARE_TO_EXPLORE * budget.remaining) if is_wary else budget
    for problem in problems:
        members.append(member := Member(problem, dosings, exploring, states))
        exploring = exploring.holding(member.bytes, "the members of the cohort")
        work = len(member.shares) * member.chains.operations(member.span(options.interval))
        member.chains.most_operations = operations
        states, operations = (
            states - member.size,
            operations - len(dosings) * options.intervals * work,
        )
        if operations < 0:
            raise SizeLimitError("following the states takes too long")
    return members


def _with_advice(error: Exception, problems: Sequence[ControlProblem]) -> Exception:
    if not isinstance(error, LimitError):
        return error
    advice = 'With method="auto" or "simulate", the cells are simulated instead.'
    if not all(problem.can_be_sampled for problem in problems):
        advice = (
            'To have the cells simulated instead, use expressions, and one start or "random" ones.'
        )
    return (
        type(error)(f"{error} {advice}")
        if type(error) in (SizeLimitError, TimeLimitError)
        else LimitError(f"{error} {advice}")
    )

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
from ...model.cohort import Members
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


def find_plan(
    cohort: Members,
    options: PlanOptions,
    method: str,
    seed: int,
    budget: Budget,
    is_brief: bool = False,
) -> Planned:
    """Find the best schedule for one problem, or for the weighted mean or the worst of several.

    If it `is_brief`, as for a row of a screen, only the best constant is compared with it.
    """
    problems, weights = cohort.problems, [*map(float, cohort.weights)]
    for member, problem in enumerate(problems if method == SIMULATE else ()):
        with cohort.errors_of(member):
            require_sampling(problem)
    offered = _offered(problems, options, budget)
    if method != SIMULATE:
        is_wary = method != EXACT and all(problem.can_be_sampled for problem in problems)
        try:
            return ExactPlanner(
                Population(
                    _explored(cohort, offered, options, budget, is_wary), weights, options.is_worst
                ),
                options,
                budget,
                is_brief,
            ).plan()
        except (LimitError, MemoryError) as error:
            if not is_wary:
                raise _with_advice(error, problems) from None
    return SimulatedPlanner(problems, weights, offered, options, seed, budget, is_brief).plan()


def _offered(
    problems: Sequence[ControlProblem], options: PlanOptions, budget: Budget
) -> ActionSpace:
    """Return the actions without the inputs and the modes that can make no difference to any."""
    first, has_modes = problems[0], False
    wanted = [name for name in first.actions.inputs if options.affordable(name)]
    idle = set(wanted)
    for problem in problems:
        if idle or (first.picks_mode and not has_modes):
            budget.check()
            actions = reduced(problem, stochastic_system_of(problem)).actions
            idle -= set(actions.inputs)
            has_modes |= problem.picks_mode and len(actions.modes) > 1
    limits = [problem.max_active for problem in problems if problem.max_active is not None]
    return replace(
        first.actions.using([name for name in wanted if name not in idle]),
        modes=first.network.modes[: None if has_modes else 1],
        max_active=min(limits, default=None),
    )


def _explored(
    cohort: Members,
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
    dosings, members = options.dosings(cohort.first.network, offered), []
    states = min(_MOST_STATES_FIRST, _MOST_CHOICES_FIRST / count) if is_wary else math.inf
    operations = _OPERATIONS_A_SECOND * (budget.seconds or math.inf) if is_wary else math.inf
    exploring = budget.portion(_SHARE_TO_EXPLORE * budget.remaining) if is_wary else budget
    for number, problem in enumerate(cohort.problems):
        with cohort.errors_of(number):
            members.append(member := Member(problem, dosings, exploring, states))
        exploring = exploring.holding(member.bytes, "the members of the cohort")
        work = len(member.shares) * member.chains.operations(member.span(options.interval))
        member.chains.most_operations = operations
        states = states - member.size
        operations = operations - len(dosings) * options.intervals * work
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

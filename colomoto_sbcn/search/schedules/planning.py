"""Choose how to search for a schedule: over the explored states if they fit, or by simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ...engine.budget import Budget, SizeLimitError, TimeLimitError
from ...errors import errors_at
from ...evaluation.batches import too_many_members
from ...evaluation.choosing import explore_or_simulate
from ...evaluation.outcome import Settings
from ...experiment.explored.living import SparedMember, explore_member
from ...experiment.explored.population import Population
from ...model.actions import MAX_ACTIONS, ActionSpace
from ...model.cohort import Members
from ...model.plan_options import PlanOptions
from ...model.problem import ControlProblem
from ...system.reduction import reduced
from ...system.system import stochastic_system_of
from .exact import ExactPlanner
from .integrated import IntegratedPlanner
from .outcome import Planned
from .simulated import SimulatedPlanner

# What `auto` explores before it turns to simulation: a few seconds' work.
MOST_STATES = 500_000
_MOST_CHOICES = 30_000_000
_MOST_DOSINGS = 20_000
_SHARE_TO_EXPLORE = 0.25
_FEW_MEMBERS = 8
_SCHEDULES_IF_COUPLED = 1000
"""About how many a local search tries, each of which is followed on its own."""
_OPERATIONS_A_SECOND = 4e8
"""What one vector under every dosing may take over the whole time, per second of the limit."""


def find_plan(
    members: Members, options: PlanOptions, settings: Settings, budget: Budget
) -> Planned:
    """Find the best schedule for one problem, or for the weighted mean or the worst of several.

    Without `all_nodes` in the settings, as for a row of a screen, only the best constant treatment
    is compared with it.
    """
    members = replace(members, by_worst=options.is_worst)
    problems = (*members.problems, *options.spared)

    def explore(part: Budget, max_states: float) -> Planned:
        population = _explored(members, offered, options, part, max_states)
        lingers = any(problem.half_life(name) for problem in problems for name in offered.inputs)
        if lingers or any(problem.is_coupled for problem in problems):
            return IntegratedPlanner(population, offered, options, settings, budget).plan()
        return ExactPlanner(population, options, settings, budget).plan()

    def simulate() -> Planned:
        return SimulatedPlanner(members, offered, options, settings, budget).plan()

    try:
        offered = _offered(problems, options, budget)
        return explore_or_simulate(
            problems,
            budget,
            explore,
            simulate,
            method=settings.method,
            most_states=MOST_STATES,
            share=_SHARE_TO_EXPLORE,
        )
    except TimeLimitError:
        if len(members) > _FEW_MEMBERS:
            raise too_many_members(members, budget) from None
        raise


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
    cohort: Members, offered: ActionSpace, options: PlanOptions, budget: Budget, max_states: float
) -> Population:
    """Explore each problem under every dosing. With `max_states`, refuse a slow search too."""
    count = options.actions(offered).count()
    most_dosings, operations = MAX_ACTIONS, math.inf
    if max_states < math.inf:
        most_dosings = _MOST_DOSINGS
        max_states = min(max_states, _MOST_CHOICES / count)
        operations = _OPERATIONS_A_SECOND * (budget.seconds or math.inf)
    if count > most_dosings:
        raise SizeLimitError(
            f"the inputs and doses on offer give more than the limit of {MAX_ACTIONS:,} dosings",
            remedy="Lower max_active or max_drugs.",
        )
    dosings, members = options.dosings(cohort.first.network, offered), []
    for number, problem in enumerate((*cohort.problems, *options.spared)):
        if number < len(cohort):
            with cohort.errors_of(number):
                member = explore_member(problem, dosings, budget, max_states)
        else:
            with errors_at("spare"):
                least = float(options.min_viability or 0)
                member = SparedMember(problem, dosings, budget, max_states, least)
        members.append(member)
        budget = budget.holding(member.bytes, "the members of the cohort")
        work = len(member.shares) * member.chains.operations(member.span(options.interval))
        member.chains.most_operations = operations
        max_states -= member.size
        arms = max(len(dosings), _SCHEDULES_IF_COUPLED if problem.is_coupled else 0)
        operations -= arms * options.intervals * work
        if operations < 0:
            raise SizeLimitError("following the states takes too long")
    return Population(members, cohort)

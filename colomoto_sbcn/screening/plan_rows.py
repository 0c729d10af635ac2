"""Find the row of one set of a screen by `plan`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..analysis.screen_rows import INFEASIBLE, NOT_PROVED, OPTIMAL, Row, Targets
from ..engine.budget import Budget
from ..errors import LimitError, ProblemError, errors_at, shorten, unknown, warn
from ..evaluation.choosing import explore_or_simulate
from ..evaluation.outcome import Outcome, Settings, usual_runs
from ..experiment.sampled.simulation import Effort
from ..explicit.solution import INTEGRATE, SIMULATE, Stop, read_method
from ..model.cohort import Members
from ..model.numbers import read_count
from ..model.plan_options import OPTION_KEYS, PLAN_KEYS, read_plan_options
from ..model.schedule import Timetable
from ..search.schedules.planning import find_plan
from ..solver import DEFAULT_SECONDS
from .candidates import Planning, ScreenSpec

CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED = "constant_cost is simulated", "held_cost is simulated"
MOST_STATES_OF_A_HELD_SET = 20_000
"""What `auto` explores for one set of a panel: about as much work as simulating it."""
_SHARE_FOR_THE_COST = 0.8
"""The rest of a set's time is for its other columns."""


def check_plan_keys(written: object) -> Mapping[str, Any]:
    """Return the ``plan=`` of a screen, if it is a dict of the keywords of `plan`."""
    if not isinstance(written, Mapping):
        raise ProblemError(
            'plan must be a dict of the options of plan(), such as {"max_changes": 0}, not '
            f"{shorten(repr(written))}"
        )
    if strays := [key for key in written if not isinstance(key, str) or key not in PLAN_KEYS]:
        raise ProblemError(f"plan: {unknown('option', strays[0], PLAN_KEYS)}")
    return written


def with_planning(
    spec: ScreenSpec, keys: Mapping[str, Any], time_limit: float | None, memory_limit: int | None
) -> ScreenSpec:
    """Return the spec whose rows are found by `plan` with these keywords."""
    members = spec.members_with(tuple(spec.prices), may_act=False)
    with errors_at("plan"):
        given = {key: value for key, value in keys.items() if key in OPTION_KEYS}
        given["spare"] = spec.spare_with(tuple(spec.prices), may_act=False)
        if spec.drugs and isinstance(given.get("doses"), Mapping | None):
            unused = dict.fromkeys(spec.left_out(tuple(spec.prices)), ())  # these need no doses
            given["doses"] = {**unused, **(given.get("doses") or {})}
        options = read_plan_options(members, **given)
        method = read_method(keys.get("method", "auto"))
        seed = read_count(keys.get("seed", 0), "seed")
    _warn_if_too_dear(spec)
    planning = Planning(members, options, method, seed, memory_limit)
    return replace(spec, planning=planning, time_limit=time_limit or DEFAULT_SECONDS)


def _warn_if_too_dear(spec: ScreenSpec) -> None:
    """Warn if no candidate could earn its price by being on throughout, whatever it does."""
    problem, price = spec.problem, min(spec.prices.values(), default=0)
    objective = problem.objective
    if problem.cost or problem.grows or not (objective.horizon and price > 0):
        return
    if price * objective.horizon >= (stake := sum(map(abs, objective.terminal_cost.values()))):
        warn(
            f"a candidate that is on throughout costs at least {float(price * objective.horizon):g}"
            f", and the weights of the terminal cost are only {float(stake):g} in all, so the "
            "prices decide this screen. To rank by the outcome, set the price to 0."
        )


def planned_row(spec: ScreenSpec, targets: Targets, budget: Budget) -> Row:
    """Find the best schedule that uses no candidate but `targets`."""
    assert spec.planning is not None
    members, options = spec.planning_for(targets)
    settings = Settings(spec.planning.seed, spec.planning.method, all_nodes=False)
    found = find_plan(members, options, settings, budget.share(_SHARE_FOR_THE_COST))
    if found.best.solution.stopped_by is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    row = _row_of(found.best, budget)
    row = row._replace(constant_cost=found.constant.value.cost if found.constant else None)
    try:
        return _with_held(row, _held(spec, targets, found.best, budget))
    except LimitError:
        return _noted(row._replace(held_error=None), "held_cost takes too long to find")


def held_row(spec: ScreenSpec, targets: Targets, budget: Budget) -> Row:
    """Return the row of holding all `targets` throughout, for `best_of_held` to complete."""
    assert spec.planning is not None
    refused = Row(INFEASIBLE, infeasible_states=spec.problem.initial_count)
    members, options = spec.planning_for(targets)
    members = replace(members, by_worst=options.is_worst)
    held = options.constant(spec.held(targets))
    outcome = None
    if spec.allows_all_on(targets):
        outcome = _assessed(members, held, spec.planning, budget.share(_SHARE_FOR_THE_COST))
    if outcome is None or outcome.solution.violation:
        return refused._replace(message="no constant treatment meets the constraints")
    if not options.allows(held):
        return _with_held(refused, outcome)
    row = _row_of(outcome, budget)
    return _with_held(row._replace(constant_cost=row.cost), outcome)


def _assessed(members: Members, held: Timetable, planning: Planning, budget: Budget) -> Outcome:
    """Evaluate one schedule: exactly if its states are few, and otherwise by simulation."""
    effort = Effort(usual_runs(members), goes_on=True, stops_early=True)
    settings = Settings(planning.seed, planning.method, effort, all_nodes=False)

    def explore(part: Budget, max_states: float) -> Outcome:
        outcome = Outcome(members, held, settings)
        for member, own in enumerate(outcome.each):
            with members.errors_of(member):
                own.assess_exactly(part, max_states)
            if members.is_cohort:
                own.release(part)
        return outcome

    def simulate() -> Outcome:
        return Outcome(members, held, settings._replace(method=SIMULATE))

    outcome = explore_or_simulate(
        members.problems,
        budget,
        explore,
        simulate,
        method=planning.method,
        most_states=MOST_STATES_OF_A_HELD_SET,
    )
    outcome.assess(budget)
    outcome.require_settled()
    return outcome


def _row_of(outcome: Outcome, budget: Budget) -> Row:
    """Return the row whose best treatment has this outcome."""
    best, value, notes = outcome.solution, outcome.value, []
    if best.stopped_by:
        notes.append(f"stopped by {best.stopped_by}")
    if best.estimate:
        notes.append(CONSTANT_IS_SIMULATED)
    elif best.method == INTEGRATE:
        notes.append("the cost is integrated, which proves no bounds")
    elif value.standard_error:
        notes.append(f"the cost is known only to within {value.standard_error:.2g}")
    return Row(
        OPTIMAL if value.is_optimal else NOT_PROVED,
        cost=value.cost,
        lower_bound=value.lower,
        message="; ".join(notes),
        infeasible_states=0,
        upper_bound=value.upper,
        standard_error=value.standard_error,
        is_simulated=bool(best.estimate),
        schedule=outcome.schedule,
        has_met_memory_limit=best.stopped_by is Stop.MEMORY_LIMIT,
        unit=outcome.problem.cost_unit,
        **(_counts(outcome, budget) if outcome.problem.counts_cells else {}),
    )


def _with_held(row: Row, held: Outcome | None) -> Row:
    if held is None:
        return row
    row = row._replace(held_cost=held.value.cost, held_error=held.value.standard_error)
    if held.solution.estimate:
        return _noted(row._replace(is_simulated=True), HELD_IS_SIMULATED)
    return row


def _noted(row: Row, note: str) -> Row:
    return row._replace(message="; ".join(filter(None, [row.message, note])))


def _counts(best: Outcome, budget: Budget) -> dict[str, Any]:
    counts = {}
    with suppress(LimitError), best.within(budget.overtime()):
        counts["cells"] = best.readouts.cells
        counts["viability"] = best.viability.ratio
    return counts


def _held(spec: ScreenSpec, targets: Targets, best: Outcome, budget: Budget) -> Outcome | None:
    """Return the outcome of holding all `targets` throughout, or None if that is not allowed."""
    assert spec.planning is not None
    held, outcome = spec.planning.options.constant(spec.held(targets)), best
    if held != best.schedule:
        if not spec.allows_all_on(targets):
            return None
        outcome = best.beside(held)
        outcome.assess(budget.overtime())
        outcome.require_settled()
    return None if outcome.solution.violation else outcome

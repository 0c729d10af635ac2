"""Find the row of one set of a screen by `plan`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ..analysis.screen_rows import NOT_PROVED, OPTIMAL, Row, Targets
from ..engine.budget import Budget
from ..errors import LimitError, ProblemError, errors_at, shorten, unknown, warn
from ..evaluation.evaluator import MAX_CONSTANT_SECONDS
from ..evaluation.outcome import Outcome, Settings
from ..explicit.solution import Cost, Stop, read_method
from ..model.numbers import read_count
from ..model.plan_options import OPTION_KEYS, PLAN_KEYS, read_plan_options
from ..model.schedule import dosing_of
from ..search.schedules.planning import find_plan
from ..solver import DEFAULT_SECONDS
from .candidates import Planning, ScreenSpec

CONSTANT_IS_SIMULATED, HELD_IS_SIMULATED = "constant_cost is simulated", "held_cost is simulated"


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
    found = find_plan(members, options, settings, budget)
    best, value, notes = found.best.solution, found.best.value, []
    if best.stopped_by is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    if best.stopped_by:
        notes.append(f"stopped by {best.stopped_by}")
    if best.estimate:
        notes.append(CONSTANT_IS_SIMULATED)
    elif value.standard_error:
        notes.append(f"the cost is known only to within {value.standard_error:.2g}")
    try:
        held, is_simulated = _held_cost(spec, targets, found.best, budget)
    except LimitError:
        held, is_simulated = None, False
        notes.append("held_cost takes too long to find")
    if is_simulated:
        notes.append(HELD_IS_SIMULATED)
    return Row(
        OPTIMAL if value.is_optimal else NOT_PROVED,
        cost=value.cost,
        lower_bound=value.lower,
        constant_cost=found.constant.value.cost if found.constant else None,
        message="; ".join(notes),
        infeasible_states=0,
        upper_bound=value.upper,
        standard_error=value.standard_error,
        held_cost=held,
        is_simulated=is_simulated or bool(best.estimate),
        schedule=found.best.schedule,
        has_met_memory_limit=best.stopped_by is Stop.MEMORY_LIMIT,
        unit=members.first.cost_unit,
        **(_counts(found.best, budget) if members.first.counts_cells else {}),
    )


def _counts(best: Outcome, budget: Budget) -> dict[str, Any]:
    counts = {}
    with suppress(LimitError), best.within(budget.extended(MAX_CONSTANT_SECONDS)):
        counts["cells"] = best.readouts.cells
        counts["viability"] = best.viability.ratio
    return counts


def _held_cost(
    spec: ScreenSpec, targets: Targets, best: Outcome, budget: Budget
) -> tuple[Cost | None, bool]:
    """Return the cost of all `targets` at full dose throughout, and whether it is simulated."""
    assert spec.planning is not None
    held, outcome = spec.planning.options.constant(dosing_of(dict.fromkeys(targets, 1))), best
    if held != best.schedule:
        if not spec.allows_all_on(targets):
            return None, False
        outcome = best.beside(held)
        outcome.assess(budget.extended(MAX_CONSTANT_SECONDS))
        outcome.require_settled()
    if outcome.solution.violation:
        return None, False
    return outcome.value.cost, bool(outcome.solution.estimate)

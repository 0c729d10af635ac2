"""Write the reports of a plan and of an evaluation: as sheets to pin above a bench."""

from collections.abc import Sequence
from contextlib import suppress

from ..analysis.cohort import CohortResult
from ..analysis.plan import PlanResult
from ..analysis.result import Result
from ..errors import LimitError, joined, shorten
from ..explicit.solution import Final
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import Dose, Dosing, Timetable
from ..model.stating import level_named_by, readouts
from ..policy.timeline import until_horizon
from ..search.schedules.outcome import Alternative
from . import wording
from .cohort_report import cohort_parts
from .sheet import Sheet, Table

_MOST_PHASES = 60
_MOST_READOUTS = 24
_MOST_ALTERNATIVES = 12
_STANDARD_ERRORS = 2
_PHASE_HEADINGS = ("From", "To", "Give")


def dosing_text(problem: ControlProblem, dosing: Dosing) -> str:
    """Say what is given: each input with its level or its share of the cells, and any mode."""
    network = problem.network

    def given(name: str, dose: Dose) -> str:
        if network.max_levels[name] > 1:
            return f"{network.labels[name]}={dose}"
        return network.labels[name] + f" (dose {wording.time_text(dose)})" * (dose != 1)

    doses = dict(dosing.doses)
    text = " + ".join(given(name, doses[name]) for name in network.inputs if name in doses)
    text = text or ("all inputs at 0" if network.setup.inputs else "nothing")
    return f"{text}; mode {dosing.mode or network.modes[0]}" if problem.picks_mode else text


def schedule_line(problem: ControlProblem, timetable: Timetable, most: int | None = 200) -> str:
    """Describe a whole schedule in one line, of at `most` so many letters."""
    if not timetable.changes:
        return f"{dosing_text(problem, timetable.phases[0].dosing)} throughout"
    phases = (
        f"{dosing_text(problem, dosing)} to {wording.time_text(end)}"
        for _, end, dosing in timetable.timed()
    )
    line = ", then ".join(phases) + ", and again" * timetable.repeats
    return shorten(line, most) if most else line


def schedule_table(problem: ControlProblem, timetable: Timetable) -> Table:
    """Tabulate what is given from when to when, with the washout and the reading."""
    objective, time = problem.objective, wording.time_text
    timetable = until_horizon(problem, timetable)
    rows = [
        (time(start), time(end), dosing_text(problem, dosing))
        for start, end, dosing in timetable.timed()
    ]
    if len(rows) > _MOST_PHASES:
        rows[_MOST_PHASES - 1 :] = [
            (
                rows[_MOST_PHASES - 1][0],
                rows[-1][1],
                f"{len(rows) - _MOST_PHASES + 1:,} more phases: see to_dataframe() of the schedule",
            )
        ]
    if objective.horizon and objective.washout:
        rows.append(
            (
                time(objective.horizon),
                time(objective.end_time) if objective.end_time else SETTLED,
                "washout",
            )
        )
    if timetable.repeats and not timetable.changes:
        return Table("The schedule:", [("0", "for good", rows[0][2])], _PHASE_HEADINGS)
    title = (
        f"The schedule, repeated every {wording.span_text(problem, timetable.duration)}:"
        if timetable.repeats
        else "The schedule:"
    )
    return Table(title, rows, _PHASE_HEADINGS)


def _outcome_table(columns: dict[str, Result | None], is_worst: bool = False) -> Table:
    """Tabulate the cost and the readouts of some treatments side by side."""
    [first, *_] = filter(None, columns.values())
    problem, outcomes = first.problem, dict[str, Final | None]()
    for title, result in columns.items():
        budget = first.budget()  # one report keeps to one limit
        with (result or first).within(budget.portion(budget.remaining / 2)):
            outcomes[title] = outcome_of(result) if result else None
    shared = (t for t in readouts(problem) if all(t in o.readouts for o in outcomes.values() if o))
    costs = (wording.cost_text(r) if r else "breaks a constraint" for r in columns.values())
    rows = [("Cost in the worst member" if is_worst else "Cost", *costs)]
    for text in list(shared)[:_MOST_READOUTS]:
        is_level = level_named_by(text, problem.network.names) is not None
        cells = (
            _share(own, text, is_level) if own else "not worked out" if columns[title] else ""
            for title, own in outcomes.items()
        )
        rows.append((shorten(f"Mean {text}" if is_level else f"Cells with {text}", 60), *cells))
    pooled = ", with the cells of all members pooled" * isinstance(first, CohortResult)
    return Table(f"The outcome, {wording.when_read(problem)}{pooled}:", rows, ("", *columns))


def outcome_of(result: Result) -> Final | None:
    """Return the readouts at the end, or None if there is no end or a limit is met."""
    objective = result.problem.objective
    with suppress(LimitError):
        if objective.horizon or not objective.is_total:
            return result.outcome
    return None


def _share(outcome: Final, text: str, is_level: bool) -> str:
    share = outcome.readouts[text]
    return "about " * bool(outcome.runs) + (f"{share:.3g}" if is_level else wording.percent(share))


def _origin(result: Result, is_worst: bool = False) -> str:
    problem = result.problem
    unit = f" {wording.per_time(problem)}" * (not problem.objective.is_total)
    if isinstance(result, CohortResult):
        return unit + (", in the worst member" if is_worst else ", on average over the members")
    if problem.distribution:
        return f"{unit}, on average over the starts"
    return unit + ", from the worst initial state" * (problem.initial_count > 1)


def proof_text(result: Result) -> str:
    """Say in a few words what is known of a plan's optimality."""
    if result.solution.estimate:
        return "simulated, not proved optimal"
    return (
        "optimal"
        if result.value.is_optimal
        else f"not proved optimal, lower bound {wording.bound_text(result.value.lower)}"
    )


def plan_sheet(plan: PlanResult) -> Sheet:
    """Work out all parts of a plan's report."""
    result, problem, solution = plan.result, plan.result.problem, plan.found.best
    assert solution.schedule is not None
    proof = "proved optimal" if result.value.is_optimal else "NOT proved optimal"
    cost = wording.cost_text(result) + _origin(result, plan.options.is_worst)
    facts = [(wording.cost_name(problem), f"{cost}, {proof}"), ("Among", _among(plan))]
    if runs := solution.estimate:
        facts.append(
            (
                "Estimate",
                f"from {runs.runs:,} fresh runs, with one standard error; no bound"
                + ". The runs had NOT settled" * (not runs.is_settled),
            )
        )
    elif not result.value.is_optimal:
        bounds = wording.interval(float(result.value.lower), float(result.value.upper))
        facts.append(("Proved bounds", f"the least cost is {bounds}"))
    if solution.stopped_by:
        facts.append(("Search ended by", str(solution.stopped_by)))
    if plan.constant and plan.constant.solution.schedule:
        given = dosing_text(problem, plan.constant.solution.schedule.phases[0].dosing)
        facts.append(
            (
                "Best constant treatment",
                given + " (of those tried)" * (not plan.found.has_all_constants),
            )
        )
    untreated = "all inputs at 0" if problem.network.setup.inputs else "no treatment"
    columns = {"this schedule": result, "best constant": plan.constant, untreated: plan.untreated}
    with result.one_call(is_report=True):
        more_facts, members = _members(result, plan.options.is_worst)
        tables = [_outcome_table(columns, plan.options.is_worst), *members]
        facts += _timing_facts(plan)
    tables += _alternative_tables(problem, plan.found.alternatives)
    schedule = schedule_table(problem, solution.schedule)
    return Sheet("Plan", [schedule], facts + more_facts, tables, _doubts(plan) + _notes(result))


def _timing_facts(plan: PlanResult) -> list[tuple[str, str]]:
    """Say what a schedule for synchronous steps costs in continuous time."""
    problems = plan.result.all_members.problems
    if problems[0].dynamics.is_asynchronous or any(p.network.memory.has_delays for p in problems):
        return []
    if plan.if_asynchronous is None:
        return [("If asynchronous", wording.TIMING_NOT_KNOWN)]
    cost, violation, _ = plan.if_asynchronous
    line = f"this schedule costs {wording.number(cost)}"
    if violation:
        line += f" and breaks a constraint in {wording.percent(violation)} of the cells"
    return [("If asynchronous", line)]


def _members(result: Result, is_worst: bool = False) -> tuple[list[tuple[str, str]], list[Table]]:
    return cohort_parts(result, is_worst) if isinstance(result, CohortResult) else ([], [])


def _among(plan: PlanResult) -> str:
    options, problem = plan.options, plan.result.problem
    labels, time = problem.network.labels, wording.time_text
    limits = [
        f"at most {most} {what}"
        for most, what in (
            (options.max_changes, "change(s)"),
            (options.max_drugs, "drug(s) in all"),
            (problem.max_active, "drug(s) at once"),
        )
        if most is not None
    ]
    budgets = set(options.max_time_on.values())
    if len(budgets) == 1 and len(options.max_time_on) == len(problem.network.inputs):
        limits.append(f"each drug's dose times time at most {time(budgets.pop())}")
    elif budgets:
        each = (f"{time(most)} for {labels[name]}" for name, most in options.max_time_on.items())
        limits.append(f"dose times time at most {joined(each)}")
    grid = f"schedules that may change every {wording.span_text(problem, options.interval)}"
    return "; ".join([grid, *limits])


def _alternative_tables(
    problem: ControlProblem, alternatives: Sequence[Alternative]
) -> list[Table]:
    distinct = {other.schedule: other for other in reversed(alternatives)}.values()
    rows = [
        (
            str(other.schedule.changes),
            str(len(other.schedule.drugs)),
            wording.estimated(other.loss, other.standard_error),
            schedule_line(problem, other.schedule),
        )
        for other in sorted(distinct, key=lambda other: (other.loss, other.schedule.changes))[
            :_MOST_ALTERNATIVES
        ]
    ]
    found = " that were found" * (not all(other.is_optimal for other in alternatives))
    return [
        Table(f"The best simpler schedules{found}:", rows, ("Changes", "Drugs", "Loses", "Give"))
    ] * bool(rows)


def _doubts(plan: PlanResult) -> list[str]:
    """Warn if a simulated schedule is not clearly better than a simpler one."""
    close = [
        other
        for other in plan.found.alternatives
        if other.standard_error and other.loss <= _STANDARD_ERRORS * other.standard_error
    ]
    if not close:
        return []
    simplest = min(close, key=lambda other: (other.schedule.changes, len(other.schedule.drugs)))
    line = schedule_line(plan.result.problem, simplest.schedule)
    return [f"This schedule is not clearly better than a simpler one: {line}."]


def _notes(result: Result) -> list[str]:
    problem, schedule = result.problem, result.solution.schedule
    updating = problem.dynamics.updating
    notes = [f"The figures hold for {updating} updating, in the model's own units of time."]
    if schedule and any(dose < 1 for _, dosing in schedule.phases for _, dose in dosing.doses):
        notes.append("A dose below 1 is the share of the cells in which the drug acts.")
    if problem.cost and problem.objective.terminal_cost:
        notes.append("The cost includes what is paid until the horizon, besides the outcome.")
    if not (problem.network.inputs or problem.picks_mode):
        notes.append("The problem has no drug to give: add inhibit, activate, drugs or inputs.")
    return notes + wording.caveat_lines(result)


def evaluation_sheet(result: Result, cost: str) -> Sheet:
    """Work out all parts of the report of an evaluation, whose cost reads so."""
    problem, solution = result.problem, result.solution
    facts = [(wording.cost_name(problem), cost + _origin(result))]
    if problem.constraint_names or solution.violation:
        share = "about " * bool(solution.estimate) + wording.percent(solution.violation)
        why = "" if problem.constraint_names else ", as too many drugs are on at once"
        facts.append(("Breaks a constraint", f"in {share} of the cells{why}"))
    with result.one_call(is_report=True):
        more_facts, members = _members(result)
        tables = [_outcome_table({"treated": result})] * bool(outcome_of(result))
    lead = [schedule_table(problem, solution.schedule)] if solution.schedule else []
    return Sheet(
        "Evaluation",
        lead,
        facts + more_facts,
        tables + members,
        _notes(result),
    )

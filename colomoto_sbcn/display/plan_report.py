"""Write the reports of a plan and of an evaluation: as sheets to pin above a bench."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ..advice import either, option
from ..analysis.baselines import plan_if_asynchronous
from ..errors import LimitError, count_of, joined, shorten
from ..evaluation.outcome import Outcome
from ..experiment.treatment import until_horizon
from ..explicit.solution import INTEGRATE, Readings
from ..model.cohort import Members
from ..model.objective import SETTLED
from ..model.problem import ControlProblem
from ..model.schedule import Dose, Dosing, Timetable, concentration_unit
from ..model.stating import level_named_by, readouts
from ..search.schedules.outcome import Alternative, Planned
from . import wording
from .cohort_report import cohort_parts
from .growth_report import count_rows, growth_notes, shows_count, spared_facts, trend_facts
from .sheet import Sheet, Table

_MOST_PHASES = 60
_MOST_READOUTS = 24
_MOST_ALTERNATIVES = 12
_STANDARD_ERRORS = 2


def as_dosed(members: Members) -> ControlProblem:
    """Return the problem by which doses are worded, as the first member may lack an EC50."""
    drugs = dict(members.first.pharmacology)
    for problem in members.problems:
        for name, own in problem.pharmacology.items():
            if own.ec50 and not (name in drugs and drugs[name].ec50):
                drugs[name] = own
    if drugs == members.first.pharmacology:
        return members.first
    return replace(members.first, pharmacology=drugs)


def dosing_text(problem: ControlProblem, dosing: Dosing) -> str:
    """Say what is given: each input with its level, concentration or dose, and any mode."""
    network = problem.network

    def given(name: str, dose: Dose) -> str:
        if network.max_levels[name] > 1:
            return f"{network.labels[name]}={dose}"
        unit = concentration_unit(problem, name)
        if unit is not None:
            return f"{network.labels[name]} ({wording.concentration_text(dose, unit)})"
        if dose != 1:
            return f"{network.labels[name]} (dose {wording.time_text(dose)})"
        return network.labels[name]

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
    line = ", then ".join(phases)
    if timetable.repeats:
        line += ", and again"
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
        rest = rows[_MOST_PHASES - 1 :]
        every = either(
            python="see to_dataframe() of the schedule", command="plan saves all to a .csv"
        )
        note = f"{count_of(len(rest), 'more phase')}: {every}"
        rows[_MOST_PHASES - 1 :] = [(rest[0][0], rest[-1][1], note)]
    if objective.horizon and objective.washout:
        end = time(objective.end_time) if objective.end_time else SETTLED
        rows.append((time(objective.horizon), end, "washout"))
    title, preculture = "The schedule:", problem.culture.preculture
    if timetable.repeats and timetable.changes:
        title = f"The schedule, repeated every {wording.span_text(problem, timetable.duration)}:"
    elif timetable.repeats:
        rows = [("0", "for good", rows[0][2])]
    if preculture:
        start = "until settled" if preculture == SETTLED else time(-preculture)
        rows.insert(0, (start, "0", "preculture, in plain medium"))
    headings = (wording.with_time_unit(problem, heading) for heading in ("From", "To"))
    return Table(title, rows, (*headings, "Give"))


def _outcome_table(columns: dict[str, Outcome | None]) -> Table:
    """Tabulate the cost and the readouts of some treatments side by side."""
    [first, *_] = filter(None, columns.values())
    problem, found = first.problem, dict[str, Readings | None]()
    for title, outcome in columns.items():
        with (outcome or first).within(first.budget().share(1 / 2)):  # one limit for the report
            found[title] = outcome.end_readouts if outcome else None
    costs = (wording.cost_text(own) if own else "breaks a constraint" for own in columns.values())
    name = wording.cost_name(problem) if problem.is_growth_rate else "Cost"
    rows = count_rows(columns) if problem.counts_cells and shows_count(problem) else []
    if not problem.cost_is_count or first.members.by_worst or None in columns.values():
        rows.append((name + " in the worst member" * first.members.by_worst, *costs))
    known = [own.readouts for own in found.values() if own]
    shared = [text for text in readouts(problem) if all(text in own for own in known)]
    for text in shared[:_MOST_READOUTS]:
        is_level = level_named_by(text, problem.network.names) is not None
        cells_with = "Share of the living with" if shows_count(problem) else "Cells with"
        label = shorten(f"Mean {text}" if is_level else f"{cells_with} {text}", 60)
        cells = (
            _share(found[title], text, is_level) if own else "" for title, own in columns.items()
        )
        rows.append((label, *cells))
    title = f"The outcome, {wording.when_read(problem)}"
    if first.members.is_cohort and not problem.is_growth_rate:
        title += ", with the cells of all members pooled"
    return Table(f"{title}:", rows, ("", *columns))


def _share(found: Readings | None, text: str, is_level: bool) -> str:
    if found is None:
        return "not worked out"
    share = found.readouts[text]
    figure = f"{share:.3g}" if is_level else wording.percent(share)
    return f"about {figure}" if found.runs else figure


def _origin(outcome: Outcome) -> str:
    problem, members = outcome.problem, outcome.members
    unit = "" if problem.objective.is_total else f" {wording.per_time(problem)}"
    if members.by_worst:
        return f"{unit}, in the worst member"
    if members.is_cohort and problem.grows and not problem.updates:
        if problem.is_growth_rate:
            return f"{unit}, in the member that grows fastest"
        return ", over all members together"
    if members.is_cohort:
        return f"{unit}, on average over the members"
    if problem.grows and problem.distribution:
        return unit
    return unit + wording.of_the_starts(problem)


def proof_text(outcome: Outcome) -> str:
    """Say in a few words what is known of a plan's optimality."""
    if outcome.solution.estimate:
        return "simulated, not proved optimal"
    if outcome.value.is_optimal:
        return "optimal"
    if outcome.solution.method == INTEGRATE:
        return "integrated, not proved optimal"
    return f"not proved optimal, lower bound {wording.bound_text(outcome.value.lower)}"


def plan_sheet(plan: Planned) -> Sheet:
    """Work out all parts of a plan's report."""
    best, problem = plan.best, as_dosed(plan.best.members)
    assert best.schedule is not None
    facts = _proof_facts(plan)
    columns = {"this schedule": best, "best constant": plan.constant}
    tried = "" if plan.has_all_constants else " (of those tried)"
    if plan.constant and plan.constant.schedule:
        given = dosing_text(problem, plan.constant.schedule.phases[0].dosing)
        facts.append(("Best constant treatment", given + tried))
    if plan.stretch and plan.stretch.schedule:
        facts.append(("Best single stretch", schedule_line(problem, plan.stretch.schedule) + tried))
        columns["best stretch"] = plan.stretch
    columns[_untreated_title(problem)] = plan.untreated
    with best.one_call(is_report=True):
        member_facts, members = cohort_parts(best)
        tables = [_outcome_table(columns), *members]
        facts += trend_facts(best)
        with (plan.spared or best).within(best.budget().share(1 / 2)):
            facts += spared_facts(plan.spared, float(plan.options.min_viability or 0))
        facts += _timing_facts(plan) + _update_facts(best.members) + member_facts
    tables += _alternative_tables(problem, plan.alternatives)
    lead = [*([tables.pop(0)] if problem.grows else []), schedule_table(problem, best.schedule)]
    return Sheet("Plan", lead, facts, tables, _close_calls(plan) + _notes(best))


def _update_facts(members: Members) -> list[tuple[str, str]]:
    """Say how the population is updated: in a member with coupled cells, if there is one."""
    coupled = (problem for problem in members.problems if problem.is_coupled)
    return wording.update_facts(next(coupled, members.first))


def _untreated_title(problem: ControlProblem) -> str:
    return "all inputs at 0" if problem.network.setup.inputs else "no treatment"


def _proof_facts(plan: Planned) -> list[tuple[str, str]]:
    """Say what the plan costs, among which schedules, and how sure that is."""
    best, value, runs = plan.best, plan.best.value, plan.best.solution.estimate
    proof = "proved optimal" if value.is_optimal else "NOT proved optimal"
    cost = f"{wording.cost_text(best)}{_origin(best)}, {proof}"
    facts = [(wording.cost_name(best.problem), cost), ("Among", _among(plan))]
    if runs:
        text = f"from {runs.runs:,} fresh runs, with one standard error; no bound"
        facts.append(("Estimate", text if runs.is_settled else f"{text}. The runs had NOT settled"))
        if any(problem.constraint_names for problem in best.members.problems):
            facts.append(("Constraints", f"held in all {runs.runs:,} runs, which is no proof"))
    elif best.solution.method == INTEGRATE:
        facts.append(("Estimate", f"{wording.INTEGRATED}; no bound"))
        cause = "a drug with a half-life ties each interval to the last"
        if any(problem.is_coupled for problem in best.members.problems):
            cause = "the cells are coupled; it started from the constant treatments"
        facts.append(("Search", f"local, as {cause}"))
    elif not value.is_optimal:
        bounds = wording.interval(float(value.lower), float(value.upper))
        facts.append(("Proved bounds", f"the least cost is {bounds}"))
    if best.solution.stopped_by:
        facts.append(("Search ended by", option(best.solution.stopped_by)))
    return facts


def _timing_facts(plan: Planned) -> list[tuple[str, str]]:
    """Say what a schedule for synchronous steps costs in continuous time."""
    problems = plan.best.members.problems
    if problems[0].dynamics.is_asynchronous or any(p.network.memory.has_delays for p in problems):
        return []
    timed = plan_if_asynchronous(plan)
    if timed is None:
        return [("If asynchronous", wording.timing_not_known())]
    line = f"this schedule costs {wording.number(timed.cost)}"
    if timed.violation:
        line += f" and breaks a constraint in {wording.percent(timed.violation)} of the cells"
    return [("If asynchronous", line)]


def _among(plan: Planned) -> str:
    options, problem = plan.options, plan.best.problem
    labels, time = problem.network.labels, wording.time_text
    counts = [
        (options.max_changes, "change", ""),
        (options.max_drugs, "drug", " in all"),
        (problem.max_active, "drug", " at once"),
    ]
    limits = [
        f"at most {count_of(most, noun)}{when}" for most, noun, when in counts if most is not None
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
    if not alternatives:
        return []
    distinct = {other.schedule: other for other in reversed(alternatives)}.values()
    rows = []
    for other in sorted(distinct, key=lambda other: (other.loss, other.schedule.changes)):
        counts = str(other.schedule.changes), str(len(other.schedule.drugs))
        loss = wording.estimated(other.loss, other.standard_error)
        rows.append((*counts, loss, schedule_line(problem, other.schedule)))
    title = "The best simpler schedules that were found:"
    if all(other.is_optimal for other in alternatives):
        title = "The best simpler schedules:"
    return [Table(title, rows[:_MOST_ALTERNATIVES], ("Changes", "Drugs", "Loses", "Give"))]


def _close_calls(plan: Planned) -> list[str]:
    """Warn if a simulated schedule is not clearly better than a simpler one."""
    close = [
        other
        for other in plan.alternatives
        if other.standard_error and other.loss <= _STANDARD_ERRORS * other.standard_error
    ]
    if not close:
        return []
    simplest = min(close, key=lambda other: (other.schedule.changes, len(other.schedule.drugs)))
    line = schedule_line(as_dosed(plan.best.members), simplest.schedule)
    return [f"This schedule is not clearly better than a simpler one: {line}."]


def _notes(outcome: Outcome) -> list[str]:
    problem, schedule = as_dosed(outcome.members), outcome.schedule
    updating = problem.dynamics.updating
    unit = problem.culture.time_unit
    clock = f"with one unit of time as 1 {unit}" if unit else "in the model's own units of time"
    notes = [f"The figures hold for {updating} updating, {clock}.", *growth_notes(problem)]
    if schedule:
        notes += _dose_notes(problem, schedule)
    if problem.cost and problem.objective.terminal_cost:
        notes.append("The cost includes what is paid until the horizon, besides the outcome.")
    if not (problem.network.inputs or problem.picks_mode):
        notes.append("The problem has no drug to give: add inhibit, activate, drugs or inputs.")
    return notes + wording.caveat_lines(outcome)


def _dose_notes(problem: ControlProblem, schedule: Timetable) -> list[str]:
    """Say what the doses that are no concentrations stand for, and which drugs linger."""
    labels, drugs, notes = problem.network.labels, problem.pharmacology, []
    partial = {name for _, own in schedule.phases for name, dose in own.doses if 0 < dose < 1}
    shares = [labels[name] for name in schedule.drugs if name in partial and name not in drugs]
    if shares:
        which = f" of {joined(shares)}" if drugs else ""
        notes.append(f"A dose{which} below 1 is the share of the cells in which the drug acts.")
    for name in schedule.drugs:
        if name in drugs and name in partial and not drugs[name].ec50:
            notes.append(f"A dose of {labels[name]} is a part of its full effect, in every cell.")
        half_life = drugs[name].half_life if name in drugs else None
        if half_life:
            span = wording.span_text(problem, half_life)
            notes.append(f"When its dose is lowered, {labels[name]} halves every {span}.")
    return notes


def evaluation_sheet(outcome: Outcome, cost: str) -> Sheet:
    """Work out all parts of the report of an evaluation, whose cost reads so."""
    problem, solution = as_dosed(outcome.members), outcome.solution
    facts = [(wording.cost_name(problem), cost + _origin(outcome))]
    has_constraints = any(own.constraint_names for own in outcome.members.problems)
    if has_constraints or solution.violation:
        share = wording.percent(solution.violation)
        text = f"in {share} of the cells"
        if solution.estimate:
            text = f"in {share} of {solution.estimate.runs:,} simulated cells"
        if not has_constraints:
            text += ", as too many drugs are on at once"
        facts.append(("Breaks a constraint", text))
    with outcome.one_call(is_report=True):
        member_facts, tables = cohort_parts(outcome)
        lead = [schedule_table(problem, outcome.schedule)] if outcome.schedule else []
        if problem.grows:
            lead.insert(0, _outcome_table(_beside_untreated(outcome)))
            facts += trend_facts(outcome)
        elif outcome.end_readouts:
            title = _untreated_title(outcome.problem) if outcome.untreated is outcome else "treated"
            tables.insert(0, _outcome_table({title: outcome}))
    facts += _update_facts(outcome.members) + member_facts
    return Sheet("Evaluation", lead, facts, tables, _notes(outcome))


def _beside_untreated(outcome: Outcome) -> dict[str, Outcome | None]:
    columns: dict[str, Outcome | None] = (
        {} if outcome.untreated is outcome else {"treated": outcome}
    )
    with suppress(LimitError):
        outcome.untreated.assess(outcome.budget().share(1 / 2))
        columns[_untreated_title(outcome.problem)] = outcome.untreated
    return columns

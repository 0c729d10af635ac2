"""Write the report of a controller: its figures, its phenotype, its run or fates, and its law."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..advice import either, option
from ..analysis.law import RUNS
from ..analysis.result import Result
from ..errors import LimitError, count_of, joined, shorten
from ..evaluation.trajectory import Trajectory
from ..explicit.solution import Phenotype
from ..logic.circuit import Atom
from ..model.network import Network
from ..model.problem import ControlProblem
from . import wording
from .sheet import Sheet, Table

_MOST_NAMES = 12
_MOST_ROWS = 24
_MOST_SPELLS = 20
_MOST_FATES = 8
_LONGEST_RULE = 400
_MOST_STATES_FOR_A_LAW = 1 << 20
_MOST_VISITED_FOR_A_LAW = 1 << 14


def controller_sheet(result: Result, cover: str = RUNS, leads_with_law: bool = False) -> Sheet:
    """Work out all parts of a report within one deadline. Each says so if it does not fit."""
    with result.one_call(is_report=True):
        law = _law_table(result, cover)  # the law and its course come first, as they matter most
        course = _course_tables(result)
        facts = main_facts(result)
        tables = [*_phenotype_tables(result), *course]
    notes = wording.closing_notes(result.problem)
    if leads_with_law:
        return Sheet("Controller", [law], facts, tables, notes)
    return Sheet("Controller", [], facts, [*tables, law], notes)


def main_facts(result: Result) -> list[tuple[str, str]]:
    """Return the labelled lines that open a report: the cost, its proof and the baselines."""
    facts = wording.result_facts(result) + wording.baseline_facts(result)
    if result.problem.is_total_or_game:
        return facts + [
            (k, shorten(v, _LONGEST_RULE)) for k, v in wording.objective_facts(result.problem)
        ]
    if result.problem.is_sampled_data:
        return facts + wording.objective_facts(result.problem)
    if result.problem.dynamics.is_asynchronous or result.problem.network.memory.has_delays:
        return facts
    return [*facts, ("If asynchronous", _timing_line(result))]


def _timing_line(result: Result) -> str:
    """Say what the law and the best constant treatment cost under asynchronous updating."""
    problem, timed = result.problem, None
    with suppress(LimitError):
        timed = None if law_is_slow(result, RUNS) else result.if_asynchronous
    if timed is None:
        return wording.timing_not_known()
    law = f"this law costs {wording.number(timed.cost)}"
    if timed.violation:
        broken = "a constraint" + " or max_active" * (problem.max_active is not None)
        law += f" and breaks {broken} in {wording.percent(timed.violation)} of runs"
    if timed.baselines is None:
        return law
    cost, action = timed.baselines.best_constant, timed.baselines.best_constant_action
    if cost is None or action is None:
        return f"{law}; each constant treatment breaks a constraint"
    inputs = wording.treatment(problem.network, action)
    return f"{law}; the best constant treatment {wording.number(cost)}, with {inputs}"


def _course_tables(result: Result) -> list[Table]:
    """Describe the single run if there is one, and otherwise the long run."""
    if result.solution.run:
        return _run_tables(result)
    if result.problem.objective.is_total:
        both = either(python="plot() and to_dataframe()", command="--plot and --output FILE.csv")
        if not result.problem.has_draws:
            return [Table(f"{both} give the course.")]
        return [Table(f"Runs differ by chance: {both} give their mean course.")]
    try:
        return _long_run_tables(result)
    except LimitError as error:
        return [Table(f"The long run is not shown: {error}")]


def law_is_slow(result: Result, cover: str) -> bool:
    """Tell whether fitting the law would keep a report waiting."""
    problem, table = result.problem, result.solution.table
    if cover in result.laws or result.solution.rules or table is None:
        return False
    if problem.is_stochastic or problem.is_game:
        visited = table.is_visited if cover == RUNS else None
        if (len(table.actions) if visited is None else visited.sum()) > _MOST_VISITED_FOR_A_LAW:
            return True
        if result.solution.phenotype:  # its visited states are at hand, however many the starts
            return False
    return problem.initial_count > _MOST_STATES_FOR_A_LAW


def _law_table(result: Result, cover: str) -> Table:
    """Tabulate the law, or say why it is not shown."""
    if law_is_slow(result, cover):
        how = either(python="call law(), or save the closed loop", command="save it with --output")
        return Table(f"The law covers too many states to show here: {how}.")
    try:
        table = wording.law_table(result.problem, result.law(cover), cover)
    except LimitError as error:
        return Table(f"The law is not shown: {error}")
    rows = [tuple(shorten(cell, _LONGEST_RULE) for cell in row) for row in table.rows]
    return table._replace(rows=rows)


def _phenotype_tables(result: Result) -> list[Table]:
    """Tabulate the long-run activity of the cost's nodes, with and without treatment.

    Of many nodes, it shows those that the treatment changes most.
    """
    network, nodes = result.problem.network, result.problem.cost_nodes()
    if not nodes or result.problem.objective.is_total:
        return []
    treated = result.treated
    if treated is None:
        why = "The time on of the cost's nodes is not worked out within the limits"
        return [Table(why + either(python=": see activity.", command="."))]
    untreated = result.untreated
    change = {
        n: abs(treated.activity[n] - (untreated.activity[n] if untreated else 0)) for n in nodes
    }
    shown = set(sorted(nodes, key=change.__getitem__, reverse=True)[:_MOST_ROWS])
    rows: list[tuple[str, ...]] = []
    for node in filter(shown.__contains__, nodes):
        has_levels = network.max_levels[node] > 1
        label = shorten(network.labels[node], 40)
        if has_levels:
            label += " (mean level)"
        rows.append((label, _cell(treated, node, has_levels), _cell(untreated, node, has_levels)))
    if len(shown) < len(nodes):
        rows.append((f"and {len(nodes) - len(shown):,} more",))
    heading = "all inputs at 0" if network.setup.inputs else "untreated"
    headings = "", _title("treated", treated), _title(heading, untreated)
    return [Table("Time on, in the long run:", rows, headings)]


def phenotype_data(result: Result) -> dict[str, Any]:
    """Return the mean levels of the cost's nodes, treated and untreated, as data for JSON."""

    def figures(phenotype: Phenotype | None) -> dict[str, Any] | None:
        if phenotype is None:
            return None
        return {
            "activity": {node: phenotype.activity[node] for node in nodes},
            "standard_error": {node: phenotype.errors.get(node, 0.0) for node in nodes},
            "settled": phenotype.is_settled,
        }

    nodes = result.problem.cost_nodes()
    return {"treated": figures(result.treated), "untreated": figures(result.untreated)}


def _title(title: str, phenotype: Phenotype | None) -> str:
    return title if phenotype is None or phenotype.is_settled else f"{title} (NOT settled)"


def _cell(phenotype: Phenotype | None, node: str, has_levels: bool) -> str:
    if phenotype is None:
        return "not worked out"
    mean = phenotype.activity[node]
    return "about " * bool(phenotype.errors.get(node, 0.0)) + (
        f"{mean:.3g}" if has_levels else wording.percent(mean)
    )


def _run_tables(result: Result) -> list[Table]:
    """Describe the single run: its start, its actions, and its cycle or its end."""
    try:
        run = result.trajectory
    except LimitError as error:
        return [Table(f"The run is not shown: {error}")]
    problem, period = result.problem, len(run) - run.cycle_start

    def on_at(time: int) -> str:
        on = wording.active(problem.network, run.state_after(time - 1))
        return joined(on, _MOST_NAMES) or "no node"

    start = f"{'The worst start' if problem.distribution else 'Start'}, with {on_at(0)} on."
    opening = [Table(start)]
    if problem.is_game:
        opening = [
            Table("The run, with the adversary's best replies:"),
            Table(start, continues=True),
        ]
    if run.ends:
        course = f"The course, {_steps(len(run))}:" if len(run) else "It is already at the target."
        end = f"It ends with {on_at(len(run))} on"
        if problem.end_terms:
            end += f", at a terminal cost of {run.terminal_cost(problem)}"
        return [
            *opening,
            _spells(course, problem, run, 0, len(run)),
            Table(f"{end}.", continues=True),
        ]
    way_in = "It is already on the cycle."
    if run.cycle_start:
        way_in = f"The way in, {_steps(run.cycle_start)}:"
    entry = on_at(run.cycle_start)
    cycle = f"The cycle, {_steps(period)} repeated for ever, entered with {entry} on:"
    return [
        *opening,
        _spells(way_in, problem, run, 0, run.cycle_start),
        _spells(cycle, problem, run, run.cycle_start, len(run)),
    ]


def _spells(title: str, problem: ControlProblem, run: Trajectory, first: int, last: int) -> Table:
    """Tabulate the steps from `first` to before `last`, with a row for each change of action.

    In a game each step has its own row, as it has its own reply.
    """
    if problem.is_game:
        spells = [(step, step, run.choice(step)) for step in range(first, last)]
    else:
        spells = run.spells(first, last)
    rows = []
    for begin, end, choice in spells[:_MOST_SPELLS]:
        steps = f"step {begin}" if begin == end else f"steps {begin}-{end}"
        given = wording.treatment(problem.network, problem.action_of(choice))
        if problem.is_game:
            given += _reply(problem, run, begin)
        rows.append((f"{steps:<13}", given))
    if len(spells) > len(rows):
        rows.append(("...", f"and {count_of(len(spells) - len(rows), 'more change')}"))
    return Table(title, rows, is_aligned=False, continues=True)


def _reply(problem: ControlProblem, run: Trajectory, time: int) -> str:
    """Say what the adversary picks at this step."""
    network, after = problem.network, run.state_after(time)
    drawn = dict.fromkeys([*network.random_nodes, *problem.dynamics.disturbances])
    picks = [f"mode {run.choice(time).mode}"] * bool(problem.dynamics.switching)
    picks += [f"{network.labels[node]} to {after[node]}" for node in drawn]
    return f"; reply: {joined(picks, _MOST_NAMES)}" * bool(picks)


def _steps(count: int) -> str:
    return f"{count:,} step{'s' * (count != 1)}"


def _long_run_tables(result: Result) -> list[Table]:
    """Describe the long run of a stochastic problem: the inputs used, the fates and any stages."""
    network, phenotype = result.problem.network, result.phenotype
    labels, percent = network.labels, wording.percent
    used = [f"{labels.get(n, n)} {percent(on)}" for n, on in phenotype.time_on.items() if on]
    inputs = f"Inputs on: {joined(used, 2 * _MOST_NAMES) or wording.no_dose(network)}"
    digits = 3 if result.runs else 7
    fates = []
    for fate in phenotype.fates[:_MOST_FATES]:
        line = f"{percent(fate.probability):>10}  cost {fate.average_cost:.{digits}g}"
        if fate.activity:
            line += f", with {_levels(labels, fate.activity)}"
        fates.append((line,))
    rest = phenotype.fates[_MOST_FATES:]
    if rest:
        share = percent(sum(fate.probability for fate in rest))
        fates.append((f"{share:>10}  {count_of(len(rest), 'other')}",))
    return [
        Table(_heading(result), [(inputs,)]),
        Table("The chance of each fate:", fates, continues=True),
        *_stage_tables(result),
    ]


def _heading(result: Result) -> str:
    if (sample := result.runs) is None:
        return "In the long run:"
    if sample.is_settled:
        when = wording.settling(sample)
        return f"In the long run, by simulation{f', {when}' * bool(when)}:"
    return (
        f"NOT yet the long run, which may be far off. Runs to time {sample.duration:.3g}, when "
        f"the cost was about {sample.cost:.3g}:"
    )


def _stage_tables(result: Result) -> list[Table]:
    """List the stages whose cost holds for every fair updating.

    Of the stages whose condition is met, the last one counts.
    """
    try:
        fair = result.fair_stages
    except LimitError:
        return [
            Table("A law that holds at any timing was not sought to the end, within the limits.")
        ]
    if not fair:
        return []
    network, rows = result.problem.network, list[tuple[str, str]]()
    for values, choice in fair.stages:
        when = f"once {_condition(network, values)}" if rows else "first"
        rows.append((f"{when}:", wording.treatment(network, result.problem.action_of(choice))))
    title = (
        f"Another law has this average cost at any timing ({option('method', 'bounds')} seeks it):"
    )
    if result.solution.rules:
        cost = wording.number(fair.ceiling)
        title = f"Under every fair order of updates, this law costs at most {cost}:"
    return [Table(title, rows, is_aligned=False)]


def _condition(network: Network, values: Mapping[Atom, bool]) -> str:
    def spelled(node: str, level: int, is_on: bool) -> str:
        if network.max_levels[node] == 1:
            return f"{network.labels[node]} is {'on' if is_on else 'off'}"
        return f"{network.labels[node]} {'>=' if is_on else '<'} {level}"

    return joined((spelled(*bit, is_on) for bit, is_on in values.items()), 4 * _MOST_NAMES)


def _levels(labels: Mapping[str, str], activity: Mapping[str, float]) -> str:
    """List the mean levels of some nodes.

    Of many nodes, those at 0 are only counted, which leaves the room to those that are on.
    """
    shown = [f"{labels[node]} {mean:.3g}" for node, mean in activity.items() if mean]
    if len(activity) <= _MOST_NAMES:
        return ", ".join(f"{labels[node]} {mean:.3g}" for node, mean in activity.items())
    at_zero = len(activity) - len(shown)
    zeros = f"{count_of(at_zero, 'other node' if shown else 'node')} at 0" if at_zero else ""
    return "; ".join(filter(None, [joined(shown, 2 * _MOST_NAMES), zeros]))

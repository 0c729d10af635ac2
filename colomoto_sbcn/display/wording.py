"""Word the figures, facts and laws that reports, notebook displays and exports share."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from itertools import islice
from typing import Any

from ..advice import call, either, option
from ..analysis.baselines import held_choice
from ..analysis.law import COVERS
from ..analysis.result import Result
from ..errors import LimitError, SBCNError, agreeing, joined, shorten
from ..evaluation.answer import Answer
from ..explicit.solution import Estimate
from ..logic.circuit import Atom, mode_atom
from ..logic.parser import quote
from ..logic.printer import to_text
from ..model.actions import Action
from ..model.cohort import Members
from ..model.culture import CELLS, RatesOrEvent
from ..model.network import Network
from ..model.numbers import Time, exact_text
from ..model.objective import STEP, step_name
from ..model.pharmacology import Pharmacology
from ..model.problem import ControlProblem, StepFunction, name_of
from ..model.signals import lasting_changes, signals_that_matter
from ..model.stating import level_named_by
from ..policy.policy import RulePolicy, no_action
from .sheet import Table

INTEGRATED = "integrated to about one part in a million"
TOO_STIFF = "as some events are too much rarer than others for floating point"

_LARGEST_DENOMINATOR_SHOWN = 10**24
_MOST_UNUSED_NAMED = 3
_MOST_SIGNALS_NAMED = 40


def cost_name(problem: ControlProblem) -> str:
    """Return what the problem's cost is called, such as "Expected discounted cost"."""
    objective, name = problem.objective, "average cost"
    if problem.is_growth_rate:
        return "Growth rate plus price" if problem.prices else "Growth rate"
    if problem.cost_is_count:
        return "Living cells"
    if objective.horizon:
        span = "total" if problem.dynamics.is_asynchronous else f"{objective.horizon:,}-step"
        name = f"{'discounted ' * bool(objective.discount)}{span} cost"
    elif objective.is_total:
        name = "discounted cost" if objective.discount else "cost to the target"
    kind = (
        "expected " * (objective.is_total and problem.is_stochastic and problem.has_draws)
        + "worst-case " * problem.is_game
    )
    return f"{kind}{name}".capitalize()


def updating_note(problem: ControlProblem) -> str:
    """Return the warning that the figures hold only for the problem's updating."""
    return f"Optimality and costs hold for {problem.dynamics.updating} updating only."


def closing_notes(problem: ControlProblem) -> list[str]:
    """Return the sentences that end a report, on what its figures must not be taken for."""
    notes = [updating_note(problem)]
    if problem.is_sampled_data and (interval := problem.objective.interval):
        notes.append(
            f"The law is applied every {span_text(problem, interval)}, and its action is held "
            "in between."
        )
    if problem.is_stochastic and problem.has_draws:
        notes.append("The law doses each cell by that cell's own state, not a population as one.")
    if problem.is_stochastic and problem.dynamics.switching:
        when = "update" if problem.dynamics.is_asynchronous else "step"
        notes.append(
            f"Switching draws the mode anew at every {when}: its shares are no cohort of cells "
            "that each keep one mode."
        )
    return notes


def settling(runs: Estimate) -> str:
    """Say about when settled runs reached their long run, or nothing if that is not known."""
    if not runs.is_settled or runs.settling_time is None:
        return ""
    return f"reached by about time {float(f'{runs.settling_time:.2g}'):,g}"


def timing_not_known() -> str:
    """Say how to find what a treatment costs under asynchronous updating."""
    how = either(
        python="call evaluate() on the asynchronous problem",
        command=f"save it, and use {call('evaluate')} with --updating asynchronous",
    )
    return f"not worked out here: {how}"


def span_text(problem: ControlProblem, time: Time) -> str:
    """Format a span of time, with its unit."""
    if problem.dynamics.is_asynchronous:
        usual = agreeing(float(time), "unit of time", "units of time")
    else:
        usual = agreeing(float(time), "step")
    return f"{time_text(time)} {problem.culture.time_unit or usual}"


def moment_text(problem: ControlProblem, time: Time | float) -> str:
    """Name a moment, as in "time 12", "step 12" or "12 h"."""
    if problem.culture.time_unit:
        return f"{time_text(time)} {problem.culture.time_unit}"
    return f"{'time' if problem.dynamics.is_asynchronous else 'step'} {time_text(time)}"


def with_time_unit(problem: ControlProblem, heading: str) -> str:
    """Return the heading of a column or an axis of times, with their unit if they have one."""
    return f"{heading} ({problem.culture.time_unit})" if problem.culture.time_unit else heading


def time_text(time: Time | float) -> str:
    """Format a time or a dose."""
    return f"{time:,}" if isinstance(time, int) else f"{float(time):.6g}"


def concentration_text(dose: Time | float, unit: str) -> str:
    """Format a concentration, which is called one if it has no unit."""
    return f"{time_text(dose)} {unit}" if unit else f"concentration {time_text(dose)}"


def with_unit(name: str, unit: str | None) -> str:
    """Return the heading of a column of doses, with their unit in brackets if they have one."""
    if not unit:
        return name
    return f"{name} [{unit.replace('[', '(').replace(']', ')')}]"


def weighted_sum(weights: Mapping[str, Fraction]) -> str:
    """Write weighted terms as one sum.

    >>> weighted_sum({"A": Fraction(1), "B | C": Fraction(-2)})
    'A - 2 (B | C)'
    """
    terms = []
    for text, weight in weights.items():
        factor = "" if abs(weight) == 1 else f"{float(abs(weight)):g} "
        term = f"({text})" if " " in text else text
        terms.append(f"{'-' if weight < 0 else '+'} {factor}{term}")
    return " ".join(terms).removeprefix("+ ")


def when_read(problem: ControlProblem) -> str:
    """Say when the outcome of a treatment is read, as in "at time 12"."""
    if end := problem.objective.end_time:
        return f"at {moment_text(problem, end)}"
    return "once the cells have settled" if problem.objective.horizon else "in the long run"


def per_time(problem: ControlProblem) -> str:
    """Return what a running cost is paid for: "a step", "a unit of time" or such as "per h"."""
    if problem.culture.time_unit:
        return f"per {problem.culture.time_unit}"
    return "a unit of time" if problem.dynamics.is_asynchronous else "a step"


def number(value: Fraction | float) -> str:
    """Format a number, and give a fraction its decimal value too.

    >>> number(Fraction(7, 2)), number(Fraction(-4))
    ('7/2 (3.5)', '-4')
    """
    if isinstance(value, float):
        return f"{value:.7g}"
    if value.denominator > _LARGEST_DENOMINATOR_SHOWN:
        return f"{float(value):.10g}..."
    return str(value) if value.denominator == 1 else f"{value} ({float(value):.6g})"


def active(network: Network, levels: Mapping[str, int]) -> list[str]:
    """Return the labels of the variables that are not 0, with the level of a multi-valued one."""
    return [
        network.labels[name] + (f"={level}" if network.max_levels[name] > 1 else "")
        for name, level in levels.items()
        if level
    ]


def no_dose(network: Network) -> str:
    """Return the words for the action in which every input is 0.

    They are not "no input" if a node of the model is an input: at 0 such a node may well stand for
    a drug, unlike ``X_off`` at 0.
    """
    return "all inputs at 0" if network.setup.inputs else "no input"


def treatment(network: Network, action: Action) -> str:
    """Describe an action: the inputs that are on, and the mode if there are several."""
    inputs = ", ".join(active(network, action.inputs)) or no_dose(network)
    return f"{inputs}; mode {action.mode}" if len(network.modes) > 1 and action.mode else inputs


def function_name(function: StepFunction) -> str:
    """Return the words for a cost or a constraint that is a Python function."""
    return f"the Python function {name_of(function)}"


def initial_states(problem: ControlProblem, most: int) -> str:
    """Count the initial states, or for a single one name up to `most` nodes that are on."""
    if problem.initial_count > 1:
        return f"{'at random, among ' * bool(problem.distribution)}{problem.initial_count:,} states"
    on = active(problem.network, problem.initial[0])
    return f"{joined(on, most)} on; all else 0" if on else "every node at 0"


def ruleless_facts(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Return a labelled line with these nodes, which have no rule, if there are any.

    Reports name them because a misspelt regulator becomes such a node.
    """
    if not labels:
        return []
    return [
        ("Nodes with no rule", f"{joined(labels, _MOST_SIGNALS_NAMED)} (they keep their level)")
    ]


def lasting_note(labels: Sequence[str]) -> str:
    """Say that what a drug does to these nodes, whose rule is themselves, outlasts it."""
    return (
        f"the change lasts after a drug on {joined(labels)} is gone, as a node whose rule "
        "is itself remembers. For a signal that washes out, use inputs=, or fixed= beside the drug."
    )


def members_facts(members: Members, names_all: bool = False) -> list[tuple[str, str]]:
    """Return labelled lines on what the answer rests on, and a user may not expect of the model.

    The nodes without a rule are those that reach the cost, and with `names_all` then the others.
    """
    signals, lasting = dict[str, Network](), dict[str, Network]()
    lacking = defaultdict[str, list[str]](list)
    for name, problem in zip(members.names, members.problems, strict=False):
        for node in problem.network.setup.absent:
            lacking[node].append(shorten(name, 40))
    for problem in members.problems:
        signals |= dict.fromkeys(signals_that_matter(problem), problem.network)
        if names_all:
            signals |= dict.fromkeys(problem.network.ruleless_nodes, problem.network)
        lasting |= dict.fromkeys(lasting_changes(problem), problem.network)
    facts = ruleless_facts([network.labels[node] for node, network in signals.items()])
    for node, names in lacking.items():
        facts.append((f"Members that lack {node}", f"{joined(names)} (no drug acts on it there)"))
    if lasting:
        labels = [network.labels[node] for node, network in lasting.items()]
        facts.append(("Warning", lasting_note(labels)))
    return facts


def _dynamics_facts(problem: ControlProblem, most: int) -> list[tuple[str, str]]:
    network, dynamics = problem.network, problem.dynamics
    labels, own = network.labels, any(model.rates for model in network.models.values())

    def by_node(table: Mapping[str, tuple[Fraction, Fraction]]) -> list[str]:
        return [
            f"{labels[node]} up {exact_text(up)} down {exact_text(down)}"
            for node, (up, down) in table.items()
        ]

    rates, noise = by_node(dynamics.rates), by_node(dynamics.node_noise)
    if dynamics.noise:
        noise.insert(0, exact_text(dynamics.noise))
    facts = {
        "Updating": dynamics.updating * dynamics.is_asynchronous,
        "Rates": joined(rates + ["the model's own"] * (own and dynamics.is_asynchronous), most),
        "Switching": joined((f"{m} {exact_text(p)}" for m, p in dynamics.switching.items()), most),
        "Disturbances": joined(
            (f"{labels[n]} {exact_text(p)}" for n, p in dynamics.disturbances.items()), most
        ),
        "Nodes that draw their rule": joined((labels[node] for node in network.random_nodes), most),
        "Noise": joined(noise, most),
    }
    return [(label, text) for label, text in facts.items() if text]


def objective_facts(problem: ControlProblem) -> list[tuple[str, str]]:
    """Return labelled lines for the keys of the objective that are given."""
    objective, culture = problem.objective, problem.culture

    def untreated(time: Time | str | None) -> str | None:
        if isinstance(time, str):
            return "until the cells have settled"
        return span_text(problem, time) if time else None

    def fate(written: RatesOrEvent | None, when: str) -> str | None:
        if not isinstance(written, Mapping):
            return written and when.format(written)
        return "at the rate " + (", plus ".join(_term_texts(problem.network, written)) or "0")

    facts = {
        "Division": fate(culture.division, "each time that {} turns true"),
        "Death": fate(culture.death, "as soon as {} is true"),
        "Preculture": untreated(culture.preculture),
        "Target": objective.target,
        "Horizon": objective.horizon and span_text(problem, objective.horizon),
        "Interval": objective.interval and span_text(problem, objective.interval),
        "Washout": untreated(objective.washout),
        "Discount": objective.discount and exact_text(objective.discount),
        "Worst case": objective.worst_case and "an adversary picks among the outcomes of chance",
    }
    return [(label, text) for label, text in facts.items() if isinstance(text, str)]


def update_facts(problem: ControlProblem) -> list[tuple[str, str]]:
    """Return labelled lines on what a ``.upp`` file does to the population, if there is one."""
    updates, labels = problem.updates, problem.network.labels
    if updates is None:
        return []
    source = re.split(r"[/\\]", updates.source)[-1]
    parts = [f"updated every {span_text(problem, updates.max_time)} by {source}"]
    if updates.death:
        parts.append(f"cells with {labels[updates.death]} are removed")
    if updates.division:
        parts.append(f"cells with {labels[updates.division]} are doubled")
    if not (updates.death or updates.division):
        parts.append("no cell divides or dies")
    if updates.redraws:
        parts.append(f"drawn anew: {joined((labels[node] for node in updates.redraws), 6)}")
    coupling = "none, so no cell affects another"
    if problem.is_coupled:
        coupling = "the cells are coupled, as each responds to the whole population"
    return [("Population", "; ".join(parts)), ("Coupling", coupling)]


def _term_texts(network: Network, weights: Mapping[str, Fraction]) -> list[str]:
    def term(text: str) -> str:
        if text == CELLS and CELLS not in network.names:
            return "for each living cell"
        return f"{'times' if level_named_by(text, network.names) else 'if'} {text}"

    return [f"{exact_text(weight)} {term(text)}" for text, weight in weights.items()]


def fixed_levels(network: Network, most: int) -> str:
    """List up to `most` of the fixed nodes, with their levels."""
    fixed = network.setup.fixed
    return joined((f"{network.labels[node]}={level}" for node, level in fixed.items()), most)


def _drug_text(problem: ControlProblem, drug: Pharmacology) -> str:
    parts = []
    if drug.ec50:
        parts.append(f"EC50 {time_text(drug.ec50)} {drug.unit or ''}".rstrip())
        parts.append(f"Hill slope {time_text(drug.hill)}")
    parts.append(f"greatest effect {time_text(drug.max_effect)}")
    if drug.half_life:
        parts.append(f"half-life {span_text(problem, drug.half_life)}")
    return ", ".join(parts)


def problem_facts(problem: ControlProblem, most: int) -> list[tuple[str, str]]:
    """Return labelled lines that state the problem, with lists cut at `most` items."""
    network, cost = problem.network, problem.cost
    facts = [("Inputs", joined((network.labels[name] for name in network.inputs), most) or "none")]
    if problem.max_active is not None:
        facts.append(("Most inputs at once", str(problem.max_active)))
    if len(network.modes) > 1:
        facts.append(("Modes", joined(network.modes, most)))
    if network.setup.fixed:
        facts.append(("Fixed", fixed_levels(network, most)))
    for drug, aims in islice(network.setup.drugs.items(), most):
        targets = joined((f"{network.labels[node]}={level}" for node, level in aims.items()), most)
        facts.append(("Drug", f"{drug} aims at {targets}"))
    for name, own in islice(problem.pharmacology.items(), most):
        facts.append(("Pharmacology", f"{network.labels[name]}: {_drug_text(problem, own)}"))
    if problem.sensors is not None:
        facts.append(
            (
                "May read",
                joined((network.labels[n] for n in problem.sensors), most) or "no node",
            )
        )
    facts += _dynamics_facts(problem, most)
    facts.append(("Initial state", initial_states(problem, most)))
    facts += update_facts(problem) + objective_facts(problem)
    terms = [function_name(cost)] if callable(cost) else _term_texts(network, cost)
    constraints = [c if isinstance(c, str) else function_name(c) for c in problem.constraints]
    for label, lines in (
        (f"Cost {'of ' * (not problem.culture.time_unit)}{per_time(problem)}", terms),
        ("Terminal cost", _term_texts(network, problem.objective.terminal_cost)),
        ("Constraint", constraints),
    ):
        facts += [(label, line) for line in lines[:most]]
        facts += [(label, f"and {len(lines) - most:,} more")] * (len(lines) > most)
    return facts


def of_the_starts(problem: ControlProblem) -> str:
    """Return the words after a cost that say which starts it is of, if there are several."""
    if problem.distribution:
        return ", on average over the starts"
    return ", from the worst initial state" if problem.initial_count > 1 else ""


def result_facts(result: Result) -> list[tuple[str, str]]:
    """Return labelled lines that say what the controller costs, and what is proved."""
    problem, solution = result.problem, result.solution
    origin = of_the_starts(problem)
    proof = "proved optimal" if result.value.is_optimal else "NOT proved optimal"
    proof += " for these sensors" * (problem.sensors is not None)
    unit = f" {per_time(problem)}" * (not problem.objective.is_total)
    facts = [(cost_name(problem), f"{cost_text(result)}{unit}{origin}, {proof}")]
    least = "proved least" if result.transient_optimal else "not proved least"
    if problem.is_stochastic:
        facts += _estimate_facts(solution.estimate) if solution.estimate else []
        low = _outward(float(result.value.lower), ROUND_FLOOR)
        high = _outward(float(result.value.upper), ROUND_CEILING)
        rivals = "any controller" if problem.sensors is None else "any law on these sensors"
        facts.append(("Proved bounds", f"{low} for {rivals}, {high} for this one"))
        least = "the least" if result.transient_optimal else "perhaps not the least"
    elif not result.value.is_optimal:
        facts += [("Lower bound", number(result.value.lower)), ("Gap", number(result.gap))]
    if not result.value.is_optimal and solution.is_from_search:
        facts.append(("Search ended by", option(solution.stopped_by or "its limits")))
    facts += _sensor_facts(result)
    if (transient := result.solution.transient_cost) is not None:
        error = result.solution.error_bounds.get("transient_cost")
        shown = interval(transient - error, transient + error) if error else number(transient)
        facts.append(("Transient cost", f"{shown}, {least}"))
    facts += _doubt_facts(result)
    if problem.initial_count > 1 and not problem.distribution:
        classes = [f"{n:,} at {brief(cost)}" for cost, n in result.value.start_costs.items()]
        facts.append(("Initial states by cost", joined(classes, 20)))
        facts.append(("Infeasible initial states", f"{result.infeasible_states:,}"))
    return facts + caveats(result, names_all=True)  # a closed loop has every node


def caveats(result: Answer, names_all: bool = False) -> list[tuple[str, str]]:
    """Return the labelled lines that every report of a result has, whatever else it holds."""
    facts = members_facts(result.members, names_all)
    if result.outdated:
        facts.append(("Warning", result.outdated))
    return facts


def cost_text(result: Answer) -> str:
    """Format a result's cost, with its standard error if it was simulated."""
    value = result.value
    if value.lower < value.cost == math.inf and result.problem.grows:
        return f"over {value.lower:g}"
    if value.standard_error == math.inf and value.cost == value.upper:
        return f"at most {number(value.cost)}"
    return estimated(value.cost, value.standard_error)


def rough_cost(result: Answer) -> str:
    """Format a result's cost to the few digits that the title of a figure has room for."""
    return cost_text(result) if result.value.standard_error else f"{float(result.value.cost):.4g}"


def estimated(cost: Fraction | float, error: float) -> str:
    """Format a cost, with its standard `error` unless that is 0."""
    if not 0 < error < math.inf:
        return f"about {float(cost):.5g} +/- {error}" if error else number(cost)
    places = 1 - math.floor(math.log10(error))  # later digits are noise
    return f"about {round(float(cost), places) + 0.0:.10g} +/- {error:.2g}"


def _estimate_facts(runs: Estimate) -> list[tuple[str, str]]:
    text = f"simulated to time {runs.duration:.3g} on fresh runs"
    if runs.is_settled:
        return [("Estimate", f"{text}, with one standard error; no bound")]
    return [("Estimate", f"none: {text}, the cells had NOT settled, and were at {runs.cost:.3g}")]


def _doubt_facts(result: Result) -> list[tuple[str, str]]:
    """Return a labelled line on the figures that are neither exact nor simulated, if any."""
    solution = result.solution
    if solution.value.standard_error and not (solution.estimate or solution.table):
        return [("Estimate", "the middle of the bounds, as no runs could be simulated in time")]
    errors = {
        "the cost": 0 if solution.estimate else solution.value.standard_error,
        "activities and fates": solution.phenotype.error_bound if solution.phenotype else 0,
    }
    known = [f"{name} only to within {error:.2g}" for name, error in errors.items() if error]
    return [("Rounding", f"we know {' and '.join(known)}, {TOO_STIFF}")] if known else []


def _sensor_facts(result: Result) -> list[tuple[str, str]]:
    """Return a labelled line on what the sensors cost against seeing all nodes, if known."""
    if result.solution.full_observation is None:
        return []
    bound, is_optimum = result.solution.full_observation
    excess = result.value.cost - bound
    if isinstance(bound, float):
        bound, excess = round(bound, 7) + 0.0, max(0.0, round(float(excess), 6))
    optimum = "at least " * (not is_optimum) + number(bound)
    price = "at most " * (not (is_optimum and result.value.is_optimal))
    price += "about " * bool(result.value.standard_error) + brief(excess)
    return [("With all nodes seen", f"{optimum}, so the sensors cost {price}")]


def brief(value: Fraction | float) -> str:
    """Format a number as `number` does, but without a decimal value after a fraction."""
    is_short = isinstance(value, Fraction) and value.denominator <= _LARGEST_DENOMINATOR_SHOWN
    return str(value) if is_short else number(value)


def bound_text(lower: Fraction | float) -> str:
    """Format a lower bound, and round it down if it is a float."""
    return _outward(lower, ROUND_FLOOR, lower > 0) if isinstance(lower, float) else brief(lower)


def interval(lower: float, upper: float) -> str:
    """Say between which bounds a figure lies, rounding them outwards."""
    low, high = _outward(lower, ROUND_FLOOR, lower > 0), _outward(upper, ROUND_CEILING, lower > 0)
    return f"between {low} and {high}"


def _outward(bound: float, rounding: str, may_be_tiny: bool = False) -> str:
    """Round a bound to eight decimals or digits in the given direction, so that it stays one."""
    if abs(bound) >= 1e15 or (may_be_tiny and bound < 1e-4):
        return (
            f"{Context(8, rounding).create_decimal(bound):g}"
            if math.isfinite(bound)
            else str(bound)
        )
    rounded = Decimal(bound).quantize(Decimal("1e-8"), rounding, Context(prec=40))
    return f"{rounded.normalize(Context(prec=40)):f}"


def baseline_facts(result: Result) -> list[tuple[str, str]]:
    """Return labelled lines with the costs of no treatment and of the best constant one."""
    try:
        baselines = result.baselines
    except SBCNError as error:
        cause = error.cause if isinstance(error, LimitError) else error
        return [("Without feedback", f"not compared: {cause}")]
    faults = ["misses the target"] * (result.problem.objective.target is not None)
    untreated = " or ".join(
        faults + ["breaks a constraint"] * bool(result.problem.constraints or not faults)
    )
    best = f"each {untreated}"
    problem, held = result.problem, held_choice(result.problem, result.solution)
    doubt = f" (by simulation{', NOT settled' * (not baselines.settled)})" * baselines.simulated

    def figure(cost: Fraction | float, action: Action) -> str:
        """Give the controller's own treatment the figure that it has above."""
        is_own = held and problem.is_stochastic and problem.action_of(held) == action
        return cost_text(result) if is_own else estimated(cost, baselines.standard_error)

    if baselines.no_treatment is not None:
        untreated = figure(baselines.no_treatment, problem.action_of(no_action(problem.network)))
        untreated += doubt
    if baselines.best_constant is not None and baselines.best_constant_action:
        action = treatment(result.problem.network, baselines.best_constant_action)
        cost = figure(baselines.best_constant, baselines.best_constant_action)
        best = f"{cost}, with {action}{doubt}"
    label = "With all inputs at 0" if result.problem.network.setup.inputs else "No treatment"
    return [(label, untreated), ("Best constant treatment", best)]


def as_data(value: Fraction | float | None) -> str | float | None:
    """Return a figure for JSON: a fraction as a string, and a float or None as it is."""
    return str(value) if isinstance(value, Fraction) else value


def headline(result: Result) -> dict[str, Any]:
    """Return the single figures of a controller, as plain data."""
    figures = {name: as_data(figure) for name, figure in result.figures.items()}
    seen = result.solution.full_observation
    return figures | ({"all_nodes_bound": as_data(seen.bound)} if seen else {})


def caveat_lines(result: Answer) -> list[str]:
    """Return the `caveats`, each after its label."""
    return [f"{label}: {text}" for label, text in caveats(result)]


def percent(share: float) -> str:
    """Format a share as a percentage, which is never rounded up to 100%."""
    return "over 99.9%" if 0.9995 <= share < 1 else f"{100 * share:.3g}%"


def law_table(problem: ControlProblem, law: RulePolicy, cover: str) -> Table:
    """Tabulate a law: its rules over the nodes' labels, and its sensors."""
    network = problem.network
    rules = rule_texts(network, law, problem.picks_mode, network.labels)
    if not rules:
        return Table("There is no law: the problem has no inputs, and no mode to choose.")
    rows = [(name, "=", rule) for name, rule in rules.items()]
    unused = [name for name, rule in rules.items() if rule == "0"]
    if len(unused) > _MOST_UNUSED_NAMED:
        rows = [row for row in rows if row[2] != "0"]
        rows.append(("Never used:", "", ", ".join(unused)))
    sensors = ", ".join(network.labels[node] for node in law.sensors(network))
    rows.append(("Sensors:", "", sensors or "none"))
    kind = "Feedback law"
    if law.changes:
        kind = f"Time-dependent law, in which {step_name(network)} counts from 0"
    return Table(f"{kind}, valid on {COVERS[cover]}:", rows, is_aligned=False)


def rule_texts(
    network: Network, law: RulePolicy, picks_mode: bool, labels: Mapping[str, str] | None = None
) -> dict[str, str]:
    """Return the rule of each input, level and mode as text, over `labels` or else the ids."""
    labels = labels or {name: name for name in network.max_levels}

    def spell(atom: Atom, positive: bool) -> str:
        if atom[0] == STEP:
            return f"{step_name(network)} {'>=' if positive else '<'} {atom[1]}"
        name = quote(labels[atom[0]])
        if network.max_levels[atom[0]] == 1:
            return name if positive else f"!{name}"
        return f"{name} {'>=' if positive else '<'} {atom[1]}"

    heads = {
        (name, level): labels[name] + (f":{level}" if network.max_levels[name] > 1 else "")
        for name in network.inputs
        for level in range(1, network.max_levels[name] + 1)
    }
    if picks_mode:
        heads |= {mode_atom(mode): f"@{mode}" for mode in network.modes}
    return {head: to_text(law.circuit, law.controls[atom], spell) for atom, head in heads.items()}

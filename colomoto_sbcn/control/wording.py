"""The sentences that reports, notebook displays and exports share."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from ..errors import SBCNError, listing
from ..model.actions import Action
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.weights import exact_text
from .result import Result

SYNCHRONOUS = "Optimality and costs hold for synchronous updating only."


def number(value: Fraction) -> str:
    """
    >>> number(Fraction(7, 2)), number(Fraction(-4))
    ('7/2 (3.5)', '-4')
    """
    return str(value) if value.denominator == 1 else f"{value} ({float(value):.6g})"


def active(network: Network, levels: Mapping[str, int]) -> list[str]:
    """The variables that are not 0, with their levels where those say more."""
    return [
        network.labels[name] + (f"={level}" if network.max_levels[name] > 1 else "")
        for name, level in levels.items()
        if level
    ]


def _no_dose(network: Network) -> str:
    """A node of the model that is held at 0 may well stand for a drug, unlike ``X_off`` at 0."""
    return "all inputs at 0" if network.setup.inputs else "no input"


def treatment(network: Network, action: Action) -> str:
    inputs = ", ".join(active(network, action.inputs)) or _no_dose(network)
    return f"{inputs}; mode {action.mode}" if len(network.modes) > 1 else inputs


def function_name(function: object) -> str:
    return f"the Python function {getattr(function, '__name__', type(function).__name__)}"


def initial_states(problem: ControlProblem, most: int) -> str:
    if problem.initial_count > 1:
        return f"{problem.initial_count:,} states"
    on = active(problem.network, problem.initial[0])
    return f"{listing(on, most)} on; all else 0" if on else "every node at 0"


def ruleless_facts(network: Network, most: int) -> list[tuple[str, str]]:
    """A misspelt regulator becomes such a node, so reports name them."""
    ruled = {
        *network.setup.fixed,
        *(n for model in network.models.values() for n in model.targets),
    }
    nodes = [network.labels[node] for node in network.nodes if node not in ruled]
    return [("Nodes with no rule", f"{listing(nodes, most)} (they keep their level)")] * bool(nodes)


def problem_facts(problem: ControlProblem, most: int) -> list[tuple[str, str]]:
    """Labelled lines that state the problem, with lists cut at `most` items."""
    network, cost = problem.network, problem.cost
    facts = [("Inputs", listing((network.labels[name] for name in network.inputs), most) or "none")]
    if problem.max_active is not None:
        facts.append(("Most inputs at once", str(problem.max_active)))
    if len(network.modes) > 1:
        facts.append(("Modes", listing(network.modes, most)))
    if fixed := network.setup.fixed:
        facts.append(
            ("Fixed", listing((f"{network.labels[n]}={v}" for n, v in fixed.items()), most))
        )
    facts.append(("Initial state", initial_states(problem, most)))
    terms = (
        [function_name(cost)]
        if callable(cost)
        else [f"{exact_text(w)} if {t}" for t, w in cost.items()]
    )
    constraints = [c if isinstance(c, str) else function_name(c) for c in problem.constraints]
    for label, lines in (("Cost of a step", terms), ("Constraint", constraints)):
        facts += [(label, line) for line in lines[:most]]
        facts += [(label, f"and {len(lines) - most:,} more")] * (len(lines) > most)
    return facts


def result_facts(result: Result) -> list[tuple[str, str]]:
    """Labelled lines that say what the controller costs, and what is proved."""
    worst = ", from the worst initial state" if result.problem.initial_count > 1 else ""
    proof = "proved optimal" if result.optimal else "NOT proved optimal"
    facts = [("Average cost", f"{number(result.average_cost)} a step{worst}, {proof}")]
    if not result.optimal:
        facts += [("Lower bound", number(result.lower_bound)), ("Gap", number(result.gap))]
        facts.append(("Search ended by", result.solution.stopped_by or "its limits"))
    least = "proved least" if result.transient_optimal else "not proved least"
    facts.append(("Transient cost", f"{number(result.transient_cost)}, {least}"))
    if worst:
        classes = [f"{n:,} at {cost}" for cost, n in result.solution.average_costs.items()]
        facts.append(("Initial states by cost", listing(classes, 20)))
        facts.append(("Infeasible initial states", f"{result.solution.infeasible_states:,}"))
    return facts


def baseline_facts(result: Result) -> list[tuple[str, str]]:
    try:
        baselines = result.baselines
    except SBCNError as error:
        return [("Without feedback", f"not compared: {str(error).partition('. ')[0]}")]
    untreated, best = "breaks a constraint", "each breaks a constraint"
    if baselines.no_treatment is not None:
        untreated = number(baselines.no_treatment)
    if baselines.best_constant is not None and baselines.best_constant_action:
        action = treatment(result.problem.network, baselines.best_constant_action)
        best = f"{number(baselines.best_constant)}, with {action}"
    label = "With all inputs at 0" if result.problem.network.setup.inputs else "No treatment"
    return [(label, untreated), ("Best constant treatment", best)]


def headline(result: Result) -> dict[str, Any]:
    """The main figures as plain data, with fractions as strings."""
    return {
        "average_cost": str(result.average_cost),
        "lower_bound": str(result.lower_bound),
        "gap": str(result.gap),
        "optimal": result.optimal,
        "transient_cost": str(result.transient_cost),
        "transient_optimal": result.transient_optimal,
        "average_costs": {
            str(cost): count for cost, count in result.solution.average_costs.items()
        },
        "infeasible_states": result.solution.infeasible_states,
        "method": result.solution.method,
        "updating": "synchronous",
    }

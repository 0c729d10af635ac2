"""The lines of a report that say where runs end up, under chance."""

from collections.abc import Mapping

from ..control import wording
from ..control.result import ChanceResult
from ..errors import joined
from ..logic.circuit import Atom
from ..model.network import Network

_MOST_NAMES = 12
_MOST_FATES = 8


def long_run_lines(result: ChanceResult) -> list[str]:
    network, phenotype = result.problem.network, result.phenotype
    labels, percent = network.labels, wording.percent
    observed = phenotype.fates[0].activity
    used = [f"{labels.get(n, n)} {percent(on)}" for n, on in phenotype.time_on.items() if on]
    digits = 3 if result.sample else 7
    fates = [
        f"  {percent(fate.probability):>10}  cost {fate.average_cost:.{digits}g}"
        + f", with {_levels(labels, fate.activity)}" * bool(observed)
        for fate in phenotype.fates[:_MOST_FATES]
    ]
    if rest := phenotype.fates[_MOST_FATES:]:
        fates.append(f"  {percent(sum(f.probability for f in rest)):>10}  {len(rest):,} others")
    return [
        _heading(result),
        f"  Inputs on: {joined(used, 2 * _MOST_NAMES) or wording.no_dose(network)}",
        "The chance of each fate:",
        *fates,
        *_plan_lines(result),
    ]


def _heading(result: ChanceResult) -> str:
    if (sample := result.sample) is None:
        return "In the long run:"
    if sample.is_settled:
        return "In the long run, by simulation:"
    return (
        f"NOT yet the long run, which may be far off. Runs to time {sample.duration:.3g}, when "
        f"the cost was about {sample.average_cost:.3g}:"
    )


def _plan_lines(result: ChanceResult) -> list[str]:
    """The last stage that applies is the one to follow."""
    if not (plan := result.fair_plan):
        return []
    network, lines = result.problem.network, list[str]()
    for values, choice in plan.stages:
        when = f"once {_condition(network, values)}" if lines else "first"
        lines.append(f"  {when}: {wording.treatment(network, result.problem.action_of(choice))}")
    if result.solution.law is None:
        heading = 'Another plan has this average cost at any timing (method="bounds" seeks it):'
    else:
        cost = wording.number(plan.ceiling)
        heading = f"Under every fair order of updates, this law costs at most {cost}:"
    return ["", heading, *lines]


def _condition(network: Network, values: Mapping[Atom, bool]) -> str:
    def spelled(node: str, level: int, is_on: bool) -> str:
        if network.max_levels[node] == 1:
            return f"{network.labels[node]} is {'on' if is_on else 'off'}"
        return f"{network.labels[node]} {'>=' if is_on else '<'} {level}"

    return joined((spelled(*bit, is_on) for bit, is_on in values.items()), 4 * _MOST_NAMES)


def _levels(labels: Mapping[str, str], activity: Mapping[str, float]) -> str:
    """Of many nodes, those that are on come first, so that none of them is the one left out."""
    shown = [f"{labels[node]} {mean:.3g}" for node, mean in activity.items() if mean]
    if len(activity) <= _MOST_NAMES:
        return ", ".join(f"{labels[node]} {mean:.3g}" for node, mean in activity.items())
    at_zero = len(activity) - len(shown)
    zeros = f"{at_zero:,} {'other ' * bool(shown)}node(s) at 0" * bool(at_zero)
    return "; ".join(filter(None, [joined(shown, 2 * _MOST_NAMES), zeros]))

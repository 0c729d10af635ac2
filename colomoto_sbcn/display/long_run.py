"""The lines of a report that say where runs end up, under chance."""

from collections.abc import Mapping

from ..control import wording
from ..control.result import ChanceResult
from ..errors import listing

_MOST_NAMES = 12
_MOST_FATES = 8


def long_run_lines(result: ChanceResult) -> list[str]:
    network, phenotype = result.problem.network, result.solution.phenotype
    labels, percent = network.labels, wording.percent
    observed = {node: phenotype.activity[node] for node in phenotype.fates[0].activity}
    used = [f"{labels.get(n, n)} {percent(on)}" for n, on in phenotype.time_on.items() if on]
    fates = [
        f"  {percent(fate.probability):>10}  cost {wording.number(fate.average_cost)}"
        + f", with {_levels(labels, fate.activity)}" * bool(observed)
        for fate in phenotype.fates[:_MOST_FATES]
    ]
    if rest := phenotype.fates[_MOST_FATES:]:
        fates.append(f"  {percent(sum(f.probability for f in rest)):>10}  {len(rest):,} others")
    return [
        "In the long run:",
        *([f"  Mean levels: {_levels(labels, observed)}"] * bool(observed)),
        f"  Time on:     {listing(used, 2 * _MOST_NAMES) or wording.no_dose(network)}",
        "The chance of each fate:",
        *fates,
    ]


def _levels(labels: Mapping[str, str], activity: Mapping[str, float]) -> str:
    """Of many nodes, those that are on come first, so that none of them is the one left out."""
    shown = [f"{labels[node]} {mean:.3g}" for node, mean in activity.items() if mean]
    if len(activity) <= _MOST_NAMES:
        return ", ".join(f"{labels[node]} {mean:.3g}" for node, mean in activity.items())
    at_zero = len(activity) - len(shown)
    zeros = f"{at_zero:,} {'other ' * bool(shown)}node(s) at 0" * bool(at_zero)
    return "; ".join(filter(None, [listing(shown, 2 * _MOST_NAMES), zeros]))

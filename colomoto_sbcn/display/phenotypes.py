"""The table of a report that sets the nodes of the cost, treated, beside the same untreated."""

from typing import Any

from ..control import wording
from ..control.activity import Activity
from ..control.result import AnyResult
from ..errors import shorten

_MOST_ROWS = 24


def phenotype_lines(result: AnyResult) -> list[str]:
    """Of many nodes, those that the treatment changes most."""
    network, nodes = result.problem.network, result.problem.cost_nodes()
    if not nodes or (treated := result.treated) is None:
        return []
    untreated = result.untreated
    change = {n: abs(treated.means[n] - (untreated.means[n] if untreated else 0)) for n in nodes}
    shown = set(sorted(nodes, key=change.__getitem__, reverse=True)[:_MOST_ROWS])
    heading = "all inputs at 0" if network.setup.inputs else "untreated"
    rows = [("Time on, in the long run:", _title("treated", treated), _title(heading, untreated))]
    for node in filter(shown.__contains__, nodes):
        has_levels = network.max_levels[node] > 1
        label = f"  {shorten(network.labels[node], 40)}{' (mean level)' * has_levels}"
        rows.append((label, _cell(treated, node, has_levels), _cell(untreated, node, has_levels)))
    first, second, _ = (max(map(len, column)) + 2 for column in zip(*rows, strict=True))
    lines = [f"{label:<{first}}{ours:<{second}}{theirs}" for label, ours, theirs in rows]
    return lines + [f"  and {len(nodes) - len(shown):,} more"] * (len(shown) < len(nodes))


def phenotype_data(result: AnyResult) -> dict[str, Any]:
    """Mean levels, for JSON."""

    def figures(activity: Activity | None) -> dict[str, Any] | None:
        if activity is None:
            return None
        return {
            "activity": {node: activity.means[node] for node in nodes},
            "standard_error": {node: activity.errors[node] for node in nodes},
            "settled": activity.is_settled,
        }

    nodes = result.problem.cost_nodes()
    untreated = None if result.problem.objective.is_total else result.untreated
    return {"treated": figures(result.treated), "untreated": figures(untreated)}


def _title(title: str, activity: Activity | None) -> str:
    return title if activity is None or activity.is_settled else f"{title} (NOT settled)"


def _cell(activity: Activity | None, node: str, has_levels: bool) -> str:
    if activity is None:
        return "not worked out"
    mean = activity.means[node]
    return "about " * bool(activity.errors[node]) + (
        f"{mean:.3g}" if has_levels else wording.percent(mean)
    )

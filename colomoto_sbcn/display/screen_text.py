"""Format the best rows of a screen for a terminal."""

import math
from collections.abc import Mapping
from typing import Any

from ..analysis.screen_rows import INFEASIBLE, OPTIMAL, Row, Targets, unused_targets
from ..errors import count_of, shorten
from ..model.cohort import Members
from .wording import members_facts

_MOST_ROWS = 20
_COLUMNS = {
    "average_cost": "cost",
    "gain": "gain",
    "transient_cost": "transient",
    "held_cost": "held on",
}
_TOTAL_COLUMNS = {"total_cost": "total cost", "gain": "gain", "held_cost": "held on"}


def screen_text(
    table: Any, found: Mapping[Targets, Row], members: Members, is_saved: bool = False
) -> str:
    """Return the first rows of a screen's `table` as aligned text, with a line that sums up."""
    columns = _TOTAL_COLUMNS if "total_cost" in table.columns else _COLUMNS
    if "hsa_excess" in table.columns and table["hsa_excess"].notna().any():
        columns = columns | {"hsa_excess": "excess"}
    unused = unused_targets(found)
    rows = [["targets", *columns.values(), ""]]
    for row in table.head(_MOST_ROWS).itertuples():
        cells = [_cell(row, column, found[row.targets]) for column in columns]
        name = "".join(c if c.isprintable() else "?" for c in shorten(row.names, 40))
        rows.append([name, *cells, _remarks(row, found[row.targets], unused[row.targets])])
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths), remarks]).rstrip()
        for name, *cells, remarks in rows
    ]
    unproved = sum(not row.is_proved for row in found.values())
    proof = f"{unproved:,} not proved" if unproved else "all proved"
    count = f"The best {_MOST_ROWS} of " * (len(table) > _MOST_ROWS) + count_of(len(table), "set")
    summary = f"{count}, {proof}."
    if not is_saved:
        summary += " For the whole table, use --output FILE.csv."
    caveats = (f"{label}: {text}" for label, text in members_facts(members))
    return "\n".join([*lines, "", summary, *caveats])


def _cell(row: Any, column: str, found: Row) -> str:
    """Return one figure of a row. A simulated plan's figures have their standard errors."""
    figure = getattr(row, column)
    if figure is None or math.isnan(figure):
        return "-"
    error = 0.0
    if found.schedule and found.is_simulated:
        errors = dict.fromkeys(("average_cost", "total_cost"), row.standard_error)
        error = (errors | {"hsa_excess": row.hsa_error}).get(column, 0.0)
    return f"{float(figure):.4g} ± {error:.1g}" if error > 0 else f"{float(figure):.4g}"


def _remarks(row: Any, found: Row, unused: Targets) -> str:
    remarks = {
        "beats its subsets": row.beats_subsets and len(row.targets) > 1,
        f"{len(unused)} unused": unused,
        row.status: row.status != OPTIMAL,
        "simulated": row.standard_error or found.is_simulated,
        f"{count_of(row.infeasible_states or 0, 'start')} infeasible": row.infeasible_states
        and row.status != INFEASIBLE,
    }
    return ", ".join(remark for remark, applies in remarks.items() if applies)

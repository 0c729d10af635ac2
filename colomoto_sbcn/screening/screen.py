"""Run a whole screen: solve the sets that need it, infer the rest, and rank the rows."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

from ..analysis.screen_rows import (
    OPTIMAL,
    Row,
    Targets,
    beats_subsets,
    best_of_held,
    gain_over,
    hsa_excess,
    merit,
    unused_targets,
)
from ..display.progress import wants_bar
from ..parallel.executors import run_tasks
from ..readers.files import PathLike
from .candidates import ScreenSpec
from .checkpoint import open_checkpoint
from .rows import ScreenJob


class Screen(NamedTuple):
    """Holds a finished screen: what was asked, and the row of each set."""

    spec: ScreenSpec
    rows: Mapping[Targets, Row]
    inferred: set[Targets]
    """The sets whose row is that of a subset."""


def run_screen(
    spec: ScreenSpec, size: int, executor: Any, checkpoint: PathLike | None, progress: bool | None
) -> Screen:
    """Find the row of every set of up to `size` candidates.

    A set is not solved if the checkpoint has its row. One with idle candidates takes the row of the
    subset without them.
    """
    from tqdm import tqdm

    sets, idle = spec.sets(size), spec.idle_candidates()
    core = {targets: tuple(name for name in targets if name not in idle) for targets in sets}
    with open_checkpoint(checkpoint, spec) as finished:
        needed = [t for t in sets if core[t] == t and t not in finished.rows]
        delay = 0 if progress is True else 2
        with tqdm(
            total=len(needed), unit="set", leave=False, delay=delay, disable=not wants_bar(progress)
        ) as bar:

            def record(targets: Targets, row: Row) -> None:
                finished.add(targets, row)
                bar.update()

            run_tasks(ScreenJob(spec), needed, executor, record)
    found = finished.rows
    if spec.holds_each_set:
        for targets in (t for t in sets if t and core[t] == t):
            subsets = [found[subset] for subset in combinations(targets, len(targets) - 1)]
            found[targets] = best_of_held(found[targets], subsets)
    rows = {t: _with_idle(spec, t, found[core[t]], idle) for t in sets}
    return Screen(spec, rows, {targets for targets in sets if core[targets] != targets})


def _with_idle(spec: ScreenSpec, targets: Targets, row: Row, idle: set[str]) -> Row:
    """Add the prices of a set's idle targets to `held_cost`, as they change nothing else."""
    if idle.isdisjoint(targets):
        return row
    cost = spec.with_prices(row.held_cost, idle.intersection(targets))
    return row._replace(held_cost=cost if spec.allows_all_on(targets) else None)


def ranked_columns(screen: Screen) -> dict[str, list[Any]]:
    """Return the columns of the screen's table, with the best set first.

    Sets that use all of their members come first, and those without a cost last. Within those
    groups they rank by their merit, and then by size.
    """
    spec, rows, inferred = screen
    unused = unused_targets(rows)

    def rank(targets: Targets) -> tuple[Any, ...]:
        if rows[targets].cost is None:
            return True, len(targets)
        return False, bool(unused[targets]), merit(rows[targets]), len(targets)

    def message(targets: Targets) -> str:
        notes = [rows[targets].message]
        if unused[targets]:
            notes.insert(0, f"leaves {', '.join(map(spec.label, unused[targets]))} unused")
        return "; ".join(filter(None, notes))

    order = sorted(rows, key=rank)
    ranked, is_total = [rows[targets] for targets in order], spec.problem.objective.is_total
    columns: dict[str, list[Any]] = {
        "targets": order,
        "names": [" + ".join(map(spec.label, targets)) or "no candidate" for targets in order],
        "average_cost": [None if is_total else row.cost for row in ranked],
        "lower_bound": [row.lower_bound for row in ranked],
        "optimal": [row.status == OPTIMAL for row in ranked],
        "transient_cost": [row.transient_cost for row in ranked],
        "gain": [gain_over(rows[()], row) for row in ranked],
        "constant_cost": [row.constant_cost for row in ranked],
        "beats_subsets": [beats_subsets(targets, rows) for targets in order],
        "inferred": [targets in inferred for targets in order],
        "status": [row.status for row in ranked],
        "message": [message(targets) for targets in order],
        "infeasible_states": [row.infeasible_states for row in ranked],
        "upper_bound": [row.upper_bound for row in ranked],
        "standard_error": [row.standard_error for row in ranked],
        "held_cost": [row.held_cost for row in ranked],
        **({"total_cost": [row.cost for row in ranked]} if is_total else {}),
        **{
            name: [getattr(row, name) for row in ranked]
            for name in ("cells", "viability")
            if spec.problem.counts_cells
        },
    }
    if spec.planning:
        excesses = [hsa_excess(targets, rows) for targets in order]
        columns["hsa_excess"] = [own.excess for own in excesses]
        columns["hsa_error"] = [own.error for own in excesses]
        columns["schedule"] = [row.schedule for row in ranked]
    return columns

"""A whole screen: the sets that need solving, and the rows that follow from them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..display.progress import wants_bar
from ..readers.files import PathLike
from .checkpoint import open_checkpoint
from .plan import Plan, Targets
from .rows import Row
from .workers import run_sets


class Screen(NamedTuple):
    plan: Plan
    rows: Mapping[Targets, Row]
    inferred: set[Targets]
    """The sets whose row is that of a subset."""


def run_screen(
    plan: Plan, size: int, executor: Any, checkpoint: PathLike | None, progress: bool | None
) -> Screen:
    from tqdm import tqdm

    sets, idle = plan.sets(size), plan.idle_candidates()
    core = {targets: tuple(name for name in targets if name not in idle) for targets in sets}
    with open_checkpoint(checkpoint, plan) as finished:
        needed = [t for t in sets if core[t] == t and t not in finished.rows]
        delay = 0 if progress else 2
        with tqdm(
            total=len(needed), unit="set", leave=False, delay=delay, disable=not wants_bar(progress)
        ) as bar:

            def record(targets: Targets, row: Row) -> None:
                finished.add(targets, row)
                bar.update()

            run_sets(plan, needed, executor, record)
    rows = {t: _with_idle(plan, t, finished.rows[core[t]], idle) for t in sets}
    return Screen(plan, rows, {targets for targets in sets if core[targets] != targets})


def _with_idle(plan: Plan, targets: Targets, row: Row, idle: set[str]) -> Row:
    """An idle target changes nothing, but has its price if it is held on."""
    if idle.isdisjoint(targets):
        return row
    held = plan.with_prices(row.held_cost, idle.intersection(targets))
    return row._replace(held_cost=held if plan.may_hold(targets) else None)

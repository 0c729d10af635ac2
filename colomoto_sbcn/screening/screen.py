"""A whole screen: the sets that need solving, and the rows that follow from them."""

from typing import Any

from ..display.progress import wants_bar
from ..readers.files import PathLike
from .checkpoint import open_checkpoint
from .plan import Plan, Targets
from .rows import Row
from .table import ranked_columns
from .workers import run_sets


def run_screen(
    plan: Plan, size: int, executor: Any, checkpoint: PathLike | None, progress: bool | None
) -> dict[str, list[Any]]:
    """The columns of the table."""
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
    rows = {targets: finished.rows[core[targets]] for targets in sets}
    return ranked_columns(plan, rows, {targets for targets in sets if core[targets] != targets})

"""`screen`: which nodes to target?"""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ..limits import read_time_limit, wants_bar
from ..problem import Problem, require_problem
from .checkpoint import open_checkpoint
from .plan import Targets, make_plan
from .rows import Row
from .workers import check_executor, run_sets

if TYPE_CHECKING:
    from .table import ScreenTable


def screen(
    problem: Problem,
    *,
    inhibit: Iterable[str] | str = (),
    activate: Iterable[str] | str = (),
    exclude: Iterable[str] = (),
    size: int = 2,
    price: Any | Mapping[str, Any] = 1,
    time_limit: float | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> "ScreenTable":
    """Solve `problem` for every set of up to `size` candidate interventions, the empty one too.

    Parameters
    ----------
    problem
        Its own inputs, modes and `max_active` apply in every row.
    inhibit, activate
        Candidate nodes, or ``"all"``: every node that the cost does not read.
    exclude
        Nodes to leave out.
    price
        The cost of an active intervention for one step: a number, or a dict by input name
        (``X_off``, ``X_on``), in which a missing candidate costs 1.
    time_limit
        Seconds for each set.
    executor
        A ``concurrent.futures`` executor or a Dask ``Client``. By default, this machine's cores.
    checkpoint
        A file that keeps each finished row, from which a screen resumes.
    progress
        Whether to show a bar. By default, for long screens in a terminal or notebook.

    Returns
    -------
    pandas.DataFrame
        One row a set, best first, with the methods ``controller(row)`` and ``plot_targets()``.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "1", "B": "1", "Growth": "A | B"})
    >>> table = screen(Problem(net, initial=[], cost={"Growth": 10}), inhibit="all")
    >>> table.loc[0, ["targets", "average_cost", "gain"]].tolist()
    [('A_off', 'B_off'), Fraction(2, 1), Fraction(8, 1)]
    """
    from tqdm import tqdm

    from .table import make_table

    require_problem(problem)
    check_executor(executor)
    plan = make_plan(problem, inhibit, activate, exclude, price, read_time_limit(time_limit))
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
    return make_table(plan, rows, {targets for targets in sets if core[targets] != targets})

"""Find out which nodes to target, by solving a problem for each small set of interventions."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from ..model.arguments import read_path
from .calls import public
from .limits import read_time_limit
from .problem import Problem, problem_record

if TYPE_CHECKING:
    from .screen_table import ScreenTable


@public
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
        Its own inputs, modes, dynamics, sensors and `max_active` apply in every row.
    inhibit, activate
        Candidate nodes, or ``"all"``: every node that the cost does not read.
    exclude
        Nodes to leave out.
    price
        The cost of an active intervention for one step: a number, or a dict by input name
        (``X_off``, ``X_on``), in which a missing candidate costs 1.
    time_limit
        Seconds for each set. Under chance the default is 30.
    executor
        A ``concurrent.futures`` executor or a Dask ``Client``. By default, this machine's cores.
    checkpoint
        A file that keeps each finished row, from which a screen resumes.
    progress
        Whether to show a bar. By default, for long screens in a terminal or notebook.

    Returns
    -------
    pandas.DataFrame
        One row a set, best first, with ``controller(row)``, ``plot_targets()`` and ``to_floats()``.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "1", "B": "1", "Growth": "A | B"})
    >>> table = screen(Problem(net, initial=[], cost={"Growth": 10}), inhibit="all")
    >>> table.loc[0, ["targets", "average_cost", "gain"]].tolist()
    [('A_off', 'B_off'), Fraction(2, 1), Fraction(8, 1)]
    """
    from ..screening.candidates import read_candidates
    from ..screening.screen import run_screen
    from ..screening.workers import check_executor
    from .screen_table import screen_table

    record = problem_record(problem)
    check_executor(executor)
    checkpoint = None if checkpoint is None else read_path(checkpoint, "checkpoint")
    spec = read_candidates(record, inhibit, activate, exclude, price, read_time_limit(time_limit))
    return screen_table(run_screen(spec, size, executor, checkpoint, progress))

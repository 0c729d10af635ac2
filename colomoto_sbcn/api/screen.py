"""Find out which nodes to target, by solving a problem for each small set of interventions."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError
from ..model.arguments import read_path
from ..parallel.executors import check_executor
from .calls import public
from .cohort import Cohort, members_record, spare_record
from .limits import read_memory_limit, read_time_limit
from .problem import Problem

if TYPE_CHECKING:
    from .screen_table import ScreenTable


@public
def screen(
    problem: Problem | Cohort,
    *,
    inhibit: Iterable[str] | str = (),
    activate: Iterable[str] | str = (),
    drugs: Iterable[str] | str = (),
    exclude: Iterable[str] = (),
    size: int = 2,
    price: Any | Mapping[str, Any] = 0,
    time_limit: float | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    plan: Mapping[str, Any] | None = None,
) -> "ScreenTable":
    """Solve `problem` for every set of up to `size` candidate interventions, the empty one too.

    Parameters
    ----------
    problem
        Its own inputs, modes, dynamics, sensors and `max_active` apply in every row, but see
        `drugs`. A `Cohort` needs `plan`.
    inhibit, activate
        Candidate nodes, or ``"all"``: every node that the cost does not read.
    drugs
        Candidates that are inputs of the network already, or ``"all"``. Every input that is not in
        a set then stays at 0.
    exclude
        Nodes or drugs to leave out.
    size
        The most candidates in a set.
    price
        The cost of an active intervention for one step: a number, or a dict by input name
        (``X_off``, ``X_on``), in which a missing candidate costs nothing. It is added to what
        the problem charges for a drug.
    time_limit
        Seconds for each set. The default is 60 with `plan`, and otherwise 30 under chance.
    executor
        A ``concurrent.futures`` executor or a Dask ``Client``. By default, this machine's cores.
    checkpoint
        A file that keeps each finished row, from which a screen resumes.
    progress
        Whether to show a bar. By default, for long screens in a terminal or notebook.
    plan
        Options of `plan`, which then finds each row in place of `solve`. With
        ``{"max_changes": 0}``, it is the usual screen of constant treatments at a fixed time.
        With `division`, `death` or `preculture`, the default is ``{}``.

    Returns
    -------
    pandas.DataFrame
        One row a set, best first, with ``controller(row)``, ``plot_targets()`` and ``to_floats()``.
        With `plan`, it has the columns ``hsa_excess``, ``hsa_error`` and ``schedule``, and
        ``plan(row)`` in place of ``controller``.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "1", "B": "1", "Growth": "A | B"})
    >>> table = screen(Problem(net, initial=[], cost={"Growth": 10}), inhibit="all")
    >>> table.loc[0, ["targets", "average_cost", "gain"]].tolist()
    [('A_off', 'B_off'), Fraction(0, 1), Fraction(10, 1)]
    """
    from ..screening.candidates import read_candidates
    from ..screening.screen import run_screen
    from .screen_table import screen_table

    members, time_limit = members_record(problem), read_time_limit(time_limit)
    if members.first.is_cultured and plan is None:  # no feedback law is for a whole dish
        plan = {}
    if members.is_cohort and plan is None:
        raise ProblemError(
            "a cohort is screened by schedules, since a feedback law serves only one model. Give "
            'plan={"max_changes": 0} for constant treatments, or plan={} for any schedule.'
        )
    check_executor(executor)
    checkpoint = None if checkpoint is None else read_path(checkpoint, "checkpoint")
    spec = read_candidates(
        members,
        inhibit=inhibit,
        activate=activate,
        drugs=drugs,
        exclude=exclude,
        price=price,
        time_limit=time_limit,
    )
    spec.warn_of_targets()
    if plan is not None:
        from ..screening.plan_rows import check_plan_keys, with_planning

        keys = check_plan_keys(plan)
        if time_limit and keys.get("time_limit") is not None:
            raise ProblemError("time_limit is given twice: leave it out of plan")
        time_limit = time_limit or read_time_limit(keys.get("time_limit"))
        spec = replace(spec, spare=spare_record(keys.get("spare")))
        spec = with_planning(spec, keys, time_limit, read_memory_limit(keys.get("memory_limit")))
    return screen_table(run_screen(spec, size, executor, checkpoint, progress))

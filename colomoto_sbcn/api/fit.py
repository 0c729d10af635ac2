"""Fit a model's rates, starts, noise, pharmacology and growth to what a lab has measured."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..console import printable
from ..display.comparison_report import figure_text
from ..display.fit_report import fit_sheet, parameter_columns
from ..display.html import as_html
from ..display.progress import Progress
from ..display.sheet import as_text
from ..errors import ProblemError
from ..evaluation.outcome import Settings, usual_runs
from ..explicit.solution import read_method
from ..fitting.fitted import Fitted, fit_table
from ..fitting.folds import ALWAYS_TRAINED_ON, folds_of
from ..fitting.freeing import free_parameters
from ..model.arguments import is_whole, read_path
from ..model.cohort import Members, check_count
from ..model.numbers import read_count
from ..parallel.executors import check_executor
from ..writers.problem import write_problem
from .calls import check_made_by, public, public_methods
from .cohort import Cohort, members_record
from .compare import Comparison
from .evaluate import read_effort
from .limits import limited, read_memory_limit
from .measurements import measurements_record
from .problem import Problem, public_problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@public_methods
class Fit:
    """Holds a fitted problem, what the data say of each parameter, and how well it predicts.

    Make one with `fit`, and print it for a report.

    Examples
    --------
    >>> from colomoto_sbcn import example
    >>> data = {"Primed_on": [1, 1, 1], "time": [1, 2, 4], "Primed": [0.4, 0.63, 0.86]}
    >>> fitted = fit(example("priming"), data, free={"rates": ["Primed"]}, folds=3)
    >>> fitted.held_out.rmse < fitted.held_out.baselines["mean"]
    True
    """

    def __init__(self, record: Fitted, given: Problem | Cohort, executor: Any = None) -> None:
        check_made_by("Fit", "fit", isinstance(record, Fitted))
        self._record, self._given, self._executor = record, given, executor

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_executor": None}

    def _problems(self, members: Members) -> list[Problem]:
        given = self._given
        made_from = (
            [given[name] for name in members.names] if isinstance(given, Cohort) else [given]
        )
        return list(map(public_problem, members.problems, made_from))

    @cached_property
    def problem(self) -> Problem | Cohort:
        """Return the problem or the cohort that was given, with the fitted values."""
        members = self._record.members
        problems = self._problems(members)
        if not members.is_cohort:
            return problems[0]
        return Cohort(dict(zip(members.names, problems, strict=True)), members.weights)

    @property
    def parameters(self) -> "DataFrame":
        """Return a row for each parameter, under a name such as ``"ec50 of X_off"``.

        ``kind``, ``name``, ``key`` and, in a cohort, ``member`` say which it is. ``given`` and
        ``value`` are from before and after the fit, and ``lower`` and ``upper`` are its 95%
        interval. ``pinned`` tells whether the data have narrowed it down to within a factor of 3
        each way.
        """
        from .tables import TextTable

        table = TextTable(TextTable.from_dict(parameter_columns(self._record), orient="index"))
        return table.rename_axis("parameter")

    @property
    def held_out(self) -> Comparison | None:
        """Return each value beside its prediction by a fit that has not seen it.

        It is None with ``folds=0``, or if the fit was stopped before the folds were done.
        """
        return Comparison(self._record.compared) if self._record.compared else None

    @property
    def stopped_by(self) -> str | None:
        """Return ``"time_limit"`` or ``"Ctrl-C"`` if that has cut the fit short, or else None."""
        return self._record.stopped_by and str(self._record.stopped_by)

    def cohort(
        self,
        size: int,
        *,
        seed: int | None = None,
        time_limit: float | None = None,
        executor: Any = None,
        progress: Progress = None,
    ) -> Cohort:
        """Return so many refits of a bootstrap, so that a plan holds across what is left open.

        Each member is fitted to the predictions plus resampled residuals. It is pulled toward
        values of its own, so parameters on which the data are silent differ too.

        Parameters
        ----------
        size
            The number of refits. Of a fitted cohort, each has all its members.
        seed, executor
            By default, those of the fit.
        time_limit
            In seconds.
        progress
            As for `solve`.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> data = {"Primed_on": [1, 1, 1], "time": [1, 2, 4], "Primed": [0.4, 0.63, 0.86]}
        >>> fitted = fit(example("priming"), data, free={"rates": ["Primed"]}, folds=3)
        >>> list(fitted.cohort(2))
        ['fit_1', 'fit_2']
        """
        size, record = read_count(size, "size", least=1), self._record
        check_count(size * len(record.members))
        check_executor(executor)
        settings = record.fitting.settings
        seed = settings.seed if seed is None else read_count(seed, "seed")
        executor = self._executor if executor is None else executor
        with limited(time_limit, settings.memory_limit, progress) as budget:
            draws = record.bootstrap(size, seed, budget, executor)
        problems: dict[str, Problem] = {}
        for number, members in enumerate(draws, start=1):
            names = [f"{name}_fit_{number}" for name in members.names] or [f"fit_{number}"]
            problems.update(zip(names, self._problems(members), strict=True))
        return Cohort(problems, list(record.members.weights) * size)

    def plot(self) -> "Figure":
        """Draw the measured values against their held-out predictions.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> data = {"Primed_on": [1, 1, 1], "time": [1, 2, 4], "Primed": [0.4, 0.63, 0.86]}
        >>> fitted = fit(example("priming"), data, free={"rates": ["Primed"]}, folds=3)
        >>> fitted.plot().savefig("held_out.pdf")
        """
        if self.held_out is None:
            raise ProblemError(
                "this fit has no held-out predictions. Give it folds, or plot "
                "compare(fitted.problem, data), which shows the data that it was trained on."
            )
        return self.held_out.plot()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted problem as a problem file, with the report at its head.

        Parameters
        ----------
        path
            A ``.toml`` file, which `Problem.load` reads, or for a cohort `Cohort.load`.

        Examples
        --------
        >>> from colomoto_sbcn import example
        >>> data = {"Primed_on": [1, 1, 1], "time": [1, 2, 4], "Primed": [0.4, 0.63, 0.86]}
        >>> fitted = fit(example("priming"), data, free={"rates": ["Primed"]}, folds=3)
        >>> fitted.save("fitted.toml")
        """
        write_problem(self._record.members, read_path(path), fit_text(self).splitlines())

    def __repr__(self) -> str:
        compared, count = self._record.compared, len(self._record.estimates())
        error = f"held-out RMSE {figure_text(compared.score.rmse)}" if compared else "not validated"
        return f"<Fit: {count:,} parameter{'' if count == 1 else 's'}, {error}>"

    def __str__(self) -> str:
        return printable(fit_text(self))

    def _repr_html_(self) -> str:
        return as_html(fit_sheet(self._record))


@public
def fit(
    problem: Problem | Cohort,
    data: Any,
    *,
    free: Any,
    folds: Any = 5,
    time_limit: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
    method: str = "auto",
    runs: int | None = None,
    executor: Any = None,
    progress: Progress = None,
) -> Fit:
    """Fit some parameters to a table of measurements, and cross-validate the fit.

    Counts are fitted on a log scale, and each parameter is pulled weakly toward its given value.
    At `time_limit` or Ctrl-C, the best fit so far is returned.

    Parameters
    ----------
    problem
        A `Problem` or a `Cohort`. Members with rows of their own each get their own growth and
        pharmacology. Every other number moves by the same factor in all.
    data
        As for `compare`.
    free
        Any of ``"rates"``, ``"starts"``, ``"noise"``, ``"pharmacology"`` and ``"growth"``. A dict
        names the nodes, inputs or terms of each, or has True for all. For an input it may name the
        keys, as in ``{"pharmacology": {"X_off": ["ec50"]}}``.
    folds
        Their number, or 0 to skip the cross-validation. Or a label for each row, with None for
        rows that are never held out.
    time_limit
        In seconds, for the fit and its folds together.
    seed
        Of the folds and any simulation. Unless the time limit ends it, a seed gives the same fit.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.
    method
        ``"exact"`` lists the states, and ``"simulate"`` never does. ``"auto"`` is exact where the
        states and the parameters are few.
    runs
        How many cells to simulate for each treatment at each step, if any are.
    executor
        A ``concurrent.futures`` executor or a Dask ``Client``, for the folds and for `Fit.cohort`.
    progress
        As for `solve`.

    Raises
    ------
    LimitError
        If a limit is met before there is any fit, or more than 1,000 parameters can move.

    Examples
    --------
    >>> from colomoto_sbcn import example
    >>> data = {"Primed_on": [1] * 5, "time": [0.5, 1, 2, 3, 4]}
    >>> data["Primed"] = [0.2, 0.4, 0.63, 0.78, 0.86]
    >>> fitted = fit(example("priming"), data, free={"rates": ["Primed"]})
    >>> round(float(fitted.parameters["value"].max()), 1)
    0.5
    """
    members, seed, method = members_record(problem), read_count(seed, "seed"), read_method(method)
    effort = read_effort(runs, usual_runs(members))
    check_executor(executor)
    with limited(time_limit, memory_limit, progress) as budget:
        measurements = measurements_record(data, members, budget)
        numbers = np.full(len(measurements), ALWAYS_TRAINED_ON)
        if not (is_whole(folds) and folds == 0):
            numbers = folds_of(measurements, folds, seed)
        settings = Settings(seed, method, effort, budget.seconds, read_memory_limit(memory_limit))
        parameters = free_parameters(members, measurements, free)
        record = fit_table(parameters, measurements, numbers, settings, budget, executor)
    return Fit(record, problem, executor)


def fit_record(fitted: Fit) -> Fitted:
    """Return the record behind a public fit."""
    return fitted._record  # noqa: SLF001


def fit_text(fitted: Fit) -> str:
    """Return the report that the command prints."""
    return as_text(fit_sheet(fit_record(fitted)))

"""Compare what a model predicts with what a lab has measured."""

import math
from typing import TYPE_CHECKING, Any

from ..console import printable
from ..display.comparison_report import (
    comparison_sheet,
    correlation_text,
    figure_text,
    table_columns,
)
from ..display.html import as_html
from ..display.progress import Progress
from ..display.sheet import as_text
from ..evaluation.outcome import Settings, usual_runs
from ..explicit.solution import read_method
from ..fitting.comparison import Compared
from ..fitting.folds import folds_of
from ..fitting.predictions import predict
from ..model.numbers import read_count
from .calls import check_made_by, public, public_methods
from .cohort import Cohort, members_record
from .evaluate import read_effort
from .limits import limited, read_memory_limit
from .measurements import measurements_record
from .problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@public_methods
class Comparison:
    """Holds predictions beside measurements, with their error and that of two baselines.

    Make one with `compare`, and print it for a report.

    Examples
    --------
    >>> from colomoto_sbcn import compare, example
    >>> data = {"Primed_on": [0, 1, 1], "time": [2, 1, 2], "Primed": [0.05, 0.6, 0.9]}
    >>> compare(example("priming"), data).table.round(2)
       row readout  measured  predicted  standard_error
    0    0  Primed      0.05       0.00             0.0
    1    1  Primed      0.60       0.63             0.0
    2    2  Primed      0.90       0.86             0.0
    """

    def __init__(self, record: Compared) -> None:
        check_made_by("Comparison", "compare", isinstance(record, Compared))
        self._record = record

    @property
    def table(self) -> "DataFrame":
        """Return each value in the data's order, row by row.

        The columns are ``row``, ``readout``, ``measured``, ``predicted`` and ``standard_error``,
        which is that of simulation. A row has its label in the DataFrame, or its number from 0.
        """
        from .tables import TextTable

        return TextTable(table_columns(self._record))

    @property
    def rmse(self) -> float:
        """Return the root mean square error of all values in `table`."""
        return self._record.score.rmse

    @property
    def rmse_interval(self) -> tuple[float, float]:
        """Return the 95% interval of `rmse`, from a bootstrap of the conditions."""
        return self._record.intervals[0]

    @property
    def correlation(self) -> float:
        """Return Pearson's correlation, or NaN if the measured or predicted values do not vary."""
        return self._record.score.correlation

    @property
    def correlation_interval(self) -> tuple[float, float]:
        """Return the 95% interval of `correlation`, from a bootstrap of the conditions."""
        return self._record.intervals[1]

    @property
    def fold_error(self) -> float | None:
        """Return the factor by which ``cells`` and ``viability`` are typically off, if measured.

        It is the root mean square error of their logs, as a factor. Counts below half of the least
        measured one are taken as that.
        """
        factor = self._record.score.fold_error
        return None if math.isnan(factor) else factor

    @property
    def baselines(self) -> dict[str, float]:
        """Return the cross-validated RMSE of two ways to predict without the model.

        ``"mean"`` is each readout's mean in the other folds, and ``"linear"`` is a ridge regression
        on the doses, with any times and members. They are NaN if there is just one condition.
        """
        return {name: score.rmse for name, score in self._record.baselines.items()}

    def plot(self) -> "Figure":
        """Draw the measured against the predicted values, and curves where there are times.

        Examples
        --------
        >>> from colomoto_sbcn import compare, example
        >>> data = {"Primed_on": [0, 1, 1], "time": [2, 1, 2], "Primed": [0.05, 0.6, 0.9]}
        >>> compare(example("priming"), data).plot().savefig("comparison.pdf")
        """
        from ..display.comparison_plot import plot_comparison

        return plot_comparison(self._record)

    def __repr__(self) -> str:
        baselines = ", ".join(f"{name} {figure_text(own)}" for name, own in self.baselines.items())
        return (
            f"<Comparison: RMSE {figure_text(self.rmse)}, correlation "
            f"{correlation_text(self.correlation)}; baselines: {baselines}>"
        )

    def __str__(self) -> str:
        return printable(comparison_text(self))

    def _repr_html_(self) -> str:
        return as_html(comparison_sheet(self._record))


@public
def compare(
    problem: Problem | Cohort,
    data: Any,
    *,
    folds: Any = None,
    time_limit: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
    method: str = "auto",
    runs: int | None = None,
    progress: Progress = None,
) -> Comparison:
    """Predict a table of measurements, and tell whether that beats guessing without the model.

    Parameters
    ----------
    problem
        A `Problem` or a `Cohort`, with one start or a distribution of starts.
    data
        A DataFrame, a dict of columns, or the path of a CSV or MIDAS file, with a row for each
        condition. A column named for an input has its dose, which is held from time 0. ``time``,
        ``member``, ``mode`` and ``schedule`` are optional. What was measured is headed by a node,
        an expression, ``cells``, ``viability`` or ``cost``, and may be empty.
    folds
        For the cross-validation of the baselines: their number, by default 5, or fewer in a small
        table. Or a label for each row, with None for rows that are never held out.
    time_limit
        In seconds.
    seed
        Of the folds, the bootstrap and any simulation.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.
    method
        As for `evaluate`.
    runs
        How many cells to simulate for each treatment and member, if any are.
    progress
        As for `solve`.

    Raises
    ------
    ProblemError
        If the table cannot be read. The message names the row and the column.
    LimitError
        If a limit is met. A table may have 100,000 rows, 2,000,000 cells and 10,000 treatments.

    Examples
    --------
    >>> from colomoto_sbcn import example
    >>> data = {"Primed_on": [0, 1, 1], "time": [2, 1, 2], "Primed": [0.05, 0.6, 0.9]}
    >>> round(compare(example("priming"), data).rmse, 3)
    0.04
    """
    members, seed, method = members_record(problem), read_count(seed, "seed"), read_method(method)
    effort = read_effort(runs, usual_runs(members))
    with limited(time_limit, memory_limit, progress) as budget:
        measurements = measurements_record(data, members, budget)
        numbers = folds_of(measurements, folds, seed)
        settings = Settings(seed, method, effort, budget.seconds, read_memory_limit(memory_limit))
        predicted = predict(members, measurements, settings, budget)
    return Comparison(Compared(members, measurements, predicted, numbers, seed, settings=settings))


def comparison_record(comparison: Comparison) -> Compared:
    """Return the record behind a public comparison."""
    return comparison._record  # noqa: SLF001


def comparison_text(comparison: Comparison) -> str:
    """Return the report that the command prints."""
    return as_text(comparison_sheet(comparison_record(comparison)))

"""Offer what an evaluation and a plan have in common: a treatment's course and members."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError
from ..evaluation.outcome import Outcome
from ..model.arguments import as_float
from ..model.populations import without_updates
from .calls import public_methods
from .solve import Figures, level_series

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

    from ..adapters.maboss import Phases


@public_methods
@dataclass(frozen=True, eq=False, repr=False)
class Treated(Figures):
    """Offers the course of a treatment, which an evaluation and a plan have in common."""

    _result: Outcome

    @property
    def final(self) -> "Series":
        """Return the mean level of each node at the end of the horizon and washout.

        For an average cost it is the long-run mean, and with growth it is over the living cells.
        ``final.attrs["standard_error"]`` has the error of each level, which is 0 where it is exact.
        """
        found = self._result.final
        return level_series(
            "final", found.levels, found.errors, self._result.problem.network.as_loaded.nodes
        )

    @property
    def cells(self) -> float | None:
        """Return the expected living cells when the dish is read, for each that lived at time 0.

        It is None unless the problem has a horizon, and `division` or `death`.
        """
        return float(self._result.readouts.cells) if self._result.problem.counts_cells else None

    @property
    def cells_error(self) -> float | None:
        """Return the standard error of `cells`, which is 0 if they are exact."""
        return self._result.readouts.cells_error if self._result.problem.counts_cells else None

    @property
    def viability(self) -> float | None:
        """Return `cells` over those of no treatment, or None if the cells are not counted."""
        return self._result.viability.ratio if self._result.problem.counts_cells else None

    @property
    def settled(self) -> bool:
        """Tell whether simulated runs had stopped changing when they ended.

        It is true if nothing was simulated. A cost is never given for runs that had not, except in
        a plan that an earlier release has saved.
        """
        runs = self._result.solution.estimate
        return runs is None or runs.is_settled

    @property
    def members(self) -> "DataFrame":
        """Return what the treatment does to each member of a cohort.

        A row has its ``cost`` and ``standard_error``, its ``untreated`` cost, and its ``gain`` with
        a ``gain_error``. ``effect`` is ``"gains"``, ``"harmed"``, ``"unchanged"`` or, within three
        standard errors of 0, ``"unclear"``. ``violation``, ``exact`` and ``weight`` follow.
        Counted clones also have their own ``cells``, and their ``share`` of all that live.
        """
        from pandas import Index

        from .tables import TextTable

        if not self._result.members.is_cohort:
            raise ProblemError("only the result for a Cohort has members, and this is one problem")
        index = Index(self._result.members.names, name="member")
        table = TextTable(self._result.member_table(), index)
        return table.astype(dict.fromkeys(("cost", "untreated", "gain"), float))

    def to_dataframe(self, times: Iterable[float] | None = None) -> "DataFrame":
        """Return the mean cost, doses and levels over time, which are exact where the cost is.

        With growth it has the column ``cells``, and the levels are means over the living.
        Nodes that the cost does not depend on are simulated if they have too many states.
        ``attrs["standard_error"]`` has the greatest error in each column.

        Parameters
        ----------
        times
            By default about 80 times, from 0 to the end of the washout or until the cells settle.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> best.to_dataframe([2, 4])["Dead"].round(2).tolist()
        [0.0, 0.75]
        """
        from ..display.run_table import course_table
        from .tables import as_text_table

        return as_text_table(course_table(self._result, times))

    def to_minibn(self) -> list[tuple[int | float, Any]]:
        """Return a duration and a minibn network for each phase, and one more for a washout.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> [duration for duration, network in best.to_minibn()]
        [2, 2]
        """
        from ..adapters.exports import phases_to_minibn

        return phases_to_minibn(self._exported("to_minibn"))

    def to_maboss(self) -> "Phases":
        """Return a duration and a pyMaBoSS simulation for each phase, and one more for a washout.

        The list's ``run(runs=10_000, seed=0)`` runs them in turn, each from the last states of the
        one before, and returns MaBoSS's figures for `final`. Run alone, each starts at time 0.

        Examples
        --------
        >>> from colomoto_sbcn import example, plan
        >>> best = plan(example("priming"))
        >>> best.to_maboss().run()[["Primed"]].round(1).to_dict()
        {'Primed': 0.9}
        """
        from ..adapters.exports import phases_to_maboss

        return phases_to_maboss(self._exported("to_maboss"))

    def _exported(self, export: str) -> Outcome:
        if self._result.members.is_cohort:
            raise ProblemError(
                f"{export} gives one model, and this is for a cohort. For one member, use "
                f"evaluate(cohort[name], treatment).{export}()."
            )
        updates = self._result.problem.updates
        if updates:
            raise ProblemError(
                f"{export} cannot hold the updates of {updates.source}. {without_updates()}"
            )
        if self._result.problem.is_cultured:
            what = "division and death" if self._result.problem.grows else "a preculture"
            what = "concentrations" if self._result.problem.pharmacology else what
            raise ProblemError(
                f"{export} cannot hold {what}. For the rules of each phase, evaluate the schedule "
                "on the problem without division, death, preculture and pharmacology, and export "
                "that."
            )
        if self._result.schedule is None:
            raise ProblemError(f"{export} gives the phases of a Schedule, and this is a law")
        return self._result

    def _plot_options(self, nodes: object, duration: object) -> tuple[list[str], float | None]:
        from ..display.plots import chosen_nodes

        if duration is not None and not 1e-300 < as_float(duration) < math.inf:
            raise ProblemError(f"duration must be a positive number, not {duration!r}")
        shown = chosen_nodes(self._result.problem.network, nodes) or []
        return shown, None if duration is None else as_float(duration)

    def _waterfall(self, nodes: list[str], duration: float | None) -> "Figure | None":
        """Draw the gains of a cohort's members, unless a course over time is asked for."""
        from ..display.cohort_plot import plot_waterfall

        if nodes or duration or not self._result.members.is_cohort or self._result.problem.grows:
            return None
        return plot_waterfall(self._result)

"""Work out the response of a dish to the doses of one drug or two, which are held throughout.

If a dose is the share of the cells in which a drug acts, the dish is a mixture of cells with the
drug and without it. Then only those two cases are evaluated, and otherwise each dose is a case.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget
from ..evaluation.batches import share_of_one
from ..evaluation.outcome import Outcome, Settings, seed_of
from ..explicit.solution import tidy
from ..model.cohort import Members
from ..model.culture import CELLS
from ..model.schedule import Dose, dosing_of, held_for_ever

SHARE, SCORE = "share", "score"

_SPAN = 100
_MOST_USUAL_DOSES = 13


class Axis(NamedTuple):
    """Holds the doses of one drug, each as a mixture of the `cases`, of which the first is 0."""

    drug: str
    doses: Floats
    cases: Sequence[Dose]
    mixtures: Grid
    unit: str | None = None
    """What the doses are measured in, if they are concentrations. It may be empty."""
    is_graded: bool = False
    """Whether the drug has a pharmacology, so that its doses lie on a curve."""

    @property
    def is_mixed(self) -> bool:
        """Tell whether some doses are mixtures of other cases."""
        return bool((self.mixtures % 1).any())


def axis_of_shares(drug: str, doses: Sequence[float]) -> Axis:
    """Return the axis of doses that are shares of the cells."""
    shares = np.array(doses, np.float64)
    return Axis(drug, shares, (0, 1), np.column_stack([1 - shares, shares]))


def axis_of_cases(drug: str, doses: Sequence[Dose]) -> Axis:
    """Return the axis of doses that must each be evaluated."""
    cases = sorted({0, *doses})
    return Axis(drug, np.array(doses, np.float64), cases, np.eye(len(cases))[-len(doses) :])


def doses_around(ec50s: Sequence[float]) -> list[float]:
    """Return 0 and a log series, from a hundredth of the least EC50 to 100 times the greatest."""
    low, high = min(ec50s) / _SPAN, max(ec50s) * _SPAN
    count = min(_MOST_USUAL_DOSES, 1 + round(2 * (math.log10(high) - math.log10(low))))
    return [0, *(float(f"{dose:.3g}") for dose in np.geomspace(low, high, count))]


class Readout(NamedTuple):
    """Says what the cost of the problems stands for."""

    column: str
    """`SHARE`, `SCORE` or `CELLS`."""
    least: float = 0
    """The value from which effects are measured, or NaN if there is no least one."""


class Midpoint(NamedTuple):
    """Holds the dose at which a curve first falls to one half, and the doses on either side.

    The dose is infinite if the curve never does, and NaN if the doses do not tell.
    """

    dose: float
    before: float = math.nan
    after: float = math.nan


def midpoint(axis: Axis, curve: Floats) -> Midpoint:
    """Interpolate where a curve over the axis's cases, which starts at 1, falls to one half."""
    doses = np.array(axis.cases, np.float64)
    if np.isnan(curve).any():
        return Midpoint(math.nan)
    reached = np.flatnonzero(curve <= 0.5)
    if not reached.size:
        return Midpoint(math.inf, before=float(doses[-1]))
    place = reached[0]
    before, after = doses[place - 1 : place + 1].tolist()
    part = float((curve[place - 1] - 0.5) / (curve[place - 1] - curve[place]))
    if axis.unit is None or part == 1:
        return Midpoint(before + part * (after - before), before, after)
    if not before:  # a log scale has no 0 to interpolate from
        return Midpoint(math.nan, before, after)
    return Midpoint(before * (after / before) ** part, before, after)


_NO_DRUG = Axis("", np.zeros(1), (0,), np.ones((1, 1)))


class Figure(NamedTuple):
    """Holds a figure and its standard error: by member, and by the case of each of two drugs."""

    values: Floats
    errors: Floats


class Response:
    """Evaluates problems whose cost is the readout, and tabulates that at every pair of doses.

    With growth the cost is a sum over the living cells. For a share it is divided by their count.
    """

    def __init__(
        self,
        members: Members,
        axes: Sequence[Axis],
        readout: Readout,
        settings: Settings,
        budget: Budget,
    ) -> None:
        self._is_pair = len(axes) == 2
        self._first, self._second = (*axes, _NO_DRUG)[:2]
        self._weights = members.shares
        self._readout = readout
        self._is_count = members.first.grows and readout.column != SHARE
        cases, found = list(product(self._first.cases, self._second.cases)), []
        for number, case in enumerate(cases):
            held = held_for_ever(dosing_of({a.drug: d for a, d in zip(axes, case, strict=False)}))
            outcome = Outcome(members, held, settings._replace(seed=seed_of(settings.seed, number)))
            found.append(self._figures_of(outcome, share_of_one(budget, len(cases) - number)))
        shape = -1, len(members), len(self._first.cases), len(self._second.cases)
        figures = np.transpose(found).reshape(shape)
        self._costs = Figure(*figures[:2])
        self._cells = Figure(*figures[-2:]) if members.first.grows else None
        self._each, self._whole = self._costs, self._pooled(self._costs)
        if self._cells and not self._is_count:
            self._each = _per_cell(self._each, self._cells.values)
            self._whole = _per_cell(self._whole, self._pooled(self._cells).values)

    def _figures_of(self, outcome: Outcome, budget: Budget) -> list[list[float]]:
        outcome.assess(budget)
        outcome.require_settled()
        rows = [[float(own.value.cost), own.value.standard_error] for own in outcome.solutions]
        if outcome.problem.grows and self._readout.column != CELLS:
            with outcome.within(budget):
                for row, own in zip(rows, outcome.readouts_of_each, strict=True):
                    row += [own.cells, own.cells_error]
        return rows

    def columns(self) -> Iterator[tuple[str, Grid]]:
        """Yield the name of each figure, with its value at every pair of doses."""
        pooled = self._whole
        neat = (lambda figures: figures) if self._is_count else tidy
        values, errors = self._mixed(pooled)
        yield self._readout.column, neat(values)
        yield "standard_error", errors
        effect, error = self._effect(self._above_least(pooled))
        yield "effect", effect
        yield "effect_error", error
        if self._is_pair:
            each = self._above_least(self._each)
            excess, error = _bliss_excess(each, self._weights, self._is_count)
            yield "bliss_excess", tidy(self._at_the_doses(excess))
            yield "bliss_error", self._at_the_doses(error)
            excess, error = self._hsa_excess(pooled, values, errors)
            yield "hsa_excess", neat(excess)
            yield "hsa_error", error
        if self._cells:
            yield from self._growth_columns(self._pooled(self._cells).values)

    def midpoints(self) -> dict[str, dict[str, Midpoint]]:
        """Return the IC50 of each graded drug on its own, and with growth its GR50."""
        values, errors = self._above_least(self._whole)
        is_measurable = _is_measurable(values[0, 0], errors[0, 0], self._is_count)
        curves = {"IC50": values / (values[0, 0] if is_measurable else math.nan)}
        if self._cells:
            cells = self._pooled(self._cells).values
            curves["GR50"] = _gr(cells, cells[0, 0])
        found: dict[str, dict[str, Midpoint]] = {name: {} for name in curves}
        for name, curve in curves.items():
            for axis, alone in ((self._first, curve[:, 0]), (self._second, curve[0])):
                if axis.is_graded:
                    found[name][axis.drug] = midpoint(axis, alone)
        return found

    def _above_least(self, figure: Figure) -> Figure:
        return Figure(figure.values - self._readout.least, figure.errors)

    def _pooled(self, figure: Figure) -> Figure:
        errors = np.hypot.reduce(self._weights[:, None, None] * figure.errors, axis=0, initial=0)
        return Figure(np.tensordot(self._weights, figure.values, 1), errors)

    def _at_the_doses(self, by_case: Grid) -> Grid:
        return self._first.mixtures @ by_case @ self._second.mixtures.T

    def _mixed(self, pooled: Figure) -> Figure:
        unit = pooled.errors.max() or 1.0  # the squares of counts might overflow
        variances = (
            self._first.mixtures**2 @ (pooled.errors / unit) ** 2 @ self._second.mixtures.T**2
        )
        return Figure(self._at_the_doses(pooled.values), unit * np.sqrt(variances))

    def _effect(self, pooled: Figure) -> tuple[Grid, Grid]:
        values, errors = self._mixed(pooled)
        untreated, error = pooled.values[0, 0], pooled.errors[0, 0]
        if not _is_measurable(untreated, error, self._is_count):
            return np.full(values.shape, math.nan), np.full(values.shape, math.nan)
        left = values / untreated
        # The untreated cells are a part of each mixture, so that part of their error cancels.
        variances = left - np.outer(2 * self._first.mixtures[:, 0], self._second.mixtures[:, 0])
        variances *= left * (error / untreated) ** 2
        variances += (errors / untreated) ** 2
        return tidy(1 - left), np.sqrt(variances.clip(0))

    def _hsa_excess(self, pooled: Figure, values: Grid, errors: Grid) -> tuple[Grid, Grid]:
        """Return by how much a pair leaves less than the better of its drugs does alone."""
        first, second = self._first.mixtures, self._second.mixtures
        alone = (first @ pooled.values[:, :1]), (second @ pooled.values[0])
        its_errors = np.where(
            alone[0] < alone[1], first @ pooled.errors[:, :1], second @ pooled.errors[0]
        )
        return np.minimum(*alone) - values, np.hypot(errors, its_errors)

    def _growth_columns(self, by_case: Grid) -> Iterator[tuple[str, Grid]]:
        cells, untreated = self._at_the_doses(by_case), by_case[0, 0]
        if self._readout.column != CELLS:
            yield "cells", cells
        yield "viability", cells / (untreated or math.nan)
        yield "gr", _gr(cells, untreated)


def _gr(cells: Grid, untreated: float) -> Grid:
    """Return the GR of Hafner et al. (2016), which is NaN unless the untreated cells grow."""
    if untreated <= 1 + 1e-9:
        return cells * math.nan
    return np.asarray(tidy(cells ** (1 / math.log2(untreated)) - 1))


def _per_cell(figure: Figure, cells: Floats) -> Figure:
    living = np.where(cells > 0, cells, 1)
    return Figure(figure.values / living, figure.errors / living)


def _is_measurable(untreated: Any, error: Any, is_count: bool) -> Any:
    """Tell whether there are cells without treatment, against which an effect can be measured."""
    return untreated > 3 * error + (0 if is_count else 1e-9)


def _bliss_excess(each: Figure, weights: Floats, is_count: bool) -> tuple[Grid, Grid]:
    """Return the mean of the members' own excess in each pair of cases, and its standard error.

    Pooled cells would show synergy wherever each drug hits other members. Members without cells to
    lose have no excess, and are left out.
    """
    counts = _is_measurable(each.values[:, 0, 0], each.errors[:, 0, 0], is_count)
    if not counts.any():
        return np.full((2, *each.values.shape[1:]), math.nan)  # type: ignore[return-value]
    weights = (weights[counts] / weights[counts].sum())[:, None, None]
    both, errors = (figure[counts] / each.values[counts, :1, :1] for figure in each)
    # In terms of the shares that are left, the excess is first * second - both.
    first, second = both[:, :, :1], both[:, :1]
    variances = ((both - 2 * first * second) * errors[:, :1, :1]) ** 2 + errors**2
    variances += (second * errors[:, :, :1]) ** 2 + (first * errors[:, :1]) ** 2
    variances[:, 0] = variances[:, :, 0] = 0
    return (weights * (first * second - both)).sum(axis=0), np.sqrt(
        (weights**2 * variances).sum(axis=0)
    )

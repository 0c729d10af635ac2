"""Judge predictions by measurements, and by two baselines that know nothing of the model."""

import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, stdtrit

from ..engine.arrays import Floats, Longs
from ..evaluation.outcome import Settings
from ..model.cohort import Members
from ..model.measurements import Measurements, Quantity
from .baselines import baseline_predictions, entries_by_readout, least_count
from .folds import USUAL_FOLDS, condition_numbers, course_numbers, numbered
from .predictions import Predicted

_RESAMPLES, _FEWEST_RESAMPLES, _MOST_DRAWS = 2000, 200, 20_000_000
_UPPER_TAIL = 0.975
_ROUNDING = 1e-7
"""Figures that differ by less than this share of their size are the same."""

Interval = tuple[float, float]


class Verdict(StrEnum):
    """Says how the model's error stands to that of a baseline."""

    BETTER = "better"
    UNCLEAR = "unclear"
    """It is lower, but by no more than chance could make it."""
    NO_BETTER = "no better"


class Score(NamedTuple):
    """Holds how well some entries are predicted. A figure that is not defined is NaN."""

    rmse: float
    correlation: float
    fold_error: float
    """Of the counts, the factor that the root mean square error of their logs stands for."""


@dataclass(frozen=True, eq=False)
class Compared:
    """Holds a prediction and a fold for each entry of some measurements."""

    members: Members
    data: Measurements
    predicted: Predicted
    folds: Longs
    seed: int
    is_held_out: bool = False
    """Whether each fold was predicted by a fit to the others. Entries in none then do not count."""
    settings: Settings | None = None
    """How `members` gave the predictions, if they did, so that a plot can ask for more times."""

    @cached_property
    def entries(self) -> Longs:
        """Return the entries by which the model is judged."""
        return self.held_out if self.is_held_out else np.arange(len(self.data))

    @cached_property
    def held_out(self) -> Longs:
        """Return the entries by which the baselines are judged."""
        return np.flatnonzero(self.folds >= 0)

    @property
    def fold_count(self) -> int:
        """Count the folds that are held out."""
        return len(np.unique(self.folds[self.held_out]))

    @cached_property
    def conditions(self) -> Longs:
        """Return the number of each entry's condition."""
        return condition_numbers(self.data)

    @cached_property
    def rivals(self) -> dict[str, Floats]:
        """Return what each baseline predicts."""
        return baseline_predictions(self.members, self.data, self.folds)

    @cached_property
    def score(self) -> Score:
        """Return the model's score."""
        return self.score_of(self.predicted.values, self.entries)

    @cached_property
    def baselines(self) -> dict[str, Score]:
        """Return the cross-validated score of each baseline."""
        return {name: self.score_of(own, self.held_out) for name, own in self.rivals.items()}

    def score_of(self, predicted: Floats, entries: Longs) -> Score:
        """Score some entries, given a prediction for all."""
        if not len(entries):
            return Score(math.nan, math.nan, math.nan)
        terms, scale = _terms(self.data.values[entries], predicted[entries])
        rmse, correlation = _figures(terms.sum(axis=0))
        counts = entries[self._least_counts[entries] > 0]
        fold_error = math.nan
        if len(counts):
            floors = self._least_counts[counts]
            logs = [
                np.log(np.maximum(own[counts], floors)) for own in (self.data.values, predicted)
            ]
            fold_error = math.exp(min(700, math.sqrt(np.mean((logs[0] - logs[1]) ** 2))))
        return Score(float(rmse * scale), float(correlation), fold_error)

    @cached_property
    def _least_counts(self) -> Floats:
        """Return for each count the least that its assay has told from 0, and 0 for all else."""
        floors = np.zeros(len(self.data))
        for readout, entries in entries_by_readout(self.data).items():
            if readout.is_count:
                floors[entries] = least_count(self.data.values[entries])
        return floors

    def units(self, entries: Longs) -> Longs:
        """Number what errs independently: whole time courses if there are enough, or conditions."""
        courses = numbered(self._courses[entries].tolist())
        if courses.max() + 1 >= USUAL_FOLDS:
            return courses
        return numbered(self.conditions[entries].tolist())

    @cached_property
    def _courses(self) -> Longs:
        return course_numbers(self.data)

    @cached_property
    def intervals(self) -> tuple[Interval, Interval]:
        """Return 95% bootstrap intervals of the error and of the correlation.

        Plain percentiles are too narrow for few conditions, so they are widened as Student's t is.
        """
        entries, units = self.entries, self.units(self.entries)
        count = int(units.max()) + 1
        if count < 2:
            return (math.nan, math.nan), (math.nan, math.nan)
        terms, scale = _terms(self.data.values[entries], self.predicted.values[entries])
        sums = np.column_stack([np.bincount(units, column) for column in terms.T])
        random = np.random.default_rng(self.seed)
        resamples = max(_FEWEST_RESAMPLES, min(_RESAMPLES, _MOST_DRAWS // count))
        draws = (
            np.bincount(random.integers(count, size=count), minlength=count)
            for _ in range(resamples)
        )
        errors, correlations = _figures(np.array([times @ sums for times in draws]).T)
        tail = float(ndtr(-math.sqrt(count / (count - 1)) * stdtrit(count - 1, _UPPER_TAIL)))
        lower, _ = _between(errors, tail)
        upper = _upper_error(self.score.rmse / scale, errors, max(tail, 1 / resamples))
        return (lower * scale, upper * scale), _between(correlations, tail)

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """Judge the model by each baseline, in a paired t test of their errors in each of `units`.

        It takes roots, as squares are so skewed that even a perfect model would fail on a small
        table. To be better, the model must also have the lower error over all.
        """
        entries = self.held_out
        if not len(entries):
            return {}
        units, found = self.units(entries), {}
        rmse = self.score_of(self.predicted.values, entries).rmse
        for name, rival in self.rivals.items():
            misses = np.array([self.misses(own, entries) for own in (rival, self.predicted.values)])
            theirs, ours = (misses / (misses.max() or 1)) ** 2
            each = np.sqrt([np.bincount(units, own) / np.bincount(units) for own in (theirs, ours)])
            if rmse >= self.baselines[name].rmse * (1 - _ROUNDING) or ours.sum() >= theirs.sum():
                found[name] = Verdict.NO_BETTER
            elif _is_above_zero(each[0] - each[1]):
                found[name] = Verdict.BETTER
            else:
                found[name] = Verdict.UNCLEAR
        return found

    def misses(self, predicted: Floats, entries: Longs) -> Floats:
        """Return how far off some entries are. `cells` go by logs, or the largest would be all."""
        pair = np.array([self.data.values[entries], predicted[entries]])
        are_cells = [self.data.readouts[entry].quantity is Quantity.CELLS for entry in entries]
        floors = self._least_counts[entries[are_cells]]
        pair[:, are_cells] = np.log(np.maximum(pair[:, are_cells], floors))
        return np.asarray(abs(pair[0] - pair[1]))

    def worst(self, most: int) -> list[int]:
        """Return the worst entry of each of the worst conditions."""
        entries = self.entries
        ranked = entries[np.argsort(-self.misses(self.predicted.values, entries), kind="stable")]
        firsts = np.unique(self.conditions[ranked], return_index=True)[1]
        return [int(entry) for entry in ranked[np.sort(firsts)[:most]]]


def _terms(measured: Floats, predicted: Floats) -> tuple[Any, float]:
    """Return the terms whose sums give `_figures`, and the unit of the error.

    All are scaled first, as the square of a count may be past the largest float.
    """
    scale = float(abs(predicted - measured).max()) or 1.0
    x, y = _centred(measured), _centred(predicted)
    squares = ((predicted - measured) / scale) ** 2
    return np.column_stack([np.ones(len(x)), squares, x, y, x * x, y * y, x * y]), scale


def _centred(values: Floats) -> Floats:
    spread = np.ptp(values)
    is_constant = spread <= _ROUNDING * abs(values).max()
    return np.zeros(len(values)) if is_constant else (values - values.mean()) / spread


def _figures(sums: Any) -> tuple[Any, Any]:
    """Return the root mean square error and Pearson's correlation."""
    squares, x, y, xx, yy, xy = sums[1:] / sums[0]
    variances = np.array([xx - x * x, yy - y * y])
    variances = np.where(variances > _ROUNDING**2, variances, math.nan)
    correlation = (xy - x * y) / np.sqrt(variances[0] * variances[1])
    return np.sqrt(squares), np.clip(correlation, -1, 1)


def _between(figures: Floats, tail: float) -> Interval:
    defined = figures[~np.isnan(figures)]
    low, high = np.quantile(defined, [tail, 1 - tail]) if len(defined) else (math.nan, math.nan)
    return float(low), float(high)


def _upper_error(rmse: float, resampled: Floats, tail: float) -> float:
    """Return the upper end of the interval of an error.

    A table that happens to lack its largest errors cannot resample them, so a percentile is too
    low. This takes a chi-square with the variance of the resamples instead (Satterthwaite 1946).
    """
    spread = float(np.std(resampled**2))
    if spread <= _ROUNDING * rmse**2:
        return rmse
    freedom = 2 * (rmse**2 / spread) ** 2
    return rmse * math.sqrt(freedom / chdtri(freedom, 1 - tail))


def _is_above_zero(gains: Any) -> bool:
    """Tell whether the 95% interval of the mean lies above 0."""
    count = len(gains)
    if count < 2:
        return False
    margin = stdtrit(count - 1, _UPPER_TAIL) * gains.std(ddof=1) / math.sqrt(count)
    return bool(gains.mean() > margin)

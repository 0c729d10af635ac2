"""Work out the response of a dish to the doses of one drug or two, which are held throughout.

A dose is the share of the cells in which a drug acts. So the dish is a mixture of cells with each
drug or without it, and the response at any doses is a weighted mean of those two or four cases.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget
from ..evaluation.outcome import Outcome, Settings, seed_of
from ..experiment.exposure import mixtures
from ..explicit.solution import tidy
from ..model.cohort import Members
from ..model.schedule import dosing_of, held_for_ever

_ROWS_AT_ONCE = 1 << 15


class Corners(NamedTuple):
    """Holds the share of each member's cells with each drug off or on: 00, 01, 10 and 11."""

    shares: Grid
    errors: Grid
    weights: Floats


def corners_of(
    members: Members, drugs: Sequence[str], settings: Settings, budget: Budget
) -> Corners:
    """Evaluate the problems, whose cost is a share of the cells, under each set of the drugs."""
    cases, figures = list(product((0, 1), repeat=len(drugs))), []
    for number, case in enumerate(cases):
        held = held_for_ever(dosing_of(dict(zip(drugs, case, strict=True))))
        outcome = Outcome(members, held, settings._replace(seed=seed_of(settings.seed, number)))
        outcome.assess(budget.share(1 / (len(cases) - number)))
        outcome.require_settled()
        figures.append([(own.value.cost, own.value.standard_error) for own in outcome.solutions])
    shares, errors = np.array(figures, float).T
    return Corners(shares, errors, members.shares)


def response_rows(corners: Corners, doses: Mapping[str, Sequence[float]]) -> Grid:
    """Return, for each combination of doses, those doses and then each figure with its error.

    The figures are the share, the effect, and for two drugs the excess over Bliss independence.
    """
    count = math.prod(map(len, doses.values()))
    rows = np.full((count, 2 + 3 * len(doses)), math.nan)
    for column, axis in enumerate(np.meshgrid(*doses.values(), indexing="ij", copy=False)):
        rows[:, column] = axis.flat
    for first in range(0, count, _ROWS_AT_ONCE):
        some = rows[first : first + _ROWS_AT_ONCE]
        _fill_in(some[:, len(doses) :], some[:, : len(doses)].T, corners)
    return rows


def _fill_in(figures: Grid, given: Grid, corners: Corners) -> None:
    """Work out the figures at the doses `given`, which has a row for each drug."""
    shares = corners.weights @ corners.shares
    variances = corners.weights**2 @ corners.errors**2
    mixture = mixtures(list(given))
    figures[:, 0] = mixture @ shares
    figures[:, 1] = np.sqrt(mixture**2 @ variances)
    if _is_measurable(shares[0], math.sqrt(variances[0])):
        left = figures[:, 0] / shares[0]
        mixture[:, 0] -= left  # which makes it the slopes of the effect, times the untreated share
        figures[:, 2] = 1 - left
        figures[:, 3] = np.sqrt(mixture**2 @ variances) / shares[0]
    if len(given) == 2:
        figures[:, 4:] = np.outer(given[0] * given[1], _bliss_excess(corners))
    figures[:, ::2] = tidy(figures[:, ::2])


def _is_measurable(untreated: Any, error: Any) -> Any:
    """Tell whether there are cells without treatment, against which an effect can be measured."""
    return untreated > 3 * error + 1e-9


def _bliss_excess(corners: Corners) -> tuple[float, float]:
    """Return the mean of the members' own excess at full doses, and its standard error.

    Pooled cells would show synergy wherever each drug hits other members. Members without cells to
    lose have no excess, and are left out.
    """
    counts = _is_measurable(corners.shares[:, 0], corners.errors[:, 0])
    if not counts.any():
        return math.nan, math.nan
    shares, weights = (
        corners.shares[counts],
        corners.weights[counts] / corners.weights[counts].sum(),
    )
    # In terms of the shares that are left, the excess is first * second - both.
    ones, second, first, both = shares.T / shares[:, 0]
    slopes = np.array([both - 2 * first * second, first, second, -ones]) / shares[:, 0]
    errors = weights * slopes * corners.errors[counts].T
    return float(weights @ (first * second - both)), float(np.linalg.norm(errors))

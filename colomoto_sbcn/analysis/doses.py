"""Work out the response of a dish to the doses of one drug or two, which are held throughout.

A dose is the share of the cells in which a drug acts. So the dish is a mixture of cells with each
drug or without it, and the response at any doses is a weighted mean of those two or four cases.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats
from ..engine.budget import Budget
from ..explicit.solution import Estimate
from ..model.actions import Choice
from ..model.cohort import Members
from ..policy.policy import constant_policy
from .cohort import assess_members
from .members import seed_of


class Corners(NamedTuple):
    """Holds the share of the cells with each drug off or on, in the order 00, 01, 10, 11."""

    shares: Floats
    errors: Floats
    unsettled: Estimate | None


def corners_of(
    members: Members, drugs: Sequence[str], seed: int, budget: Budget, method: str, runs: int
) -> Corners:
    """Evaluate the problems, whose cost is a share of the cells, under each set of the drugs."""
    cases, solutions = list(product((0, 1), repeat=len(drugs))), []
    for number, case in enumerate(cases):
        active = tuple((drug, 1) for drug, is_on in zip(drugs, case, strict=True) if is_on)
        treatments = [
            constant_policy(problem.network, Choice(active, problem.network.modes[0]))
            for problem in members.problems
        ]
        part = budget.portion(budget.remaining / (len(cases) - number))
        own_seed = seed_of(seed, number)
        result = assess_members(members, treatments, own_seed, part, method, runs, None, False)
        solutions.append(result.solution)
    shares, errors = np.array([(s.value.cost, s.value.standard_error) for s in solutions], float).T
    unsettled = (own.estimate for own in solutions if own.estimate and not own.estimate.is_settled)
    return Corners(shares, errors, next(unsettled, None))


def response_rows(corners: Corners, doses: Mapping[str, Sequence[float]]) -> list[list[float]]:
    """Return, for each combination of doses, those doses and then each figure with its error.

    The figures are the share, the effect, and for two drugs the excess over Bliss independence.
    """
    shares, errors, _ = corners
    untreated, rows = float(shares[0]), []

    def with_error(value: float, slopes: Floats) -> list[float]:
        return [round(value, 10) + 0.0, math.hypot(*(slopes * errors))]

    for given in product(*doses.values()):
        mixture = np.array([*map(math.prod, product(*((1 - dose, dose) for dose in given)))])
        share, is_untreated = float(mixture @ shares), np.arange(len(shares)) == 0
        row = [*given, *with_error(share, mixture)]
        if untreated <= 3 * errors[0] + 1e-9:  # no effect can be measured against nothing
            rows.append(row + [math.nan] * 2 * len(given))
            continue
        left = share / untreated
        row += with_error(1 - left, (mixture - left * is_untreated) / untreated)
        if len(given) == 2:
            # With the shares that are left, the excess at full doses is second * first - both.
            _, second, first, both = shares / untreated
            slopes = np.array([both - 2 * first * second, first, second, -1]) / untreated
            row += with_error(math.prod(given) * (first * second - both), math.prod(given) * slopes)
        rows.append(row)
    return rows

"""Find the shifts that are most probable, given the measurements and a weak pull toward 0.

They minimise the squares of the residuals, each over the spread of its kind of measurement, plus
the squares of the shifts, each over its own spread. The spreads of the measurements come from the
residuals, less the degrees of freedom that the fit has used (MacKay 1992).
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget, TimeLimitError
from ..evaluation.outcome import seed_of
from ..explicit.solution import Stop
from ..model.measurements import Quantity
from .predictions import one_blas_thread
from .response import Response

FURTHEST = 4
"""How many of its spreads a shift may be from 0."""

_USUAL_SPREAD = 0.05
"""The spread of a level or of the log of a count, which counts as one more residual."""
_ROUNDS, _EVALUATIONS_A_ROUND, _EVALUATIONS_OF_A_REFIT = 4, 25, 8
_STEPS, _STEPS_OF_A_REFIT = 40, 12
_SHARE_AVERAGED = 1 / 3
_DAMPING, _LONGEST_STEP = 0.5, 0.35
"""The share of a Gauss-Newton step that is taken, and the most that any shift moves, in spreads."""
_MEMORY = 0.6


class Optimum(NamedTuple):
    """Holds the best shifts that were found, with the linear model around them."""

    shifts: Floats
    residuals: Floats
    """The predictions less the measurements."""
    spreads: Floats
    """The spread of each measurement."""
    slopes: Grid
    covariance: Grid
    """Of the shifts."""
    freedom: float
    """The degrees of freedom that are left to the residuals."""
    stopped_by: Stop | None = None


class Target(NamedTuple):
    """Holds what a fit is to come near: the measurements, and the shifts that it is pulled to."""

    measured: Floats
    centre: Floats


class Optimiser:
    """Fits one table. What it has found so far stays valid after a limit or Ctrl-C."""

    def __init__(self, response: Response, budget: Budget, seed: int) -> None:
        self._response, self._budget, self._seed = response, budget, seed
        self._priors = response.parameters.spreads
        readouts, measured = response.data.readouts, response.measured
        is_cost = np.array([own.quantity is Quantity.COST for own in readouts])
        self._kinds = np.array([own.is_count for own in readouts]) + 2 * is_cost
        size = float(abs(measured[is_cost]).max(initial=0)) or 1.0
        self._usual = _USUAL_SPREAD * np.where(is_cost, size, 1.0)
        self._target = Target(measured, np.zeros(len(self._priors)))
        self._best: Optimum | None = None

    @one_blas_thread()
    def fit(self) -> Optimum:
        """Fit from the first values."""
        try:
            if self._response.is_simulated:
                self._descend(self._target.centre, _STEPS)
            else:
                self._alternate()
        except (TimeLimitError, KeyboardInterrupt) as stop:
            if self._best is None:
                raise
            cause = Stop.INTERRUPTED if isinstance(stop, KeyboardInterrupt) else Stop.TIME_LIMIT
            return self._best._replace(stopped_by=cause)
        assert self._best is not None
        return self._best

    @one_blas_thread()
    def refit(self, optimum: Optimum) -> Floats:
        """Fit again, to resampled residuals and with a pull toward shifts drawn from their spreads.

        The first is a bootstrap. The second lets parameters vary on which the data are silent.
        """
        random, fitted = (
            np.random.default_rng(self._seed),
            self._target.measured + optimum.residuals,
        )
        errors = np.empty(len(fitted))
        for kind in np.unique(self._kinds):
            own = self._kinds == kind
            drawn = random.choice(optimum.residuals[own], own.sum()) * random.choice(
                [-1, 1], own.sum()
            )
            size = math.sqrt(np.mean(optimum.residuals[own] ** 2))
            errors[own] = drawn * optimum.spreads[own] / (size or 1)
        self._target = Target(fitted + errors, random.normal(0, self._priors))
        if not self._response.is_simulated:
            return self._least_squares(optimum, _EVALUATIONS_OF_A_REFIT, keeps_slopes=True)
        self._descend(optimum.shifts, _STEPS_OF_A_REFIT, optimum.spreads)
        assert self._best is not None
        return self._best.shifts

    def _around(self, shifts: Floats, residuals: Floats, slopes: Grid, others: Grid) -> Optimum:
        """Estimate the spreads and the covariance from two independent figures for the slopes.

        The square of one noisy figure would pass its noise off as information.
        """
        spreads = self._best.spreads if self._best else 2 * self._usual
        for _ in range(3):
            one, other = (own * self._priors / spreads[:, np.newaxis] for own in (slopes, others))
            sizes, axes = np.linalg.eigh((one.T @ other + other.T @ one) / 2)
            covariance = (axes / (1 + np.maximum(sizes, 0))) @ axes.T
            used = np.einsum("ij,ij->i", one @ covariance, other)
            counts = np.bincount(self._kinds)
            left = counts - np.clip(np.bincount(self._kinds, used), 0, counts)
            squares = np.bincount(self._kinds, residuals**2)[self._kinds] + self._usual**2
            spreads = np.sqrt(squares / (1 + left[self._kinds]))
        covariance *= np.outer(self._priors, self._priors)
        return Optimum(shifts, residuals, spreads, (slopes + others) / 2, covariance, left.sum())

    def _report(self, optimum: Optimum) -> None:
        self._best = optimum
        self._budget.status.best_estimate = math.sqrt(np.mean(optimum.residuals**2))

    def _alternate(self) -> None:
        """Fit exact figures, with new spreads in each round until those stay as they are."""
        shifts = self._target.centre
        for number in range(_ROUNDS + 1):
            before = self._best
            values, slopes = self._response.linearised(shifts, self._budget)
            optimum = self._around(shifts, values - self._target.measured, slopes, slopes)
            if before is None:  # residuals from the first values say nothing about the noise
                optimum = optimum._replace(spreads=np.minimum(optimum.spreads, 2 * self._usual))
            self._report(optimum)
            is_steady = before and np.allclose(before.spreads, optimum.spreads, rtol=0.2)
            if is_steady or number == _ROUNDS:
                return
            shifts = self._least_squares(optimum, _EVALUATIONS_A_ROUND)

    def _least_squares(
        self, start: Optimum, evaluations: int, keeps_slopes: bool = False
    ) -> Floats:
        (measured, centre), least = self._target, math.inf

        def misfits(shifts: Floats) -> Floats:
            nonlocal least
            residuals = start.residuals + self._response.measured - measured
            if (shifts != start.shifts).any():
                residuals = self._response.values(shifts, self._budget) - measured
            found = np.append(residuals / start.spreads, (shifts - centre) / self._priors)
            if found @ found < least:
                least = float(found @ found)
                self._report(start._replace(shifts=shifts.copy(), residuals=residuals))
            return found

        def jacobian(shifts: Floats) -> Grid:
            slopes = start.slopes
            if not keeps_slopes and (shifts != start.shifts).any():
                slopes = self._response.linearised(shifts, self._budget)[1]
            return np.vstack([slopes / start.spreads[:, np.newaxis], np.diag(1 / self._priors)])

        bounds = -FURTHEST * self._priors, FURTHEST * self._priors
        keys = {"x_scale": self._priors, "max_nfev": evaluations, "ftol": 1e-3, "xtol": 1e-4}
        return least_squares(misfits, start.shifts, jacobian, bounds, **keys).x  # type: ignore[no-any-return]

    def _descend(self, shifts: Floats, steps: int, spreads: Floats | None = None) -> None:
        """Take damped Gauss-Newton steps on fresh runs, and average the last (Polyak 1990)."""
        (measured, centre), priors = self._target, self._priors
        latest = deque[tuple[Floats, Floats, Grid]](maxlen=max(2, round(_SHARE_AVERAGED * steps)))
        curvature = np.zeros((len(priors), len(priors)))
        for step in range(steps):
            values, slopes = self._response.linearised(
                shifts, self._budget, seed_of(self._seed, step)
            )
            latest.append((shifts, values - measured, slopes))
            recent = list(latest)[-max(2, (step + 1) // 3) :]
            points, residuals, each = map(np.array, zip(*recent, strict=True))
            halves = each[::2].mean(axis=0), each[1::2].mean(axis=0) if step else slopes
            optimum = self._around(points.mean(axis=0), residuals.mean(axis=0), *halves)
            self._report(optimum)

            weights = 1 / (optimum.spreads if spreads is None else spreads)
            scaled = slopes * priors * weights[:, np.newaxis]
            curvature = scaled.T @ scaled + (_MEMORY if step else 0) * (
                curvature - scaled.T @ scaled
            )
            gradient = scaled.T @ (weights * (values - measured)) + (shifts - centre) / priors
            move = _DAMPING * np.linalg.solve(curvature + np.eye(len(priors)), gradient)
            move *= min(1, _LONGEST_STEP / max(abs(move).max(), 1e-12))
            shifts = np.clip(shifts - priors * move, -FURTHEST * priors, FURTHEST * priors)

"""Find the shifts that are most probable, given the measurements and a weak pull toward 0.

They minimise the squares of the residuals, each over the spread of its kind of measurement, plus
the squares of the shifts, each over its own spread. The spreads of the measurements come from the
residuals, less the degrees of freedom that the fit has used (MacKay 1992).
"""

import math
from collections import deque
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..engine.arrays import Floats, Grid
from ..engine.budget import Budget, TimeLimitError
from ..evaluation.outcome import seed_of
from ..explicit.solution import Stop
from ..model.measurements import Quantity
from .parameters import NOISE, RATES, Parameters
from .predictions import one_blas_thread
from .response import Response

FURTHEST = 4
"""How many of its spreads a shift may be from 0."""

_USUAL_SPREAD = 0.05
"""The spread of a level or of the log of a count, which counts as one more residual."""
_ROUNDS, _EVALUATIONS_A_ROUND, _EVALUATIONS_OF_A_REFIT = 4, 25, 8
_FEWEST_STEPS, _MOST_STEPS, _STEPS_OF_A_REFIT = 40, 80, 12
"""Between the first two, a simulated fit takes a step for each parameter."""
_SHARE_AVERAGED, _STEPS_A_REPORT = 1 / 3, 5
_MOST_AVERAGED = round(_SHARE_AVERAGED * _MOST_STEPS)
_LONGEST_STEP, _LAST_SHARE_OF_A_STEP = 0.7, 0.15
_STIFFNESS = 3
"""What is added to the curvature of each shift, so that chance alone does not move it far."""
_MEMORY = 0.85
"""The share of the curvature that is kept from one step to the next."""
_WIDEST_SPREAD, _SHARE_TO_NARROW = 1.5, 0.6
"""Residuals beyond so many usual spreads are mostly the model's fault, and would make the pull too
strong. The spreads narrow to that over a share of the steps, as a weak pull from the start drives
nodes to where they never move, and no slope leads back."""
_SHARE_AT_FULL_EFFECT = 0.3
"""For this share of the steps, no drug's effect is lowered. The fit would switch a drug off to hide
what the network has not learnt yet, and then never learn it."""
_SLOWINGS, _SHARE_OF_THE_MISFIT = (2.0, 3.0, 4.0, 5.0), 1 / 3
"""The shifts by which all rates are tried lower at first, and how much better that must fit."""
_MOST_SLOPES_KEPT = 2_000_000
"""How many derivatives of earlier steps are kept for their mean. Two steps always are."""
_SQUARES_HELD, _SLOPES_HELD = 8, 8
"""How many arrays a step holds at once: of parameters by parameters, and by values."""
_FASTEST = {RATES: 2.5, NOISE: 6.0}
"""The highest shifts of a simulated fit, since a run takes as long as it has moves."""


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


def range_of(parameters: Parameters, is_simulated: bool) -> tuple[Floats, Floats]:
    """Return the lowest and the highest shifts that a fit tries."""
    furthest = FURTHEST * parameters.spreads
    if not is_simulated:
        return -furthest, furthest
    fastest = [_FASTEST.get(own.kind, math.inf) for own in parameters.moving]
    return -furthest, np.minimum(furthest, fastest)


class Optimiser:
    """Fits one table. What it has found so far stays valid after a limit or Ctrl-C."""

    def __init__(self, response: Response, budget: Budget, seed: int) -> None:
        self._response, self._seed = response, seed
        count, entries = len(response.parameters), len(response.measured)
        self._slopes_kept = max(2, min(_MOST_AVERAGED, _MOST_SLOPES_KEPT // (count * entries)))
        numbers = count * (_SQUARES_HELD * count + (_SLOPES_HELD + self._slopes_kept) * entries)
        self._budget = budget.holding(
            8 * numbers, f"fitting {count:,} parameters to {entries:,} values"
        )
        self._priors, self._root = response.parameters.spreads, response.parameters.root
        self._pull = np.linalg.inv(self._root)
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
                steps = min(_MOST_STEPS, max(_FEWEST_STEPS, len(self._priors)))
                self._descend(self._first_shifts(), steps)
            else:
                self._alternate(self._first_shifts())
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
        random = np.random.default_rng(self._seed)
        fitted = self._target.measured + optimum.residuals
        errors = np.empty(len(fitted))
        for kind in np.unique(self._kinds):
            own = self._kinds == kind
            signs = random.choice([-1, 1], own.sum())
            drawn = signs * random.choice(optimum.residuals[own], own.sum())
            size = math.sqrt(np.mean(optimum.residuals[own] ** 2))
            errors[own] = drawn * optimum.spreads[own] / (size or 1)
        self._target = Target(fitted + errors, self._root @ random.normal(size=len(self._root)))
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
            one, other = (own @ self._root / spreads[:, np.newaxis] for own in (slopes, others))
            sizes, axes = np.linalg.eigh((one.T @ other + other.T @ one) / 2)
            covariance = (axes / (1 + np.maximum(sizes, 0))) @ axes.T
            used = np.einsum("ij,ij->i", one @ covariance, other)
            counts = np.bincount(self._kinds)
            left = counts - np.clip(np.bincount(self._kinds, used), 0, counts)
            squares = np.bincount(self._kinds, residuals**2)[self._kinds] + self._usual**2
            spreads = np.sqrt(squares / (1 + left[self._kinds]))
        covariance = self._root @ covariance @ self._root.T
        return Optimum(shifts, residuals, spreads, (slopes + others) / 2, covariance, left.sum())

    def _report(self, optimum: Optimum) -> None:
        self._best = optimum
        self._budget.status.best_estimate = math.sqrt(np.mean(optimum.residuals**2))

    def _first_shifts(self) -> Floats:
        """Start from the given values, or from slower ones if those fit far better.

        With times in minutes and rates of 1, all is over by the first measurement. No slope then
        says that the rates should fall.
        """
        shifts = self._target.centre
        is_rate = np.array([own.kind == RATES for own in self._response.parameters.moving])
        if not is_rate.any():
            return shifts

        def misfit(own: Floats) -> float:
            residuals = self._response.values(own, self._budget) - self._target.measured
            return float(np.sum((residuals / self._usual) ** 2))

        is_noise = np.array([own.kind == NOISE for own in self._response.parameters.moving])
        tried = [shifts - slowing * (is_rate | is_noise) for slowing in _SLOWINGS]
        misfits = [misfit(own) for own in tried]
        is_far_better = min(misfits) < _SHARE_OF_THE_MISFIT * misfit(shifts)
        return tried[np.argmin(misfits)] if is_far_better else shifts

    def _alternate(self, shifts: Floats) -> None:
        """Fit exact figures, with new spreads in each round until those stay as they are."""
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
            found = np.append(residuals / start.spreads, self._pull @ (shifts - centre))
            if found @ found < least:
                least = float(found @ found)
                self._report(start._replace(shifts=shifts.copy(), residuals=residuals))
            return found

        def jacobian(shifts: Floats) -> Grid:
            slopes = start.slopes
            if not keeps_slopes and (shifts != start.shifts).any():
                slopes = self._response.linearised(shifts, self._budget)[1]
            return np.vstack([slopes / start.spreads[:, np.newaxis], self._pull])

        bounds = range_of(self._response.parameters, is_simulated=False)
        keys = {"x_scale": self._priors, "max_nfev": evaluations, "ftol": 1e-3, "xtol": 1e-4}
        return least_squares(misfits, start.shifts, jacobian, bounds, **keys).x  # type: ignore[no-any-return]

    def _descend(self, shifts: Floats, steps: int, spreads: Floats | None = None) -> None:
        """Take damped Gauss-Newton steps on fresh runs, and average the last (Polyak 1990)."""
        (measured, centre), pull = self._target, self._pull.T @ self._pull
        parameters = self._response.parameters
        lowest, highest = range_of(parameters, is_simulated=True)
        is_effect = np.array([own.key == "max_effect" for own in parameters.moving])
        latest = deque[tuple[Floats, Floats]](maxlen=round(_SHARE_AVERAGED * steps))
        latest_slopes = deque[Grid](maxlen=min(self._slopes_kept, round(_SHARE_AVERAGED * steps)))
        for step in range(steps):
            seed, done = seed_of(self._seed, step), step / steps
            values, slopes = self._response.linearised(shifts, self._budget, seed)
            latest.append((shifts, values - measured))
            latest_slopes.append(slopes)
            if step % _STEPS_A_REPORT == 0 or step == steps - 1:
                last = slice(-max(2, (step + 1) // 3), None)
                self._report(self._averaged(list(latest)[last], list(latest_slopes)[last]))
            assert self._best is not None
            if spreads is None:
                weights = self._weights(self._best.spreads, min(1, done / _SHARE_TO_NARROW))
            else:
                weights = self._weights(spreads, 1)

            # The curvature is from earlier runs. Noise that it shared with the gradient would bias
            # the steps toward the first values.
            weighted, size = slopes * weights[:, np.newaxis], np.mean(weights**2)
            newest = weighted.T @ weighted / size
            if step == 0:
                curvature = newest
            gradient = weighted.T @ (weights * (values - measured)) + pull @ (shifts - centre)
            is_early = spreads is None and done < _SHARE_AT_FULL_EFFECT
            [free] = np.nonzero(~(is_early & is_effect & (shifts <= 0) & (gradient > 0)))
            move = np.zeros(len(shifts))
            move[free] = _newton_step((size * curvature + pull)[np.ix_(free, free)], gradient[free])
            curvature = _MEMORY * curvature + (1 - _MEMORY) * newest
            share = np.interp(done, [0.5, 1], [1, _LAST_SHARE_OF_A_STEP])
            shifts = np.clip(shifts + share * move, lowest, highest)

    def _averaged(self, steps: list[tuple[Floats, Floats]], slopes: list[Grid]) -> Optimum:
        """Return the mean of some steps' shifts and residuals, and of the slopes of the last."""
        shifts, residuals = zip(*steps, strict=True)
        halves = slopes[::2], slopes[1::2] or slopes
        means = (reduce(np.add, own) / len(own) for own in (shifts, residuals, *halves))
        return self._around(*means)

    def _weights(self, spreads: Floats, narrowed: float) -> Floats:
        """Return the weights of the residuals, with wide spreads `narrowed` part of the way."""
        excess = np.maximum(1, spreads / (_WIDEST_SPREAD * self._usual))
        return excess**narrowed / spreads  # type: ignore[no-any-return]


def _newton_step(curvature: Grid, gradient: Floats) -> Floats:
    """Return a step downhill in which no shift moves far."""
    move = -np.linalg.solve(curvature + _STIFFNESS * np.eye(len(gradient)), gradient)
    # Cutting each shift alone is quicker among many, but leaves the floor of a narrow valley.
    cut = np.clip(move, -_LONGEST_STEP, _LONGEST_STEP)
    scaled = move * _LONGEST_STEP / abs(move).max(initial=_LONGEST_STEP)
    return min(cut, scaled, key=lambda own: gradient @ own + own @ curvature @ own / 2)  # type: ignore[no-any-return]

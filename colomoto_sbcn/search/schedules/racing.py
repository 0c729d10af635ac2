"""Compare schedules by a race: runs go only to those that may still win (Maron and Moore 1994).

All that are in the race get the same fresh cells, twice as many in each heat. A schedule drops out
once it is unlikely to beat the leader by more than the tolerance.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.arrays import Grid, Longs
from ...evaluation.dish import Dish

STANDARD_ERRORS = 2.0
SHARE_OF_THE_RANGE = 0.0005
SHARE_OF_THE_SPREAD = 0.015
SHARE_OF_THE_GAIN = 0.02
"""The tolerance is the largest of these shares: of the range and of the standard deviation of the
cost between cells, and of what the schedule gains over the best constant treatment."""

_FEWEST_KEPT = 4
_PRICE_OF_A_CHANGE = 0.1
"""In tolerances. It is also that of a full dose throughout, and keeps noise from adding either."""


class Ranking(NamedTuple):
    """Holds the outcome of a race."""

    winner: Grid | None
    """The leader if it is clearly better than the first schedule, or that breaks a constraint."""
    runners_up: list[Grid]
    cost: float
    """That of the winner, or else of the first schedule."""
    gain: float
    """By how many tolerances the winner is better."""
    is_conclusive: bool
    """Whether more runs are unlikely to show a schedule that is better by the tolerance."""


class Race:
    """Races schedules against the first of them.

    `draw` gives the members of so many cells, in one row for each group whose highest mean counts.
    `reference` is the cost that gains are measured from. Without chance, one run is enough.
    """

    def __init__(
        self,
        dish: Dish,
        draw: Callable[[int], Longs],
        schedules: Sequence[Grid],
        reference: float | None,
        is_random: bool,
    ) -> None:
        self._dish, self._draw, self._schedules = dish, draw, np.array(schedules)
        self._reference, self._is_random = reference, is_random
        changes = (self._schedules[:, 1:] != self._schedules[:, :-1]).any(axis=2).sum(axis=1)
        self._burdens = changes + self._schedules[:, :, :-1].sum(axis=2).mean(axis=1)
        self._alive, self._dropped = np.arange(len(schedules)), list[int]()
        self._paid = np.zeros((len(schedules), len(draw(1)), 0))
        self._spread, self._is_forced = 0.0, False
        self.ranking = Ranking(None, [], math.inf, 0.0, False)
        """The outcome so far, which stays valid after a limit."""

    def run(self, first_runs: int, most_runs: int, may_force: bool = True) -> Ranking:
        """Race in heats that double from `first_runs`. With `may_force`, each heat drops half."""
        count = first_runs if self._is_random else 1
        while self._heat(count, may_force) and self._is_random and self._paid.shape[2] < most_runs:
            count = self._paid.shape[2]
        return self.ranking

    def _heat(self, count: int, may_force: bool) -> bool:
        """Run `count` more cells of each group, and tell whether the race is still open."""
        members = self._draw(count)
        costs = self._dish.costs(self._schedules[self._alive], self._dish.cells(members.ravel()))
        self._paid = np.concatenate([self._paid, costs.paid.reshape(-1, *members.shape)], axis=2)
        self._spread = max(self._spread, float(np.ptp(costs.paid)))
        self._keep(np.flatnonzero(~costs.is_broken.any(axis=1)))
        if not len(self._alive):
            self.ranking = Ranking(None, [], math.inf, 0.0, True)
            return False
        paid = self._paid[np.arange(len(self._alive)), self._paid.mean(axis=2).argmax(axis=1)]
        means, runs = paid.mean(axis=1), paid.shape[1]
        noise = SHARE_OF_THE_SPREAD * float(paid[np.argmin(means)].std())
        gain = 0.0 if self._reference is None else self._reference - means.min()
        least = max(SHARE_OF_THE_RANGE * self._spread, 1e-6 * max(1, abs(means.min())))
        tolerance = max(noise, SHARE_OF_THE_GAIN * gain, least)
        scores = (
            means
            + _PRICE_OF_A_CHANGE
            * max(noise, least * (1 if self._is_random else 1e-6))
            * self._burdens[self._alive]
        )
        leader = int(np.argmin(scores))
        # Runs that all agree may still have missed a fate that one in their number would meet.
        errors = np.maximum(
            (paid - paid[leader]).std(axis=1) / math.sqrt(runs), self._spread / runs / 2
        )
        gaps, margins = scores - scores[leader], STANDARD_ERRORS * errors * self._is_random
        has_first = self._alive[0] == 0
        is_open = gaps - margins < -tolerance
        is_open[leader] = False
        has_won = not has_first or (leader != 0 and gaps[0] > margins[0])
        is_decided = has_won or leader == 0 or gaps[0] + margins[0] < tolerance
        order = [row for row in np.argsort(gaps, kind="stable").tolist() if is_open[row]]
        most = max(_FEWEST_KEPT, len(self._alive) // 2) if may_force else len(order)
        self._is_forced |= len(order) > most
        winner = self._alive[leader] if has_won else 0
        ranked = [*self._alive[np.argsort(gaps, kind="stable")].tolist(), *self._dropped]
        self.ranking = Ranking(
            self._schedules[winner] if has_won else None,
            [self._schedules[number] for number in ranked[: 4 * _FEWEST_KEPT] if number != winner],
            float(means[leader if has_won else 0]),
            float(gaps[0] / tolerance) if has_first and has_won else math.inf if has_won else 0.0,
            is_decided and not order and not self._is_forced,
        )
        self._keep(np.unique([leader, *order[:most], *[0] * int(has_first)]))
        self._dropped = [n for n in ranked[: 4 * _FEWEST_KEPT] if n not in self._alive]
        return bool(order) or not is_decided

    def _keep(self, rows: Longs) -> None:
        self._alive, self._paid = self._alive[rows], self._paid[rows]

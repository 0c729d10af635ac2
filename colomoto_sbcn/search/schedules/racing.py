"""Compare schedules by a race: runs go only to those that may still win (Maron and Moore 1994).

All that are in the race get the same fresh cells, twice as many in each heat. A schedule drops out
once it is unlikely to beat the leader by more than the tolerance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...engine.arrays import Floats, Grid, Longs
from .trials import FEWEST_GROUPS, Trials

STANDARD_ERRORS = 2.0
SHARE_OF_THE_RANGE = 0.0005
SHARE_OF_THE_SPREAD = 0.015
SHARE_OF_THE_GAIN = 0.02
"""The tolerance is the largest of these shares: of the range and of the standard deviation of the
cost between cells, and of what the schedule gains over the best constant treatment."""

_FEWEST_KEPT = 4
_MOST_RATIO = 1e100
_STANDARD_ERRORS_TO_STOP = 10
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

    `reference` is the cost that gains are measured from. Without chance, one run is enough.
    """

    def __init__(
        self, trials: Trials, schedules: Sequence[Grid], reference: float | None = None
    ) -> None:
        self._trials = trials
        self._schedules = schedules
        self._reference = reference
        self._protocol = trials.protocol(schedules)
        doses = np.array(schedules)
        changes = (doses[:, 1:] != doses[:, :-1]).any(axis=2).sum(axis=1)
        self._burdens = changes + (doses[:, :, :-1] / trials.full_doses).sum(axis=2).mean(axis=1)
        self._alive = np.arange(len(schedules))
        self._dropped: list[int] = []
        self._paid = np.zeros((len(schedules), 0, 0))
        """The costs so far, by schedule that is alive, by row and by cell."""
        self._spread = 0.0
        self._size = 1
        """How many runs each cell stands for."""
        self._is_forced = False
        self.ranking = Ranking(None, [], math.inf, 0.0, False)
        """The outcome so far, which stays valid after a limit."""

    def run(self, first_runs: int, most_runs: int, may_force: bool = True) -> Ranking:
        """Race in heats that double from `first_runs`. With `may_force`, each heat drops half."""
        for _ in self._heats(first_runs, most_runs):
            if not self._rank(may_force):
                break
        if not len(self._alive):
            self.ranking = Ranking(None, [], math.inf, 0.0, True)
        return self.ranking

    def losses(self, first_runs: int, most_runs: int) -> Iterator[dict[int, tuple[float, float]]]:
        """After each heat, yield how much more than the first each costs, with a standard error.

        Those that break a constraint are left out. One that is sure to lose gets no more runs.
        """
        found: dict[int, tuple[float, float]] = {}
        dropped = set[int]()
        for _ in self._heats(first_runs, most_runs):
            if self._alive[0] != 0:
                return
            paid = self._costliest_rows()
            unit = abs(paid[0].mean()) or 1.0 if self._trials.counts_cells else 1.0
            losses = (paid - paid[0]).mean(axis=1)
            errors = unit * self._errors(_in_units_of(paid, unit), 0)
            found = {number: found[number] for number in dropped}
            found |= zip(
                self._alive.tolist(),
                zip(losses.tolist(), errors.tolist(), strict=True),
                strict=True,
            )
            yield found
            is_sure = losses > _STANDARD_ERRORS_TO_STOP * errors
            dropped.update(self._alive[is_sure].tolist())
            self._keep(np.flatnonzero(~is_sure))
            if len(self._alive) == 1:
                return

    def _heats(self, first_runs: int, most_runs: int) -> Iterator[None]:
        """Run those that are alive on twice as many cells each time, as long as any is safe."""
        trials = self._trials
        self._keep(trials.safe_arms(self._schedules, self._protocol))
        count, most_runs = (first_runs, most_runs) if trials.is_random else (1, 1)
        self._size = size = trials.group_size(first_runs)
        if size > 1:
            count = max(FEWEST_GROUPS, count // size)
        while len(self._alive) and self._paid.shape[2] * size < most_runs:
            paid, is_broken = trials.costs(self._protocol.with_arms(self._alive), count, size)
            self._spread = 1.0 if trials.counts_cells else max(self._spread, float(np.ptp(paid)))
            self._paid = np.concatenate([self._paid, paid], axis=2) if self._paid.size else paid
            self._keep(np.flatnonzero(~is_broken))
            count = self._paid.shape[2]
            if len(self._alive):
                yield

    def _costliest_rows(self) -> Grid:
        rows = self._paid.mean(axis=2).argmax(axis=1)
        return self._paid[np.arange(len(self._alive)), rows]  # type: ignore[no-any-return]

    def _errors(self, paid: Grid, row: int) -> Floats:
        """Return the standard error of each row's difference from one of them."""
        if not self._trials.is_random:
            return np.zeros(len(paid))
        cells = paid.shape[1]
        # Runs that all agree may still have missed a fate that one in their number would meet.
        least = self._spread / (cells * self._size) / 2
        return np.maximum((paid - paid[row]).std(axis=1) / math.sqrt(cells), least)  # type: ignore[no-any-return]

    def _rank(self, may_force: bool) -> bool:
        """Rank those that are alive, drop those that cannot win, and tell if the race is open."""
        paid, reference = self._costliest_rows(), self._reference
        costs = paid.mean(axis=1)
        if self._trials.counts_cells:
            paid, reference = _on_a_log_scale(paid, reference)
        means = paid.mean(axis=1)
        noise = SHARE_OF_THE_SPREAD * float(paid[np.argmin(means)].std()) * math.sqrt(self._size)
        gain = 0.0 if reference is None else reference - means.min()
        least = max(SHARE_OF_THE_RANGE * self._spread, 1e-6 * max(1, abs(means.min())))
        tolerance = max(noise, SHARE_OF_THE_GAIN * gain, least)
        price = _PRICE_OF_A_CHANGE * max(noise, least if self._trials.is_random else 1e-6 * least)
        scores = means + price * self._burdens[self._alive]
        leader = int(np.argmin(scores))
        gaps = scores - scores[leader]
        margins = STANDARD_ERRORS * self._errors(paid, leader)

        has_first = self._alive[0] == 0
        has_won = not has_first or (leader != 0 and gaps[0] > margins[0])
        is_decided = has_won or leader == 0 or gaps[0] + margins[0] < tolerance
        is_open = gaps - margins < -tolerance
        is_open[leader] = False
        order = np.argsort(gaps, kind="stable")
        still_open = order[is_open[order]].tolist()
        most = max(_FEWEST_KEPT, len(self._alive) // 2) if may_force else len(still_open)
        self._is_forced |= len(still_open) > most

        winner = self._alive[leader] if has_won else 0
        ranked = [*self._alive[order].tolist(), *self._dropped][: 4 * _FEWEST_KEPT]
        lead = float(gaps[0] / tolerance) if has_first else math.inf
        self.ranking = Ranking(
            winner=self._schedules[winner] if has_won else None,
            runners_up=[self._schedules[number] for number in ranked if number != winner],
            cost=float(costs[leader if has_won else 0]),
            gain=lead if has_won else 0.0,
            is_conclusive=is_decided and not still_open and not self._is_forced,
        )
        self._keep(np.unique([leader, *still_open[:most], 0 if has_first else leader]))
        self._dropped = [number for number in ranked if number not in self._alive]
        return bool(still_open) or not is_decided

    def _keep(self, rows: Longs) -> None:
        self._alive, self._paid = self._alive[rows], self._paid[rows]


def _on_a_log_scale(paid: Grid, reference: float | None) -> tuple[Grid, float | None]:
    """Give each row the log of its mean as its mean, and its relative spread as its spread.

    The inverse of sinh stands for the log, since a cost may be 0 or less.
    """
    means = paid.mean(axis=1, keepdims=True)
    unit = min(abs(means[means != 0]).tolist(), default=1.0) / 8

    def log(costs: Any) -> Any:
        return np.arcsinh(_in_units_of(costs, unit))

    logs = log(means) + (paid - means) / np.hypot(means, unit)
    return logs, None if reference is None else float(log(reference))


def _in_units_of(costs: Any, unit: float) -> Any:
    """Divide costs by a unit, and keep them small enough to be squared."""
    most = _MOST_RATIO * float(unit)
    return np.clip(costs, -most, most) / unit

"""Keep the schedules that have been evaluated, and pick the best of them within some options."""

import math
from collections.abc import Sequence
from typing import Any

from ...engine.budget import Status
from ...model.plan_options import PlanOptions
from ...model.schedule import Timetable

_SHARE_FOR_TIES = 2e-8


class Shortlist:
    """Ranks schedules by their *score*: the cost, plus a trifle for each dose and each change.

    The trifles settle ties, first by the total dose and then by the changes. Together they stay far
    within the tolerance of a proof.
    """

    def __init__(self, options: PlanOptions, status: Status, unit: float) -> None:
        self._options, self._status = options, status
        self.unit = unit
        """The `cost_unit` of the problem."""
        self.costs: dict[Timetable, float] = {}
        self.errors: dict[Timetable, float] = {}
        doses: Sequence[float] = [float(dose) for own in options.doses.values() for dose in own]
        most_dose = sum(float(own[-1]) for own in options.doses.values() if own)
        self.dose_price = _SHARE_FOR_TIES / (options.intervals * most_dose or 1)
        """The trifle for a dose of 1 in one interval."""
        self.change_price = self.dose_price * min(doses, default=1) / (10 * options.intervals)
        self.most_trifles = _SHARE_FOR_TIES + self.change_price * options.intervals

    def size_of(self, costs: Any) -> Any:
        """Return what the trifles are shares of: 1, or a count itself, which may be of any size."""
        return 1.0 if self.unit == 1 else abs(costs) + self.unit

    def add(self, timetable: Timetable, cost: float, error: float) -> None:
        """Take note of a schedule that meets the constraints, with its cost and error bound."""
        self.costs.setdefault(timetable, cost)
        self.errors.setdefault(timetable, error)
        if self._status.upper_bound is None or cost < self._status.upper_bound:
            self._status.upper_bound = cost

    def score(self, timetable: Timetable | None) -> float:
        """Return the score of a schedule on the list, or infinity for None."""
        if timetable is None:
            return math.inf
        dose = float(timetable.total_dose / self._options.interval)
        cost, trifles = (
            self.costs[timetable],
            self.dose_price * dose + self.change_price * timetable.changes,
        )
        return cost + trifles * self.size_of(cost)  # type: ignore[no-any-return]

    def best(self, options: PlanOptions) -> Timetable | None:
        """Return the schedule of least score that these options allow, if there is one."""
        best: Timetable | None = None
        for timetable, cost in sorted(self.costs.items(), key=lambda pair: pair[1]):
            if cost > self.score(best):
                break
            if options.allows(timetable) and self.score(timetable) < self.score(best):
                best = timetable
        return best

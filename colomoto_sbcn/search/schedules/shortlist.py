"""Keep the schedules that have been evaluated, and pick the best of them within some options."""

import math
from collections.abc import Sequence

from ...engine.budget import Status
from ...model.plan_options import PlanOptions
from ...model.schedule import Timetable

_SHARE_FOR_TIES = 2e-8


class Shortlist:
    """Ranks schedules by their *score*: the cost, plus a trifle for each dose and each change.

    The trifles settle ties, first by the total dose and then by the changes. Together they stay far
    within the tolerance of a proof.
    """

    def __init__(self, options: PlanOptions, status: Status) -> None:
        self._options, self._status = options, status
        self.costs: dict[Timetable, float] = {}
        self.errors: dict[Timetable, float] = {}
        doses: Sequence[float] = [float(dose) for own in options.doses.values() for dose in own]
        self._most_dose = (
            options.intervals * sum(float(own[-1]) for own in options.doses.values() if own) or 1
        )
        self._dose_of_a_change = min(doses, default=1) / (10 * options.intervals)
        self.set_scale(1.0)

    def set_scale(self, size: float) -> None:
        """Make the trifles suit a best cost of at least this size."""
        self.dose_price = _SHARE_FOR_TIES * max(1.0, size) / self._most_dose
        """The trifle for a dose of 1 in one interval."""
        self.change_price = self.dose_price * self._dose_of_a_change
        self.most_trifles = (
            self.dose_price * self._most_dose + self.change_price * self._options.intervals
        )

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
        return (
            self.costs[timetable] + self.dose_price * dose + self.change_price * timetable.changes
        )

    def best(self, options: PlanOptions) -> Timetable | None:
        """Return the schedule of least score that these options allow, if there is one."""
        best: Timetable | None = None
        for timetable, cost in sorted(self.costs.items(), key=lambda pair: pair[1]):
            if cost > self.score(best):
                break
            if options.allows(timetable) and self.score(timetable) < self.score(best):
                best = timetable
        return best

"""Predict held-out measurements without the model: by the mean, and by regression on the doses.

The regression has what a statistician would give it. Concentrations, counts and the times of levels
are on a log scale, and the effect of each dose may differ with the time and by member.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..engine.arrays import Floats, Longs
from ..model.cohort import Members
from ..model.measurements import Condition, Measurements, Quantity, Readout
from ..model.numbers import Time
from ..model.schedule import Dosing, Timetable, shared_unit
from ..model.stating import level_named_by
from .folds import numbered

MEAN, LINEAR = "mean", "linear"
ALPHA = 0.1


def baseline_predictions(members: Members, data: Measurements, folds: Longs) -> dict[str, Floats]:
    """Predict each entry from the other folds, in both ways. It is NaN if it is in no fold."""
    found = {name: np.full(len(data), math.nan) for name in (MEAN, LINEAR)}
    numbers = numbered(data.conditions)
    conditions = [data.conditions[entry] for entry in np.unique(numbers, return_index=True)[1]]
    features: dict[bool, Any] = {}
    for readout, entries in entries_by_readout(data).items():
        is_count = readout.is_count or (
            readout.quantity is Quantity.COST and members.first.cost_is_count
        )
        if is_count not in features:
            features[is_count] = _Features(members, conditions, is_count).matrix()
        rows, values = features[is_count][numbers[entries]], data.values[entries]
        top = top_of(members, readout)
        for fold in np.unique(folds[entries][folds[entries] >= 0]):
            is_held = folds[entries] == fold
            if is_held.all():
                mean = linear = np.full(len(entries), _guess(data, folds != fold, readout, top))
            else:
                mean = np.full(is_held.sum(), values[~is_held].mean())
                regress = _ridge_of_logs if is_count else _ridge
                linear = regress(rows[~is_held], values[~is_held], rows[is_held])
            found[MEAN][entries[is_held]] = mean
            found[LINEAR][entries[is_held]] = _cut(linear, values[~is_held], readout, top)
    return found


def entries_by_readout(data: Measurements) -> dict[Readout, Longs]:
    """Return the entries of each readout."""
    entries = defaultdict(list)
    for entry, readout in enumerate(data.readouts):
        entries[readout].append(entry)
    return {readout: np.array(own, np.int64) for readout, own in entries.items()}


def top_of(members: Members, readout: Readout) -> int:
    """Return the highest level of a readout, which is 1 unless it is a node with several."""
    for problem in members.problems:
        name = level_named_by(readout.key, problem.network.names)
        if name is None:
            break
        if name in problem.network.names:
            return problem.network.max_levels[problem.network.names.find(name)]
    return 1


def least_count(counts: Floats) -> float:
    """Return what stands for a count of 0 on a log scale: half of the least that was seen."""
    return float(counts[counts > 0].min()) / 2 if (counts > 0).any() else 1.0


def _guess(data: Measurements, is_trained: Any, readout: Readout, top: int) -> float:
    """Return a prediction for a readout that no other fold has."""
    alike = is_trained & np.array([own.quantity is readout.quantity for own in data.readouts])
    if alike.any():
        return float(data.values[alike].mean())
    return {Quantity.LEVEL: top / 2, Quantity.COST: 0.0}.get(readout.quantity, 1.0)


def _cut(predicted: Floats, trained: Floats, readout: Readout, top: int) -> Floats:
    if readout.quantity is Quantity.LEVEL:
        return predicted.clip(0, top)
    if readout.quantity is Quantity.VIABILITY:
        return predicted.clip(0, trained.max(initial=1))
    return predicted


def _ridge(trained: Any, values: Floats, held: Any) -> Floats:
    """Regress on the features, of which the first is the intercept and has no penalty."""
    penalties = np.full(trained.shape[1], ALPHA)
    penalties[0] = 0
    normal = sparse.csc_matrix(trained.T @ trained + sparse.diags(penalties))
    return np.asarray(held @ np.atleast_1d(spsolve(normal, trained.T @ values)))


def _ridge_of_logs(trained: Any, counts: Floats, held: Any) -> Floats:
    """Regress the logs, and go beyond those that were seen by at most their own span."""
    if not (counts > 0).any():
        return np.zeros(held.shape[0])
    logs = np.log(np.maximum(counts, least_count(counts)))
    highest = min(logs.max() + np.ptp(logs), math.log(np.finfo(float).max) / 2)
    return np.exp(np.minimum(_ridge(trained, logs, held), highest))


class _Features:
    """Describes conditions by numbers from 0 to 1."""

    def __init__(self, members: Members, conditions: Sequence[Condition], is_count: bool) -> None:
        self._members, self._conditions, self._is_count = members, conditions, is_count
        treatments = {condition.treatment for condition in conditions}
        doses = defaultdict(set)
        for treatment in treatments:
            for _, dosing in treatment.phases:
                for name, dose in dosing.doses:
                    doses[name].add(float(dose))
        self._ranges = {name: (min(own), max(own)) for name, own in doses.items()}
        self._is_logged = {n: shared_unit(members.problems, n) is not None for n in doses}
        self._has_schedules = any(not _is_held(treatment) for treatment in treatments)
        self._longest = max(treatment.duration for treatment in treatments)

    def matrix(self) -> Any:
        """Return a sparse matrix with a row for each condition."""
        times = [self._time(condition) for condition in self._conditions]
        has_members = len({condition.member for condition in self._conditions}) > 1
        columns: dict[Hashable, int] = {}
        cells = []
        for row, (condition, scaled) in enumerate(
            zip(self._conditions, self._scaled(times), strict=True)
        ):
            own: dict[Hashable, float] = {(): 1.0} | self._doses(condition.treatment, times[row])
            if scaled:
                own |= {("time", key): scaled * value for key, value in own.items()}
            if has_members and condition.member is not None:
                own |= {(condition.member, key): value for key, value in own.items()}
            cells += [(row, columns.setdefault(k, len(columns)), own[k]) for k in own]
        rows, places, values = zip(*cells, strict=True)
        return sparse.csr_matrix((values, (rows, places)))

    def _time(self, condition: Condition) -> Time:
        if condition.time is not None:
            return condition.time
        objective = self._members.first.objective
        return objective.end_time or objective.horizon or self._longest

    def _scaled(self, times: list[Time]) -> list[float]:
        """Scale the times. The log of a count goes with time itself, and a level settles."""
        scaled = np.array(times, np.float64)
        if not np.ptp(scaled):
            return [0.0] * len(times)
        if not self._is_count:
            scaled = np.log1p(scaled / scaled[scaled > 0].min())
        return list((scaled - scaled.min()) / np.ptp(scaled))

    def _doses(self, treatment: Timetable, time: Time) -> dict[Hashable, float]:
        """Return the mean doses until `time`, and among schedules those of its second half too."""
        if _is_held(treatment):
            whole = late = self._strengths(treatment.phases[0].dosing)
        elif not time:
            return {}
        else:
            total, early = (self._given(treatment, end) for end in (time, Fraction(time) / 2))
            whole = {name: given / time for name, given in total.items()}
            late = {name: 2 * (given - early[name]) / time for name, given in total.items()}
        found: dict[Hashable, float] = {("dose", name): dose for name, dose in whole.items()}
        if self._has_schedules:
            found |= {("late", name): dose for name, dose in late.items()}
        return found

    def _given(self, treatment: Timetable, time: Time) -> dict[str, float]:
        """Return each input's strength, summed over the time until then."""
        cycles, rest = divmod(time, treatment.duration) if treatment.repeats else (0, time)
        given = defaultdict[str, float](float)
        for start, end, dosing in treatment.timed():
            span = float(cycles * (end - start) + max(0, min(end, rest) - start))
            for name, strength in self._strengths(dosing).items():
                given[name] += span * strength
        return given

    def _strengths(self, dosing: Dosing) -> dict[str, float]:
        found = {f"@{dosing.mode}": 1.0} if dosing.mode else {}
        for name, dose in dosing.doses:
            least, most = self._ranges[name]
            if self._is_logged[name]:
                found[name] = math.log1p(dose / least) / math.log1p(most / least)
            else:
                found[name] = dose / most
        return found


def _is_held(treatment: Timetable) -> bool:
    return treatment.repeats and len(treatment.phases) == 1

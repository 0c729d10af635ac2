"""Gather the time courses of a comparison, and predict the times between the measured ones."""

import math
from collections import defaultdict
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..engine.arrays import Floats, Longs
from ..engine.budget import Budget
from ..errors import LimitError
from ..model.measurements import Condition, Measurements, Readout
from ..model.numbers import Time, whole_if_so
from ..model.problem import ControlProblem
from .comparison import Compared
from .predictions import predict

_STRETCHES = 40
_SECONDS = 20


class Curve(NamedTuple):
    """Holds one readout over time, under one treatment and of one member."""

    readout: Readout
    condition: Condition
    """It has no time."""
    entries: Longs
    times: Floats
    predicted: Floats
    """At the `times`."""


def curves_of(compared: Compared) -> list[Curve]:
    """Return what was measured at several times, with the predictions for those."""
    data, groups = compared.data, defaultdict[tuple[Readout, Condition], list[int]](list)
    for entry in compared.entries.tolist():
        condition = data.conditions[entry]
        if condition.time is not None:
            groups[data.readouts[entry], condition._replace(time=None)].append(entry)
    curves = []
    for (readout, condition), own in groups.items():
        entries = np.array(own)
        times, firsts = np.unique(measured_times(data, entries), return_index=True)
        if len(times) > 1:
            predicted = compared.predicted.values[entries[firsts]]
            curves.append(Curve(readout, condition, entries, times, predicted))
    return curves


def measured_times(data: Measurements, entries: Longs) -> Floats:
    """Return the times of entries that have one."""
    return np.array([data.conditions[entry].time for entry in entries], np.float64)


def filled_in(compared: Compared, curves: list[Curve]) -> list[Curve]:
    """Return the curves with more times, or as they are if those cannot be had quickly."""
    settings, data = compared.settings, compared.data
    if settings is None or not curves:
        return curves
    measured = {data.conditions[entry].time or 0 for curve in curves for entry in curve.entries}
    times = _times_until(compared.members.first, max(measured), min(measured - {0}))
    asked = Measurements(
        data.source,
        rows=(0,) * (len(curves) * len(times)),
        conditions=tuple(own.condition._replace(time=time) for own in curves for time in times),
        readouts=tuple(own.readout for own in curves for _ in times),
        values=np.zeros(len(curves) * len(times)),
    )
    budget = Budget(min(_SECONDS, settings.time_limit or math.inf), settings.memory_limit)
    with suppress(LimitError):
        values = predict(compared.members, asked, settings, budget).values
        return [
            curve._replace(times=np.array(times, np.float64), predicted=own)
            for curve, own in zip(curves, values.reshape(len(curves), -1), strict=True)
        ]
    return curves


def _times_until(problem: ControlProblem, end: Time, first: Time) -> list[Time]:
    """Return even times that the problem can be read at, and closer ones before the `first`."""
    dynamics = problem.dynamics
    step = dynamics.update_period or (None if dynamics.is_asynchronous else 1)
    times = {Fraction(end) * n / _STRETCHES for n in range(_STRETCHES + 1)}
    if first < Fraction(end) / 10:
        times |= {Fraction(first) * n / 4 for n in range(5)}
    if step:
        times = {round(time / step) * Fraction(step) for time in times}
    return sorted(map(whole_if_so, times))

"""Define and read what is minimised: a long-run average or a total, expected or at worst."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import Final, Literal

import numpy as np

from ..errors import LimitError, ProblemError, shorten
from .dynamics import Dynamics
from .network import Network
from .numbers import Time, read_time, read_weight, read_weights, shown

OBJECTIVE_KEYS = (
    "target", "horizon", "terminal_cost", "discount", "worst_case", "interval", "washout",
)  # fmt: skip
MAX_HORIZON = 10_000
"""The most steps of a horizon, a washout or a phase, and the most intervals of a horizon."""
SETTLED: Final = "settled"
STEP = "\0step"
"""The name by which a time-dependent policy reads the step, as if it were a node's level."""
_FINEST_DISCOUNT = Fraction(1, 10**9)


class ObjectiveKind(StrEnum):
    """Names what is minimised. A total is named after the key that asks for it."""

    AVERAGE = "average"
    TARGET = "target"
    HORIZON = "horizon"
    DISCOUNT = "discount"


@dataclass(frozen=True)
class Objective:
    """Holds the settings that say what is minimised. The default is the long-run average cost."""

    target: str | None = None
    horizon: Time | None = None
    terminal_cost: Mapping[str, Fraction] = field(default_factory=dict)
    discount: Fraction | None = None
    worst_case: bool = False
    interval: Time | None = None
    """How long an action is held."""
    washout: Time | Literal["settled"] | None = None
    """How long the cells go untreated after the horizon, before the terminal cost is read."""

    @property
    def steps(self) -> int | None:
        """Return the number of times at which an action is chosen, or None without a horizon."""
        return math.ceil(Fraction(self.horizon) / (self.interval or 1)) if self.horizon else None

    @property
    def end_time(self) -> Time | None:
        """Return when the terminal cost is read, or None if that is at no fixed time."""
        if self.horizon is None or self.washout == SETTLED:
            return None
        return self.horizon + (self.washout or 0)

    @property
    def kind(self) -> ObjectiveKind:
        """Classify the objective. A horizon may come with a target or a discount."""
        if self.horizon:
            return ObjectiveKind.HORIZON
        if self.target is not None:
            return ObjectiveKind.TARGET
        return ObjectiveKind.DISCOUNT if self.discount else ObjectiveKind.AVERAGE

    @property
    def ends(self) -> bool:
        """Tell whether runs end, at a target or a horizon."""
        return self.target is not None or self.horizon is not None

    @property
    def is_total(self) -> bool:
        """Tell whether the cost is a total, discounted or not, rather than an average."""
        return self.ends or self.discount is not None

    @property
    def stops_at_target(self) -> bool:
        """Tell whether runs end on reaching the target. With a horizon, they go on through it."""
        return self.target is not None and self.horizon is None

    @property
    def factor(self) -> Fraction:
        """Return the discount factor, which is 1 without a discount."""
        return self.discount or Fraction(1)

    def duration(self, is_asynchronous: bool) -> Fraction | float | None:
        """Return what a cost of 1 at all times comes to, or None if that depends on the run."""
        if self.stops_at_target:
            return None
        if not self.discount:
            return Fraction(self.horizon or 1)
        if is_asynchronous:
            return self.weight_of(float(self.horizon or math.inf), is_asynchronous)
        steps = int(self.horizon or 0)
        return (1 - self.discount**steps if steps else 1) / (1 - self.discount)

    def weight_of(self, duration: float, is_asynchronous: bool) -> float:
        """Return what a cost of 1 comes to, from now until `duration` has passed."""
        if not self.discount:
            return duration
        loss_in_a_unit = self.decay if is_asynchronous else float(1 - self.discount)
        return -math.expm1(-self.decay * duration) / loss_in_a_unit

    @property
    def decay(self) -> float:
        """Return the discount as a rate in continuous time."""
        if not self.discount:
            return 0.0
        return -math.log1p(-float(1 - self.factor)) if self.factor > 0.5 else -math.log(self.factor)


def step_name(network: Network) -> str:
    """Return the name of `STEP` in written rules: "step", with underscores added if it is taken."""
    name = "step"
    while name in network.names:
        name += "_"
    return name


def read_objective(
    target: object = None,
    horizon: object = None,
    terminal_cost: object = None,
    discount: object = None,
    worst_case: object = False,
    interval: object = None,
    washout: object = None,
) -> Objective:
    """Check the settings of the objective as users give them, and return the `Objective`."""
    if not isinstance(target, str | None):
        raise ProblemError('target must be an expression, as in "Apoptosis & !Proliferation"')
    if not isinstance(worst_case, bool | np.bool_ | None):
        raise ProblemError(f"worst_case must be true or false, not {shorten(repr(worst_case))}")
    objective = Objective(
        target,
        None if horizon is None else read_time(horizon, "horizon"),
        {} if terminal_cost is None else read_weights(terminal_cost, "terminal_cost"),
        _read_discount(discount),
        bool(worst_case),
        None if interval is None else read_time(interval, "interval"),
        read_untreated_time(washout, "washout"),
    )
    if objective.washout and not objective.horizon:
        raise ProblemError("washout needs a horizon, at which the treatment ends")
    if objective.washout and objective.target is not None:
        raise ProblemError("washout cannot be used with target: use terminal_cost")
    if objective.terminal_cost and not objective.ends:
        raise ProblemError("terminal_cost needs a horizon or a target, at which runs end")
    if objective.discount and objective.stops_at_target:
        raise ProblemError(
            "discount cannot be used with target, unless there is a horizon: putting the target "
            "off would make it ever cheaper"
        )
    return objective


def check_goes_with(objective: Objective, dynamics: Dynamics) -> None:
    """Raise `ProblemError` if the objective cannot be used with these dynamics."""
    for key in ("horizon", "interval", "washout"):
        if (time := getattr(objective, key)) and time != SETTLED:
            check_steps(time, key, dynamics)
    if objective.interval and (objective.steps or 0) > MAX_HORIZON:
        raise LimitError(
            f"the horizon has more than the limit of {MAX_HORIZON:,} intervals",
            remedy="Use a longer interval.",
        )
    if objective.worst_case and (objective.washout or objective.interval not in (None, 1)):
        raise ProblemError("worst_case cannot be used with interval or washout: leave it out")
    if objective.worst_case and dynamics.is_asynchronous:
        raise ProblemError('worst_case cannot be used with updating="asynchronous"')
    if objective.worst_case and dynamics.noise:
        raise ProblemError("worst_case cannot be used with noise: an adversary could flip any node")


def check_steps(time: Time, place: str, dynamics: Dynamics) -> None:
    """Refuse a time that ends within a synchronous step or between updates, or has too many."""
    if dynamics.update_period and time > MAX_HORIZON * dynamics.update_period:
        raise LimitError(f"{place} is above the limit of {MAX_HORIZON:,} updates")
    check_at_update(time, place, dynamics)
    if dynamics.is_asynchronous:
        return
    if time != int(time):
        raise ProblemError(
            f"{place} must be a positive whole number of steps, not {float(time):g}. For "
            'continuous time, use updating="asynchronous".'
        )
    if time > MAX_HORIZON:
        raise LimitError(
            f"{place} is above the limit of {MAX_HORIZON:,} steps. For so long a course, use "
            "discount, or the long-run average."
        )


def check_at_update(time: Time | float, place: str, dynamics: Dynamics) -> None:
    """Refuse a time that falls between two updates of a population."""
    period = dynamics.update_period
    steps = float(time) / float(period) if period else 0.0
    if period and not math.isclose(steps, round(steps), rel_tol=1e-12):
        raise ProblemError(
            f"{place}: {float(time):.10g} falls between two updates of the population. Use a "
            f"multiple of max_time, which is {float(period):.10g}."
        )


def count_intervals(span: Time, key: str, objective: Objective, dynamics: Dynamics) -> int:
    """Return the number of intervals in a horizon or a period, which they must fill exactly."""
    if objective.interval is None and dynamics.is_asynchronous:
        raise ProblemError(
            f'with updating="asynchronous", a {key} needs an interval: the time for which each '
            f"action is held, such as interval={float(span) / 4:g}"
        )
    count = Fraction(span) / (interval := objective.interval or 1)
    if count.denominator != 1:
        raise ProblemError(
            f"interval ({float(interval):.10g}) does not divide {key} ({float(span):.10g}). "
            f"Change one of them, such as to {key}={float(math.ceil(count) * interval):.10g}."
        )
    return int(count)


def read_untreated_time(value: object, key: str) -> Time | Literal["settled"] | None:
    """Read the length of a washout or a preculture, which is None if it is 0."""
    if isinstance(value, str) and value.isalpha():
        if value != SETTLED:
            raise ProblemError(f'{key} must be a time or "{SETTLED}", not {shown(value)}')
        return SETTLED
    return None if value is None else read_time(value, key, may_be_zero=True) or None


def _read_discount(value: object) -> Fraction | None:
    if value is None:
        return None
    fault = f"discount must be a number above 0 and below 1, not {shown(value)}"
    try:
        discount = read_weight(value, "discount")
    except ProblemError:
        raise ProblemError(fault) from None
    if not 0 < discount < 1:
        raise ProblemError(fault)
    if not _FINEST_DISCOUNT <= discount <= 1 - _FINEST_DISCOUNT:
        raise LimitError("discount is within 10^-9 of 0 or 1, which is beyond the limit")
    return discount

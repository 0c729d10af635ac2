"""What solving a process returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ...engine.arrays import Flags
from ..feedback import Feedback
from ..treatment import FoundLaw

OPTIMALITY_GAP = 1e-6

Cost = Fraction | float


@dataclass(frozen=True)
class Fate:
    """An outcome of the long run: the recurrent classes that look alike in cost and activity."""

    probability: float
    average_cost: float
    activity: dict[str, float]
    """The mean level of each node that the cost or a constraint reads."""


class Phenotype(NamedTuple):
    activity: dict[str, float]
    """The long-run mean level of the inputs, and of the nodes that were not dropped."""
    time_on: dict[str, float]
    """The long-run share of time for which each input is not 0, and each ``@mode`` is chosen."""
    fates: tuple[Fate, ...]
    """The likeliest first."""


class Estimate(NamedTuple):
    """From simulated runs."""

    average_cost: float
    standard_error: float
    violation: float
    phenotype: Phenotype
    activity_error: dict[str, float]
    is_settled: bool
    duration: float
    rise: float
    """Of the cost, from the stretch before the last."""


@dataclass(frozen=True)
class Listed:
    """What is known where the controller's states were listed."""

    feedback: Feedback
    is_visited: Flags
    """By row of the table: whether the controller's own runs can get there."""
    transient_cost: float
    phenotype: Phenotype


@dataclass(frozen=True)
class ChanceSolution:
    """The single figures are from the start, the worst of a set, or the mean of a distribution."""

    start: Mapping[str, int] | None
    """None for a distribution."""
    average_cost: float
    lower_bound: float
    upper_bound: float
    start_costs: Mapping[float, int]
    infeasible_states: int = 0
    listed: Listed | None = None
    has_least_bias: bool = False
    law: FoundLaw | None = None
    """Of a search. Without one, the states were listed."""
    sample: Estimate | None = None
    """If the average cost is an estimate."""
    stopped_by: str | None = None

    @property
    def standard_error(self) -> float:
        return self.sample.standard_error if self.sample else 0.0

    @property
    def is_optimal(self) -> bool:
        return are_close(self.lower_bound, self.upper_bound)


def are_close(lower: float, upper: float) -> bool:
    """Whether two bounds prove optimality."""
    return upper - lower <= OPTIMALITY_GAP * max(1, min(abs(lower), abs(upper)))


def rounded(cost: Cost) -> Cost:
    """So that floats that are equal but for their last digits tie."""
    return round(cost, 8) + 0.0 if isinstance(cost, float) else cost

"""What solving a process returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...engine.arrays import Flags
from ..feedback import Feedback

OPTIMALITY_GAP = 1e-6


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


@dataclass(frozen=True)
class ChanceSolution:
    """The single figures are from the start, the worst of a set, or the mean of a distribution."""

    feedback: Feedback
    is_visited: Flags
    """By row of the table: whether the controller's own runs can get there."""
    start: Mapping[str, int] | None
    """None for a distribution."""
    average_cost: float
    lower_bound: float
    upper_bound: float
    transient_cost: float
    has_least_bias: bool
    average_costs: Mapping[float, int]
    infeasible_states: int
    phenotype: Phenotype

"""What every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

from ..feedback import Feedback
from ..treatment import FoundLaw
from .run import Run


@dataclass(frozen=True)
class Solution:
    method: str
    feedback: Feedback
    run: Run
    """From the initial state, or from the worst of several."""
    lower_bound: Fraction
    complete: bool
    """Every reachable state was solved, so the transient cost is proved least too."""
    start_costs: Mapping[Fraction, int]
    """The number of initial states at each cost, from the least up."""
    infeasible_states: int = 0
    stopped_by: str | None = None
    """What ended a search by bounds, or would have if they had not met."""
    law: FoundLaw | None = None

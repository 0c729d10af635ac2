"""Pick the kind of sampled cells that a problem needs."""

from typing import Any

from ...engine.budget import Budget
from ..treatment import Protocol
from .cells import Sample, SampledCells
from .closed_loop import ClosedLoop
from .growing import GrowingCells
from .updated import UpdatedCells


def sampled_cells(
    loop: ClosedLoop, protocol: Protocol, sample: Sample, budget: Budget, **keys: Any
) -> SampledCells:
    """Return the cells of a sample at time 0."""
    kind = GrowingCells if loop.problem.grows else SampledCells
    if loop.problem.updates:
        kind = UpdatedCells
    return kind(loop, protocol, sample, budget, **keys)

"""The long-run mean level of every node and input."""

from collections.abc import Iterable
from typing import NamedTuple

from ..solver.chance.solution import Fate


class Activity(NamedTuple):
    """Long-run mean levels, by node and input."""

    means: dict[str, float]
    errors: dict[str, float]
    """0 where the mean is exact."""
    is_settled: bool = True

    def as_fate(self, cost: float, nodes: Iterable[str]) -> Fate:
        """Of a single run."""
        return Fate(1.0, cost, {node: self.means[node] for node in nodes})

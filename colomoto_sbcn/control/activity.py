"""The long-run mean level of every node and input."""

from typing import NamedTuple


class Activity(NamedTuple):
    """Long-run mean levels, by node and input."""

    means: dict[str, float]
    errors: dict[str, float]
    """0 where the mean is exact."""
    is_settled: bool = True

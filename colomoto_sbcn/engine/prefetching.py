"""Asks for memory before it is needed. A large scan is otherwise mostly spent waiting."""

import numpy as np

from .arrays import Ints
from .runtime.kernels import hint_helper, prefetch

AHEAD = 32
"""How many steps before its use a value is fetched."""
CACHED = 1 << 19
"""So many values are near at hand, and to ask for them only wastes time."""


@hint_helper
def fetch_through(values: Ints, indices: Ints, place: int, ahead: int) -> None:
    """Fetch ``values[indices[place + ahead]]``, even if that is past the end."""
    if len(values) > CACHED:
        prefetch(values, indices[min(np.uint64(place + ahead), np.uint64(len(indices) - 1))])

"""Pass a number from one thread to another. These are the forms that run as Python."""

from typing import Any

from ..arrays import Longs


def published(array: Longs, index: Any) -> int:
    """Read what `publish` has written. All that was written before that is then seen too."""
    return int(array[index])


def publish(array: Longs, index: Any, value: int) -> None:
    """Write an entry for other threads to read. The compiler makes both of these atomic."""
    array[index] = value

"""How a search ends."""

from ..errors import LimitError

INTERRUPTED = "Ctrl-C"


class ProvedError(Exception):
    """Ends a turn that is no longer needed, as the bounds have met."""


def no_controller(stopped_by: str) -> LimitError:
    return LimitError(
        f"{stopped_by} was reached with no controller found and no proof that none exists. "
        f"Raise {stopped_by}, or loosen the constraints."
    )

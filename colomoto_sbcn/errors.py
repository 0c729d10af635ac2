"""Define the errors and warnings that users meet, and the wording that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

_NOT_THE_USERS = (__package__, "contextlib", "functools")


class SBCNError(Exception):
    """Serves as the base of every error that this package raises on purpose."""


class ModelError(SBCNError):
    """Reports that a model cannot be read, or cannot be set up as asked."""


class ProblemError(SBCNError):
    """Reports that a cost, constraint, state, option or problem file is not valid."""


class InfeasibleError(SBCNError):
    """Reports a proof that no controller meets the constraints, or the target if there is one."""

    success: float | None = None
    """The best probability of reaching the target, if that is what cannot be made sure of."""


class LimitError(SBCNError):
    """Reports that a limit of time, memory or size was reached, and says what to change."""

    def __init__(self, *message: object, remedy: str | None = None) -> None:
        self.cause = " ".join(map(str, message))
        """What happened, without the remedy, which may not suit a caller who reports it."""
        super().__init__(*([f"{self.cause}. {remedy}"] if remedy else message))


class CheckError(SBCNError):
    """Reports that an answer has failed its own verification."""

    cause = ""


@contextmanager
def errors_at(place: object) -> Iterator[None]:
    """Put `place` before the message of any `SBCNError` that the block raises."""
    try:
        yield
    except SBCNError as error:
        placed = type(error)(f"{place}: {error}")
        vars(placed).update({key: value for key, value in vars(error).items() if key != "cause"})
        raise placed from None


def warn(message: str) -> None:
    """Warn at the line of the user's program that has called this package."""
    frame: FrameType = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def failed_check(cause: str) -> CheckError:
    """Return the error for an answer that fails its own verification."""
    error = CheckError(f"internal check failed: {cause}. This is a bug; please report it.")
    error.cause = cause
    return error


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` does not exist, and offer the nearest one that does.

    >>> unknown("node", "Apoptosys", ["Apoptosis", "Fas"])
    'no node "Apoptosys". Did you mean "Apoptosis"?'
    """
    candidates = list(known)
    folded = {candidate.casefold(): candidate for candidate in candidates}
    written = str(name).casefold()[:200]
    similar = difflib.get_close_matches(written, folded, n=3, cutoff=0.5)
    nearest = [candidate for candidate in similar if _is_near_miss(written, candidate)]
    message = f'no {kind} "{shorten(str(name))}".'
    if nearest:
        return f'{message} Did you mean "{folded[nearest[0]]}"?'
    return f"{message} Choose from: {joined(candidates)}." if candidates else message


def _is_near_miss(written: str, meant: str) -> bool:
    """Tell whether two names differ by a slip or two, or by just an affix such as ``v_``."""
    shorter, longer = sorted([written, meant], key=len)
    if len(shorter) >= 3 and shorter in longer:
        return True
    blocks = difflib.SequenceMatcher(None, written, meant).get_matching_blocks()
    slips = len(longer) - sum(block.size for block in blocks)
    return slips <= max(1, len(longer) // 4)


def joined(names: Iterable[str], most: int = 8) -> str:
    """Join names with commas, counting those beyond `most` instead of showing them."""
    items = list(names)
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def agreeing(count: float, one: str, several: str | None = None) -> str:
    """Return the form of a word that goes with `count`. By default, the plural adds an s."""
    return one if count == 1 else several or f"{one}s"


def count_of(count: int, one: str, several: str | None = None) -> str:
    """Write a count with the words that agree with it.

    >>> count_of(1, "drug"), count_of(2000, "node is", "nodes are")
    ('1 drug', '2,000 nodes are')
    """
    return f"{count:,} {agreeing(count, one, several)}"


def shorten(text: str, most: int = 80) -> str:
    """Cut `text` to at most `most` characters, ending it with dots if it was longer."""
    return text if len(text) <= most else text[: most - 3] + "..."

"""Write to a standard output that may be full, closed, or unable to encode some characters."""

import io
import os
import sys
from contextlib import suppress

from .errors import SBCNError


def printable(text: str) -> str:
    """Escape the characters of `text` that standard output cannot encode.

    They would make ``print`` raise, as when output is redirected on Windows.
    """
    encoding = getattr(sys.stdout, "encoding", None)
    if text.isascii() or not encoding:
        return text
    return text.encode(encoding, "backslashreplace").decode(encoding)


def show(text: str, as_data: bool = False) -> None:
    """Write `text` to standard output, ignoring a closed pipe.

    With `as_data`, redirected output is in UTF-8, like the files that this package writes.
    """
    stream = sys.stdout
    if stream is None:
        raise SBCNError("standard output cannot be written: it is closed")
    try:
        if as_data and isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        stream.write(printable(text))
        stream.flush()
    except OSError as fault:
        with suppress(OSError):  # or Python would flush again at exit, and fail again
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if not isinstance(fault, BrokenPipeError):  # then the reader has seen enough
            raise SBCNError(f"standard output cannot be written: {fault.strerror}") from None

"""Text for a standard output that may be full, closed, or short of some characters."""

import io
import os
import sys
from contextlib import suppress

from .errors import SBCNError


def printable(text: str) -> str:
    """`text`, with escapes for what would make ``print`` raise, as when Windows redirects it."""
    encoding = getattr(sys.stdout, "encoding", None)
    if text.isascii() or not encoding:
        return text
    return text.encode(encoding, "backslashreplace").decode(encoding)


def show(text: str, as_data: bool = False) -> None:
    """Write to standard output. Data that is redirected is in UTF-8, as a file of ours would be."""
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

"""Read text files in any usual encoding, and members of zip archives, within a size limit.

The readers also share here how lines are numbered, and how a fault in one is worded.
"""

import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import numpy as np

from ..errors import LimitError, ModelError, SBCNError, shorten, unknown
from ..logic.parser import MAX_NESTING, TOO_DEEP

MAX_FILE_BYTES = 32 * 2**20

PathLike = str | os.PathLike[str]
Line = tuple[str, str]
"""A line's place, for error messages, and its text."""

_FILLED = re.compile(r"\S.*")
_CONTROL_CODE = re.compile(r"[\x00-\x08]")
_BYTES_AT_ONCE = 1 << 20
UNDECODED = "\N{REPLACEMENT CHARACTER}"
"""What `decode` leaves in place of a byte that it cannot read."""


def read_bytes(path: PathLike, error: type[SBCNError], limit: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's content. Raise `error` if it is unreadable, `LimitError` if too large."""
    try:
        with Path(path).open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else b"".join(file.read(limit // 32 + 1) for _ in range(32))
    except FileNotFoundError:
        raise error(f"{path}: no such file") from None
    except (OSError, ValueError) as fault:
        raise error(f"{path}: cannot be read: {getattr(fault, 'strerror', fault)}") from None
    if too_large or len(data) > limit:
        raise LimitError(f"{path}: larger than the limit of {limit // 2**20:,} MiB")
    return data


def decode(
    data: bytes,
    source: str,
    error: type[SBCNError],
    *,
    declared: str | None = None,
    errors: Literal["replace", "strict"] = "replace",
) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or the `declared` encoding into text with plain line ends.

    A code page is never guessed, as a wrong guess would change a name. Its bytes become
    `UNDECODED`, which does no harm in a comment, and which `check_decoded` refuses elsewhere. With
    ``errors="strict"`` they are refused at once.
    """
    encoding = declared or json.detect_encoding(data)
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, errors).read()
    except UnicodeDecodeError as fault:
        line = fault.object.count(b"\n", 0, fault.start) + 1
        raise error(
            f"{source}, line {line}: byte 0x{fault.object[fault.start]:02X} is not "
            f"{(declared or fault.encoding).upper()}. Save the file as UTF-8."
        ) from None
    except (UnicodeError, LookupError):
        raise error(f"{source}: cannot be read as {encoding}. Save it as UTF-8.") from None
    if _CONTROL_CODE.search(text):
        raise error(f"{source}: not a text file (it holds control codes). Save it as UTF-8 text.")
    # Some editors add a second byte-order mark, and DOS's tools an end-of-file mark.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def read_rule_text(path: PathLike) -> str:
    """Return the text of a rule file for another tool, which would not notice a damaged name."""
    text = decode(read_bytes(path, ModelError), str(path), ModelError)
    check_decoded(re.sub(r"(#|//).*", "", text), str(path), ModelError)
    return text


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, each after its number, without splitting all at once."""
    number, start = 1, 0
    while filled := _FILLED.search(text, start):
        number += text.count("\n", start, filled.start())
        first, start = text.rfind("\n", 0, filled.start()) + 1, filled.end()
        yield number, text[first:start]


def code_lines(text: str, source: str, comment: str) -> Iterator[Line]:
    """Yield the lines of a file of rules without their comments, once its nesting is checked."""
    check_nesting(text, source, ModelError)
    for number, line in numbered_lines(text):
        yield f"{source}, line {number}", line.partition(comment)[0]


def unexpected(place: str, wanted: str, found: str) -> ModelError:
    """Return the error for finding this text where `wanted` should be."""
    return ModelError(f"{place}: expected {wanted}, but found {shorten(found.strip())!r}")


def check_known(kind: str, name: str, known: Collection[str], place: str) -> None:
    """Raise `ModelError` unless `name` is among the `known` names of its kind."""
    if name not in known:
        raise ModelError(f"{place}: {unknown(kind, name, known)}")


def line_nested_deeper(data: bytes, limit: int) -> int | None:
    """Return the first line at which more than `limit` parentheses are open, or None."""
    depth = 0
    for start in range(0, len(data), _BYTES_AT_ONCE):
        codes = np.frombuffer(data[start : start + _BYTES_AT_ONCE], np.uint8)
        depths = depth + np.cumsum((codes == ord("(")).astype(np.int8) - (codes == ord(")")))
        if depths.max() > limit:
            return data.count(b"\n", 0, start + int(np.argmax(depths > limit))) + 1
        depth = depths[-1]
    return None


def check_nesting(text: str, source: str, error: type[SBCNError]) -> None:
    """Raise `error` if parentheses nest too deeply. A parser may take minutes to get that far."""
    if text.count("(") > MAX_NESTING and (
        line := line_nested_deeper(text.encode(errors="replace"), MAX_NESTING)
    ):
        raise error(f"{source}, line {line}: {TOO_DEEP}")


def check_decoded(text: str, place: str, error: type[SBCNError]) -> None:
    """Raise `error` if `text` holds a byte that `decode` could not decode."""
    if UNDECODED in text:
        line = text.count("\n", 0, text.index(UNDECODED)) + 1
        where = f"{place}, line {line}" if "\n" in text else place
        raise error(
            f"{where}: a character is not UTF-8, and the file does not say which code page it "
            "uses. Save the file as UTF-8, or type that character again."
        )


class Archive:
    """Reads a zip archive one member at a time, within the size limit for files."""

    def __init__(self, data: bytes, source: str) -> None:
        self.source = source
        with self._refusals():
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        # macOS adds a shadow of each file.
        self.members = [name for name in self._zip.namelist() if not name.startswith("__MACOSX/")]

    @property
    def unpacked_bytes(self) -> int:
        """Return the size of all members. None is ever unpacked beyond the size that it states."""
        return sum(entry.file_size for entry in self._zip.infolist())

    def find(self, ending: str) -> str | None:
        """Return the one member with this name in any folder, or None. Several are an error."""
        found = [name for name in self.members if f"/{name}".endswith(f"/{ending}")]
        if len(found) > 1:
            raise ModelError(f"{self.source}: the archive holds several {ending}: unpack it first")
        return found[0] if found else None

    def read(self, member: str) -> bytes:
        """Return the unpacked content of `member`."""
        entry = self._zip.getinfo(member)
        # Only these two methods can be unpacked a bounded amount at a time.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ModelError(
                f"{self.source}: only plain (deflate) compression is read: zip it anew"
            )
        if entry.file_size > MAX_FILE_BYTES:
            raise LimitError(
                f"{self.source}: unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB"
            )
        with self._refusals(), self._zip.open(entry) as file:
            return file.read(MAX_FILE_BYTES)

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        """Turn the errors of a damaged archive into `ModelError`."""
        try:
            yield
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            RuntimeError,
            ValueError,
            OSError,
        ) as fault:
            raise ModelError(f"{self.source}: not a readable zip archive: {fault}") from None

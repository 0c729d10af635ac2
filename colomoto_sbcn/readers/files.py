"""Read text files in any usual encoding, and members of zip archives, within a size limit."""

import codecs
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import LimitError, ModelError, SBCNError
from ..logic.parser import MAX_NESTING, TOO_DEEP

MAX_FILE_BYTES = 32 * 2**20

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FILLED = re.compile(r"\S.*")
_BYTES_AT_ONCE = 1 << 20
_UNDECODED = re.compile("[\udc80-\udcff]")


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


def marked_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark or the zero bytes of UTF-16 reveal, or None."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else None


def decode(data: bytes, source: str, error: type[SBCNError], encoding: str = "utf-8") -> str:
    """Decode `data` into text with plain line ends. A `marked_encoding` overrides `encoding`.

    Bytes of an unknown code page are kept as surrogates. They do no harm in a comment; elsewhere
    `check_decoded` refuses them.
    """
    encoding = marked_encoding(data) or encoding
    try:
        text = data.decode(encoding, "surrogateescape")
    except (UnicodeError, LookupError):
        raise error(f"{source}: cannot be read as {encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise error(f"{source}: not a text file (it holds zero bytes)")
    text = re.sub(r"\r\r++(\n?)", lambda run: run[1] or "\n" * len(run[0]), text)
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, each after its number, without splitting all at once."""
    number, start = 1, 0
    while filled := _FILLED.search(text, start):
        number += text.count("\n", start, filled.start())
        first, start = text.rfind("\n", 0, filled.start()) + 1, filled.end()
        yield number, text[first:start]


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
    if not text.isascii() and (found := _UNDECODED.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        where = f"{place}, line {line}" if "\n" in text else place
        raise error(
            f"{where}: byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8, and the file does not say "
            "which code page it uses. Save it as UTF-8."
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

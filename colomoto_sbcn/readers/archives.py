"""Zip archives, unpacked a member at a time and within a limit."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import LimitError, ModelError
from .files import MAX_FILE_BYTES


class Archive:
    def __init__(self, data: bytes, source: str) -> None:
        self.source = source
        with self._refusals():
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        # macOS adds a shadow of each file.
        self.members = [name for name in self._zip.namelist() if not name.startswith("__MACOSX/")]

    def find(self, ending: str) -> str | None:
        """The one member with this name, in whatever folder."""
        found = [name for name in self.members if f"/{name}".endswith(f"/{ending}")]
        if len(found) > 1:
            raise ModelError(f"{self.source}: the archive holds several {ending}: unpack it first")
        return found[0] if found else None

    def read(self, member: str) -> bytes:
        entry = self._zip.getinfo(member)
        # Only these two methods can be unpacked a bounded amount at a time.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ModelError(f"{self.source}: the archive is not compressed as GINsim does it")
        if entry.file_size > MAX_FILE_BYTES:
            raise LimitError(
                f"{self.source}: unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB"
            )
        with self._refusals(), self._zip.open(entry) as file:
            return file.read(MAX_FILE_BYTES)

    @contextmanager
    def _refusals(self) -> Iterator[None]:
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

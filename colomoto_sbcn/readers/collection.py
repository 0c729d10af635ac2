"""Find the models of a cohort among the files of a folder, of a zip archive or of a list.

Nothing is extracted to disk. Every file is a member, or is named in a warning.
"""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import islice, takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from ..errors import LimitError, ModelError, joined
from ..model.cohort import MAX_MEMBERS, check_count
from .files import Archive, decode, read_bytes
from .maboss import CfgFile
from .sources import BIOLQM_SUFFIXES, MODEL_SUFFIXES

MAX_ZIP_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 1024 * 2**20
_MOST_FILES = 3 * MAX_MEMBERS
_SUFFIXES = (*MODEL_SUFFIXES, *BIOLQM_SUFFIXES, ".cfg")


class Entry(NamedTuple):
    """Names a file on disk, or in an `archive`."""

    path: str
    archive: Archive | None = None

    @property
    def source(self) -> str:
        """Return what messages call the file."""
        return f"{self.archive.source}/{self.path}" if self.archive else self.path

    @property
    def suffix(self) -> str:
        return PurePath(self.path).suffix.lower()

    @property
    def stem(self) -> str:
        """Return the path without its suffix. For ``a.bnd.cfg`` it is that of ``a.bnd``."""
        return re.sub(r"(\.bnd)?\.[^./\\]*$", "", self.path, flags=re.I)

    def read(self) -> bytes:
        """Return the content of the file."""
        return self.archive.read(self.path) if self.archive else read_bytes(self.path, ModelError)

    def text(self) -> str:
        """Return the content of the file as text."""
        return decode(self.read(), self.source, ModelError)

    def as_cfg(self) -> CfgFile:
        """Return the content of the file as the settings of a MaBoSS model."""
        return CfgFile(self.text(), self.source)


class Files(NamedTuple):
    """Holds the files of one member. Without a `model`, it has the problem's own ``.bnd``."""

    model: Entry | None
    cfg: tuple[Entry, ...] = ()


def members_at(path: str, own_rules: str | None) -> dict[str, Files]:
    """Return the members in a folder or a zip archive, subfolders included, by their names.

    A ``.bnd`` goes with the ``.cfg`` of its name. One that has none, and whose text is `own_rules`,
    is there for the other ``.cfg`` files and is no member.
    """
    entries = _in_folder(path) if os.path.isdir(path) else _in_archive(path)  # noqa: PTH112
    entries.sort(key=lambda entry: _natural_order(entry.path))
    if strays := [entry.source for entry in entries if entry.suffix not in _SUFFIXES]:
        warnings.warn(
            f"not taken as members, since no model has such a suffix: {joined(strays)}",
            stacklevel=2,
        )
    rules = {entry.stem for entry in entries if entry.suffix == ".bnd"}
    settings = {entry.stem: entry for entry in entries if entry.suffix == ".cfg"}
    found: dict[Entry, Files] = {}
    for entry in entries:
        if entry.suffix == ".cfg":
            if entry.stem not in rules or settings[entry.stem] != entry:
                found[entry] = Files(None, (entry,))
        elif entry.suffix == ".bnd" and entry.stem in settings:
            found[entry] = Files(entry, (settings[entry.stem],))
        elif entry.suffix in _SUFFIXES and not _holds_only_rules(entry, settings, own_rules):
            found[entry] = Files(entry)
    if not found:
        raise ModelError(f"{path}: holds no model, and no .cfg file")
    check_count(len(found))
    return dict(zip(names_for([*found]), found.values(), strict=True))


def _holds_only_rules(entry: Entry, settings: dict[str, Entry], own_rules: str | None) -> bool:
    return entry.suffix == ".bnd" and bool(settings) and entry.text() == own_rules


def names_for(entries: Sequence[Entry]) -> list[str]:
    """Name files by their paths below their common folder, without suffix where unique."""
    parts = [PurePath(e.path if e.archive else Path(e.path).absolute()).parts for e in entries]
    levels = zip(*(own[:-1] for own in parts), strict=False)
    shared = len([*takewhile(lambda folders: len(set(folders)) == 1, levels)])
    paths = ["/".join(own[shared:]) for own in parts]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise ModelError(f"{twice[0]} is there twice. To make it count more, give weights.")
    stems = [Entry(path).stem for path in paths]
    uses = Counter([*stems, *paths])
    return [stem if uses[stem] == 1 else path for stem, path in zip(stems, paths, strict=True)]


def _in_folder(folder: str) -> list[Entry]:
    def refuse(fault: OSError) -> None:
        raise ModelError(f"{fault.filename}: cannot be read: {fault.strerror}")

    paths: list[str] = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        # A linked folder is not entered, as it may lead in a circle. It is named among the strays.
        links = [name for name in folders if Path(parent, name).is_symlink()]
        shown = (str(Path(parent, name)) for name in [*files, *links] if not _is_hidden(name))
        paths += islice(shown, _MOST_FILES + 1)
        _check_files(len(paths), folder)
    return [Entry(path) for path in paths]


def _in_archive(path: str) -> list[Entry]:
    data = read_bytes(path, ModelError, MAX_ZIP_BYTES)
    if not data.startswith(b"PK"):
        raise ModelError(f"{path} is neither a folder nor a zip archive. Put one model in a list.")
    _check_files(data.count(b"PK\x01\x02"), path)  # before its table of contents is parsed
    archive = Archive(data, path)
    if archive.unpacked_bytes > MAX_UNPACKED_BYTES:
        raise LimitError(
            f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**20:,} MiB"
        )
    files = [name for name in archive.members if not name.endswith("/")]
    if twice := [name for name, count in Counter(files).items() if count > 1]:
        raise ModelError(f"{path}: the archive holds {twice[0]} twice")
    return [Entry(name, archive) for name in files if not any(map(_is_hidden, name.split("/")))]


def _is_hidden(name: str) -> bool:
    return (name.startswith(".") and name.strip(".") != "") or name == "__MACOSX"


def _check_files(count: int, path: str) -> None:
    if count > _MOST_FILES:
        raise LimitError(
            f"{path}: holds over {_MOST_FILES:,} files, for a limit of {MAX_MEMBERS:,} members"
        )


def _natural_order(path: str) -> str:
    """Return a key by which "p2" comes before "p10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path)

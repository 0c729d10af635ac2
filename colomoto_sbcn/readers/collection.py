"""Find the models of a cohort among the files of a folder, of a zip archive or of a list.

Nothing is extracted to disk.
"""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from ..errors import LimitError, ModelError
from ..model.cohort import MAX_MEMBERS
from ..model.rules import CfgFile, Model, UppFile
from .files import Archive, decode, read_bytes
from .maboss.companions import UPP_SUFFIX, file_beside
from .sources import BIOLQM_SUFFIXES, MODEL_SUFFIXES

MAX_ZIP_BYTES = 128 * 2**20
MAX_UNPACKED_BYTES = 1024 * 2**20
_MOST_FILES = 3 * MAX_MEMBERS
_SUFFIXES = (*MODEL_SUFFIXES, *BIOLQM_SUFFIXES, ".cfg", UPP_SUFFIX)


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

    @property
    def folder(self) -> PurePath:
        return PurePath(self.path).parent

    @property
    def name(self) -> str:
        return PurePath(self.path).name

    def read(self) -> bytes:
        """Return the content of the file."""
        return self.archive.read(self.path) if self.archive else read_bytes(self.path, ModelError)

    def text(self) -> str:
        """Return the content of the file as text."""
        return decode(self.read(), self.source, ModelError)

    def as_cfg(self) -> CfgFile:
        """Return the content of the file as the settings of a MaBoSS model."""
        return CfgFile(self.text(), self.source)

    def as_upp(self) -> UppFile:
        """Return the content of the file as the updates of a UPMaBoSS model."""
        return UppFile(self.text(), self.source)

    def beside(self, suffix: str) -> "Entry | None":
        """Return the file on disk that has this one's name and another suffix, if there is one."""
        found = None if self.archive else file_beside(Path(f"{self.stem}.bnd"), suffix)
        return Entry(str(found)) if found else None


class Files(NamedTuple):
    """Holds the files of one member. Without a `model`, it has the problem's own ``.bnd``."""

    model: Entry | None
    cfg: tuple[Entry, ...] = ()
    upp: Entry | None = None


def entries_at(path: str) -> list[Entry]:
    """Return the files in a folder or a zip archive, subfolders included."""
    entries = _in_folder(path) if os.path.isdir(path) else _in_archive(path)  # noqa: PTH112
    return sorted(entries, key=lambda entry: _natural_order(entry.path))


def has_model_suffix(entry: Entry) -> bool:
    """Tell whether a file's name alone says that it is a model, or the settings of one."""
    return entry.suffix in _SUFFIXES


def members_among(entries: Sequence[Entry], own: Model | None) -> dict[str, Files]:
    """Return the members that these files make, by their names.

    A ``.bnd`` goes with the ``.cfg`` of its name, and any other ``.cfg`` with the problem's `own`
    model. So does a ``.upp``. Files that are there only for those others are no members.
    """
    own_rules = own.rules_read if own else None
    shared = {file.text for file in [f for f in own.cfg if f.is_file][:-1]} if own else set()
    rules = {entry.stem: entry for entry in entries if entry.suffix == ".bnd"}
    settings = {entry.stem: entry for entry in entries if entry.suffix == ".cfg"}
    # Beside the problem's own .bnd, another one claims no .cfg but that of its name.
    at_home = {entry.folder for entry in rules.values() if entry.text() == own_rules}
    foreign = {
        entry.folder: entry
        for entry in rules.values()
        if entry.text() != own_rules and not (entry.folder in at_home and entry.stem in settings)
    }
    found: list[tuple[Entry, Files]] = []
    for entry in entries:
        if entry.suffix == UPP_SUFFIX:
            if entry.stem not in rules and entry.stem not in settings:
                found += [(entry, files) for files in _members_of_upp(entry, own)]
        elif entry.suffix == ".bnd" and entry.stem in settings:
            found.append((entry, Files(entry, (settings[entry.stem],))))
        elif entry.suffix != ".cfg":
            if not (entry.suffix == ".bnd" and settings and entry.text() == own_rules):
                found.append((entry, Files(entry)))
        elif entry.stem not in rules or settings[entry.stem] != entry:
            _check_whose(entry, foreign.get(entry.folder), own_rules)
            if not (shared and entry.text() in shared and entry.name in _names_of(own)):
                found.append((entry, Files(None, (entry,))))
    names = names_for([entry for entry, _ in found])
    updates = {entry.stem: entry for entry in entries if entry.suffix == UPP_SUFFIX}
    return {
        name: files._replace(upp=updates.get(entry.stem))
        for name, (entry, files) in zip(names, found, strict=True)
    }


def _members_of_upp(upp: Entry, own: Model | None) -> list[Files]:
    """Return the member that a ``.upp`` alone makes, unless it is just the problem's own."""
    if rules := upp.beside(".bnd"):
        return [Files(rules)]
    is_own = own and (own.upp is False or (own.upp and own.upp.text == upp.text()))
    return [] if is_own else [Files(None)]


def _names_of(model: Model | None) -> set[str]:
    return {PurePath(file).name for file in model.cfg_files[:-1]} if model else set()


def _check_whose(cfg: Entry, beside: Entry | None, own_rules: str | None) -> None:
    """Refuse a ``.cfg`` that may be for other rules than the problem's, which lie `beside` it."""
    namesake = Entry(f"{cfg.stem}.bnd")
    is_on_disk = cfg.archive is None and os.path.isfile(namesake.path)  # noqa: PTH113
    if is_on_disk and namesake.text() != own_rules:
        beside = namesake
    if beside:
        raise ModelError(
            f"{cfg.source} is ambiguous: it may be for the problem's own rules, or for "
            f"{beside.source} beside it. Give it a .bnd of its name, move it to another folder, "
            "or name each member in a dict."
        )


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

"""Keep machine code on disk between runs, in one folder per kernel.

A folder is read only if it matches its checksum, since damaged machine code could do anything. It
is locked while it is filled, so of several processes one compiles and the others wait and load.
A cache that cannot be written, such as that of a container's image, is still read.
"""

import hashlib
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import platformdirs

_CHECKSUM = "checksum"
_LAST_COMPILE = "last-compile"
_SECONDS_OF_ONE_COMPILE = 60
"""A process that compiles this soon after another is taken to share its job, and says nothing."""
_MOST_SECONDS_FOR_A_LOCK = 120

_stand_ins: list[Path] = []
_said: set[str] = set()


class Entry(NamedTuple):
    """Holds a kernel's cache folder, and whether it has valid machine code."""

    folder: Path | None
    """The folder, or None if it has no machine code and cannot be written."""
    is_filled: bool


def holds(kernel: str) -> bool:
    """Tell whether the cache has an entry for a kernel, without checking its contents."""
    return any(os.access(root / kernel / _CHECKSUM, os.F_OK) for root in {_root(), _usual_root()})


def has_been_used() -> bool:
    """Tell whether any kernel has been compiled with this cache."""
    return any(os.access(root / _LAST_COMPILE, os.F_OK) for root in {_root(), _usual_root()})


def is_being_filled(kernel: str) -> bool:
    """Tell whether another process has locked a kernel's folder."""
    from fasteners import InterProcessLock

    lock = InterProcessLock(_root() / f"{kernel}.lock")
    with suppress(OSError, threading.ThreadError):
        if not lock.acquire(blocking=False):
            return True
        lock.release()
    return False


def usual_folder() -> Path:
    """Return the cache's folder, or raise `OSError` if it cannot be written."""
    _check_writable(_usual_root())
    return _usual_root()


@contextmanager
def opened(kernel: str) -> Iterator[Entry]:
    """Lock a kernel's folder and yield it, either intact or emptied.

    The checksum of its contents is written on exit. A folder that cannot be written is neither
    locked nor changed, and is yielded only if it is intact.
    """
    folder = _root() / kernel
    with ExitStack() as stack:
        try:
            _check_writable(folder.parent)
            stack.enter_context(_locked(folder.with_name(f"{kernel}.lock")))
            _check_writable(folder)
            if _stand_ins and not (folder / _CHECKSUM).exists():
                _copy_entry(_usual_root() / kernel, folder)
            entry, is_writable = Entry(folder, _is_whole(folder)), True
            if not entry.is_filled:
                _empty(folder)
                _announce_compiling()
        except OSError as fault:
            entry, is_writable = _read_only_entry(folder), False
            if not entry.is_filled:
                report_unwritable(fault)
        yield entry
        if is_writable:
            _seal(folder)


def report_unwritable(fault: OSError) -> None:
    """Warn, once per process, that the cache cannot be written."""
    _say_once(
        "unwritable",
        f"compiling the solver without its cache, as {_usual_root().parent} cannot be written "
        f"({fault.strerror}). Set NUMBA_CACHE_DIR to another folder.",
    )


@contextmanager
def stand_in() -> Iterator[Path | None]:
    """Provide a temporary cache for this process and its workers, if one is needed.

    It yields None if the usual cache can be written, or if no temporary folder can be made.
    """
    with ExitStack() as stack:
        folder = None
        try:
            _check_writable(_usual_root())
        except OSError:
            with suppress(OSError):
                temporary = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                folder = Path(stack.enter_context(temporary))
        stack.enter_context(using(folder))
        yield folder


@contextmanager
def using(folder: Path | None) -> Iterator[None]:
    """Use the folder of a `stand_in` as the cache, if it exists on this machine."""
    if folder is None or not folder.is_dir():
        yield
        return
    _stand_ins.append(folder)
    try:
        yield
    finally:
        _stand_ins.remove(folder)


def _root() -> Path:
    return next(reversed(_stand_ins), None) or _usual_root()


@cache
def _usual_root() -> Path:
    from importlib.metadata import version

    # Numba would miss a change to a helper in another file, so the name covers all of them.
    digest = hashlib.sha256(f"{__file__} {sys.version} {version('numba')}".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("colomoto-sbcn")
    return Path(root).absolute() / f"kernels-{digest.hexdigest()[:16]}"


def _check_writable(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Hold a lock between processes if it can be had, and go on without it otherwise.

    Some file systems have no locks, and a holder may be suspended. Then work is done twice.
    """
    from fasteners import InterProcessLock

    lock, is_held = InterProcessLock(path), False
    with suppress(threading.ThreadError):
        is_held = lock.acquire(timeout=_MOST_SECONDS_FOR_A_LOCK)
    try:
        yield
    finally:
        if is_held:
            lock.release()


def _read_only_entry(folder: Path) -> Entry:
    with suppress(OSError):
        if _is_whole(folder):
            return Entry(folder, True)
    return Entry(None, False)


def _copy_entry(source: Path, folder: Path) -> None:
    """Copy a kernel from the read-only cache into a stand-in, if it is there and intact.

    If its machine code is for another processor, one worker can then add to it for all.
    """
    if _read_only_entry(source).is_filled:
        for file in source.iterdir():
            shutil.copyfile(file, folder / file.name)


def _checksum(folder: Path) -> bytes:
    files = sorted(folder.rglob("*.nb[ic]"))
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return digest.hexdigest().encode()


def _is_whole(folder: Path) -> bool:
    """Tell whether a folder matches its checksum, and warn if it is damaged."""
    if not (folder / _CHECKSUM).exists():
        return False
    if (folder / _CHECKSUM).read_bytes() == _checksum(folder):
        return True
    _say_once("damaged", f"the cache in {folder.parent} is damaged: compiling that part again.")
    return False


def _empty(folder: Path) -> None:
    """Delete a folder's contents, but keep it for a process that could not get the lock."""
    for part in folder.iterdir():
        if part.is_dir():
            shutil.rmtree(part)
        else:
            part.unlink(missing_ok=True)


def _seal(folder: Path) -> None:
    """Write the checksum of a folder that has machine code, unless it is up to date.

    Numba also adds to an intact folder, for a processor that it has not met there.
    """
    try:
        seal, checksum = folder / _CHECKSUM, _checksum(folder)
        if any(folder.rglob("*.nbc")) and not (seal.exists() and seal.read_bytes() == checksum):
            seal.with_suffix(".new").write_bytes(checksum)
            seal.with_suffix(".new").replace(seal)
    except OSError as fault:
        report_unwritable(fault)


def _announce_compiling() -> None:
    marker = _root() / _LAST_COMPILE
    is_first = not marker.exists() or time.time() > marker.stat().st_mtime + _SECONDS_OF_ONE_COMPILE
    marker.touch()
    if is_first and not _said:
        when = f"for this screen, as {_usual_root().parent} cannot be written (set NUMBA_CACHE_DIR)"
        _say_once(
            "compiling",
            f"compiling the solver to machine code, {when if _stand_ins else 'once'}.",
        )


def keep_quiet() -> None:
    """Give no notice of compiling in this process. Faults of the cache are still told."""
    _said.add("compiling")


def _say_once(topic: str, message: str) -> None:
    if topic not in _said and sys.stderr is not None:
        _said.add(topic)
        with suppress(OSError):  # the full disk may hold standard error too
            print(f"colomoto-sbcn: {message}", file=sys.stderr)

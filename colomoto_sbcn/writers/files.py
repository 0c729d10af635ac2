"""Write files so that none is ever left half-written."""

import os
import re
import secrets
import shutil
import stat
from pathlib import Path

from ..errors import SBCNError
from ..readers.files import PathLike

_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/[^/]+/fd/\d+")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write beside the file and rename, so that a failure leaves the old file whole.

    A pipe or a device cannot be replaced like that, and is written through.
    """
    data = content.encode() if isinstance(content, str) else content
    check_writable(path)
    try:
        if is_stream(path):
            with Path(path).open("ab") as stream:
                stream.write(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as fault:
        raise SBCNError(f"{path}: cannot be written: {fault.strerror}") from None


def check_writable(path: PathLike) -> None:
    """Refuse a file that is write-protected, which renaming another over it would not notice."""
    try:
        mode = Path(path).stat().st_mode
    except OSError:  # it is new, or writing will say what is wrong
        return
    has_write_bit = mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)  # root needs none
    if stat.S_ISREG(mode) and not (has_write_bit and os.access(path, os.W_OK)):
        raise SBCNError(f"{path}: cannot be written: it is write-protected")


def is_stream(path: PathLike) -> bool:
    """Tell whether `path` is a pipe, a device, or a name for a file that a process holds open."""
    if _DESCRIPTOR.fullmatch(os.fspath(path)):
        return True
    try:
        kind = Path(path).stat().st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(kind) or stat.S_ISDIR(kind))


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        if os.path.lexists(draft):
            draft.unlink()

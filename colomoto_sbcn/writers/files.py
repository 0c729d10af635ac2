"""Writing files so that nothing is ever half-written."""

import os
import secrets
import shutil
from pathlib import Path

from ..errors import SBCNError
from ..readers.files import PathLike


def write_atomically(path: PathLike, text: str) -> None:
    """Write beside the file and rename, so that a failure leaves the old file whole."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as fault:
        raise SBCNError(f"{path}: cannot be written: {fault.strerror}") from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()

"""Write and read the JSON files that hold a controller or a plan, each of which is a `kind`."""

import hashlib
import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..advice import either
from ..errors import CheckError, LimitError, ProblemError, SBCNError
from ..readers.files import PathLike, decode, read_bytes

MAX_SAVED_BYTES = 2 * 2**30
_KINDS = ("controller", "plan")

T = TypeVar("T")


def format_name(kind: str) -> str:
    """Return what a file of this kind gives as its format."""
    return f"colomoto-sbcn {kind}"


def checksum_of(data: dict[str, Any]) -> str:
    """Return a digest of the content, whatever the order of its keys and its spacing."""
    content = {key: value for key, value in data.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def with_checksum(data: dict[str, Any]) -> dict[str, Any]:
    """Return the content, and last its checksum."""
    return data | {"checksum": checksum_of(data)}


def check_checksum(data: dict[str, Any]) -> None:
    """Raise `ValueError` unless the content is that which was written."""
    if data["checksum"] != checksum_of(data):
        raise ValueError("its content does not match its checksum")


def saved_text(data: dict[str, Any], kind: str) -> str:
    """Return `data` and its checksum as JSON, with a line for each key, unless that is too long."""
    lines = (f' "{key}": {json.dumps(value)}' for key, value in with_checksum(data).items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_SAVED_BYTES:
        raise LimitError(
            f"the {kind} is above the limit of 2 GiB for .json: save it in another format"
        )
    return text


def read_saved(
    path: PathLike, kind: str, versions: Sequence[int], restore: Callable[[dict[str, Any], str], T]
) -> T:
    """Return what `restore` makes of a file, unless it is damaged or of an unknown version."""
    text = decode(
        read_bytes(path, ProblemError, MAX_SAVED_BYTES), str(path), ProblemError, errors="strict"
    )
    return restored(text, str(path), kind, versions, restore)


def kind_saved_in(path: PathLike) -> str:
    """Return the kind that a file says it holds."""
    try:
        data = json.loads(read_bytes(path, ProblemError, MAX_SAVED_BYTES))
    except (ValueError, RecursionError) as fault:
        raise ProblemError(f"{path}: not valid JSON ({fault})") from None
    for kind in _KINDS:
        if isinstance(data, dict) and data.get("format") == format_name(kind):
            return kind
    raise ProblemError(
        f"{path}: not a plan or a controller. --output saves one, and --json does not."
    )


def restored(
    text: str,
    path: str,
    kind: str,
    versions: Sequence[int],
    restore: Callable[[dict[str, Any], str], T],
) -> T:
    """Do as `read_saved` does, with the text that was found at `path`."""
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as fault:
        raise ProblemError(
            f"{path}: not valid JSON ({fault}). Only .json restores a {kind}."
        ) from None
    stated = data.get("format") if isinstance(data, dict) else None
    if stated != format_name(kind):
        hints = (
            f". It is a {other}" + either(python=f": use {other.title()}.load()", command="")
            for other in _KINDS
            if stated == format_name(other)
        )
        saver = either(python="save() or --output", command="--output")
        raise ProblemError(f"{path}: not a {kind} saved by {saver}{next(hints, '')}")
    if data.get("version") not in versions:
        raise ProblemError(
            f"{path}: format version {data.get('version')!r} is not known to this release, which "
            f"reads up to version {versions[-1]}. Upgrade colomoto-sbcn."
        )
    try:
        return restore(data, path)
    except LimitError as fault:
        raise LimitError(f"{path}: {fault}") from None
    except (
        SBCNError,
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        zlib.error,
    ) as fault:
        cause = fault.cause if isinstance(fault, CheckError) else str(fault)
        cause = f"{cause} is missing" if isinstance(fault, KeyError) else cause
        raise ProblemError(f"{path}: the saved {kind} is damaged: {cause}") from None

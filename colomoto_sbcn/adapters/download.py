"""Download models from URLs and Cell Collective links, through colomoto_jupyter's helper."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial, reduce
from operator import getitem
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote, urlparse
from urllib.request import urlopen

from ..errors import LimitError, ModelError, SBCNError
from ..readers.files import MAX_FILE_BYTES

_SECONDS_OF_SILENCE = 60
MAX_DOWNLOAD_SECONDS = 300
_SECONDS_BETWEEN_POLLS = 1


@contextmanager
def downloaded(url: str) -> Iterator[Path]:
    """Download `url` and yield the path of a temporary copy.

    The helper's persistent copies are keyed by file name alone, so two URLs that end alike would be
    confused, and a file of the user's could be overwritten.
    """
    import cellcollective
    from colomoto_jupyter.io import download

    retrieve: Any = _retrieve
    address, suffix = url, PurePosixPath(urlparse(url).path).suffix
    if cellcollective.url_matches(url):
        address, suffix = cellcollective.connect(url).sbml_urls[0], ".sbml"
        retrieve = partial(_retrieve_export, cellcollective.BASEURL_API)
    try:
        path = Path(download(address, suffix=suffix, retrieve=retrieve))
    except SBCNError:
        raise
    except Exception as fault:  # urllib and http.client have many kinds
        raise ModelError(f"{url}: cannot be downloaded: {fault}") from fault
    try:
        yield path
    except SBCNError as error:
        # The readers name the file that they were given, but the user knows only the URL.
        raise type(error)(str(error).replace(str(path), url)) from None
    finally:
        path.unlink(missing_ok=True)


def _retrieve(url: str, filename: str) -> tuple[str, None]:
    """Save `url` to `filename` like ``urlretrieve``, but within the limits of size and time."""
    Path(filename).write_bytes(_fetch(url, time.monotonic() + MAX_DOWNLOAD_SECONDS))
    return filename, None


def _retrieve_export(api: str, url: str, filename: str) -> tuple[str, None]:
    """Save a Cell Collective export to `filename`, within the limits of size and time.

    The server answers with the model, or with a ticket to poll until the model is ready. Its own
    client has no such limits.
    """
    deadline = time.monotonic() + MAX_DOWNLOAD_SECONDS
    data = _fetch(url, deadline)
    if data.lstrip().startswith(b"{"):
        ticket = quote(str(_field(data, url, "ping")))
        status = f"{api}/exports-status?ping={ticket}"
        while not _field(_fetch(status, deadline), url, "data", "ping"):
            time.sleep(_SECONDS_BETWEEN_POLLS)
        data = _fetch(f"{status}&download=true", deadline)
    Path(filename).write_bytes(data)
    return filename, None


def _field(reply: bytes, url: str, *keys: str) -> Any:
    """Return the value at the nested `keys` of a JSON reply."""
    try:
        return reduce(getitem, keys, json.loads(reply))
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ModelError(
            f"{url}: Cell Collective's reply is not understood: {reply[:80]!r}"
        ) from None


def _fetch(url: str, deadline: float) -> bytes:
    """Return the content of `url`, refusing one that is too large, cut short or too late."""
    _check_deadline(url, deadline)
    data = bytearray()
    with urlopen(url, timeout=_SECONDS_OF_SILENCE) as response:
        announced = response.headers.get("Content-Length", "")
        expected = int(announced) if announced.isdecimal() else 0
        # read1 returns what has arrived, so a server that drips cannot outlast the deadline.
        while max(expected, len(data)) <= MAX_FILE_BYTES and (piece := response.read1(1 << 20)):
            data += piece
            _check_deadline(url, deadline)
    if max(expected, len(data)) > MAX_FILE_BYTES:
        raise LimitError(f"{url}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    if len(data) < expected:
        raise ModelError(f"{url}: the download stopped after {len(data)} of {expected} bytes")
    return bytes(data)


def _check_deadline(url: str, deadline: float) -> None:
    if time.monotonic() > deadline:
        raise LimitError(
            f"{url}: no model after the limit of {MAX_DOWNLOAD_SECONDS} s. Download it in a "
            "browser, and give its path."
        )

"""Download models from URLs and Cell Collective links."""

import ftplib
import json
import re
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import reduce
from operator import getitem
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlparse
from urllib.request import urlopen

from ..errors import LimitError, ModelError, SBCNError, warn
from ..model.rules import CfgFile, UppFile
from ..readers.files import MAX_FILE_BYTES, decode
from ..readers.maboss.bnd import looks_like_bnd
from ..readers.maboss.companions import BND_SUFFIXES, UPP_SUFFIX, Companions, suffixes_beside

_SECONDS_OF_SILENCE = 60
MAX_DOWNLOAD_SECONDS = 300
_SECONDS_BETWEEN_POLLS = 1
_STATUS_OF_NO_FILE = (403, 404, 410)
"""Object stores answer 403 for a file that they do not have."""


class _AbsentError(ModelError):
    """Reports that a server has no file at an address."""


@contextmanager
def downloaded(url: str) -> Iterator[Path]:
    """Download `url` and yield the path of a temporary copy, alone in its folder."""
    import cellcollective

    with _failures_named(url):
        if cellcollective.url_matches(url):
            address = cellcollective.connect(url).sbml_urls[0]
            data, suffix = _fetch_export(cellcollective.BASEURL_API, address), ".sbml"
        else:
            data, suffix = _fetch(url, _deadline()), _suffix_of(url)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model{suffix}")
        with _failures_named(url):
            path.write_bytes(data)
        # The readers name the file that they were given, but the user knows only the URL.
        with _renamed({str(path.with_suffix(".cfg")): _beside(url, ".cfg"), str(path): url}):
            yield path


def model_address(url: str, given: Companions) -> tuple[str, Companions]:
    """Return the address of a model's rules, and its files. A ``.upp`` stands for its ``.bnd``."""
    if _suffix_of(url).lower() != UPP_SUFFIX:
        return url, given
    named = _beside(url, "")
    rules = named if _suffix_of(named).lower() in BND_SUFFIXES else _beside(url, ".bnd")
    return rules, given.following(UppFile(text_at(url), url))


def with_companions(url: str, copy: Path, given: Companions) -> Companions:
    """Add the ``.cfg`` and the ``.upp`` beside `url`, if `copy` holds a MaBoSS model."""
    suffix = _suffix_of(url)
    if suffix.lower() not in BND_SUFFIXES and not looks_like_bnd(copy.read_text("utf-8", "ignore")):
        return given
    if given.seeks_cfg and (cfg := _file_beside(url, ".cfg")):
        given = given._replace(cfg=[CfgFile(*cfg), *given.cfg])
    if given.upp is None and (upp := _file_beside(url, UPP_SUFFIX)):
        given = given._replace(upp=UppFile(*upp))
    return given


def _file_beside(url: str, wanted: str) -> tuple[str, str] | None:
    """Return the text and the address of the `wanted` file of a ``.bnd``, if it has one."""
    for address in (_beside(url, other) for other in suffixes_beside(wanted, _suffix_of(url))):
        # Any other failure is an error, or the model would quietly lose its settings.
        with suppress(_AbsentError):
            return text_at(address), address
    return None


def text_at(url: str) -> str:
    """Download a text file."""
    with _failures_named(url):
        return decode(_fetch(url, _deadline()), url, ModelError)


def _suffix_of(url: str) -> str:
    return PurePosixPath(urlparse(url).path).suffix


def _beside(url: str, suffix: str) -> str:
    """Return `url` with another suffix, and with the same query, such as ``?raw=true``."""
    parts = urlparse(url)
    return parts._replace(path=parts.path.removesuffix(_suffix_of(url)) + suffix).geturl()


@contextmanager
def _failures_named(url: str) -> Iterator[None]:
    """Turn the many errors of urllib and http.client into `ModelError`."""
    try:
        yield
    except SBCNError:
        raise
    except Exception as fault:
        error = _AbsentError if _means_no_file(fault) else ModelError
        raise error(f"{url}: cannot be downloaded: {fault}") from fault


def _means_no_file(fault: BaseException | None) -> bool:
    """Tell whether a server has answered that it has no such file."""
    if isinstance(fault, HTTPError):
        return fault.code in _STATUS_OF_NO_FILE
    while isinstance(fault, URLError):  # urllib wraps FTP's answer, in some releases twice
        fault = fault.__cause__ or fault.__context__
    return isinstance(fault, ftplib.error_perm)


@contextmanager
def _renamed(urls: Mapping[str, str]) -> Iterator[None]:
    """Put each URL in place of its path, in the errors and the warnings of the block."""
    paths = re.compile("|".join(map(re.escape, urls)))

    def with_urls(message: object) -> str:
        return paths.sub(lambda path: urls[path[0]], str(message))

    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except SBCNError as error:
        raise type(error)(with_urls(error)) from None
    for warning in caught:
        warn(with_urls(warning.message))


def _deadline() -> float:
    return time.monotonic() + MAX_DOWNLOAD_SECONDS


def _fetch_export(api: str, url: str) -> bytes:
    """Return a Cell Collective export, within the limits of size and time.

    The server answers with the model, or with a ticket to poll until the model is ready. Its own
    client has no such limits.
    """
    deadline = _deadline()
    data = _fetch(url, deadline)
    if data.lstrip().startswith(b"{"):
        ticket = quote(str(_field(data, url, "ping")))
        status = f"{api}/exports-status?ping={ticket}"
        while not _field(_fetch(status, deadline), url, "data", "ping"):
            time.sleep(_SECONDS_BETWEEN_POLLS)
        data = _fetch(f"{status}&download=true", deadline)
    return data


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

"""URLs and Cell Collective links, through colomoto_jupyter's download helper."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlparse
from urllib.request import urlopen

from ..errors import LimitError, ModelError, SBCNError
from ..readers.files import MAX_FILE_BYTES

_TIMEOUT_SECONDS = 60


@contextmanager
def downloaded(url: str) -> Iterator[Path]:
    """A temporary copy. The helper's persistent copies are keyed by file name alone, so two URLs
    that end alike would be confused, and a file of the user's could be overwritten."""
    import cellcollective
    from colomoto_jupyter.io import download

    retrieve: Any = _retrieve_within_limit
    address, suffix = url, PurePosixPath(urlparse(url).path).suffix
    if cellcollective.url_matches(url):
        address, suffix = cellcollective.connect(url).sbml_urls[0], ".sbml"
        retrieve = getattr(cellcollective, "cellcollective_retrieve", retrieve)
    try:
        path = Path(download(address, suffix=suffix, retrieve=retrieve))
    except SBCNError:
        raise
    except Exception as fault:  # the Cell Collective client raises a plain Exception
        raise ModelError(f"{url}: cannot be downloaded: {fault}") from fault
    try:
        yield path
    except SBCNError as error:
        raise type(error)(str(error).replace(str(path), url)) from None
    finally:
        path.unlink(missing_ok=True)


def _retrieve_within_limit(url: str, filename: str) -> tuple[str, None]:
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        data = response.read(MAX_FILE_BYTES + 1)
        announced = response.headers.get("Content-Length", "")
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(f"{url}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    if announced.isdecimal() and len(data) < int(announced):
        raise ModelError(f"{url}: the download stopped after {len(data)} of {announced} bytes")
    Path(filename).write_bytes(data)
    return filename, None

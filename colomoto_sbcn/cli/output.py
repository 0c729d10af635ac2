"""Print the command's messages, and check where its results are to go."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import SBCNError
from ..model.problem import ControlProblem
from ..writers.files import is_stream


def tell(message: str) -> None:
    """Print a message on standard error, after the name of the command."""
    with suppress(OSError):  # the exit code still tells
        print(f"colomoto-sbcn: {message}", file=sys.stderr)


def check_output(path: str, records: Sequence[ControlProblem], *others: str | None) -> None:
    """Refuse an output path that cannot be written, or that is one of the job's own files.

    This is called before a long job, so that it does not fail at its end. The job's own files are
    the models of `records` and `others`.
    """
    folder = Path(path).absolute().parent
    if is_stream(path):
        if not os.access(path, os.W_OK):
            raise SBCNError(f"{path}: cannot be written")
    elif Path(path).is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise SBCNError(f"{path}: cannot be written: its folder must exist and be writable")
    models = [model for record in records for model in record.network.models.values()]
    sources = [*(file for model in models for file in (model.source, *model.cfg_files)), *others]
    sources += [
        str(Path(s).with_suffix(".cfg")) for s in sources if s and s.lower().endswith(".bnd")
    ]
    if os.path.realpath(path) in (os.path.realpath(source) for source in sources if source):
        raise SBCNError(f"{path} is one of this job's own files: choose another --output")

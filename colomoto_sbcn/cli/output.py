"""Print the command's messages, and check where its results are to go."""

import io
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import SBCNError
from ..model.problem import ControlProblem
from ..writers.files import is_stream, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 300


def tell(message: str) -> None:
    """Print a message on standard error, after the name of the command."""
    with suppress(OSError):  # the exit code still tells
        print(f"colomoto-sbcn: {message}", file=sys.stderr)


def check_plot(path: str | None, records: Sequence[ControlProblem]) -> None:
    """Refuse, before a long job, a path that its figure could not be saved to."""
    if path is None:
        return
    if Path(path).suffix.lower() not in (".pdf", ".svg", ".png"):
        raise SBCNError(f"{path}: a figure is saved as .pdf, .svg or .png")
    check_output(path, records)


def save_plot(path: str | None, draw: "Callable[[], Figure]") -> None:
    """Draw a figure and save it, if the command has been given a path for one."""
    if path is None:
        return
    from matplotlib import pyplot

    figure, picture = draw(), io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)
    pyplot.close(figure)
    write_atomically(path, picture.getvalue())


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

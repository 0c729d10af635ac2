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
from ..writers.files import check_writable, is_stream, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 300


def tell(message: str) -> None:
    """Print a message on standard error, after the name of the command."""
    with suppress(OSError):  # the exit code still tells
        print(f"colomoto-sbcn: {message}", file=sys.stderr)


def check_suffixes(paths: Sequence[str], suffixes: Sequence[str], advice: str) -> None:
    """Refuse a path whose suffix names a format that cannot be written."""
    for path in paths:
        if Path(path).suffix.lower() not in suffixes:
            raise SBCNError(f"{path}: {advice}")


def check_plots(paths: Sequence[str], records: Sequence[ControlProblem]) -> None:
    """Refuse, before a long job, a path that its figure could not be saved to."""
    check_suffixes(paths, (".pdf", ".svg", ".png"), "a figure is saved as .pdf, .svg or .png")
    for path in paths:
        check_output(path, records)


def save_plots(paths: Sequence[str], draw: "Callable[[], Figure]") -> None:
    """Draw a figure and save it to each of `paths`, if there are any."""
    if not paths:
        return
    from matplotlib import pyplot

    figure = draw()
    for path in paths:
        picture = io.BytesIO()
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)
        write_atomically(path, picture.getvalue())
    pyplot.close(figure)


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
    check_writable(path)
    models = [model for record in records for model in record.network.models.values()]
    sources = [*(file for model in models for file in (model.source, *model.cfg_files)), *others]
    sources += [model.upp.source for model in models if model.upp]
    sources += [
        str(Path(s).with_suffix(".cfg")) for s in sources if s and s.lower().endswith(".bnd")
    ]
    if os.path.realpath(path) in (os.path.realpath(source) for source in sources if source):
        raise SBCNError(f"{path} is one of this job's own files: choose another --output")

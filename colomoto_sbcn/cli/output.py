"""Print the command's results and messages, and check where its results are to go."""

import argparse
import io
import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..advice import PROGRAM
from ..console import show
from ..errors import SBCNError
from ..model.problem import ControlProblem
from ..writers.files import check_writable, is_stream, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 300
_JSON_VERSION = 1
"""It rises when a key of ``--json`` is removed or changes its meaning, not when one is added."""


def tell(message: str) -> None:
    """Print a message on standard error, after the name of the command."""
    with suppress(OSError):  # the exit code still tells
        print(f"{PROGRAM}: {message}", file=sys.stderr)


def say(options: argparse.Namespace, text: str) -> None:
    """Print some lines for a person to read, unless the command is to be quiet."""
    if not options.quiet:
        show(f"{text}\n")


def json_text(options: argparse.Namespace, data: Mapping[str, Any]) -> str:
    """Return the figures of a result as a line of JSON, which opens with what it is."""
    head = {"format": f"{PROGRAM} report", "version": _JSON_VERSION, "command": options.command}
    return f"{json.dumps({**head, **data})}\n"


def print_result(
    options: argparse.Namespace, text: Callable[[], str], data: Callable[[], Mapping[str, Any]]
) -> None:
    """Print the report or the JSON, and work out only the one that is asked for."""
    if options.json:
        show(json_text(options, data()))
    elif not options.quiet:
        show(f"{text()}\n")


def is_json(path: str) -> bool:
    """Tell whether a path names a JSON file."""
    return Path(path).suffix.lower() == ".json"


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

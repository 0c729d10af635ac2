"""Provide the ``colomoto-sbcn`` command."""

import argparse
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..console import show
from ..errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError
from .options import command_parser
from .output import tell

_EXIT_CODES = {ModelError: 3, ProblemError: 4, InfeasibleError: 5, LimitError: 6, SBCNError: 1}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, or else those of the process, and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            options = _options(arguments)
            module, _, name = options.run.partition(":")  # only its own module is imported
            getattr(import_module(f".{module}", __name__), name)(options)
    except SBCNError as error:
        tell(f"error: {error}")
        return next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    except KeyboardInterrupt:
        tell("interrupted")
        return _INTERRUPTED
    return 0


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    try:
        return command_parser().parse_args(arguments)
    except SystemExit:
        show("")  # --help may have met a full disk too
        raise

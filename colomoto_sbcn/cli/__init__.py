"""Provide the ``colomoto-sbcn`` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..advice import spelled
from ..console import show
from ..engine.runtime.cache import keep_quiet
from ..errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError
from .options import read_options, spellings_of
from .output import tell
from .values import UsageError

_EXIT_CODES = {
    UsageError: 2,
    ModelError: 3,
    ProblemError: 4,
    InfeasibleError: 5,
    LimitError: 6,
    SBCNError: 1,
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, or else those of the process, and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            options = _options(sys.argv[1:] if arguments is None else arguments)
            if options.quiet:
                keep_quiet()
            module, _, name = options.run.partition(":")  # only its own module is imported
            with spelled(spellings_of(options)):
                getattr(import_module(f".{module}", __name__), name)(options)
    except SBCNError as error:
        tell(f"error: {error}")
        return next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind))
    except KeyboardInterrupt:
        tell("interrupted")
        return _INTERRUPTED
    return 0


def _options(arguments: Sequence[str]) -> argparse.Namespace:
    try:
        return read_options(arguments)
    except SystemExit:
        show("")  # --help may have met a full disk too
        raise

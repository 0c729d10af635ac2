"""Fill the cache with machine code. Run as a program, this is one process of `precompile`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from . import cache
from .kernels import every_kernel
from .precompile import start_for_all
from .threads import in_background


def compile_all() -> Path:
    """Compile every kernel on all cores, and return the cache's folder."""
    for process in start_for_all():
        process.wait()
        assert process.stdin is not None
        process.stdin.close()
    for kernel in every_kernel():  # this checks each entry, and makes up for a process that failed
        kernel.load()
    return cache.usual_folder()


def _fill(modules: Sequence[str]) -> None:
    """Compile the kernels of some modules, but for those that another process has taken."""
    for module in modules:
        for kernel in every_kernel(module):
            if not (cache.holds(kernel.name) or cache.is_being_filled(kernel.name)):
                kernel.load()


def _exit_with_the_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    in_background(_exit_with_the_parent)
    _fill(sys.argv[1:])

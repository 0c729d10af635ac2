"""Compile kernels in other processes, which leave the machine code in the cache.

Numba compiles on one core. So while a job compiles the largest kernel of an engine, a second
process compiles those that it is likely to need next.
"""

import multiprocessing
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...errors import SBCNError
from ..memory import safe_memory
from . import cache
from .threads import thread_count

_BYTES_OF_A_PROCESS = 500_000_000
_MOST_PROCESSES = 8
_LIKELY_NEXT = {
    "exploration.explore.expand": "exploration.explore graph.howard graph.policy graph.bias "
    "exploration.machine graph.certificate graph.pruning sparse_graph",
    "exploration.explore_mdp._evaluate": "mdp.chain mdp.uniformisation mdp.diagonals "
    "mdp.linear mdp.improvement mdp.certificate mdp.regions mdp.context mdp.outcome",
}
"""The modules whose kernels usually follow a large one, if the job has imported them."""

_running: list["subprocess.Popen[bytes]"] = []


def look_ahead(kernel: str) -> None:
    """Start compiling what usually follows a kernel, if a core and memory are free for that."""
    is_alone = multiprocessing.parent_process() is None  # the workers of a pool fill the cores
    if kernel in _LIKELY_NEXT and is_alone and _processes() > 1:
        with suppress(OSError):
            cache.usual_folder()
            engine, modules = __name__.partition(".runtime")[0], _LIKELY_NEXT[kernel].split()
            _running.append(_start([name for name in modules if f"{engine}.{name}" in sys.modules]))


def start_for_all() -> list["subprocess.Popen[bytes]"]:
    """Start the processes that compile every kernel between them."""
    try:
        cache.usual_folder()
        return [_start([""]) for _ in range(_processes())]
    except OSError as fault:
        raise SBCNError(
            f"{fault.filename}: cannot be written: {fault.strerror}. Set NUMBA_CACHE_DIR to "
            "another folder."
        ) from None


def _processes() -> int:
    return max(1, min(thread_count(), _MOST_PROCESSES, safe_memory() // _BYTES_OF_A_PROCESS))


def _start(modules: Sequence[str]) -> "subprocess.Popen[bytes]":
    """Start a process that ends with this one at the latest, when its standard input closes."""
    if not Path(sys.executable or "").name.lower().startswith("python"):
        raise FileNotFoundError(0, "Python's own program is not known", sys.executable)
    # Its paths are ours, so that it imports the same files, and none from its working folder.
    paths = [str(Path(__file__).parents[3]), *filter(None, map(str, sys.path))]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.filling", *modules],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "NUMBA_NUM_THREADS": "1"},
    )

"""Runs each kernel as plain Python while jobs are tiny, and compiled by Numba once one is not.

Kernels allocate nothing and hold no lock, so they can run on ordinary threads.
"""

import functools
import hashlib
import os
import sys
import threading
import time
import typing
from collections.abc import Callable
from concurrent.futures import Future
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
import platformdirs

P = ParamSpec("P")
R = TypeVar("R")

# An interpreted operation takes about a microsecond. These are the amounts that are still quicker
# than loading cached machine code, and still too short a wait to be worth a compiler.
_OPERATIONS_WORTH_LOADING = 500_000
_OPERATIONS_WORTH_COMPILING = 3_000_000
_SECONDS_WORTH_LOADING = 0.25

_KERNEL_MODULES = ("listing.counting", "listing.explore", "graph.optimum", "listing.simulate")


class Kernel(Generic[P, R]):
    """A function that Python calls, in whichever form is ready."""

    def __init__(self, function: Callable[P, R]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.compiled: Any = None
        _state.kernels.append(self)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self.compiled is None:
            return self.interpreted(*args, **kwargs)
        return typing.cast(R, self.compiled(*args, **kwargs))

    def interpreted(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run as Python, which also accepts arrays of unbounded integers."""
        started = time.perf_counter()
        with np.errstate(over="ignore"):  # hashes wrap around on purpose
            result = self.function(*args, **kwargs)
        _state.seconds_interpreted += time.perf_counter() - started
        return result


class _State:
    def __init__(self) -> None:
        self.kernels: list[Kernel[..., Any]] = []
        self.helpers: dict[Callable[..., Any], bool] = {}
        self.seconds_interpreted = 0.0
        self.compilation: Future[None] | None = None
        self.lock = threading.Lock()


_state = _State()


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that kernels call."""
    _state.helpers[function] = False
    return function


def view_helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper that returns a slice, which Numba must inline as it counts no references."""
    _state.helpers[function] = True
    return function


def prefetch(array: Any, index: Any) -> None:
    """Tell the processor that ``array[index]`` will soon be read. Any index is safe."""


def is_compiled() -> bool:
    return _state.compilation is not None and _state.compilation.done()


def is_ready() -> bool:
    """Whether machine code can be had without compiling."""
    return is_compiled() or _is_cached()


def worth_compiling(operations: float) -> bool:
    """Whether a job of about this many elementary operations should wait for machine code."""
    if operations > _OPERATIONS_WORTH_COMPILING:
        return True
    worth_loading = (
        operations > _OPERATIONS_WORTH_LOADING
        or _state.seconds_interpreted > _SECONDS_WORTH_LOADING
    )
    return worth_loading and _is_cached()


def compile_kernels() -> "Future[None]":
    """Start compiling or loading every kernel, once in a process."""
    with _state.lock:
        if _state.compilation is None:
            _state.compilation = in_background(_compile_all)
        return _state.compilation


def in_background(job: Callable[[], R]) -> "Future[R]":
    """Run `job` on a thread that never delays the exit after Ctrl-C."""
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def thread_count() -> int:
    """The cores that this process may use, or ``NUMBA_NUM_THREADS``."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _compile_all() -> None:
    from .compiler import compile_all

    for module in _KERNEL_MODULES:
        import_module(f"{__package__}.{module}")
    folder, is_cached = _cache_folder(), _is_cached()
    cache = folder if _make_writable(folder) else None
    if not (is_cached and cache):
        when = "once" if cache else f"each time, as {folder} is not writable (set NUMBA_CACHE_DIR)"
        print(f"colomoto-sbcn: compiling the solver for large problems, {when}.", file=sys.stderr)
    functions = [kernel.function for kernel in _state.kernels]
    compiled = compile_all(functions, _state.helpers, prefetch, cache, is_cached and bool(cache))
    for kernel, machine_code in zip(_state.kernels, compiled, strict=True):
        kernel.compiled = machine_code
    if cache and all(compiled):
        (cache / "complete").touch()


@functools.cache
def _cache_folder() -> Path:
    # Numba would miss a change to a helper in another file, so the name covers all of them.
    digest = hashlib.sha256(f"{__file__} {sys.version} {metadata.version('numba')}".encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes() + str(source.stat().st_mtime).encode())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("colomoto-sbcn")
    return Path(root) / f"kernels-{digest.hexdigest()[:16]}"


def _is_cached() -> bool:
    return os.access(_cache_folder() / "complete", os.F_OK)


def _make_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)

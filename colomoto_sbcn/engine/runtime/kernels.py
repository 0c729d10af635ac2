"""Run each kernel as plain Python while jobs are tiny, and compiled by Numba otherwise.

A kernel is compiled, or loaded from the cache, only when a large job is about to call it.
"""

import functools
import logging  # noqa: F401  # see the note on forks
import os
import pkgutil
import threading
import time
import typing
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np

from ..memory import resident_memory, return_freed_memory
from . import cache

P = ParamSpec("P")
R = TypeVar("R")

SECONDS_AN_OPERATION = 1e-6
"""The rough time of one operation of a kernel that runs as Python."""

# Below these sizes, running as Python is quicker than loading cached machine code, or too short a
# wait to justify compiling.
_OPERATIONS_WORTH_LOADING = 500_000
_OPERATIONS_WORTH_COMPILING = 3_000_000
_SECONDS_WORTH_LOADING = 0.25

KERNELS: "list[Kernel[..., Any]]" = []
HELPERS: dict[Callable[..., Any], str] = {}
"""The functions that kernels call, and the kind of each: "inlined", "separate" or "view"."""

_compiling = threading.RLock()


class Kernel(Generic[P, R]):
    """Wraps a function so that it runs as machine code once loaded, and as Python before.

    `Budget.prepare` decides when to load it.
    """

    memory_taken = 0
    """The bytes taken by Numba and all machine code, which no memory limit should count."""

    def __init__(self, function: Callable[P, R]) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.name = f"{function.__module__.partition('.engine.')[2]}.{function.__name__}"
        self.compiled: Any = None
        self.seconds_interpreted = 0.0
        KERNELS.append(self)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self.compiled is None:
            return self.interpreted(*args, **kwargs)
        return typing.cast(R, self.compiled(*args, **kwargs))

    def interpreted(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run the kernel as Python, which also accepts arrays of unbounded integers."""
        started = time.perf_counter()
        with np.errstate(all="ignore"):  # as machine code does; hashes wrap around on purpose
            result = self.function(*args, **kwargs)
        self.seconds_interpreted += time.perf_counter() - started
        return result

    def is_worth_loading(self, operations: float) -> bool:
        """Tell whether a job of this size gains by taking the machine code from the cache."""
        is_large = operations > _OPERATIONS_WORTH_LOADING
        has_waited = seconds_interpreted() > _SECONDS_WORTH_LOADING
        return (is_large or has_waited or _numba_is_loaded()) and cache.holds(self.name)

    def is_worth_compiling(self, operations: float) -> bool:
        """Tell whether a job of this size justifies compiling the kernel.

        A process that has met one large job is likely to meet more, so less is enough there.
        """
        if operations > _OPERATIONS_WORTH_COMPILING:
            return True
        has_waited = self.seconds_interpreted > _SECONDS_WORTH_LOADING
        return (operations > _OPERATIONS_WORTH_LOADING or has_waited) and _numba_is_loaded()

    def load(self) -> None:
        """Load the machine code from the cache, or compile it if it is not there."""
        with _compiling:
            if self.compiled is not None:
                return
            before = resident_memory()
            with cache.opened(self.name) as entry:
                if entry.folder and not entry.is_filled:
                    from .precompile import look_ahead

                    look_ahead(self.name)
                from .compiler import compile_kernel

                self.compiled = compile_kernel(self.function, HELPERS, prefetch, entry)
            return_freed_memory()
            Kernel.memory_taken += resident_memory() - before


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a function that kernels call."""
    HELPERS[function] = "inlined"
    return function


def separate_helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper with a long loop and several callers, which is quicker compiled only once."""
    HELPERS[function] = "separate"
    return function


def view_helper(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a helper that returns a slice, which Numba must inline as it counts no references."""
    HELPERS[function] = "view"
    return function


def hint_helper(function: Callable[P, None]) -> Callable[P, None]:
    """Mark a helper that only prefetches, and that Python therefore skips."""

    @functools.wraps(function)
    def skipped(*args: P.args, **kwargs: P.kwargs) -> None:
        pass

    return helper(skipped)


def prefetch(array: Any, index: Any) -> None:
    """Tell the processor that ``array[index]`` will soon be read, which is safe for any index."""


def every_kernel(within: str = "") -> "list[Kernel[..., Any]]":
    """Return all kernels, or those `within` one module of the engine, after importing them."""
    engine = import_module(__name__.partition(".runtime")[0])
    if within:
        import_module(f".{within}", engine.__name__)
        return [kernel for kernel in KERNELS if kernel.name.rpartition(".")[0] == within]
    for module in pkgutil.walk_packages(engine.__path__, f"{engine.__name__}."):
        if ".runtime" not in module.name:
            import_module(module.name)
    return KERNELS


def seconds_interpreted() -> float:
    """Return the total time for which kernels have run as Python."""
    return sum(kernel.seconds_interpreted for kernel in KERNELS)


def _numba_is_loaded() -> bool:
    return any(kernel.compiled is not None for kernel in KERNELS)


def _release_after_fork() -> None:
    with suppress(RuntimeError):  # Ctrl-C ended the wait for it
        _compiling.release()


# A fork waits for the kernel in hand. Otherwise the child would inherit Numba's locks, held by a
# thread that it does not have. Importing Numba needs the lock of `logging`, which a fork takes too,
# so that module must register first: the last to register is the first to run.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_release_after_fork,
        after_in_child=_release_after_fork,
    )

"""Compile a kernel to machine code.

Only this module and `intrinsics` import Numba. The private option ``_nrt``, the cache's locator and
the intrinsics may break in any release of it, so the package allows only those that were tested.
"""

import inspect
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.caching import UserProvidedCacheLocator

from . import intrinsics
from .cache import Entry, report_unwritable
from .indexing import with_unsigned_indices

Function = Callable[..., Any]

# Kernels allocate nothing, so they need no reference counts (_nrt), which threads would fight over.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_ONLY_CALLED = _OPTIONS | {"no_cpython_wrapper": True}
_HELPER_OPTIONS: dict[str, dict[str, Any]] = {
    "inlined": _ONLY_CALLED | {"forceinline": True},
    "separate": _ONLY_CALLED,
    "view": {"inline": "always"},
}

_config: Any = numba.config
_twins: dict[Function, Any] = {}
"""The compiled form of each helper, which all kernels share."""


def compile_kernel(
    kernel: Function, helpers: Mapping[Function, str], prefetch: Function, entry: Entry
) -> Any:
    """Return the compiled form of `kernel`, using the cache folder of `entry`.

    `helpers` maps each helper to its kind, and has each before its callers.
    """
    if getattr(numba.config, "DISABLE_JIT", False):
        return np.errstate(all="ignore")(kernel)
    _twins.update({prefetch: intrinsics.prefetch, **intrinsics.FOR_PYTHON_FORMS})
    needed = _helpers_behind(kernel, helpers)
    for function, kind in helpers.items():
        if function in needed and function not in _twins:
            _twins[function] = numba.njit(**_HELPER_OPTIONS[kind])(_calling_twins(function))
        if function in needed and not (entry.is_filled or kind == "view"):
            _fix_signature(_twins[function], function)
    dispatcher = _dispatcher(_calling_twins(kernel), entry.folder)
    try:
        _fix_signature(dispatcher, kernel)
    except OSError as fault:
        if not dispatcher.signatures:
            raise
        report_unwritable(fault)  # it is compiled, but could not be saved
    return dispatcher


def _called_by(function: Function) -> dict[str, Function]:
    function = inspect.unwrap(function)
    found = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: value for name, value in found.items() if isinstance(value, FunctionType)}


def _helpers_behind(function: Function, helpers: Mapping[Function, str]) -> set[Function]:
    """Return the helpers that `function` calls, directly or through other helpers."""
    direct = {callee for callee in _called_by(function).values() if callee in helpers}
    return direct.union(*(_helpers_behind(callee, helpers) for callee in direct))


def _calling_twins(function: Function) -> Function:
    """Return a copy of `function` for Numba, which calls compiled helpers, not plain ones."""
    twins = {name: _twins[callee] for name, callee in _called_by(function).items()}
    function = with_unsigned_indices(inspect.unwrap(function))
    return FunctionType(function.__code__, function.__globals__ | twins)


class _Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Points Numba at a kernel's folder. Its own locators pass over one that is read-only."""

    def __init__(self, function: Function, source: str) -> None:
        super().__init__(function, source)
        self._folder: str = _config.CACHE_DIR

    def get_cache_path(self) -> str:
        return self._folder

    def ensure_cache_path(self) -> None:
        """Do nothing, as `cache.opened` has made the folder."""

    def get_source_stamp(self) -> int:
        """Return a constant, as the cache's name covers the sources and images alter file times."""
        return 0


def _dispatcher(function: Function, folder: Path | None) -> Any:
    # Numba reads these settings when it wraps a function, and has no such options per function.
    previous = _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES
    _config.CACHE_DIR = str(folder)
    _config.CACHE_LOCATOR_CLASSES = f"{__name__}.{_Locator.__name__}"
    try:
        return numba.njit(cache=bool(folder), **_OPTIONS)(function)
    finally:
        _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = previous


def _fix_signature(dispatcher: Any, function: Function) -> None:
    """Compile for the annotated argument types, and forbid compiling for any others."""
    if (types_taken := _signature(function)) not in dispatcher.signatures:
        dispatcher.compile(types_taken)
        dispatcher.disable_compile()


def _signature(function: Function) -> tuple[Any, ...]:
    """Return the Numba types of a function's arguments, from its annotations."""
    hints = typing.get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hint in (int, bool, float):
        return {int: types.int64, bool: types.boolean, float: types.float64}[hint]
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([*map(_numba_type, typing.get_args(hint))])
    if typing.get_origin(hint) is typing.Annotated:
        element, dimensions = hint.__metadata__
        return types.Array(getattr(types, element), dimensions, "C")
    return types.BaseTuple.from_types(_signature(hint), hint)

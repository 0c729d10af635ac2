"""Turns the registered functions into machine code. This is the only module that imports Numba."""

import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Function = Callable[..., Any]

# Kernels allocate nothing, so they need no reference counts (_nrt), which threads would fight over.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
_READ, _KEEP_IN_ALL_CACHES, _DATA = 0, 3, 1


def compile_all(
    kernels: Sequence[Function],
    helpers: Mapping[Function, bool],
    prefetch: Function,
    cache: Path | None,
    is_cached: bool,
) -> list[Any]:
    """The compiled kernels. `helpers` come before their callers, and say if they return a view."""
    if getattr(numba.config, "DISABLE_JIT", False):
        return [None] * len(kernels)
    twins: dict[int, Any] = {id(prefetch): _prefetch}
    for function, returns_view in helpers.items():
        options = {"inline": "always"} if returns_view else _HELPER_OPTIONS
        twin = twins[id(function)] = numba.njit(**options)(_calling(twins, function))
        if not (is_cached or returns_view):
            _fix_signature(twin, function)
    return [_compile_kernel(_calling(twins, function), function, cache) for function in kernels]


def _calling(twins: Mapping[int, Any], function: Function) -> Function:
    """A copy of `function` that calls compiled helpers, while the original keeps the plain ones."""
    names = {name: twins.get(id(value), value) for name, value in function.__globals__.items()}
    return FunctionType(function.__code__, names)


def _compile_kernel(copy: Function, original: Function, cache: Path | None) -> Any:
    # Numba reads this setting when it wraps a function, and has no such option per function.
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(cache)
    try:
        dispatcher = numba.njit(cache=bool(cache), **_OPTIONS)(copy)
    finally:
        config.CACHE_DIR = previous
    _fix_signature(dispatcher, original)
    return dispatcher


def _fix_signature(dispatcher: Any, function: Function) -> None:
    dispatcher.compile(signature(function))
    dispatcher.disable_compile()


def signature(function: Function) -> tuple[Any, ...]:
    """The Numba types of a function's arguments, from its annotations."""
    hints = typing.get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hint in (int, bool):
        return types.int64 if hint is int else types.boolean
    if typing.get_origin(hint) is typing.Annotated:
        element, dimensions = hint.__metadata__
        return types.Array(getattr(types, element), dimensions, "C")
    return types.BaseTuple.from_types(signature(hint), hint)


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (_READ, _KEEP_IN_ALL_CACHES, _DATA))])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate

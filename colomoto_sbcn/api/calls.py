"""Explain a call that does not fit its function, where there is more to say than Python does."""

import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from ..errors import ProblemError, joined, unknown
from . import MODULES

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

_TAKERS: dict[str, list[str]] = defaultdict(list)
"""The public functions and classes that take each keyword."""


class CallError(ProblemError, TypeError):
    """Reports arguments that do not fit a function. It is a `TypeError` too, as Python's own is."""


def public(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function raise `CallError` for arguments that do not fit its signature.

    The arguments are looked at only after a failure, and an error that they do not explain passes
    unchanged.
    """
    name = function.__qualname__.removesuffix(".__init__").removesuffix(".__call__")
    signature = inspect.signature(function)
    if function.__name__ in (name, "__init__"):
        for key, parameter in signature.parameters.items():
            if parameter.kind is parameter.KEYWORD_ONLY:
                _TAKERS[key].append(f"{name}()")

    @functools.wraps(function)
    def call(*values: P.args, **keywords: P.kwargs) -> R:
        try:
            return function(*values, **keywords)
        except (TypeError, ValueError, RecursionError):
            if error := _fault_in(name, signature, values, keywords):
                raise error from None
            raise

    return call


def public_methods(cls: C) -> C:
    """Apply `public` to the constructor of a class and to each of its public methods."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        if isinstance(member, staticmethod):
            setattr(cls, name, staticmethod(public(member.__func__)))
        elif inspect.isfunction(member):
            setattr(cls, name, public(member))
    return cls


def stray_keyword(name: str, key: str, known: Collection[str]) -> CallError:
    """Return the error for a keyword that `name` does not take, saying where it belongs."""
    for module in MODULES.values():  # each notes its keywords as it is imported
        import_module(f".{module}", __package__)
    if takers := sorted(_TAKERS.get(key, ())):
        return CallError(
            f"{name}(): {key} is a keyword of {' and of '.join(takers)}. Give it there."
        )
    if not known:
        return CallError(f"{name}() takes no arguments: leave out {key}")
    return CallError(f"{name}(): {unknown('keyword', key, known)}")


def _fault_in(
    name: str, signature: inspect.Signature, values: tuple[Any, ...], keywords: Mapping[str, Any]
) -> ProblemError | None:
    """Return the error that a failed call's arguments deserve, or None if they fit."""
    try:
        arguments = signature.bind(*values, **keywords).arguments
    except TypeError as fault:
        advice = _misfit(name, signature, len(values), keywords)
        return advice or CallError(f"{name}(): {fault}")
    for key, value in (arguments | dict(keywords)).items():
        if key != "self" and not _can_be_quoted(value):
            return ProblemError(
                f"{name}(): {key} holds a number of thousands of digits, or is nested too deeply. "
                "Give a smaller value."
            )
    return None


def _misfit(
    name: str, signature: inspect.Signature, count: int, keywords: Mapping[str, Any]
) -> CallError | None:
    """Say where a stray keyword belongs, or by which names surplus values are to be given."""
    named = {k: p for k, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
    named.pop("self", None)
    strays = [key for key in keywords if key not in named]
    if strays and len(named) == len(signature.parameters.keys() - {"self"}):
        return stray_keyword(name, strays[0], named)
    by_name = [key for key, parameter in named.items() if parameter.kind is parameter.KEYWORD_ONLY]
    if by_name and count > len(signature.parameters) - len(by_name):
        first = joined(key for key in named if key not in by_name)
        rest = joined(f"{key}=" for key in by_name)
        return CallError(f"{name}() takes only {first} by position. Name the others: {rest}.")
    return None


def _can_be_quoted(value: object) -> bool:
    """Tell whether Python can write a value out, as the message that refuses it has to."""
    try:
        repr(value)
    except (ValueError, RecursionError):
        return False
    return True


def check_made_by(name: str, maker: str, is_made: bool) -> None:
    """Refuse a user's own call of a class that only `maker` has the arguments for."""
    if not is_made:
        raise CallError(f"{name} is not called directly: {maker}() makes one")

"""Spell the advice in a message for its reader, who writes either Python or a command.

A message asks for the spelling where it is put together. No finished text is ever rewritten, so
the names and paths of users stay as they are.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

PROGRAM = "colomoto-sbcn"

Spellings = Mapping[str, str]
"""Gives a command's way to write each Python keyword that it has, such as ``--time-limit``."""

_SPELLINGS: ContextVar[Spellings | None] = ContextVar("spellings", default=None)


def spellings() -> Spellings | None:
    """Return the spellings of the command that is running, or None in a Python program."""
    return _SPELLINGS.get()


@contextmanager
def spelled(by: Spellings | None) -> Iterator[None]:
    """Word the messages of a block for a command with these options, or with None for Python."""
    token = _SPELLINGS.set(by)
    try:
        yield
    finally:
        _SPELLINGS.reset(token)


def either(*, python: str, command: str) -> str:
    """Pick the wording for the reader, where the two have to do different things."""
    return python if spellings() is None else command


def call(name: str) -> str:
    """Spell a function that is also a subcommand."""
    return either(python=f"{name}()", command=f"`{PROGRAM} {name}`")


def option(name: str, value: str | int | None = None) -> str:
    """Spell a keyword of a job, with a value if one is advised.

    >>> with spelled({"method": "--method"}):
    ...     option("method", "exact")
    '--method exact'
    >>> option("method", "exact")
    'method="exact"'
    """
    flag = (spellings() or {}).get(name)
    if value is None:
        return flag or name
    return f"{flag} {value}" if flag else setting(name, value)


def setting(name: str, value: object) -> str:
    """Spell a keyword that is also a key of the problem file, with its value.

    >>> with spelled({}):
    ...     setting("upp", False), setting("doses", {"A": [1, 2]})
    ('upp = false', 'doses = { "A" = [1, 2] }')
    """
    python = repr(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)
    return either(python=f"{name}={python}", command=f"{name} = {_toml(value)}")


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{_toml(name)} = {_toml(own)}" for name, own in value.items())
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value, ensure_ascii=False)

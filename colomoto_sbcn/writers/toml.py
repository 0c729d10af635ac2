"""Write TOML for people to read and edit, in which a user's text stays text."""

import json
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ..model.numbers import MAX_SCALED_COST, exact_text


class Verbatim(str):
    """Marks JSON in ASCII that is to keep its lines and its double quotes."""

    __slots__ = ()


def comment_lines(comments: Iterable[str]) -> list[str]:
    """Return each line of these texts as a comment."""
    lines = (line for comment in comments for line in comment.splitlines() or [""])
    printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines)
    return [f"# {line}".rstrip() for line in printable]


def table_lines(table: Mapping[Any, Any], path: tuple[str, ...] = ()) -> list[str]:
    """Return the plain keys of the table at `path`, and then each of its tables, a key a line."""
    lines, sections = [], []
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            sections += section_lines(value, (*path, key))
        else:
            lines.append(_pair(key, value))
    return lines + sections


def section_lines(table: Mapping[Any, Any], path: tuple[str, ...]) -> list[str]:
    """Return the header of the table at `path`, and a line for each of its keys."""
    return ["", f"[{'.'.join(map(_key, path))}]", *(_pair(*item) for item in table.items())]


def quoted(text: str) -> str:
    """Return `text` as a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _pair(key: object, value: object) -> str:
    return f"{_key(key)} = {_value(value)}"


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else quoted(str(key))


def _value(value: object) -> str:
    match value:
        case Verbatim():
            return "'''\n" + value.replace("'", "\\u0027") + "'''"
        case str():
            return quoted(value)
        case bool():
            return str(value).lower()
        case Fraction():
            return _number(value)
        case int() | float() | Decimal():
            return str(value).lower().replace("infinity", "inf")
        case Mapping():
            pairs = ", ".join(_pair(*item) for item in value.items())
            return f"{{ {pairs} }}" if pairs else "{}"
        case [Mapping(), *_]:
            return "[\n" + "".join(f"  {_value(item)},\n" for item in value) + "]"
        case list() | tuple():
            return f"[{', '.join(map(_value, value))}]"
    raise TypeError(f"TOML cannot hold a {type(value).__name__}")


def _number(value: Fraction) -> str:
    """Write a number exactly, or as a float if it is finer than any weight of a cost may be."""
    if value.denominator > MAX_SCALED_COST:
        return repr(float(value))
    text = exact_text(value)
    return quoted(text) if "/" in text else text

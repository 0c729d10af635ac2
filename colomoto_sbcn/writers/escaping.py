"""Make a user's text safe to write in XML and in CSV."""

import csv
import io
import re
from collections.abc import Iterable
from fractions import Fraction

from ..model.numbers import exact_text

_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def xml_safe(text: str) -> str:
    """Replace the characters that XML cannot hold, even when escaped, by U+FFFD."""
    return _NOT_XML.sub("\ufffd", text)


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    """Return rows as CSV in which a user's text stays text, even in a spreadsheet."""
    text = io.StringIO()
    csv.writer(text).writerows([csv_safe(value) for value in row] for row in rows)
    return text.getvalue()


def csv_safe(value: object) -> object:
    """Write a fraction exactly, and put an apostrophe before text that could pass for a formula."""
    if isinstance(value, Fraction):
        return exact_text(value)
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    ):
        return f"'{value}"
    return value

"""What the writers of XML share.

CSV in which a user's text stays text, even in a spreadsheet.
"""

import csv
import io
import re
from collections.abc import Iterable
from fractions import Fraction

from ..model.numbers import exact_text

_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def xml_safe(text: str) -> str:
    """`text` without the characters that XML cannot hold even when escaped."""
    return _NOT_XML.sub("\ufffd", text)


def to_csv(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, Fraction):
        return exact_text(value)
    if isinstance(value, str) and (
        value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")
    ):
        return f"'{value}"
    return value

"""Read BNET, its variants (``A <- rule``, ``A = rule``, ``A:2 <- rule``) and BooleanNet rules.

A rule may end in its probability, as BoolNet and BNMPy write it.
"""

import re
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

from ..errors import ModelError, shorten, warn
from ..logic.parser import NAME, is_odd_name, reads_as_expression
from ..model.numbers import read_probability
from ..model.rules import FILE_START, MAX_SIZE, Model, check_size
from .files import Line, check_decoded, code_lines, unexpected
from .rules import Rule, build_model

_HEADER = re.compile(r"""[\s"]*targets?[ "]*([,;\t])[\s"]*(?:factors?|functions?) *"?(.*)""", re.I)
_RULE = re.compile(
    rf"""\s*(?:(?P<rank>\d+)\s*:\s*(?=[^=]*\*\s*=))?
    (?P<node>{NAME}|"[^"]+")(?::(?P<level>[1-9]\d{{0,8}}))?
    \s*(?P<separator>,|<-|\*\s*=|=(?!=))""",
    re.VERBOSE,
)
_ODD_RULE = (
    r"\s*(?:(?P<rank>\d+)\s*:\s*(?=[^=]*\*\s*=))?(?P<node>\w.{0,300}?)(?::(?P<level>[1-9]\d{0,8}))?"
)
_ODD_RULES = [
    re.compile(rf"{_ODD_RULE}\s*(?P<separator>{separators})")
    for separators in (r"<-|\*\s*=|=(?!=)", r",(?![^()]*\))|,")
]
_OTHER_HEADER = re.compile(
    r"""[\s"]*(?P<left>(?:target|gene|node|name|species|variable|component|protein)s?(?:[ _]\w+)?)
    [ "]*([,;\t])[\s"]*(?P<right>(?:\w+[ _]){0,2}
    (?:rule|function|factor|expression|formula|logic|regulator|equation|update)s?)\ *"?(.*)""",
    re.I | re.VERBOSE,
)
_START_VALUES: dict[str, int | str] = {"true": 1, "1": 1, "false": 0, "0": 0, "random": "random"}
_MARKS = re.compile(r"""'[^']*'|"[^"]*"|[()\[\],]""")
_PLAIN_BRACKETS = re.compile(r"""\([^()\[\]'"]*\)""")
_QUOTED_CELL = re.compile(r'\s*"([^"]*)"\s*')
_IS_NO_NAME = re.compile(
    r"[&|!~^()<>=]|\[-\d+\]$|:\d|(^|\s)(and|or|xor|not)\s|^(0|1|true|false)$|^\s|\s$", re.I
)
"""The signs that quoted text is a rule and not a name: an operator, a constant or padding."""


_OTHER_NOTATION = re.compile(r"\s\W+$|:$|\(\s*t\s*\+\s*1\s*\)$|^\d+[.)]\s|\s(AND|OR|XOR|NOT)\s")
"""The left side of ``A := B``, ``A(t+1) = B``, ``1. A = B``, or of a rule with its target last."""


class _Head(NamedTuple):
    """Holds the start of a rule's line, up to the separator that ends at the offset `end`."""

    node: str
    level: int
    rank: str | None
    separator: str
    end: int


def read_bnet(text: str, source: str, declared: tuple[str, ...] = ()) -> Model:
    """Read a model with one rule a line. `declared` names nodes that are known to have no rule."""
    written = (line for line in code_lines(text, source, "#") if line[1].strip(", \t\xa0\f"))
    lines = _without_header(list(islice(written, MAX_SIZE + 2)))
    check_size(len(lines), source)
    for place, code in lines:
        check_decoded(code, place, ModelError)
    heads = [_head(code, place) for place, code in lines]
    is_booleannet = any("*" in head.separator for head in heads)
    defined = {head.node for head in heads}
    rules: list[Rule] = []
    start: dict[str, int | str] = {}
    for (place, code), head in zip(lines, heads, strict=True):
        if code.lstrip()[0] != '"' and is_odd_name(head.node):
            _check_is_one_name(head.node, defined, place)
        if is_booleannet and head.separator == "=":
            start |= _start_values(code, place)
        else:
            rules.append(_rule(code, head, place, defined))
    if len({head.rank for head in heads if head.rank}) > 1:
        warn(f"{source}: update ranks are ignored: the problem chooses the updating")
    model = build_model(
        source, rules, (*declared, *start), is_mnet=any(head.separator == "<-" for head in heads)
    )
    return replace(model, named_states={FILE_START: start} if start else {})


def _without_header(lines: list[Line]) -> list[Line]:
    """Drop the header if there is one, and turn the delimiter that it uses into commas."""
    if not lines:
        return lines
    place, first = lines[0]
    if header := _HEADER.fullmatch(first):
        delimiter, rest = header.groups()
    elif (header := _OTHER_HEADER.fullmatch(first)) and _stands_alone(header, lines[1:]):
        delimiter, rest = header[2], header[4]
    else:
        return lines
    # A title of the third column is no number, as a rule's probability would be.
    if re.sub(r'^\s*[,;\t][\s"]*[^\W\d][^,;"]*"?', "", rest).strip(",; \t\xa0"):
        return lines
    if header.re is _OTHER_HEADER:
        warn(f'{place}: {shorten(first.strip())!r} is taken for a header, like "targets, factors"')
    return _with_commas(lines[1:], delimiter)


def _stands_alone(header: re.Match[str], others: list[Line]) -> bool:
    """Tell whether no other line names the header's titles, as it would if they were nodes."""
    titles = re.compile(rf"(?<!\w)({re.escape(header['left'])}|{re.escape(header['right'])})(?!\w)")
    return not any(titles.search(code) for _, code in others)


def _check_is_one_name(name: str, defined: set[str], place: str) -> None:
    """Refuse an unquoted target that could be an expression or another notation for rules."""
    if _OTHER_NOTATION.search(name):
        raise ModelError(
            f'{place}: expected a rule such as "A, B & !C". If "{name}" is one name, put it in '
            "quotes."
        )
    if reads_as_expression(name, defined):
        raise ModelError(f'{place}: "{name}" may be a name or an expression. Put it in quotes.')


def _with_commas(lines: list[Line], delimiter: str) -> list[Line]:
    """Replace by commas the tabs or semicolons with which a spreadsheet separates its cells."""
    return [
        (place, code if _RULE.match(code) else code.replace(delimiter, ","))
        for place, code in lines
        if code.strip(f"{delimiter} ")
    ]


def _head(code: str, place: str) -> _Head:
    """Read the target, level, rank and separator at the start of a line."""
    if _HEADER.fullmatch(code.rstrip(", \t")) and code.rstrip(", \t")[-1].lower() == "s":
        raise ModelError(f"{place}: the header must come first, and only once")
    plain = _RULE.match(code)
    # In "Cln1,2 = A" the comma is part of the name.
    rivals = _ODD_RULES if not plain or "=" in code or "<-" in code else []
    odd = [found for rule in rivals if (found := rule.match(code)) and _is_odd_head(found)]
    head = odd[0] if odd and (not plain or odd[0]["separator"] != ",") else plain
    if head is None:
        name = re.match(rf"\s*(?:{NAME}\s*)?", code)
        column = name.end() + 1 if name else 1
        raise unexpected(f"{place}, column {column}", 'a rule such as "A, B & !C"', code)
    level = int(head["level"] or 1)
    return _Head(head["node"].strip('"'), level, head["rank"], head["separator"], head.end())


def _is_odd_head(head: re.Match[str]) -> bool:
    """Tell whether the matched target is one name with unusual characters.

    In "A, B = 1" or "A;B,C" the punctuation is no part of a name.
    """
    return is_odd_name(head["node"]) and not re.search(r"\t|[,;](?!\d)|:\s*\d+$|\*$", head["node"])


def _rule(code: str, head: _Head, place: str, defined: set[str]) -> Rule:
    text, probability = _split_probability(code[head.end :].rstrip(", \t\xa0\f"), defined, place)
    cell = _QUOTED_CELL.fullmatch(text)
    if cell and cell[1] not in defined and _IS_NO_NAME.search(cell[1]):
        text = text.replace('"', " ")  # a spreadsheet has quoted the whole cell
    if "*" in head.separator and re.search(r"\bRandom\b", text):
        raise ModelError(f"{place}: Random is not supported: give each rule a probability")
    return Rule(head.node, head.level, text, place, head.end, probability)


def _split_probability(text: str, defined: set[str], place: str) -> tuple[str, Fraction | None]:
    """Split `text` into the rule and its probability, which is None if it has none.

    No rule has a comma outside quotes, brackets and names, so the probability is all that follows
    such a comma.
    """
    depth, may_have_one = 0, "," in text and "," in _PLAIN_BRACKETS.sub("", text)
    for mark in _MARKS.finditer(text) if may_have_one else ():
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and not depth and not _is_in_a_name(text, mark.start(), defined):
            written = text[mark.end() :].strip().strip('" ')
            if re.fullmatch(r"\d+,\d+|[\d.,]+\s*%", written):
                raise ModelError(
                    f"{place}: write the probability {shorten(written)!r} from 0 to 1, "
                    "with a decimal point, as in 0.3"
                )
            written = re.sub(r" ?/ ?", "/", written)
            return text[: mark.start()], read_probability(written, place, ModelError)
    return text, None


def _start_values(code: str, place: str) -> dict[str, int | str]:
    """Read BooleanNet's initial values, as in ``A = B = True``."""
    *nodes, value = (part.strip() for part in code.split("="))
    are_names = all(re.fullmatch(NAME, node) or is_odd_name(node) for node in nodes)
    if not are_names or value.lower() not in _START_VALUES:
        raise ModelError(f'{place}: expected a start value ("A = True") or a rule ("A* = B")')
    return dict.fromkeys(nodes, _START_VALUES[value.lower()])


def _is_in_a_name(text: str, comma: int, defined: set[str]) -> bool:
    """Tell whether the comma at this offset is part of a defined name, such as ``Cln1,2``."""
    before = re.search(r"[\w.-]+$", text[max(0, comma - 80) : comma])
    after = re.match(r"[\w,]+", text[comma : comma + 80])
    return bool(before and after) and before[0] + after[0] in defined  # type: ignore[index]

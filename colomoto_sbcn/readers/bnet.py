"""BNET, its typed variants (``A <- rule``, ``A = rule``, ``A:2 <- rule``) and BooleanNet rules.

A rule may end in its probability, as BoolNet and BNMPy write it.
"""

import re
import warnings
from fractions import Fraction

from ..errors import ModelError, shorten
from ..logic.parser import NAME
from ..model.probabilities import read_probability
from ..model.rules import Model
from .files import check_decoded
from .rules import Rule, build_model

_HEADER = re.compile(r"""[\s"]*targets?[ "]*([,;\t])[\s"]*(?:factors?|functions?) *"?(.*)""", re.I)
_RULE = re.compile(
    rf"""\s*(?:(?P<rank>\d+)\s*:\s*(?=[^=]*\*\s*=))?
    (?P<node>{NAME}|"[^"]+")(?::(?P<level>[1-9]\d{{0,8}}))?
    \s*(?P<separator>,|<-|\*\s*=|=(?!=))""",
    re.VERBOSE,
)
_START_VALUES = re.compile(rf"\s*((?:{NAME}\s*=\s*)+)(?:true|false|random|0|1)\s*", re.I)
_MARKS = re.compile(r"""'[^']*'|"[^"]*"|[()\[\],]""")
_IS_NO_NAME = re.compile(
    r"[&|!~^()<>=]|:\d|(^|\s)(and|or|xor|not)\s|^(0|1|true|false)$|^\s|\s$", re.I
)
"""An operator, a constant or padding, which tells a quoted rule from a quoted name."""


def read_bnet(text: str, source: str) -> Model:
    lines = [
        (f"{source}, line {number}", code)
        for number, line in enumerate(text.split("\n"), start=1)
        if (code := line.partition("#")[0]).strip(", \t\xa0\f")
    ]
    if lines and (header := _HEADER.fullmatch(lines[0][1])):
        # A title of the third column is no number, as a rule's probability would be.
        rest = re.sub(r'^\s*[,;\t][\s"]*[^\W\d][^,;"]*"?', "", header[2])
        lines = lines if rest.strip(",; \t\xa0") else _with_commas(lines[1:], header[1])
    for place, code in lines:
        check_decoded(code, place, ModelError)
    heads = [_head(code, place) for place, code in lines]
    is_booleannet = any("*" in head["separator"] for head in heads)
    defined = {head["node"].strip('"') for head in heads}
    rules: list[Rule] = []
    declared: list[str] = []
    for (place, code), head in zip(lines, heads, strict=True):
        if is_booleannet and head["separator"] == "=":
            declared += _nodes_given_start_values(code, place)
        else:
            rules.append(_rule(code, head, place, defined))
    if len({head["rank"] for head in heads if head["rank"]}) > 1:
        warnings.warn(
            f"{source}: update ranks are ignored: the problem chooses the updating", stacklevel=2
        )
    return build_model(source, rules, tuple(declared))


def _with_commas(lines: list[tuple[str, str]], delimiter: str) -> list[tuple[str, str]]:
    """A spreadsheet may part its cells by tabs or semicolons, as its header shows."""
    return [
        (place, code if _RULE.match(code) else code.replace(delimiter, ","))
        for place, code in lines
        if code.strip(f"{delimiter} ")
    ]


def _head(code: str, place: str) -> re.Match[str]:
    if _HEADER.fullmatch(code.rstrip(", \t")) and code.rstrip(", \t")[-1].lower() == "s":
        raise ModelError(f"{place}: the header must come first, and only once")
    head = _RULE.match(code)
    if head is None:
        name = re.match(rf"\s*(?:{NAME}\s*)?", code)
        raise ModelError(
            f"{place}, column {name.end() + 1 if name else 1}: expected a rule such as "
            f'"A, B & !C", but found {shorten(code.strip())!r}'
        )
    return head


def _rule(code: str, head: re.Match[str], place: str, defined: set[str]) -> Rule:
    text, probability = _split_probability(code[head.end() :].rstrip(", \t\xa0\f"), place)
    cell = re.fullmatch(r'\s*"([^"]*)"\s*', text)
    if cell and cell[1] not in defined and _IS_NO_NAME.search(cell[1]):
        text = text.replace('"', " ")  # a spreadsheet has quoted the whole cell
    if re.search(r"\bRandom\b", text) and "*" in head["separator"]:
        raise ModelError(f"{place}: Random is not supported: give each rule a probability")
    return Rule(
        head["node"].strip('"'), int(head["level"] or 1), text, place, head.end(), probability
    )


def _split_probability(text: str, place: str) -> tuple[str, Fraction | None]:
    """No rule has a comma outside quotes and brackets, so all after one is the probability."""
    depth = 0
    for mark in _MARKS.finditer(text):
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark[0] == "," and not depth:
            written = text[mark.end() :].strip().strip('" ')
            if re.fullmatch(r"\d+,\d+|[\d.,]+\s*%", written):
                raise ModelError(
                    f"{place}: write the probability {shorten(written)!r} from 0 to 1, "
                    "with a decimal point, as in 0.3"
                )
            written = re.sub(r" ?/ ?", "/", written)
            return text[: mark.start()], read_probability(written, place, ModelError)
    return text, None


def _nodes_given_start_values(code: str, place: str) -> list[str]:
    """BooleanNet's ``A = B = True`` declares nodes. The problem says where they start."""
    line = _START_VALUES.fullmatch(code)
    if line is None:
        raise ModelError(f'{place}: expected a start value ("A = True") or a rule ("A* = B")')
    return re.findall(NAME, line[1])

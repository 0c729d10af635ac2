"""Parse UPMaBoSS's ``.upp`` files, which say what happens to a population between two runs.

Each line holds a statement, which need not end in a semicolon.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from ...advice import either
from ...errors import LimitError, ModelError, count_of, shorten
from ...logic.circuit import check_gates
from ...model.formulas import Share
from ...model.rules import UppFile, check_size
from ..files import check_decoded, check_known, check_nesting, numbered_lines, unexpected
from .tokens import Token, Tokens, read_expression

MAX_STEPS = 10_000

_COMMENT = re.compile(
    r"/\*.*?(?P<closed>\*/)|/\*.*|//[^\n]*|^[^\S\n]*+#[^\n]*|#(?!(?:pop_ratio|rand)\b)[^\n]*",
    re.DOTALL | re.MULTILINE,
)
_PROGRAM = re.compile(r"^[^\S\n]*+MaBoSS[^\S\n]*+=[^\n;]*", re.IGNORECASE | re.MULTILINE)
_UPDATE = re.compile(r"([$@]\w+?)(?:\s++u\s*+=|u=)(.*)")
_SETTING = re.compile(r"(\w++)\s*+=(.*)")
_SHARE = re.compile(r"p\s*+\[([^=]*+)=([^=]*)\]")
_SETTINGS = ("death", "division", "steps", "MaBoSS")
_DEFAULT_STEPS = 1


@dataclass
class Statements:
    """Holds the statements of a ``.upp`` file, whose nodes are known to exist."""

    source: str
    steps: int = _DEFAULT_STEPS
    death: str | None = None
    division: str | None = None
    parameters: dict[str, list[Token]] = field(default_factory=dict)
    redraws: dict[str, list[Token]] = field(default_factory=dict)


def read_upp(file: UppFile, nodes: Collection[str]) -> Statements:
    """Parse the ``.upp`` file of a model with these nodes."""
    read = Statements(file.source)
    lines: dict[str, int] = {}
    for line, text in _statements_in(file):
        place = f"{file.source}, line {line}"
        if update := _UPDATE.fullmatch(text):
            name = update[1]
            postfix = _formula(Tokens(update[2], file.source, line))
            if name.startswith("@"):
                check_known("node", name[1:], nodes, place)
                read.redraws[name[1:]] = postfix
            else:
                read.parameters[name] = postfix
        elif setting := _SETTING.fullmatch(text):
            name, value = setting[1].lower(), setting[2].strip()
            check_known("setting", name, _SETTINGS, place)
            if name == "steps":
                read.steps = _steps(value, place)
            else:
                setattr(read, name, _fate_node(name, value, nodes, place))
        else:
            raise unexpected(place, '"$x u= ...", "@Node u= ..." or a setting', text)
        if name in lines:
            raise ModelError(f'{place}: "{name}" is given twice, first in line {lines[name]}')
        lines[name] = line
        check_size(len(lines), file.source)
    if not lines:
        raise ModelError(
            f"{file.source}: no updates found. To do without it, give "
            f"{either(python='upp=False', command='upp = false')}."
        )
    if read.death and read.death == read.division:
        raise ModelError(
            f'{file.source}, line {lines["division"]}: "{read.death}" is also the death node'
        )
    return read


def _statements_in(file: UppFile) -> Iterator[tuple[int, str]]:
    """Yield each statement after the number of its line, but not the name of the program."""
    text = _PROGRAM.sub("", file.text)  # a path may look like a comment

    def blank(comment: re.Match[str]) -> str:
        if comment[0].startswith("/*") and not comment["closed"]:
            line = text.count("\n", 0, comment.start()) + 1
            raise ModelError(f"{file.source}, line {line}: a comment is never closed")
        return " " + "\n" * comment[0].count("\n")

    code = _COMMENT.sub(blank, text)
    check_nesting(code, file.source, LimitError)
    check_gates(sum(map(code.count, "+-*/?&|^<>=!,")), file.source)
    for line, statements in numbered_lines(code):
        check_decoded(statements, f"{file.source}, line {line}", ModelError)
        for statement in map(str.strip, statements.split(";")):
            if statement and not _PROGRAM.match(statement):
                yield line, statement


def _formula(tokens: Tokens) -> list[Token]:
    postfix = read_expression(tokens)
    if tokens.peek().kind != "end":
        raise tokens.unexpected("the end of the formula")
    return postfix


def _steps(text: str, place: str) -> int:
    if not re.fullmatch(r"0*+[1-9][0-9]*", text):
        raise ModelError(f"{place}: steps must be a positive whole number, not {shorten(text)!r}")
    digits = text.lstrip("0")
    if len(digits) > len(str(MAX_STEPS)) or int(digits) > MAX_STEPS:
        raise LimitError(f"{place}: {shorten(text)} steps are above the limit of {MAX_STEPS:,}")
    return int(digits)


def _fate_node(fate: str, name: str, nodes: Collection[str], place: str) -> str | None:
    """Return the node of death or of division, or None if the model has no such fate.

    Real files keep the line ``death = Death`` for a model in which nothing dies.
    """
    if not name:
        return None
    if name.lower() == fate:
        plain = [node.lower() for node in nodes]
        alike = difflib.get_close_matches(fate, plain, n=1, cutoff=0.75)
        if not (alike or any(fate in node for node in plain)):
            return None
    check_known("node", name, nodes, place)
    return name


def read_share(text: str, nodes: Collection[str], place: str) -> Share:
    """Read ``p[(A,B) = (1,0)]``, in which the round brackets may be left out."""
    found = _SHARE.fullmatch(text)
    if not found:
        raise unexpected(place, "a share such as p[(A,B) = (1,0)]", text)
    names, levels = (
        [item.strip() for item in side.strip().removeprefix("(").removesuffix(")").split(",")]
        for side in found.groups()
    )
    for name in names:
        check_known("node", name, nodes, place)
    if len(set(names)) < len(names):
        raise ModelError(f"{place}: {shorten(text)} names a node twice")
    if len(levels) != len(names) or not all(re.fullmatch(r"[01](\.0*)?", k) for k in levels):
        raise ModelError(f"{place}: {shorten(text)} needs {count_of(len(names), 'level')}, 0 or 1")
    return Share(tuple(sorted(zip(names, (int(level[0]) for level in levels), strict=True))))

"""Split MaBoSS's files into tokens, and parse their expressions into postfix order."""

import math
import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from ...errors import LimitError, ModelError, shorten
from ...logic.parser import MAX_NESTING
from ..files import check_decoded, check_nesting
from ..foreign import popmaboss_refusal

_TOKEN = re.compile(
    r"""(?P<skip>(?u:\s)+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    |(?P<number>(?:0[xX](?:[\da-fA-F]++\.?|\.[\da-fA-F])[\da-fA-F]*+(?:[pP][-+]?\d++)?
        |(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)(?!\w))
    |(?P<name>[A-Za-z_]\w*)|(?P<parameter>\$\w+)|(?P<alias>@\w+)|(?P<text>"(?:[^"\\]|\\.)*+")
    |(?P<sign>\d\w*|&&|\|\||[<>=!]=|/\*|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_TOKEN_OF_UPP = re.compile(
    rf"(?P<share>p\s*+\[[^\[\]]*+\])|(?P<count>\#\w+)|{_TOKEN.pattern}", _TOKEN.flags
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "xor": "^", "not": "!"}
_WORDS = {word: ("sign", sign) for word, sign in _SPELLINGS.items()}
_WORDS |= {"true": ("number", "1"), "false": ("number", "0")}
_BINARY = {"^": 2, "|": 3, "&": 4, "==": 5, "!=": 5, "<": 6, ">": 6, "<=": 6, ">=": 6}
_BINARY |= {"+": 7, "-": 7, "*": 8, "/": 8}
_BINDING = {"choice": 1, "unary": 9}

_TOKENS_AT_ONCE = 64
_CELL_COUNT = re.compile(r"#cell\s*\(", re.I)


class Token(NamedTuple):
    """Holds one word or sign of a file, with its kind and its line number."""

    kind: str
    text: str
    line: int


class Tokens:
    """Hands out the tokens of a file in order, without its comments.

    The text is split only as far as it is read, so that a fault is reported at once.
    """

    def __init__(self, text: str, source: str, line_of_upp: int | None = None) -> None:
        """With `line_of_upp`, the text is a formula on that line, and may read the population."""
        if line_of_upp is None:
            check_nesting(text, source, LimitError)
            self._unread = _tokens_of(_TOKEN.finditer(text), source, 1, "file")
        else:
            self._unread = _tokens_of(_TOKEN_OF_UPP.finditer(text), source, line_of_upp, "formula")
        self.source, self._ahead = source, deque[Token]()

    def peek(self, ahead: int = 0) -> Token:
        """Return the token `ahead` places after the next one, without consuming anything."""
        while len(self._ahead) <= ahead:
            self._ahead.extend(islice(self._unread, _TOKENS_AT_ONCE))
        return self._ahead[ahead]

    def take(self, kind: str | None = None) -> Token:
        """Consume and return the next token, which must be of `kind` if that is given."""
        if self.peek().kind != kind and kind:
            raise self.unexpected(f"a {kind}")
        return self._ahead.popleft()

    def skip(self, text: str) -> bool:
        """Consume the next token if it is `text`, and tell whether it was."""
        is_next = self.peek().text == text
        if is_next:
            self._ahead.popleft()
        return is_next

    def expect(self, text: str) -> None:
        """Consume the next token, or raise `ModelError` if it is not `text`."""
        if not self.skip(text):
            raise self.unexpected(f'"{text}"')

    def place(self, token: Token) -> str:
        """Return the file and line of `token`, for error messages."""
        return f"{self.source}, line {token.line}"

    def unexpected(self, wanted: str) -> ModelError:
        """Return the error for finding the next token where `wanted` should be."""
        found = self.peek()
        shown = found.text if found.kind == "end" else repr(shorten(found.text))
        return ModelError(f"{self.place(found)}: expected {wanted}, but found {shown}")


def _tokens_of(
    matches: Iterable[re.Match[str]], source: str, line: int, whole: str
) -> Iterator[Token]:
    """Yield the tokens that start on `line`, and then for ever one for the end of the `whole`."""
    needs_operand = False
    for found in matches:
        kind, word = found.lastgroup or "", found[0]
        if kind == "skip":
            # Where a value must follow, this is no comment but PopMaBoSS's count of cells.
            if needs_operand and _CELL_COUNT.match(word):
                raise popmaboss_refusal(f"{source}, line {line}", "#cell")
            line += word.count("\n")
            continue
        if word.lower() in _WORDS:
            kind, word = _WORDS[word.lower()]
        elif word == "/*":
            raise ModelError(f"{source}, line {line}: a comment is never closed")
        elif kind == "sign" and not word.isascii():
            check_decoded(word, f"{source}, line {line}", ModelError)
        yield Token(kind, word, line)
        needs_operand = kind == "sign" and word not in ";{})]"
        if kind == "text":
            line += word.count("\n")
    while True:
        yield Token("end", f"the end of the {whole}", line)


def number_in(text: str) -> float:
    """Read a decimal or a hexadecimal number. One too large for a float is the largest float."""
    try:
        number = float.fromhex(text) if text[:2].lower() == "0x" else float(text)
    except OverflowError:
        number = math.inf
    return min(number, sys.float_info.max)


def read_expression(tokens: Tokens) -> list[Token]:
    """Read an expression into postfix order, up to the first token that cannot continue it.

    In the result, the kind of a function call is its number of arguments, "1" or "2".
    """
    output: list[Token] = []
    pending: list[Token] = []
    while True:
        _read_operand(tokens, output, pending)
        while tokens.peek().text == ")" and _innermost(output, pending, 0) in ("(", "1", "2"):
            tokens.take()
            if (opening := pending.pop()).kind != "(":
                output.append(opening)
        token = tokens.peek()
        if token.kind == "sign" and token.text in _BINARY:
            _innermost(output, pending, _BINARY[token.text])
            pending.append(token._replace(kind="binary"))
        elif token.text == "?":
            _innermost(output, pending, _BINDING["choice"] + 1)
            pending.append(token._replace(kind="?"))
        elif (token.text, inner := _innermost(output, pending, 0)) in ((":", "?"), (",", "1")):
            pending[-1] = pending[-1]._replace(kind="choice" if inner == "?" else "2")
        elif inner:
            raise tokens.unexpected('":"' if inner == "?" else '")"')
        else:
            return output
        tokens.take()


def _read_operand(tokens: Tokens, output: list[Token], pending: list[Token]) -> None:
    """Read one operand into `output`, and the prefixes and brackets before it into `pending`."""
    while True:
        token = tokens.peek()
        if len(pending) > MAX_NESTING:
            raise LimitError(
                f"{tokens.place(token)}: nested deeper than the limit of {MAX_NESTING:,}"
            )
        if token.kind == "sign" and token.text in ("(", "!", "-", "+"):
            pending.append(token._replace(kind="(" if token.text == "(" else "unary"))
        elif token.kind == "name" and tokens.peek(1).text == "(":
            pending.append(tokens.take()._replace(kind="1"))
        elif token.kind in ("number", "name", "parameter", "alias", "share", "count"):
            output.append(tokens.take())
            return
        else:
            raise tokens.unexpected("a node, a number or a parameter")
        tokens.take()


def _innermost(output: list[Token], pending: list[Token], binding: int) -> str:
    """Output the pending operators that bind at least as tightly as `binding`.

    Return the kind of the innermost token that stays pending, or an empty string.
    """
    while pending:
        kind, text, _ = pending[-1]
        if (_BINARY[text] if kind == "binary" else _BINDING.get(kind, -1)) < binding:
            return kind
        output.append(pending.pop())
    return ""

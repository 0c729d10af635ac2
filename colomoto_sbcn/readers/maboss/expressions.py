"""Tokenise, parse and evaluate the expressions of MaBoSS's ``.bnd`` and ``.cfg`` files.

An expression is parsed into postfix order. Its value may depend on the state, so it evaluates to
`Cases`: every value that it can take, with the condition for each.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, NamedTuple

from ...errors import LimitError, ModelError, shorten, unknown
from ...logic.circuit import FALSE, TRUE, Circuit
from ...logic.parser import MAX_NESTING
from ...logic.satisfiability import Formula
from ..files import check_decoded

_TOKEN = re.compile(
    r"""(?P<skip>(?u:\s)+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w))
    |(?P<name>[A-Za-z_]\w*)|(?P<parameter>\$\w+)|(?P<alias>@\w+)|(?P<text>"(?:[^"\\]|\\.)*+")
    |(?P<sign>&&|\|\||[<>=!]=|/\*|.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_SPELLINGS = {"and": "&", "&&": "&", "or": "|", "||": "|", "xor": "^", "not": "!"}
_CONSTANTS = {"true": "1", "false": "0"}
_BINARY = {"^": 2, "|": 3, "&": 4, "==": 5, "!=": 5, "<": 6, ">": 6, "<=": 6, ">=": 6}
_BINARY |= {"+": 7, "-": 7, "*": 8, "/": 8}
_BINDING = {"choice": 1, "unary": 9}

MAX_CASES = 256
_MOST_CASES_UNCHECKED = 8

Cases = dict[float, int]
"""An expression's values, each with the literal of its states. Infinity means undefined."""

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "log": math.log,
    "exp": lambda power, base=math.e: math.pow(base, power),
}


class Token(NamedTuple):
    """Hold one word or sign of a file, with its kind and its line number."""

    kind: str
    text: str
    line: int


class Tokens:
    """Split a file into tokens, without its comments, and hand them out in order."""

    def __init__(self, text: str, source: str) -> None:
        self.source, self._tokens, self._next = source, list[Token](), 0
        line = 1
        for found in _TOKEN.finditer(text):
            kind, word = found.lastgroup or "", found[0]
            if word.lower() in _SPELLINGS:
                kind, word = "sign", _SPELLINGS[word.lower()]
            elif word.lower() in _CONSTANTS:
                kind, word = "number", _CONSTANTS[word.lower()]
            if kind == "sign":
                check_decoded(word, f"{source}, line {line}", ModelError)
            if word == "/*":
                raise ModelError(f"{source}, line {line}: a comment is never closed")
            if kind != "skip":
                self._tokens.append(Token(kind, word, line))
            line += word.count("\n")
        self._end = Token("end", "the end of the file", line)

    def peek(self, ahead: int = 0) -> Token:
        """Return the token `ahead` places after the next one, without consuming anything."""
        place = self._next + ahead
        return self._tokens[place] if place < len(self._tokens) else self._end

    def take(self, kind: str | None = None) -> Token:
        """Consume and return the next token, which must be of `kind` if that is given."""
        if kind and self.peek().kind != kind:
            raise self.unexpected(f"a {kind}")
        self._next += 1
        return self.peek(-1)

    def skip(self, text: str) -> bool:
        """Consume the next token if it is `text`, and tell whether it was."""
        is_next = self.peek().text == text
        self._next += is_next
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
        elif token.kind in ("number", "name", "parameter", "alias"):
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


def evaluate_postfix(
    postfix: list[Token], circuit: Circuit, look_up: Callable[[Token], Cases], source: str
) -> Cases:
    """Evaluate an expression. `look_up` gives the value of a node, a parameter or an alias."""
    logic = {"&": circuit.conj, "|": circuit.disj, "^": circuit.xor}
    stack: list[Cases] = []
    for token in postfix:
        kind, text, line = token
        arity = {"unary": 1, "binary": 2, "choice": 3, "1": 1, "2": 2}.get(kind, 0)
        operands = [stack.pop() for _ in range(arity)][::-1]
        if kind == "number":
            cases = {float(text): TRUE}
        elif not operands:
            cases = look_up(token)
        elif kind == "choice":
            holds = truth_of(operands[0])
            branches = ((holds, operands[1]), (holds ^ 1, operands[2]))
            cases = _merged(
                circuit,
                ((v, circuit.conj(c, w)) for c, branch in branches for v, w in branch.items()),
            )
        elif text == "!":
            cases = cases_of(truth_of(operands[0]) ^ 1)
        elif text in logic:
            cases = cases_of(logic[text](*(truth_of(operand) for operand in operands)))
        elif kind in ("unary", "binary"):
            cases = _applied(circuit, _OPERATORS[text], [{0.0: TRUE}, *operands][-2:])
        elif text in _FUNCTIONS:
            cases = _applied(circuit, _FUNCTIONS[text], operands)
        else:
            raise ModelError(f"{source}, line {line}: {unknown('function', text, _FUNCTIONS)}")
        if (
            len(cases) > _MOST_CASES_UNCHECKED
            and len(cases := possible(circuit, cases)) > MAX_CASES
        ):
            raise LimitError(
                f"{source}, line {line}: a rate takes more than the limit of {MAX_CASES} values"
            )
        stack.append(cases)
    return stack[0]


def cases_of(literal: int) -> Cases:
    """Return the cases of the value that is 1 where `literal` holds, and 0 elsewhere."""
    return {value: holds for value, holds in ((1.0, literal), (0.0, literal ^ 1)) if holds != FALSE}


def truth_of(cases: Cases) -> int:
    """Return the literal of the states where the value is not 0."""
    return cases.get(0.0, FALSE) ^ 1


def possible(circuit: Circuit, cases: Cases) -> Cases:
    """Return the cases that occur in some state."""
    formula = Formula()
    variables = formula.variables_for(circuit.support(cases.values()))
    literals = formula.encode(circuit, list(cases.values()), variables.__getitem__)
    pairs = zip(cases.items(), literals, strict=True)
    return dict(case for case, literal in pairs if formula.is_satisfiable(literal))


def _applied(circuit: Circuit, function: Callable[..., Any], operands: list[Cases]) -> Cases:
    """Apply `function` to every combination of the operands' cases."""

    def result(values: Iterable[float]) -> float:
        try:
            value = float(function(*values))
        except (ArithmeticError, ValueError):
            return math.inf
        return value if math.isfinite(value) else math.inf

    picks = product(*(cases.items() for cases in operands))
    return _merged(
        circuit,
        ((result(v for v, _ in pick), circuit.all_of(w for _, w in pick)) for pick in picks),
    )


def _merged(circuit: Circuit, cases: Iterable[tuple[float, int]]) -> Cases:
    """Merge (value, literal) pairs that have the same value, and drop those that are false."""
    merged: Cases = {}
    for value, holds in cases:
        if holds != FALSE:
            merged[value] = circuit.disj(merged.get(value, FALSE), holds)
    return dict.fromkeys(merged, TRUE) if len(merged) == 1 else merged

"""The expression language of rules, costs and constraints."""

import re
from collections.abc import Callable, Container
from itertools import islice

from ..errors import shorten
from .circuit import FALSE, TRUE, Circuit, mode_atom

MAX_NESTING = 100_000

NAME = r"\w[\w.]*(?:-+[\w.]+)*"
_REFERENCE = rf"""(?:"[^"]*"|'[^']*'|{NAME})"""
_RELATION = r">=|<=|==|!=|>|<|:"
_TOKEN = re.compile(rf"@?{_REFERENCE}(?:\s*(?:{_RELATION})\s*\d{{1,9}}\b)?|<->|->|&&|\|\||\S")
_OPERAND = re.compile(rf"(@?)({_REFERENCE})(?:\s*({_RELATION})\s*(\d+))?")

_SPELLINGS = {"&&": "&", "||": "|", "~": "!"}
_KEYWORDS = {"and": "&", "or": "|", "not": "!", "xor": "^"}
_CONSTANTS = {"0": FALSE, "false": FALSE, "1": TRUE, "true": TRUE}
_BINDING = {"(": 0, "<->": 1, "->": 2, "|": 3, "^": 4, "&": 5, "!": 6}


class ExpressionError(Exception):
    """A fault in an expression. The caller knows the file, and adds it."""

    def __init__(self, message: str, offset: int | None = None) -> None:
        super().__init__(message)
        self.offset = offset


class Parser:
    """Compiles expressions into one circuit.

    `variable` maps a name as written to its id and highest level, and `mode` checks a mode's name.
    Both raise `ExpressionError`. A name in `declared` wins over a keyword: Not is also a gene.
    """

    def __init__(
        self,
        circuit: Circuit,
        variable: Callable[[str], tuple[str, int]],
        declared: Container[str],
        mode: Callable[[str], str] | None = None,
    ) -> None:
        self._circuit = circuit
        self._variable = variable
        self._declared = declared
        self._mode = mode
        self._meanings: dict[str, int | str] = {symbol: symbol for symbol in (*_BINDING, ")")}
        self._meanings.update(_SPELLINGS)

    def parse(self, text: str) -> int:
        """The literal for `text`, by the shunting-yard algorithm."""
        values: list[int] = []
        operators: list[str] = []
        wants_operand = True
        index = 0
        try:
            for index, token in enumerate(_TOKEN.findall(text)):  # noqa: B007
                meaning = self._meanings.get(token)
                if meaning is None:
                    meaning = self._meanings[token] = self._interpret(token)
                if wants_operand:
                    wants_operand = self._take_operand(token, meaning, values, operators)
                else:
                    wants_operand = self._take_operator(token, meaning, values, operators)
        except ExpressionError as error:
            error.offset = next(islice(_TOKEN.finditer(text), index, None)).start()
            raise
        if wants_operand:
            fault = "the expression ends too early" if text.strip() else "the expression is empty"
            raise ExpressionError(fault, len(text.rstrip()))
        self._apply(values, operators, 1)
        if operators:
            raise ExpressionError('a "(" is never closed', len(text.rstrip()))
        return values[0]

    @staticmethod
    def _take_operand(
        token: str, meaning: int | str, values: list[int], operators: list[str]
    ) -> bool:
        if isinstance(meaning, int):
            values.append(meaning)
            return False
        if meaning not in ("(", "!"):
            raise ExpressionError(f'expected a name, "!" or "(", but found "{token}"')
        if len(operators) >= MAX_NESTING:
            raise ExpressionError(f"nested deeper than the limit of {MAX_NESTING:,} levels")
        operators.append(meaning)
        return True

    def _take_operator(
        self, token: str, meaning: int | str, values: list[int], operators: list[str]
    ) -> bool:
        if isinstance(meaning, int) or meaning in ("(", "!"):
            raise ExpressionError(f'expected an operator such as & or |, but found "{token}"')
        if meaning == ")":
            self._apply(values, operators, 1)
            if not operators:
                raise ExpressionError('this ")" closes nothing')
            operators.pop()
            return False
        groups_rightward = meaning == "->"
        self._apply(values, operators, _BINDING[meaning] + groups_rightward)
        operators.append(meaning)
        return True

    def _apply(self, values: list[int], operators: list[str], binding: int) -> None:
        """Apply the waiting operators that bind at least this tightly."""
        circuit = self._circuit
        while operators and _BINDING[operators[-1]] >= binding:
            operator = operators.pop()
            if operator == "!":
                values[-1] ^= 1
                continue
            right = values.pop()
            if operator == "&":
                values[-1] = circuit.conj(values[-1], right)
            elif operator in ("|", "->"):
                values[-1] = circuit.disj(values[-1] ^ (operator == "->"), right)
            else:
                values[-1] = circuit.xor(values[-1], right ^ (operator == "<->"))

    def _interpret(self, token: str) -> int | str:
        if token not in self._declared:
            if token.lower() in _KEYWORDS:
                return _KEYWORDS[token.lower()]
            if token.lower() in _CONSTANTS:
                return _CONSTANTS[token.lower()]
            if re.fullmatch(r"[\d.]+", token):
                raise ExpressionError(f"{token} is not a truth value: write 0, 1 or X >= 2")
        operand = _OPERAND.fullmatch(token)
        if operand is None:
            hint = ". To compare, write ==" * (token == "=")
            raise ExpressionError(f"unexpected character {token!r}{hint}")
        at_sign, name, relation, level = operand.groups()
        name = name[1:-1] if name[0] in "\"'" else name
        if not at_sign:
            return self._comparison(name, relation or ">=", int(level or 1))
        if self._mode is None or relation:
            raise ExpressionError(f'"{shorten(token)}": a mode cannot be used like this')
        return self._circuit.atom(mode_atom(self._mode(name)))

    def _comparison(self, name: str, relation: str, level: int) -> int:
        variable, top = self._variable(name)
        if level > top:
            raise ExpressionError(f'"{name}" has no level {level}: its highest is {top}')
        return compare(self._circuit, variable, top, relation, level)


def compare(circuit: Circuit, variable: str, top: int, relation: str, level: int) -> int:
    """The literal for ``variable relation level``, where `top` is the variable's highest level."""
    low, high = {
        ":": (level, top),
        ">=": (level, top),
        ">": (level + 1, top),
        "<=": (0, level),
        "<": (0, level - 1),
        "==": (level, level),
        "!=": (level, level),
    }[relation]
    return circuit.between(variable, low, high, top) ^ (relation == "!=")


def quote(name: str) -> str:
    """`name` as an expression must spell it."""
    reserved = name.lower() in _KEYWORDS or name.lower() in _CONSTANTS
    if re.fullmatch(NAME, name) and not reserved and not re.fullmatch(r"[\d.]+", name):
        return name
    return f"'{name}'" if '"' in name else f'"{name}"'

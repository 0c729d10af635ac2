"""Tokenise and parse the expression language of rules, costs and constraints.

An *odd name*, such as ``Ca2+``, has characters that a plain name lacks. It is one token if it is
declared.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache
from itertools import chain, islice
from operator import itemgetter

from ..errors import shorten
from .circuit import FALSE, TRUE, Circuit, mode_atom

NAME = r"\w[\w.]*(?:-+[\w.]+)*"
RELATION = r">=|<=|==|!=|>|<|:"
KEYWORDS = {"and": "&", "or": "|", "not": "!", "xor": "^"}
CONSTANT_WORDS = {"0": False, "false": False, "1": True, "true": True}

_COMPARISON = rf"(?:\s*(?:{RELATION})\s*\d{{1,9}}\b)?"
_TOKEN = re.compile(
    rf"""@?(?:"[^"]*"|'[^']*'|{NAME}){_COMPARISON}|\[[^\[\]]*\]|<->|->|&&|\|\||\S"""
)
_MARKS_OF_WIDE_TOKENS = "\"'[<>=:"
"""The characters without which a token can hold no space or parenthesis."""
_AFTER_ODD_NAME = re.compile(rf"(?![\w.]){_COMPARISON}")
_PLAIN = re.compile(NAME)
_FIRST_WORD = re.compile(r"\w*")
_LONGEST_ODD_NAME = 300
_ODD = re.compile(r"""\w(?:[^&|!~^<>="@#()\[\]]|\([^&|!~^<>="()]+\)|\[[^&|!~^<>="\[\]]+\])*""")

MAX_NESTING = 100_000
TOO_DEEP = f"nested deeper than the limit of {MAX_NESTING:,} levels"
_LONGEST_SPLIT_AT_ONCE = 1 << 20

_OPERAND = re.compile(rf"""(@?)("[^"]*"|'[^']*'|\w.*?)(?:\s*({RELATION})\s*(\d+))?""")

_SPELLINGS = {"&&": "&", "||": "|", "~": "!"}
BINDING = {"(": 0, "<->": 1, "->": 2, "|": 3, "^": 4, "&": 5, "!": 6}
_GATES_OF = {"&": 1, "&&": -1, "|": 1, "||": -1, "^": 3, "->": 1, "<->": 2, ",": 2}
_GATES_OF |= {" and ": 1, " or ": 1, " xor ": 3}
"""The gates that each piece of text adds. A comma stands between the values of a vote."""
_AFTER_OPERAND = frozenset(BINDING.keys() - {"(", "!"} | {")"})


def gates_written(text: str) -> int:
    """Count the gates that the operators in `text` stand for, without parsing it.

    >>> gates_written("A && (B or C ^ D)")
    5
    """
    text = text.lower()
    return sum(gates * text.count(operator) for operator, gates in _GATES_OF.items())


def is_odd_name(text: str) -> bool:
    """Tell whether `text` is not a plain name, yet holds no sign of an expression.

    >>> [is_odd_name(text) for text in ("K+pump", "NAD(P)H", "Pore family", "A", "A|B", "X:2")]
    [True, True, True, False, False, False]
    """
    if len(text) > _LONGEST_ODD_NAME or _PLAIN.fullmatch(text) or text != text.strip():
        return False
    return bool(_ODD.fullmatch(text)) and not re.fullmatch(rf"{NAME}\s*:\s*\d+", text)


def reads_as_expression(text: str, names: Iterable[str]) -> bool:
    """Tell whether an odd name also reads as other names, joined by words such as "and"."""
    words = re.findall(r"[^\s()]+", text)
    operands = [word for word in words if word.lower() not in (*KEYWORDS, *CONSTANT_WORDS)]
    return len(operands) < len(words) and all(word in names for word in operands)


class Tokenizer:
    """Splits expressions into tokens, keeping each declared odd name whole."""

    def __init__(self, declared: Iterable[str]) -> None:
        names = set(declared)
        self._odd = {n for n in names if is_odd_name(n) and not reads_as_expression(n, names)}
        lengths = defaultdict(set)
        for name in self._odd:
            lengths[_first_word(name, 0)].add(len(name))
        self._lengths = {word: sorted(own, reverse=True) for word, own in lengths.items()}
        self._split_word = cache(_TOKEN.findall)

    def split(self, text: str) -> Iterable[str]:
        """Return the tokens of `text`: one by one if it is long, so that a fault ends the work."""
        if len(text) > _LONGEST_SPLIT_AT_ONCE and not self._odd:
            return map(itemgetter(0), _TOKEN.finditer(text))
        if self._odd:
            tokens = (text[start:end] for start, end in self._spans(text))
            return tokens if len(text) > _LONGEST_SPLIT_AT_ONCE else list(tokens)
        if any(mark in text for mark in _MARKS_OF_WIDE_TOKENS):
            return _TOKEN.findall(text)
        # Long rules repeat a few words, and this takes a third of the time.
        words = text.replace("(", " ( ").replace(")", " ) ").split()
        return list(chain.from_iterable(map(self._split_word, words)))

    def offset(self, text: str, index: int) -> int:
        """Return where the token at `index` starts, or where the text ends if it has no more."""
        spans = self._spans(text) if self._odd else map(re.Match.span, _TOKEN.finditer(text))
        return next((start for start, _ in islice(spans, index, None)), len(text.rstrip()))

    def _spans(self, text: str) -> Iterator[tuple[int, int]]:
        end = 0
        while token := _TOKEN.search(text, end):
            end = max(token.end(), self._end_of_odd_name(text, token.start()))
            yield token.start(), end

    def _end_of_odd_name(self, text: str, start: int) -> int:
        """Return the end of the longest odd name at `start`, with its comparison, or 0 if none."""
        for length in self._lengths.get(_first_word(text, start), ()):
            is_declared = text[start : start + length] in self._odd
            if is_declared and (rest := _AFTER_ODD_NAME.match(text, start + length)):
                return rest.end()
        return 0


def _first_word(text: str, start: int) -> str:
    word = _FIRST_WORD.match(text, start)
    return word[0] if word else ""


class ExpressionError(Exception):
    """Reports a fault in an expression. The caller knows the file, and adds it to the message."""

    def __init__(self, message: str, offset: int | None = None) -> None:
        super().__init__(message)
        self.offset = offset


class Parser:
    """Compiles expressions into one circuit.

    `variable` maps a name as written to its id and highest level, and `mode` checks a mode's name.
    Both raise `ExpressionError`. A name in `declared` wins over a keyword: Not is also a gene.
    `past_top`, if given, is told of each ``X:k`` above X's highest level, which is then false.
    """

    def __init__(
        self,
        circuit: Circuit,
        variable: Callable[[str], tuple[str, int]],
        declared: Collection[str],
        mode: Callable[[str], str] | None = None,
        binding: Mapping[str, int] = BINDING,
        past_top: Callable[[str], None] | None = None,
    ) -> None:
        self.circuit, self.variable, self.declared = circuit, variable, declared
        self.tokenizer = Tokenizer(declared)
        self._mode, self._binding, self._past_top = mode, binding, past_top
        self._meanings: dict[str | int, int | str] = {symbol: symbol for symbol in (*BINDING, ")")}
        self._meanings.update(_SPELLINGS.items())

    def parse(self, text: str) -> int:
        """Return the literal for `text`. An error's offset is a place in the text."""
        try:
            return self.parse_tokens(self.tokenizer.split(text))
        except ExpressionError as error:
            error.offset = self.tokenizer.offset(text, error.offset or 0)
            raise

    def parse_tokens(self, tokens: Iterable[str | int]) -> int:
        """Return the literal for `tokens`, by the shunting-yard algorithm.

        A token that is an integer is a literal. An error's offset is the index of a token.
        """
        values: list[int] = []
        operators: list[str] = []
        meanings, binding = self._meanings, self._binding
        wants_operand = True
        index = -1
        try:
            for index, token in enumerate(tokens):  # noqa: B007
                if (meaning := meanings.get(token)) is None:
                    meaning = self.meaning(token)
                if (meaning not in _AFTER_OPERAND) != wants_operand:
                    raise ExpressionError(_out_of_place(token, wants_operand))
                if isinstance(meaning, int):
                    values.append(meaning)
                    wants_operand = False
                elif wants_operand:
                    operators.append(meaning)
                elif meaning == ")":
                    self._apply(values, operators, 1)
                    if not operators:
                        raise ExpressionError('this ")" closes nothing')
                    operators.pop()
                else:
                    if operators and operators[-1] != "(":
                        groups_rightward = meaning == "->"
                        self._apply(values, operators, binding[meaning] + groups_rightward)
                    operators.append(meaning)
                    wants_operand = True
                if len(operators) > MAX_NESTING:
                    raise ExpressionError(TOO_DEEP)
        except ExpressionError as error:
            error.offset = index
            raise
        if wants_operand:
            fault = "the expression ends too early" if index >= 0 else "the expression is empty"
            raise ExpressionError(fault, index + 1)
        self._apply(values, operators, 1)
        if operators:
            raise ExpressionError('a "(" is never closed', index + 1)
        return values[0]

    def meaning(self, token: str | int) -> int | str:
        """Return the literal of an operand, or the usual symbol of an operator."""
        if isinstance(token, str) and token not in self._meanings:
            self._meanings[token] = self._interpret(token)
        return self._meanings[token] if isinstance(token, str) else token

    def _apply(self, values: list[int], operators: list[str], binding: int) -> None:
        """Apply the waiting operators that bind at least this tightly."""
        circuit = self.circuit
        while operators and self._binding[operators[-1]] >= binding:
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
        """Return the literal of an operand, or the symbol of an operator written as a word."""
        if token not in self.declared:
            if token.lower() in KEYWORDS:
                return KEYWORDS[token.lower()]
            if token.lower() in CONSTANT_WORDS:
                return TRUE if CONSTANT_WORDS[token.lower()] else FALSE
            if re.fullmatch(r"[\d.]+", token):
                raise ExpressionError(f"{token} is not a truth value: write 0, 1 or X >= 2")
        operand = _OPERAND.fullmatch(token)
        if operand is None:
            hint = ". To compare, write ==" * (token == "=")
            raise ExpressionError(f"unexpected character {token[0]!r}{hint}")
        at_sign, name, relation, level = operand.groups()
        name = name[1:-1] if name[0] in "\"'" else name
        if not at_sign:
            return self._comparison(name, relation or ">=", int(level or 1))
        if self._mode is None or relation:
            raise ExpressionError(f'"{shorten(token)}": a mode cannot be used like this')
        return self.circuit.atom(mode_atom(self._mode(name)))

    def _comparison(self, name: str, relation: str, level: int) -> int:
        variable, top = self.variable(name)
        if level > top:
            fault = f'"{name}" has no level {level}: its highest is {top}'
            if not (self._past_top and relation == ":" and name in self.declared):
                raise ExpressionError(fault)
            self._past_top(fault)
        return compare(self.circuit, variable, top, relation, level)


def _out_of_place(token: str | int, wants_operand: bool) -> str:
    if wants_operand:
        return f'expected a name, "!" or "(", but found "{token}"'
    found = f'"{token}"' if isinstance(token, str) else "another operand"
    return f"expected an operator such as & or |, but found {found}"


def compare(circuit: Circuit, variable: str, top: int, relation: str, level: int) -> int:
    """Return the literal for ``variable relation level``, given the highest level `top`."""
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
    """Return `name` as an expression must spell it, in quotes if it needs them."""
    reserved = name.lower() in KEYWORDS or name.lower() in CONSTANT_WORDS
    if re.fullmatch(NAME, name) and not reserved and not re.fullmatch(r"[\d.]+", name):
        return name
    return f"'{name}'" if '"' in name else f'"{name}"'

"""Cuts an expression into tokens. A name such as ``Ca2+`` is one token if it is declared."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain

NAME = r"\w[\w.]*(?:-+[\w.]+)*"
RELATION = r">=|<=|==|!=|>|<|:"
KEYWORDS = {"and": "&", "or": "|", "not": "!", "xor": "^"}
CONSTANT_WORDS = {"0": False, "false": False, "1": True, "true": True}

_COMPARISON = rf"(?:\s*(?:{RELATION})\s*\d{{1,9}}\b)?"
_TOKEN = re.compile(
    rf"""@?(?:"[^"]*"|'[^']*'|{NAME}){_COMPARISON}|\[[^\[\]]*\]|<->|->|&&|\|\||\S"""
)
_MARKS_OF_WIDE_TOKENS = "\"'[<>=:"
"""Only a token with one of these can hold a space or a parenthesis."""
_AFTER_ODD_NAME = re.compile(rf"(?![\w.]){_COMPARISON}")
_PLAIN = re.compile(NAME)
_FIRST_WORD = re.compile(r"\w*")
_LONGEST_ODD_NAME = 300
_ODD = re.compile(r"""\w(?:[^&|!~^<>="@#()\[\]]|\([^&|!~^<>="()]+\)|\[[^&|!~^<>="\[\]]+\])*""")


def is_odd_name(text: str) -> bool:
    """Whether it is no plain name, yet holds no sign of an expression.

    >>> [is_odd_name(text) for text in ("K+pump", "NAD(P)H", "Pore family", "A", "A|B", "X:2")]
    [True, True, True, False, False, False]
    """
    if len(text) > _LONGEST_ODD_NAME or _PLAIN.fullmatch(text) or text != text.strip():
        return False
    return bool(_ODD.fullmatch(text)) and not re.fullmatch(rf"{NAME}\s*:\s*\d+", text)


def reads_as_expression(text: str, names: Iterable[str]) -> bool:
    """Whether an odd name is also other names, joined by words such as "and"."""
    words = re.findall(r"[^\s()]+", text)
    operands = [word for word in words if word.lower() not in (*KEYWORDS, *CONSTANT_WORDS)]
    return len(operands) < len(words) and all(word in names for word in operands)


class Tokenizer:
    def __init__(self, declared: Iterable[str]) -> None:
        names = set(declared)
        self._odd = {n for n in names if is_odd_name(n) and not reads_as_expression(n, names)}
        lengths = defaultdict(set)
        for name in self._odd:
            lengths[_first_word(name, 0)].add(len(name))
        self._lengths = {word: sorted(own, reverse=True) for word, own in lengths.items()}
        self._split_word = cache(_TOKEN.findall)

    def split(self, text: str) -> list[str]:
        if self._odd:
            return [text[start:end] for start, end in self._spans(text)]
        if any(mark in text for mark in _MARKS_OF_WIDE_TOKENS):
            return _TOKEN.findall(text)
        # Long rules repeat a few words, and this takes a third of the time.
        words = text.replace("(", " ( ").replace(")", " ) ").split()
        return list(chain.from_iterable(map(self._split_word, words)))

    def offsets(self, text: str) -> list[int]:
        """Where each token starts, and then where the text ends."""
        return [*(start for start, _ in self._spans(text)), len(text.rstrip())]

    def _spans(self, text: str) -> Iterator[tuple[int, int]]:
        end = 0
        while token := _TOKEN.search(text, end):
            end = max(token.end(), self._end_of_odd_name(text, token.start()))
            yield token.start(), end

    def _end_of_odd_name(self, text: str, start: int) -> int:
        """The longest wins. 0 if none starts here."""
        for length in self._lengths.get(_first_word(text, start), ()):
            is_declared = text[start : start + length] in self._odd
            if is_declared and (rest := _AFTER_ODD_NAME.match(text, start + length)):
                return rest.end()
        return 0


def _first_word(text: str, start: int) -> str:
    word = _FIRST_WORD.match(text, start)
    return word[0] if word else ""

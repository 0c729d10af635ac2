"""Warns of the slips that would silently become nodes: any name without a rule is one."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping

_SHORTEST_FOR_A_TYPO = 5
_LONGEST_CHECKED = 60
_MOST_WARNINGS = 20
_CONSTANTS = {"on": "1", "off": "0"}
_MARK = re.compile(r"[-_. ](?:(?<!\d.)(?!$)|(?=\D))")
_OPERATOR = re.compile("(?=(NOT|AND|OR|not|and|or|Not))")


def warn_of_slips(first_use: Mapping[str, str], known: Collection[str]) -> None:
    """`first_use` has the place of each name that the file reads but never defines."""
    if not first_use:
        return
    spellings: dict[str, str] = {}
    for name in known:
        spellings.setdefault(_folded(name), name)
    # The rule may be for Ca2+ or B', and the regulator Ca2 or B.
    for folded, name in list(spellings.items()):
        spellings.setdefault(folded.rstrip("+'*"), name)
    everything, found = {*known, *first_use}, 0
    for name, place in first_use.items():
        if len(name) <= _LONGEST_CHECKED and (meant := _meant(name, spellings, everything)):
            warnings.warn(
                f'{place}: "{name}" has no rule, so it becomes a node that keeps its level. '
                f'Did you mean "{meant}"?',
                stacklevel=2,
            )
            if (found := found + 1) == _MOST_WARNINGS:
                return
        spellings.setdefault(_folded(name), name)


def _folded(name: str) -> str:
    """Without case, and without the marks between words. Those within a number count."""
    return _MARK.sub("", name).casefold()


def _meant(name: str, spellings: Mapping[str, str], names: Collection[str]) -> str | None:
    folded = _folded(name)
    for candidate in (folded, *_typos(folded)):
        if candidate in spellings:
            return spellings[candidate]
    return _CONSTANTS.get(folded) or _unglued(name, names)


def _typos(name: str) -> Iterator[str]:
    """Two letters swapped. Other near names are often a gene's kin."""
    for place in range(1, len(name) - 1) if len(name) >= _SHORTEST_FOR_A_TYPO else ():
        if (pair := name[place : place + 2]).isalpha():
            yield name[:place] + pair[::-1] + name[place + 2 :]


def _unglued(name: str, names: Collection[str]) -> str | None:
    """``NOTBrake``, or ``AANDB``."""
    for found in _OPERATOR.finditer(name):
        left, word = name[: found.start()], found[1]
        right = name[found.start() + len(word) :]
        if word.lower() == "not":
            if not left and right in names:
                return f"{word} {right}"
        elif left in names and (
            right in names or (right[:3].lower() == "not" and right[3:] in names)
        ):
            return f"{left} {word} {right if right in names else f'{right[:3]} {right[3:]}'}"
    return None

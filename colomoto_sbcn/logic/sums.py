"""Sums of weights in a SAT problem."""

from collections import deque
from collections.abc import Iterable

from .satisfiability import Formula


class WeightedSum:
    """The sum of the weights of the literals that hold, in binary, through a tree of adders."""

    def __init__(self, formula: Formula, terms: Iterable[tuple[int, int]]) -> None:
        self._formula, self._offset = formula, 0
        terms = list(terms)
        self._most = sum(abs(weight) for _, weight in terms)
        width = self._most.bit_length() + len(terms).bit_length() + 1
        columns: list[deque[int]] = [deque() for _ in range(width)]
        for literal, weight in terms:
            if weight < 0:
                self._offset, literal, weight = self._offset + weight, -literal, -weight
            for place in range(weight.bit_length()):
                if weight >> place & 1:
                    columns[place].append(literal)
        self._digits = []
        for place, column in enumerate(columns):
            while len(column) > 1:
                first, second = column.popleft(), column.popleft()
                third = column.popleft() if column else -formula.TRUE
                partial = formula.xor(first, second)
                column.append(formula.xor(partial, third))
                carry = formula.disj(formula.conj(first, second), formula.conj(partial, third))
                if place + 1 < width:  # beyond it, no carry can be on
                    columns[place + 1].append(carry)
            self._digits.append(column[0] if column else -formula.TRUE)

    def at_most(self, bound: int) -> int:
        formula, bound = self._formula, min(bound - self._offset, self._most)
        within = formula.TRUE if bound >= 0 else -formula.TRUE
        for place, digit in enumerate(self._digits if bound >= 0 else ()):
            within = (formula.disj if bound >> place & 1 else formula.conj)(-digit, within)
        return within

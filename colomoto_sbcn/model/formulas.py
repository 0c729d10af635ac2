"""Hold arithmetic on the shares of a population, and work it out for many dishes at once.

Arithmetic is IEEE's, as in MaBoSS: 1 / 0 is infinite, and 0 / 0 is NaN, which counts as true.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

COUNT = "#pop_ratio"
"""The name by which a formula reads the living cells, for each cell at the start."""

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "^": np.logical_xor,
    "!": np.logical_not,
    "?": np.where,
    "log": lambda number, base=math.e: np.log(number) / np.log(base),
    "exp": lambda power, base=math.e: np.power(base, power),
}


class Share(NamedTuple):
    """Stands for the share of the living cells in which some nodes have these levels."""

    levels: tuple[tuple[str, int], ...]


class Operation(NamedTuple):
    """Names one of the `OPERATIONS`, with the number of its operands."""

    name: str
    arity: int


Formula = tuple[float | str | Share | Operation, ...]
"""An expression in postfix order. Text is `COUNT`, or the name of a parameter such as ``$x``."""


def value_of(formula: Formula, known: Mapping[Any, Any]) -> Any:
    """Work out a formula from the `known` names and shares, which may be arrays of one shape."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for item in formula:
            if isinstance(item, Operation):
                result = OPERATIONS[item.name](*stack[-item.arity :])
                stack[-item.arity :] = [np.asarray(result, np.float64)]
            elif isinstance(item, float):
                stack.append(item)
            else:
                stack.append(known[item])
    return stack[0]


def names_in(formula: Formula) -> list[str | Share]:
    """Return the parameters, the shares and any `COUNT` that a formula reads."""
    return list(dict.fromkeys(item for item in formula if isinstance(item, str | Share)))

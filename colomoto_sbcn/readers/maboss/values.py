"""The value of an expression, which may depend on the state."""

import math
import operator
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

from ...errors import LimitError, ModelError, unknown
from ...logic.circuit import FALSE, TRUE, Circuit
from ...logic.satisfiability import Formula
from .tokens import Token

MAX_CASES = 256
_MOST_CASES_UNCHECKED = 8

Cases = dict[float, int]
"""Each value, with the literal of the states that give it. Infinity stands for no number."""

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


def evaluate_postfix(
    postfix: list[Token], circuit: Circuit, look_up: Callable[[Token], Cases], source: str
) -> Cases:
    """`look_up` gives the value of a node, a parameter or an alias."""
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
    return {value: holds for value, holds in ((1.0, literal), (0.0, literal ^ 1)) if holds != FALSE}


def truth_of(cases: Cases) -> int:
    return cases.get(0.0, FALSE) ^ 1


def possible(circuit: Circuit, cases: Cases) -> Cases:
    """Those that some state gives."""
    formula = Formula()
    variables = formula.variables_for(circuit.support(cases.values()))
    literals = formula.encode(circuit, list(cases.values()), variables.__getitem__)
    pairs = zip(cases.items(), literals, strict=True)
    return dict(case for case, literal in pairs if formula.is_satisfiable(literal))


def _applied(circuit: Circuit, function: Callable[..., Any], operands: list[Cases]) -> Cases:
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
    merged: Cases = {}
    for value, holds in cases:
        if holds != FALSE:
            merged[value] = circuit.disj(merged.get(value, FALSE), holds)
    return dict.fromkeys(merged, TRUE) if len(merged) == 1 else merged

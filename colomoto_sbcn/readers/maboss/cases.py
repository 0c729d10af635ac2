"""Evaluate an expression to `Cases`: every value that it can take, with the states for each."""

from collections.abc import Callable, Iterable
from itertools import islice, product

from ...errors import LimitError, ModelError, unknown
from ...logic import satisfiability
from ...logic.circuit import FALSE, TRUE, Circuit
from .tokens import Token, number_in
from .values import Value, Varying, calculated

MAX_CASES = 256
_MOST_CASES_UNCHECKED = 8

_FUNCTIONS = ("log", "exp")

Cases = dict[Value, int]
"""An expression's values, each with the literal of its states."""


def evaluate_postfix(
    postfix: list[Token], circuit: Circuit, look_up: Callable[[Token], Cases], source: str
) -> Cases:
    """Evaluate an expression. `look_up` gives the value of a node, a parameter or an alias."""
    stack: list[Cases] = []
    for token in postfix:
        kind, text, line = token
        arity = {"unary": 1, "binary": 2, "choice": 3, "1": 1, "2": 2}.get(kind, 0)
        operands = [stack.pop() for _ in range(arity)][::-1]
        if kind == "number":
            cases: Cases = {number_in(text): TRUE}
        elif not operands:
            cases = look_up(token)
        elif kind in ("1", "2") and text not in _FUNCTIONS:
            raise ModelError(f"{source}, line {line}: {unknown('function', text, _FUNCTIONS)}")
        elif kind == "unary" and text != "!":
            cases = _applied(circuit, text, [{0.0: TRUE}, *operands])
        elif kind == "choice" and _has_too_many_picks(*operands):
            raise _too_many_values(source, line)
        else:
            cases = _operated(circuit, text, operands)
        if len(cases) > _MOST_CASES_UNCHECKED:
            cases = possible(circuit, cases)
        if len(cases) > MAX_CASES:
            raise _too_many_values(source, line)
        stack.append(cases)
    return stack[0]


def _has_too_many_picks(condition: Cases, then: Cases, otherwise: Cases) -> bool:
    """Tell whether a choice that the updates make has more combinations than any sum can have."""
    return varies(condition) and len(condition) * len(then) * len(otherwise) > MAX_CASES**2


def _too_many_values(source: str, line: int) -> LimitError:
    return LimitError(
        f"{source}, line {line}: a rate takes more than the limit of {MAX_CASES} values"
    )


def _operated(circuit: Circuit, name: str, operands: list[Cases]) -> Cases:
    """Apply an operation, in the circuit alone if it is logic that no update changes."""
    if name == "?" and not varies(operands[0]):
        holds = truth_of(operands[0])
        branches = ((holds, operands[1]), (holds ^ 1, operands[2]))
        return merged_cases(
            circuit,
            ((v, circuit.conj(c, w)) for c, branch in branches for v, w in branch.items()),
        )
    if name not in ("!", "&", "|", "^") or any(map(varies, operands)):
        return _applied(circuit, name, operands)
    if name == "!":
        return cases_of(truth_of(operands[0]) ^ 1)
    gate = {"&": circuit.conj, "|": circuit.disj, "^": circuit.xor}[name]
    return cases_of(gate(*map(truth_of, operands)))


def varies(cases: Cases) -> bool:
    """Tell whether an update may change any of the values."""
    return Varying in map(type, cases)


def truth_cases(circuit: Circuit, cases: Cases, is_negated: bool) -> Cases:
    """Return the cases of the value that is 1 where this one is true, or where it is false."""
    if not varies(cases):
        return cases_of(truth_of(cases) ^ is_negated)
    return _applied(circuit, "==" if is_negated else "!=", [cases, {0.0: TRUE}])


def cases_of(literal: int) -> Cases:
    """Return the cases of the value that is 1 where `literal` holds, and 0 elsewhere."""
    return {value: holds for value, holds in ((1.0, literal), (0.0, literal ^ 1)) if holds != FALSE}


def truth_of(cases: Cases) -> int:
    """Return the literal of the states where the value is not 0, or need not stay 0."""
    return cases.get(0.0, FALSE) ^ 1


def possible(circuit: Circuit, cases: Cases) -> Cases:
    """Return the cases that occur in some state, stopping once they are more than `MAX_CASES`."""
    found: Cases = {}
    unchecked = iter(cases.items())
    while len(found) <= MAX_CASES and (some := dict(islice(unchecked, 2 * MAX_CASES))):
        formula = satisfiability.Formula()
        variables = formula.variables_for(circuit.support(some.values()))
        literals = formula.encode(circuit, list(some.values()), variables.__getitem__)
        pairs = zip(some.items(), literals, strict=True)
        found.update(case for case, literal in pairs if formula.is_satisfiable(literal))
    return found


def _applied(circuit: Circuit, name: str, operands: list[Cases]) -> Cases:
    """Apply an operation to every combination of the operands' cases."""
    picks = product(*(cases.items() for cases in operands))
    return merged_cases(
        circuit,
        (
            (calculated(name, [v for v, _ in pick]), circuit.all_of(w for _, w in pick))
            for pick in picks
        ),
    )


def merged_cases(circuit: Circuit, cases: Iterable[tuple[Value, int]]) -> Cases:
    """Merge (value, literal) pairs that have the same value, and drop those that are false."""
    merged: Cases = {}
    for value, holds in cases:
        if holds != FALSE:
            merged[value] = circuit.disj(merged.get(value, FALSE), holds)
    return dict.fromkeys(merged, TRUE) if len(merged) == 1 else merged


def value_without_nodes(
    postfix: list[Token], look_up: Callable[[Token], Value], source: str
) -> Value:
    """Evaluate an expression that is the same in every state."""
    [value] = evaluate_postfix(postfix, Circuit(), lambda token: {look_up(token): TRUE}, source)
    return value

"""Whether a cost can be negative, which would make a detour on the way to a target pay."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations

from ..errors import ProblemError, listing
from ..logic.circuit import Circuit
from ..logic.satisfiability import Formula
from ..logic.sums import WeightedSum


def require_no_negative_sum(
    circuit: Circuit, terms: Sequence[tuple[int, Fraction]], scale: int, key: str
) -> None:
    """A weight may be negative, if others always make up for it."""
    if all(weight >= 0 for _, weight in terms):
        return
    formula, roots = Formula(), [literal for literal, _ in terms]
    variables = formula.variables_for(circuit.support(roots))
    for one, other in combinations([v for (_, level), v in variables.items() if not level], 2):
        formula.require(-one, -other)  # one mode runs at a time
    weights = (int(weight * scale) for _, weight in terms)
    holds = formula.encode(circuit, roots, variables.__getitem__)
    if formula.is_satisfiable(WeightedSum(formula, zip(holds, weights, strict=True)).at_most(-1)):
        true = set(formula.solver.get_model())
        on = listing(dict.fromkeys(name for (name, _), v in variables.items() if v in true))
        raise ProblemError(
            f"with a target, {key} must not be negative, but it is with {on or 'nothing'} on. "
            'Charge for the opposite instead: "!X" = 1 in place of "X" = -1.'
        )

"""Encode circuits and weighted sums as clauses, and answer questions with a SAT solver."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, pairwise
from typing import Any

from .circuit import FALSE, Atom, Circuit

_CONFLICTS_BETWEEN_INTERRUPTS = 10_000


class Formula:
    """Holds an incremental SAT problem, whose literals are signed variable numbers as in DIMACS."""

    TRUE = 1

    def __init__(self, solver: str = "cadical195") -> None:
        from pysat.solvers import Solver

        self.solver: Any = Solver(name=solver)
        self.variables = 1
        self._conjunctions: dict[tuple[int, int], int] = {}
        self.solver.add_clause([self.TRUE])

    def fresh(self) -> int:
        """Return a new variable."""
        self.variables += 1
        return self.variables

    def require(self, *any_of: int) -> None:
        """Add the clause that at least one of these literals holds."""
        self.solver.add_clause(any_of)

    def conj(self, left: int, right: int) -> int:
        """Return a literal that equals the conjunction of two literals."""
        if -self.TRUE in (left, right) or left == -right:
            return -self.TRUE
        if left == self.TRUE or left == right:
            return right
        if right == self.TRUE:
            return left
        key = (left, right) if left < right else (right, left)
        if key not in self._conjunctions:
            both = self._conjunctions[key] = self.fresh()
            self.solver.append_formula([[-both, left], [-both, right], [both, -left, -right]])
        return self._conjunctions[key]

    def operands(self) -> dict[int, tuple[int, int]]:
        """Return the two operands of each variable that `conj` has made."""
        return {both: pair for pair, both in self._conjunctions.items()}

    def disj(self, left: int, right: int) -> int:
        """Return a literal that equals the disjunction of two literals."""
        return -self.conj(-left, -right)

    def xor(self, left: int, right: int) -> int:
        """Return a literal that equals the exclusive or of two literals."""
        return self.conj(self.disj(left, right), -self.conj(left, right))

    def variables_for(self, atoms: Iterable[Atom]) -> dict[Atom, int]:
        """Return a new variable for each atom, such that a higher level implies the lower ones."""
        variables = {atom: self.fresh() for atom in atoms}
        ordered = sorted(atom for atom in variables if atom[0] and atom[1])
        for lower, higher in pairwise(ordered):
            if lower[0] == higher[0]:
                self.require(-variables[higher], variables[lower])
        return variables

    def encode(
        self, circuit: Circuit, roots: Sequence[int], literal_of: Callable[[Atom], int]
    ) -> list[int]:
        """Encode `roots` of `circuit` and return their literals; `literal_of` maps the atoms."""
        image = {0: -self.TRUE, 1: self.TRUE}
        for gate in circuit.cone(roots):
            if operands := circuit.operands[gate]:
                literal = self.conj(image[operands[0]], image[operands[1]])
            else:
                literal = literal_of(circuit.atom_at[gate])
            image[2 * gate], image[2 * gate + 1] = literal, -literal
        return [image[root] for root in roots]

    def solve(self, assumptions: Sequence[int], conflicts: int) -> bool | None:
        """Tell whether the formula is satisfiable under `assumptions`.

        Return None if the solver has not decided within its budget of `conflicts`. Ctrl-C waits
        for the solver to return, so keep that budget small.
        """
        import pysolvers
        from pysat.solvers import Cadical195

        # Left to itself, PySAT answers Ctrl-C by jumping out of the solver, which can corrupt the
        # heap. MiniSat has an option against that; CaDiCaL is told that it is off the main thread.
        self.solver.conf_budget(conflicts)
        inner = self.solver.solver
        if isinstance(inner, Cadical195):
            status = pysolvers.cadical195_solve_lim(inner.cadical, assumptions, 0)
            inner.status = status > 0 if status else None
            inner.prev_assumps = assumptions
        else:
            inner.solve_limited(assumptions, expect_interrupt=True)
        answer: bool | None = inner.status
        return answer

    def is_satisfiable(self, *assumptions: int) -> bool:
        """Tell whether the formula is satisfiable under `assumptions`, however long it takes."""
        while (answer := self.solve(assumptions, _CONFLICTS_BETWEEN_INTERRUPTS)) is None:
            pass
        return answer


def overlap(circuit: Circuit, conditions: Sequence[int]) -> bool:
    """Tell whether any two of the conditions hold in the same state."""
    if len(conditions) < 2:
        return False
    formula = Formula()
    variables = formula.variables_for(circuit.support(conditions))
    literals = formula.encode(circuit, conditions, variables.__getitem__)
    return any(formula.is_satisfiable(*pair) for pair in combinations(literals, 2))


def can_hold(circuit: Circuit, condition: int) -> bool:
    """Tell whether `condition` holds in some state."""
    return overlap(circuit, [condition, condition])


def are_equivalent(circuit: Circuit, firsts: Sequence[int], seconds: Sequence[int]) -> bool:
    """Tell whether each of `firsts` equals its counterpart in `seconds` in every state."""
    differs = circuit.any_of(circuit.xor(*pair) for pair in zip(firsts, seconds, strict=True))
    return differs == FALSE or not can_hold(circuit, differs)


class WeightedSum:
    """Encodes the sum of the weights of the literals that hold, in binary, by a tree of adders.

    `terms` are (literal, weight) pairs. Weights may be negative.
    """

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
        """Return a literal that holds exactly when the sum is at most `bound`."""
        formula, bound = self._formula, min(bound - self._offset, self._most)
        within = formula.TRUE if bound >= 0 else -formula.TRUE
        for place, digit in enumerate(self._digits if bound >= 0 else ()):
            within = (formula.disj if bound >> place & 1 else formula.conj)(-digit, within)
        return within

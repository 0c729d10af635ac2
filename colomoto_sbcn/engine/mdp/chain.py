"""Build the Markov chain that a policy induces on an MDP, and solve for its values."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..budget import Budget, SizeLimitError
from ..runtime.kernels import Kernel, helper
from ..sparse_mdp import BYTES_PER_EDGE, BYTES_PER_STATE, Mdp, choice_row, own_edges, work_of
from .linear import Equations, Matrix, StiffError, new_workspace, solve_blocks, weight_at
from .regions import Links, blocks_of, least_reachable
from .sharing import run_all, spans_of

if TYPE_CHECKING:
    from .elimination import Elimination
    from .weights import Weights

STOP = -1
"""The entry of a policy for a state that takes no choice, and keeps the value that it is given."""

_MOST_EDGES_BRIEFLY, _OPERATIONS_BRIEFLY = 2_000_000, 100_000_000


class Kept(NamedTuple):
    """Says which edges a matrix has besides those between two states."""

    links: bool = False
    """The edges that stand for noise."""
    loops: bool = False


_NEITHER = Kept()


@helper
def _copy_row(
    mdp: Mdp,
    row: int,
    first_edge: int,
    state: int,
    stand_in: Ints,
    kept: Kept,
    into: Matrix,
    end: int,
) -> int:
    """Write a row's edges from `end` on, and return their new end."""
    for entry in range(mdp.rows.starts[row], mdp.rows.starts[row + 1]):
        target = mdp.targets[first_edge + mdp.rows.places[entry]]
        target = stand_in[target] if len(stand_in) else target
        if (kept.loops or target != state) and (kept.links or mdp.rows.weights[entry] > 0):
            into.targets[end] = target
            if len(into.entries):
                into.entries[end] = entry
            end += 1
    return end


@Kernel
def _fill_matrix(
    mdp: Mdp, policy: Ints, stand_in: Ints, kept: Kept, matrix: Matrix, start: int, stop: int
) -> int:
    """Write the edges of some states from where the MDP has theirs, and return their end."""
    end = mdp.offsets[start]
    for state in range(start, stop):
        if policy[state] != STOP:
            common, row = mdp.common[state], choice_row(mdp, state, policy[state])
            end = _copy_row(mdp, common, mdp.offsets[state], state, stand_in, kept, matrix, end)
            end = _copy_row(mdp, row, own_edges(mdp, state), state, stand_in, kept, matrix, end)
        matrix.offsets[state + 1] = end
    return end  # type: ignore[no-any-return]


@Kernel
def _mark_open(links: Links, numbers: Ints, is_closed: Flags) -> None:
    for state in range(len(numbers)):
        if not is_closed[numbers[state]]:
            continue
        for edge in range(links.offsets[state], links.offsets[state + 1]):
            if numbers[links.targets[edge]] != numbers[state]:
                is_closed[numbers[state]] = False
                break


@Kernel
def _turn_round(matrix: Matrix, turned: Matrix, outflows: Floats) -> None:
    for edge in range(len(matrix.targets)):
        turned.offsets[matrix.targets[edge]] += 1
    for state in range(1, len(turned.offsets)):
        turned.offsets[state] += turned.offsets[state - 1]
    for state in range(len(outflows)):
        for edge in range(matrix.offsets[state], matrix.offsets[state + 1]):
            target = matrix.targets[edge]
            turned.offsets[target] -= 1
            turned.targets[turned.offsets[target]] = state
            if len(matrix.entries):
                turned.entries[turned.offsets[target]] = matrix.entries[edge]
            outflows[state] += weight_at(matrix, edge)


def matrix_of(
    mdp: Mdp, policy: Ints, budget: Budget, stand_in: Ints | None, kept: Kept = _NEITHER
) -> Matrix:
    """Return the transition matrix of `policy`.

    An edge to state s goes to ``stand_in[s]``, if that is given.
    """
    weights, targets = mdp.rows.weights, np.empty_like(mdp.targets)
    is_uniform = len(weights) > 0 and weights.min() == weights.max()
    entries = np.empty(0 if kept.links or is_uniform else len(targets), np.int32)
    matrix = Matrix(np.zeros_like(mdp.offsets), targets, entries, weights, 1.0)
    stand_in = policy[:0] if stand_in is None else stand_in
    spans, edges = spans_of(mdp, budget), 0
    calls = [(mdp, policy, stand_in, kept, matrix, *span) for span in spans]
    ends = run_all(budget, work_of(mdp), _fill_matrix, calls)
    for (start, stop), end in zip(spans, ends, strict=True):
        first = mdp.offsets[start]
        if gap := first - edges:
            matrix.offsets[start + 1 : stop + 1] -= gap
            for array in (targets, entries):
                array[first - gap : end - gap] = array[first:end]
        edges = end - gap
    return matrix._replace(targets=targets[:edges], entries=entries[:edges])


def turned_round(matrix: Matrix, budget: Budget) -> tuple[Matrix, Floats]:
    """Return the transpose of `matrix`, and each state's outflow."""
    targets, entries = np.empty_like(matrix.targets), np.empty_like(matrix.entries)
    turned = Matrix(np.zeros_like(matrix.offsets), targets, entries, matrix.weights, 0.0)
    outflows = np.zeros(len(matrix.offsets) - 1)
    budget.run(len(matrix.targets), _turn_round, matrix, turned, outflows)
    return turned, outflows


class Chain:
    """Holds a Markov chain, and solves its linear equations.

    `parts` are its strongly connected components. A closed one that does not stop is a recurrent
    *class*.
    """

    def __init__(self, matrix: Matrix, is_stopped: Flags, budget: Budget) -> None:
        self.matrix, self.is_stopped, self.budget = matrix, is_stopped, budget
        self.links = Links(matrix.offsets, matrix.targets)
        self.parts = self._blocks = blocks_of(self.links, budget)

    @cached_property
    def is_class(self) -> Flags:
        """Tell, for each part, whether it is a recurrent class."""
        is_class = np.ones(len(self.parts.starts) - 1, np.bool_)
        self.budget.run(
            len(self.links.targets), _mark_open, self.links, self.parts.numbers, is_class
        )
        is_class[self.parts.numbers[self.is_stopped]] = False
        return is_class

    @cached_property
    def is_recurrent(self) -> Flags:
        """Tell, for each state, whether it lies in a recurrent class."""
        return self.is_class.take(self.parts.numbers)

    @cached_property
    def is_moving(self) -> Flags:
        """Tell, for each state, whether it lies in a recurrent class with other states."""
        return (self.is_class & (np.diff(self.parts.starts) > 1)).take(self.parts.numbers)

    def peaks(self, values: Floats) -> Flags:
        """Mark one state with the greatest of `values` in each class that has several states."""
        numbers, is_peak = self.parts.numbers, np.zeros(len(values), np.bool_)
        highest = np.flatnonzero(
            self.is_moving & (values == self.over_parts(np.maximum, values)[numbers])
        )
        is_peak[highest[np.unique(numbers[highest], return_index=True)[1]]] = True
        return is_peak

    def least_ahead(self, values: Floats) -> Floats:
        """Return, for each state, the least of `values` at the recurrent states it can reach.

        No edge may lead to a state that stops, and those get 0.
        """
        own = values[self.is_recurrent]
        if len(own) and (own.min() == own.max() or np.count_nonzero(self.is_class) == 1):
            return np.where(self.is_stopped, 0, own.min())
        values = np.where(self.is_recurrent, values, np.inf)
        least = least_reachable(self.links, self.parts, values, self.budget)
        return np.where(least == np.inf, 0, least)

    def over_parts(self, combine: np.ufunc, values: Floats) -> Floats:
        """Reduce `values` over the states of each part, with `combine`."""
        return combine.reduceat(values.take(self.parts.members), self.parts.starts[:-1])  # type: ignore[no-any-return]

    def solve(
        self, is_free: Flags, rhs: Floats, x: Floats, tolerance: float, leak: Floats | None = None
    ) -> None:
        """Solve ``rhs - leak * x + drift(x) = 0`` for x, in place, where `is_free` holds.

        The free states must form whole parts, each of which is left in the end or leaks. Nothing is
        proved about the error.
        """
        leak = np.zeros(len(x)) if leak is None else leak
        try:
            self.iterate(is_free, rhs, x, tolerance, leak)
        except StiffError:
            found, _ = self.elimination(is_free, leak).solve_signed(rhs, np.where(is_free, 0, x))
            x[is_free] = found[is_free]

    def solve_classes(self, costs: Floats, x: Floats, tolerance: float) -> Floats:
        """Return the gain of each part that is a class, and set x to its bias up to a constant."""
        with suppress(StiffError):
            return self.iterate_classes(costs, x, tolerance)
        is_moving, zeros = self.is_moving, np.zeros(len(x))
        leak = self.peaks(zeros).astype(np.float64)
        times = np.where(is_moving, self.elimination(is_moving, leak).solve(leak, True), 1)
        gains = self.over_parts(np.add, times * costs) / self.over_parts(np.add, times)
        until_peak = self.elimination(is_moving, self.peaks(times).astype(np.float64))
        x[is_moving] = until_peak.solve_signed(costs - gains[self.parts.numbers], zeros)[0][
            is_moving
        ]
        return gains

    def iterate(
        self, is_free: Flags, rhs: Floats, x: Floats, tolerance: float, leak: Floats
    ) -> None:
        """Do what `solve` does by iteration alone, or raise `StiffError`."""
        self._solve(is_free, rhs, leak, x, tolerance, gains_from=np.nan)

    def iterate_classes(self, costs: Floats, x: Floats, tolerance: float) -> Floats:
        """Do what `solve_classes` does by iteration alone, or raise `StiffError`."""
        return self._solve(self.is_recurrent, costs, np.zeros(len(x)), x, tolerance, gains_from=0.0)

    def elimination(self, is_free: Flags, leak: Floats) -> "Elimination":
        """Return the solver of the free states' equations that stiffness does no harm to."""
        from .elimination import Elimination

        held = BYTES_PER_STATE * len(leak) + BYTES_PER_EDGE * len(self.matrix.targets)
        try:
            budget = self.budget.holding(held, "solving a stiff chain")
            return Elimination(self._weights(), is_free, leak, budget)
        except SizeLimitError:  # then callers make do with what iteration has proved
            raise StiffError from None

    def residuals(
        self, rhs: Floats, leak: Floats, x: Floats, rounding: float
    ) -> tuple[Floats, Floats]:
        """Return ``rhs - leak * x + drift(x)``, and a bound on its error at each state.

        `rounding` is the relative error of the weights and the leak.
        """
        residuals, errors = np.empty(len(x)), np.empty(len(x))
        arguments = self.matrix, rhs, leak, x, rounding, residuals, errors
        self.budget.run(len(self.matrix.targets), _fill_residuals, *arguments)
        return residuals, errors

    def drift(self, x: Floats) -> Floats:
        """Return the drift of x at each state."""
        zeros = np.zeros(len(x))
        return Chain.residuals(self, zeros, zeros, x, 0.0)[0]

    def _weights(self) -> "Weights":
        from .weights import Weights, sparse_rows

        states = np.arange(len(self.is_stopped))
        return Weights(sparse_rows(self.matrix), 0.0, 0, states, np.zeros(len(states)))

    @cached_property
    def turned(self) -> "tuple[Chain, Floats]":
        """Return the chain of the transposed equations, and the leak that they need."""
        matrix, outflows = turned_round(self.matrix, self.budget)
        return Chain(matrix, self.is_stopped, self.budget), outflows

    def drop_turned(self) -> None:
        """Free the transposed chain, which is built again if it is asked for."""
        vars(self).pop("turned", None)

    def _solve(
        self,
        is_free: Flags,
        rhs: Floats,
        leak: Floats,
        x: Floats,
        tolerance: float,
        gains_from: float,
    ) -> Floats:
        """Solve the free blocks, with the fallback solver where needed, and return their gains.

        `gains_from` is 0 if the blocks have gains, and otherwise NaN.
        """
        blocks, budget = self._blocks, self.budget
        gains = np.full(len(blocks.starts) - 1, gains_from)
        if not is_free.any():
            return gains
        is_due = is_free.take(blocks.members.take(blocks.starts[:-1]))
        equations = Equations(rhs, leak, is_due, gains, tolerance)
        budget.prepare(solve_blocks)
        if (first := self._solve_briefly(equations, x)) < 0:
            return gains
        work, operations = new_workspace(blocks, is_due), 40 * len(self.matrix.targets)
        try:
            while True:
                arguments = self.matrix, blocks, first, equations, x, work
                if (block := budget.run(operations, solve_blocks, *arguments)) < 0:
                    return gains
                from .fallback import solve_with_scipy

                members = blocks.members[blocks.starts[block] : blocks.starts[block + 1]]
                if not solve_with_scipy(self.matrix, members, equations, block, x, budget):
                    raise StiffError
                first = block + 1
        finally:
            work.is_cancelled[0] = True  # a limit or Ctrl-C leaves the kernel running on its thread

    def _solve_briefly(self, equations: Equations, x: Floats) -> int:
        """Solve blocks for a moment, and return the first that is left, or -1.

        That is enough for most chains, and needs no other thread, whose cache would be cold.
        """
        edges = len(self.matrix.targets)
        if solve_blocks.compiled is None or edges > _MOST_EDGES_BRIEFLY:
            return 0
        updates = _OPERATIONS_BRIEFLY * len(x) // (edges + len(x))
        work = new_workspace(self._blocks, equations.is_due, updates)
        return self.budget.run(
            edges, solve_blocks, self.matrix, self._blocks, 0, equations, x, work
        )


@Kernel
def _fill_residuals(
    matrix: Matrix,
    rhs: Floats,
    leak: Floats,
    x: Floats,
    rounding: float,
    residuals: Floats,
    errors: Floats,
) -> None:
    for state in range(len(x)):
        first, last = matrix.offsets[state], matrix.offsets[state + 1]
        drift, size, own = 0.0, 0.0, matrix.own_share * x[state]
        for edge in range(first, last):
            term = weight_at(matrix, edge) * (x[matrix.targets[edge]] - own)
            drift, size = drift + term, size + abs(term)
        leaked, relative = leak[state] * x[state], rounding + (last - first + 8) * EPSILON
        residuals[state] = rhs[state] - leaked + drift
        errors[state] = relative * (size + abs(rhs[state]) + abs(leaked))

"""Advance values and distributions in continuous time, while concentrations fall.

The generator is a polynomial in the occupancies, with one matrix for each set of inputs that some
move reads together. SciPy integrates it, and controls the error without proving it.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau

from ...advice import option
from ..arrays import Flags, Floats, Grid
from ..budget import TimeLimitError
from ..occupancy import CURVE, chances_of
from .linear import StiffError
from .transient import ActionChains, Fading, HeldChain, Span, Transient

_TOLERANCE, _TOLERANCE_IF_STIFF = 1e-10, 1e-8
_LEAST_SHARE_OF_A_COUNT = 1e-20
"""How far below the least entry of its row a growing count is still followed in proportion."""
_MOST_LOG_GROWTH = 20
_EVENTS_IF_STIFF, _MOST_STATES_IF_STIFF = 3000, 2000
_OPERATIONS_AN_EVENT = 20
_MOST_STATES_KEPT_DENSE = 64


class FadingChain(Transient):
    """Advances each row under its own of some actions, which have the same `corners`.

    A single action serves any number of rows.
    """

    def __init__(self, chains: ActionChains, actions: Sequence[int], age: float = 0.0) -> None:
        self._chains = chains
        self._actions = actions
        self._age = age
        fading: list[Fading] = [chains.fading[action] for action in actions]
        self._curves = np.array([own.curves for own in fading])
        self._corners = {on: chains.held(action) for on, action in fading[0].corners.items()}
        inputs = range(len(fading[0].curves) // CURVE)
        self._cases = np.array([[n in on for n in inputs] for on in self._corners], np.int64)

    def aged(self, age: float) -> Transient:
        return FadingChain(self._chains, self._actions, age)

    @cached_property
    def _is_allowed(self) -> Flags:
        return np.array([self._chains.is_allowed(action) for action in self._actions])

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        return _coefficients({on: chain.generator for on, chain in self._corners.items()})

    @cached_property
    def _costs(self) -> Grid:
        return np.array(_coefficients({on: chain.costs for on, chain in self._corners.items()}))

    def _factors(self, time: float) -> Grid:
        """Return what each of the matrices is multiplied by, in one row for each action."""
        return chances_of(self._cases, self._curves, self._age + time)

    @property
    def costs(self) -> Floats:
        """Return what each state pays in a unit of time, at the start of the first action."""
        return self._factors(0)[0] @ self._costs * self._is_allowed[0]  # type: ignore[no-any-return]

    def backward(self, values: Grid, span: Span) -> Grid:
        return self._advanced(values, span, is_forward=False)

    def forward(self, shares: Grid, span: Span) -> Grid:
        return self._advanced(shares, span, is_forward=True)

    def _advanced(self, vectors: Grid, span: Span, is_forward: bool) -> Grid:
        """Integrate the vectors. A small matrix is kept instead, as a period comes many times."""
        chains, states = self._chains, vectors.shape[1]
        if states > _MOST_STATES_KEPT_DENSE or self._age or len(set(self._actions)) > 1:
            return self._integrated(vectors, span, is_forward)
        held = chains.held(self._actions[0])
        matrix = held.dense.get(span)
        if matrix is None:
            alone = FadingChain(chains, self._actions[:1])
            matrix = alone._integrated(np.eye(states), span, is_forward=True)
            held.dense = {span: matrix}
        with np.errstate(over="ignore"):
            return chains.limited(vectors @ (matrix if is_forward else matrix.T))

    def total(self, values: Floats, span: Span, is_wanted: Flags | None = None) -> Floats:
        return self._integrated(values[np.newaxis], span, is_paid=True)[0]  # type: ignore[no-any-return]

    def paid(self, zeros: Grid, span: Span) -> Grid:
        return self._integrated(zeros, span, is_paid=True)

    def accumulated(self, rewards: Grid, span: Span) -> Grid:
        return self._integrated(np.zeros_like(rewards), span, rewards=rewards)

    def risk(self, risks: Grid, span: Span) -> Grid:
        return self.backward(np.where(self._is_allowed, risks, 1.0), span)

    def least(self, values: Grid, span: Span) -> Grid:
        return self._by_paths(HeldChain.least, values, span)  # type: ignore[no-any-return]

    def may_be_in(self, is_possible: Flags, span: Span) -> Flags:
        """Mark for each row where a run may be at the end, if it `is_possible` at the start."""
        return self._by_paths(HeldChain.may_be_in, is_possible, span)  # type: ignore[no-any-return]

    def _by_paths(self, spread: Any, rows: Any, span: Span) -> Any:
        """Ask the held chains, whose edges are the same at any rates."""
        parts = zip(self._actions, np.split(rows, len(self._actions)), strict=True)
        return np.vstack([spread(self._chains.held(action), own, span) for action, own in parts])

    def _integrated(
        self,
        vectors: Grid,
        span: Span,
        is_forward: bool = False,
        is_paid: bool = False,
        rewards: Grid | None = None,
    ) -> Grid:
        chains, shape = self._chains, vectors.shape
        matrices = [own.T.tocsr() for own in self._matrices] if is_forward else self._matrices
        stacked, is_allowed = sparse.vstack(matrices, format="csr"), self._is_allowed
        is_stiff = self._is_stiff(span, stacked.nnz + stacked.shape[0])
        is_paid = is_paid and bool(self._costs.any())

        def factors_at(time: float) -> Grid:
            factors = self._factors(time if is_forward else span.duration - time)
            return np.broadcast_to(factors, (shape[0], len(matrices)))

        def slope(time: float, flat: Floats) -> Floats:
            rows, factors = flat.reshape(shape), factors_at(time)
            terms = stacked @ (rows * is_allowed if is_forward else rows).T
            change = np.einsum("rm,msr->rs", factors, terms.reshape(len(matrices), -1, len(rows)))
            if is_paid:
                change += factors @ self._costs
            if not is_forward:
                change *= is_allowed
            if rewards is not None:
                change += rewards
            return change.ravel() - span.decay * flat  # type: ignore[no-any-return]

        def jacobian(time: float, _: Floats) -> Any:
            pairs = zip(factors_at(time).T, matrices, strict=True)
            whole = sum(sparse.kron(sparse.diags_array(own), matrix) for own, matrix in pairs)
            mask = sparse.diags_array(1.0 * np.broadcast_to(is_allowed, shape).ravel())
            whole = whole @ mask if is_forward else mask @ whole
            return sparse.csc_array(whole - span.decay * sparse.eye_array(vectors.size))

        least_paid = is_paid * span.duration * _least_size(self._costs.reshape(1, -1))
        pieces = max(1, math.ceil(self._fastest_change * span.duration / _MOST_LOG_GROWTH))
        ends = np.linspace(0, span.duration, pieces + 1).tolist()
        for start, end in pairwise(ends):
            atol = np.repeat(self._negligible(vectors, least_paid), shape[1])
            arguments = slope, start, vectors.ravel(), end
            if is_stiff:
                solver = Radau(*arguments, rtol=_TOLERANCE_IF_STIFF, atol=atol, jac=jacobian)
            else:
                solver = DOP853(*arguments, rtol=_TOLERANCE, atol=atol)
            while solver.status == "running":
                chains.budget.check()
                solver.step()
            if solver.status == "failed":
                raise StiffError
            later = solver.y.reshape(shape)
            vars(solver).clear()  # it refers to itself, and so would keep its many vectors
            if is_forward:  # an error must not make a share negative
                later = np.maximum(later, 0)
            vectors = chains.limited(later)
        return vectors

    @cached_property
    def _fastest_change(self) -> float:
        """Return about the highest rate at which the number of cells rises or falls for long."""
        return max(chain.fastest_change for chain in self._corners.values())

    def _negligible(self, vectors: Grid, least_paid: Any) -> Floats:
        """Return for each row the size below which errors need not be small in proportion."""
        if self._chains.is_counted:
            sizes = _least_size(np.column_stack([vectors, np.resize(least_paid, len(vectors))]))
            return np.maximum(_LEAST_SHARE_OF_A_COUNT * sizes, 1e-290)  # type: ignore[no-any-return]
        sizes = np.maximum(abs(vectors).max(axis=1), least_paid)
        return _TOLERANCE / 100 * np.where(sizes > 0, sizes, 1)

    def _is_stiff(self, span: Span, entries: int) -> bool:
        """Tell whether an implicit method is needed, or refuse what would take too long."""
        events = span.duration * max(chain.fastest for chain in self._corners.values())
        if events > _EVENTS_IF_STIFF and self._chains.context.states <= _MOST_STATES_IF_STIFF:
            return True
        if _OPERATIONS_AN_EVENT * events * entries > self._chains.most_operations:
            raise TimeLimitError(
                f"{self._chains.context.states:,} states take too long to follow while a "
                "concentration falls",
                remedy=f"Raise {option('time_limit')}, or use a shorter time or slower rates.",
            )
        return False


def _least_size(rows: Grid) -> Floats:
    """Return the least size above 0 in each row, or 1 if there is none."""
    least = abs(rows).min(axis=1, where=rows != 0, initial=np.inf)
    return np.where(least < np.inf, least, 1.0)


def _coefficients(corners: Mapping[frozenset[int], Any]) -> list[Any]:
    """Return the coefficients of the polynomial that has these values where these inputs are on."""
    found = dict(corners)
    for number in frozenset[int]().union(*corners):
        for on in found:
            if number in on:
                found[on] = found[on] - found[on - {number}]
    return list(found.values())

"""Solve a chain under synchronous noise, whose matrix is too dense to store.

Between two noisy steps the chain is sparse, and leaks. That chain is solved exactly, and GMRES is
left with the chain from one noisy step to the next, which is no stiffer for a rarer noise.
"""

from functools import cached_property

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Ints
from ..budget import Budget
from ..sparse_mdp import Noise
from .chain import Chain, turned_round
from .elimination import MOST_ELIMINATED
from .fallback import solve_by_krylov
from .linear import MOST_STALLS, Matrix, StiffError
from .regions import Links, blocks_of
from .weights import Weights, sparse_rows

_MOST_ROUNDS = 10


class NoisyChain(Chain):
    """Holds a Markov chain whose noise is applied apart from its sparse matrix.

    `links` include those of the noise, and `share` is the part of it that each state gets.
    """

    def __init__(
        self,
        matrix: Matrix,
        is_stopped: Flags,
        budget: Budget,
        links: Links,
        noise: Noise,
        share: Floats,
    ) -> None:
        super().__init__(matrix, is_stopped, budget)
        self.links, self.parts = links, blocks_of(links, budget)
        self._noise, self._share = noise, share

    def iterate(
        self, is_free: Flags, rhs: Floats, x: Floats, tolerance: float, leak: Floats
    ) -> None:
        """Solve the equations of `Chain.solve`, with the noise included in the drift."""
        self._refine(is_free, rhs, leak, x, tolerance, None)

    def iterate_classes(self, costs: Floats, x: Floats, tolerance: float) -> Floats:
        """Return the gain of each part that is a class, and set x to its bias up to a constant."""
        anchors = self.parts.members[self.parts.starts[:-1]]
        gains = self._refine(
            self.is_recurrent, costs, np.zeros(len(x)), x, tolerance, anchors[self.parts.numbers]
        )
        return gains[anchors]

    @cached_property
    def turned(self) -> tuple[Chain, Floats]:
        """Return the chain of the transposed equations, and the leak that they need.

        The noise and the links stay: noise is symmetric, and reversed links have the same parts.
        """
        matrix, outflows = turned_round(self.matrix, self.budget)
        arguments = self.is_stopped, self.budget, self.links, self._noise, self._share
        return NoisyChain(matrix, *arguments), outflows

    def _refine(
        self,
        is_free: Flags,
        rhs: Floats,
        leak: Floats,
        x: Floats,
        tolerance: float,
        anchors: Ints | None,
    ) -> Floats:
        """Solve for x by iterative refinement, and return each state's gain.

        With `anchors`, each state pays a gain that it shares with its anchor. Otherwise gains are
        0.
        """
        gains, earlier, stalls = np.zeros(len(x)), np.inf, 0
        if anchors is not None:  # if x is already a solution, then these are the gains
            gains = (rhs + self.drift(x))[anchors] * is_free
        for _ in range(_MOST_ROUNDS):
            residual = (rhs - gains - leak * x + self.drift(x)) * is_free
            allowed = tolerance + 16 * EPSILON * (abs(x).max() + abs(rhs).max()) + 1e-300
            worst = abs(residual).max() / allowed
            if worst <= 1 or earlier / 2 < worst <= 64:
                return gains
            if (stalls := stalls + (not worst <= earlier / 2)) == MOST_STALLS:
                break
            correction, earlier = self._correction(is_free, residual, leak, anchors, worst), worst
            if anchors is not None:
                gains += self._noise.outflow * correction[anchors] * is_free
                correction -= correction[anchors] * is_free
            x += correction
        raise StiffError

    def drift(self, x: Floats) -> Floats:
        """Return the drift of x at each state, noise included."""
        return super().drift(x) + self._share * self._noise.drift(x, self.budget)

    def residuals(
        self, rhs: Floats, leak: Floats, x: Floats, rounding: float
    ) -> tuple[Floats, Floats]:
        """Return the residuals with the noise included, and bounds on their errors.

        In a transpose, the bounds hold only when they are summed over a part.
        """
        noise, drift = self._noise, self._share * self._noise.drift(x, self.budget)
        residuals, errors = super().residuals(rhs + drift, leak, x, rounding)
        of_noise = noise.rounding(x) if self.matrix.own_share else noise.relative_rounding * abs(x)
        return residuals, errors + 2 * of_noise + EPSILON * abs(drift)

    def _weights(self) -> Weights:
        noise, places = self._noise, np.argsort(self._noise.layout)
        return Weights(sparse_rows(self.matrix), noise.probability, noise.bits, places, self._share)

    def _correction(
        self, is_free: Flags, residual: Floats, leak: Floats, anchors: Ints | None, worst: float
    ) -> Floats:
        """Solve for the change of x that removes `residual`, which is `worst` tolerances large."""
        noise = self._noise
        leak = leak + self._share * noise.outflow

        def between_noises(rhs: Floats) -> Floats:
            solution = np.zeros(len(rhs))
            Chain.iterate(self, is_free, rhs, solution, 1e-13 * abs(rhs).max(), leak)
            return solution

        def apply(vector: Floats) -> Floats:
            inflow = self._share * (noise.drift(vector, self.budget) + noise.outflow * vector)
            if anchors is not None:
                inflow -= noise.outflow * vector[anchors]
            return vector - between_noises(inflow * is_free)

        restarts = 2 if len(leak) <= MOST_ELIMINATED else 30  # elimination is soon the quicker
        reduction = min(max(0.03 / worst, 1e-11), 1e-5)
        return solve_by_krylov(
            apply, between_noises(residual), rtol=reduction, maxiter=restarts, k=5
        )

"""Solve a chain under synchronous noise, whose matrix is too dense to store.

Between two noisy steps the chain is sparse, and leaks. That chain is solved exactly, and GMRES is
left with the chain from one noisy step to the next, which is no stiffer for a rarer noise.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from ..arrays import EPSILON, Flags, Floats, Ints
from ..budget import Budget
from ..sparse_mdp import Noise
from .chain import Chain, StiffError, turned_round
from .linear import Matrix
from .regions import Links, blocks_of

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

    def solve(
        self, is_free: Flags, rhs: Floats, x: Floats, tolerance: float, leak: Floats | None = None
    ) -> None:
        """Solve the equations of `Chain.solve`, with the noise included in the drift."""
        self._refine(is_free, rhs, np.zeros(len(x)) if leak is None else leak, x, tolerance, None)

    def solve_classes(self, costs: Floats, x: Floats, tolerance: float) -> Floats:
        """Return the gain of each part that is a class, and set x to its bias up to a constant."""
        anchors = self.parts.members[self.parts.starts[:-1]]
        gains = self._refine(
            self.is_recurrent, costs, np.zeros(len(x)), x, tolerance, anchors[self.parts.numbers]
        )
        return gains[anchors]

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
        gains, earlier = np.zeros(len(x)), np.inf
        for _ in range(_MOST_ROUNDS):
            residual = (rhs - gains - leak * x + self.drift(x)) * is_free
            allowed = tolerance + 16 * EPSILON * (abs(x).max() + abs(rhs).max()) + 1e-300
            worst = abs(residual).max() / allowed
            if worst <= 1 or earlier / 2 < worst <= 64:
                return gains
            correction, earlier = self._correction(is_free, residual, leak, anchors, worst), worst
            if anchors is not None:
                gains += self._noise.outflow * correction[anchors] * is_free
                correction -= correction[anchors] * is_free
            x += correction
        raise StiffError

    def drift(self, x: Floats) -> Floats:
        """Return the drift of x at each state, noise included."""
        return super().drift(x) + self._share * self._noise.drift(x, self.budget)

    def _correction(
        self, is_free: Flags, residual: Floats, leak: Floats, anchors: Ints | None, worst: float
    ) -> Floats:
        """Solve for the change of x that removes `residual`, which is `worst` tolerances large."""
        noise = self._noise
        leak = leak + self._share * noise.outflow

        def between_noises(rhs: Floats) -> Floats:
            solution = np.zeros(len(rhs))
            Chain.solve(self, is_free, rhs, solution, 1e-13 * abs(rhs).max(), leak)
            return solution

        def apply(vector: Floats) -> Floats:
            inflow = self._share * (noise.drift(vector, self.budget) + noise.outflow * vector)
            if anchors is not None:
                inflow -= noise.outflow * vector[anchors]
            return vector - between_noises(inflow * is_free)

        operator = LinearOperator((len(leak),) * 2, apply, dtype=float)
        # Older SciPy takes rtol for atol too, unless that is given.
        keywords = {"rtol": max(0.03 / worst, 1e-11), "atol": 0.0, "maxiter": 30, "m": 20, "k": 5}
        return gcrotmk(operator, between_noises(residual), **keywords)[0]  # type: ignore[no-any-return]

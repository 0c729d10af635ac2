"""Raise the lower bound of a stochastic problem by ever larger linear programmes."""

from fractions import Fraction
from typing import Any

from ...bounds.frequencies import Frequencies
from ...bounds.programme import reserve_columns
from ...bounds.subspaces import FREE, OFF, Subspace, Subspaces
from ...engine.arrays import outward
from ...engine.budget import Budget
from ...logic.circuit import Atom
from ...model.problem import ControlProblem
from ...system.reduction import agreed_bits
from ..search import Incumbent

_TOLERANCE = 1e-6


class FrequencyBound:
    """Raises the incumbent's lower bound, first by a trap space and then by `Frequencies`."""

    def __init__(
        self, problem: ControlProblem, spaces: Subspaces, incumbent: Incumbent[Any], budget: Budget
    ) -> None:
        self._problem, self._spaces, self._incumbent = problem, spaces, incumbent
        any_dose = spaces.unknown_dose()
        lanes = spaces.lanes(spaces.of_values(agreed_bits(problem)), any_dose)
        spaces.close(lanes, budget)
        spaces.settle(lanes, budget)
        self._region = spaces.rows(lanes)[0]
        """The subspace in which every run ends up, under any policy."""
        incumbent.raise_lower(outward(*spaces.cost_range(self._region, any_dose))[0])
        self._frequencies: Frequencies | None = None
        self._is_solved = self.is_exhausted = False

    def tighten(self, budget: Budget) -> bool:
        """Solve the next, larger programme, and tell whether there was one that gave a bound."""
        if self._frequencies is None:
            flows = self._spaces.flows.holding(self._spaces.values_of(self._region))
            self._frequencies = Frequencies(flows, self._frozen_means(), budget)
        frequencies, is_timed = self._frequencies, self._problem.dynamics.is_asynchronous
        if self._is_solved:
            self._is_solved = not frequencies.refine(is_timed, budget)
        reserve_columns(frequencies.size, budget)
        bound = None if self._is_solved else frequencies.solve(budget)
        self._is_solved, self.is_exhausted = True, bound is None
        if bound is not None:
            self._incumbent.raise_lower(outward(bound, bound)[0])
        return bound is not None

    def support(self) -> tuple[Subspace, Subspace]:
        """Return the subspace and the dose within which the last programme's solution stays."""
        assert self._frequencies is not None
        spaces, frequencies = self._spaces, self._frequencies
        subspace, dose = self._region.copy(), spaces.unknown_dose()
        for entries, atoms in ((subspace, spaces.bits), (dose, spaces.controls)):
            for place, atom in enumerate(atoms):
                if entries is dose or atom in frequencies.flows.rates:
                    share = frequencies.how_often(atom)
                    entries[place] = (
                        FREE if _TOLERANCE < share < 1 - _TOLERANCE else OFF + round(share)
                    )
        return subspace, dose

    def _frozen_means(self) -> dict[Atom, Fraction]:
        """Return the initial probability of being on, for the drawn bits that never move."""
        rates = self._spaces.flows.rates
        return {
            (node, level): sum(
                (p for at, p in joint.items() if at[nodes.index(node)] >= level), Fraction(0)
            )
            for nodes, joint in self._problem.distribution or ()
            for node, level in rates
            if node in nodes and not any(rates[node, level])
        }

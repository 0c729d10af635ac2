"""Work out a UPMaBoSS model's formulas in some dishes: the rates and redraws of their next step."""

from typing import Any

import numpy as np

from ..engine.arrays import Flags, Floats, Grid, Longs
from ..errors import ModelError, joined
from ..model.formulas import COUNT, Formula, Share, names_in, value_of
from ..model.moves import varying_rates
from ..model.numbers import LARGEST_RATE, SMALLEST
from ..model.populations import shares_read
from ..model.problem import ControlProblem
from ..model.updates import Assignment, Updates

_ROUNDING = 1e-12
"""How far below 0 rounding may take a rate, as in one less the sum of all shares."""


class Coupling:
    """Holds the parameters of each mode. These and all other figures have one entry a dish."""

    def __init__(self, problem: ControlProblem, dishes: int) -> None:
        self._by_mode = problem.network.updates
        self._updates = self._by_mode[problem.network.modes[0]]
        self._shares = list(shares_read(problem.network))
        self._varying = varying_rates(problem)
        self._known: dict[Any, dict[Any, Floats]] = {
            mode: {name: np.full(dishes, own.first_values[name]) for name in own.parameters}
            for mode, own in self._by_mode.items()
        }
        self._done = 0
        self._has_cells = np.ones(dishes, np.bool_)
        self.rates = self._rates()
        """The `varying_rates`, with one row for each dish."""
        self.redraws: dict[str, Floats] = {}
        """For each node that the latest update draws anew, the probability of level 1."""

    def keep(self, dishes: Longs) -> None:
        """Go on with these dishes, which may come more than once."""
        for mode, own in self._by_mode.items():
            self._known[mode] = {name: self._known[mode][name][dishes] for name in own.parameters}
        self.rates = self.rates[dishes]

    def update(self, counts: Floats, sums: Grid) -> None:
        """Take the count of each dish, and in one row for each the cells in the `shares_read`."""
        self._done += 1
        self._has_cells = counts > 0
        shares = np.clip(sums.T / np.where(self._has_cells, counts, 1), 0, 1)
        read: dict[Any, Floats] = {COUNT: counts, **dict(zip(self._shares, shares, strict=True))}
        for mode, updates in self._by_mode.items():
            known = self._known[mode]
            known.update(read)
            for name, assignment in updates.parameters.items():
                known[name] = self._value(name, assignment, known)
        self.rates = self._rates()
        first = next(iter(self._known.values()))
        self.redraws = {
            node: np.clip(self._value(f"@{node}", assignment, first), 0, 1)
            for node, assignment in self._updates.redraws.items()
        }

    def _in_each_dish(self, formula: Formula, known: dict[Any, Floats]) -> Floats:
        """Work out a formula, which is 0 in a dish that has died out."""
        return np.where(self._has_cells, value_of(formula, known), 0.0)

    def _value(self, name: str, assignment: Assignment, known: dict[Any, Floats]) -> Floats:
        values = self._in_each_dish(assignment.formula, known)
        is_wrong = ~np.isfinite(values)
        if is_wrong.any():
            raise ModelError(
                f"{assignment.place}: at update {self._done}, {name} is "
                f"{_shown(values, is_wrong)}. It divides by 0, or is no number for another reason."
            )
        return values

    def _rates(self) -> Grid:
        rates = np.empty((len(self._has_cells), len(self._varying)))
        for column, (rate, formula) in enumerate(self._varying.items()):
            rates[:, column] = self._in_each_dish(formula, self._known[rate.mode])
        is_wrong = ~(rates >= -_ROUNDING)
        for column in np.flatnonzero(is_wrong.any(axis=0)).tolist():
            rate, formula = list(self._varying.items())[column]
            updates = self._by_mode[str(rate.mode)]
            raise ModelError(
                f"{_places_behind(updates, formula)}: at update {self._done}, this makes a rate of "
                f'"{rate.node}" {_shown(rates[:, column], is_wrong[:, column])}. A rate must be a '
                "number, and must not be negative."
            )
        # An infinite rate means "at once", as -log(1 - share) does if all cells have that share.
        return np.where(rates < float(SMALLEST), 0.0, np.minimum(rates, LARGEST_RATE))


def _shown(values: Floats, is_wrong: Flags) -> str:
    value = values[is_wrong][0]
    return "NaN" if np.isnan(value) else f"{value:.6g}"


def _places_behind(updates: Updates, formula: Formula) -> str:
    """Name the lines that a rate depends on, first those that read the population."""

    def reads_population(own: Assignment) -> bool:
        return any(name == COUNT or isinstance(name, Share) for name in names_in(own.formula))

    behind = [updates.parameters[name] for name in updates.parameters_behind([formula])]
    behind.sort(key=reads_population, reverse=True)
    return joined((own.place for own in behind), 3)

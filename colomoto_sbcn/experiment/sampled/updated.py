"""Hold the cells of a UPMaBoSS model as weighted runs, which are updated between two advances.

Each group of runs is a dish of its own. So the spread of the groups also shows how the coupling
carries chance from step to step.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...engine.arrays import Floats, Grid, Longs, pack_one
from ...logic.circuit import Evaluator
from ...system.system import evaluate_keys
from ..cells import COST
from ..coupling import Coupling
from ..treatment import Protocol
from .cells import Census
from .growing import GrowingCells

_FEWEST_RUNS_SORTED = 512


class UpdatedCells(GrowingCells):
    """Advances by whole steps, each of which ends with an update."""

    def _set_up(self, protocol: Protocol) -> None:
        super()._set_up(protocol)
        problem, system = self.loop.problem, self.loop.system
        assert problem.updates is not None
        self._updates = problem.updates
        self._evaluator = Evaluator(system.circuit, system.growth.at_updates)
        self._coupling = Coupling(problem, self._dishes_a_row)
        self._shares_by_dish = np.zeros((1, 0))
        runs = self.sampler.runs  # nothing is added up between two updates
        self.sampler.runs = runs._replace(sums=np.zeros((len(runs.seeds), 0)))

    @property
    def _dishes_a_row(self) -> int:
        return 1 if self._is_one_dish else self.count

    def _keep(self, rows: Longs, count: int) -> None:
        dishes = self._dishes_a_row * rows[:, np.newaxis]
        super()._keep(rows, count)
        self._coupling.keep((dishes + np.arange(self._dishes_a_row)).ravel())

    def advance(self, duration: Any, times: Sequence[float]) -> Any:
        period = float(self._updates.max_time)
        due, observed = [round(time / period) for time in times], list[Floats]()
        for step in range(round(duration / period)):
            if step in due[len(observed) : len(observed) + 1]:
                observed += [self.observe()] * due.count(step)
            if self._is_paid:
                self._pay(period)
            self._run(period)
            self._update()
        return observed + [self.observe() for _ in times[len(observed) :]]

    def _pay(self, period: float) -> None:
        """Pay for a step, as the cells stand at its start."""
        paid = self._price[:, np.newaxis]
        if self.loop.system.terms:
            paid = paid + self.look()[0][:, :, COST]
        self.paid += self.discount * self.loop.problem.objective.weight_of(period, True) * paid
        self.discount *= math.exp(-self._decay * period)

    def _run(self, period: float) -> None:
        runs = self.sampler.runs
        if self.loop.is_varying.any():
            self.sampler.use_rates(self.loop.rates_with(self._coupling.rates))
            dishes = len(self._coupling.rates)
            runs.members.reshape(dishes, -1)[:] = np.arange(dishes)[:, np.newaxis]
        runs.weights[:] = self._weights.ravel()
        self._note_rare_moves(period, self._counts())
        early = float(self._updates.time_tick) * self._alike_in_all_rows()
        self.sampler.advance(period, early=early)
        self.sampler.operations += self._operations_to_reweigh

    def _alike_in_all_rows(self) -> Floats:
        """Draw a number from 0 to 1 for each run, which is the same under every arm."""
        return np.tile(self._random.random(self.count * self.size), len(self._weights))

    def _update(self) -> None:
        states, bits = self.sampler.runs.states, self.loop.system.state
        dies, divides, *shares = evaluate_keys(self._evaluator, bits, states).T
        weights = self._weights * self._by_group((1 - dies) * (1 + divides))
        states &= ~pack_one(bit[0] == self._updates.cleared for bit in bits)

        before = self._counts() * self._seeded
        sums = [weights.sum(axis=2)]
        sums += [np.einsum("rgs,rgs->rg", weights, self._by_group(own)) for own in shares]
        by_dish = np.stack(sums, axis=2) * (before / self.size)[:, :, np.newaxis]
        if self._is_one_dish:
            by_dish = by_dish.mean(axis=1)
        by_dish = by_dish.reshape(-1, len(sums))
        self._coupling.update(by_dish[:, 0], by_dish[:, 1:])
        self._shares_by_dish = by_dish[: self._dishes_a_row]

        if not weights.any():  # a fate that one in their number would meet may have been missed
            self._unseen += float(self._counts().mean()) / self._all_runs
        self._reweigh(weights)
        for node, chances in self._coupling.redraws.items():
            mask = pack_one(bit[0] == node for bit in bits)
            is_on = self._alike_in_all_rows().reshape(len(chances), -1) < chances[:, np.newaxis]
            states[:] = np.where(is_on.reshape(-1, 1), states | mask, states & ~mask)
        if len(self._rows) == 1 and self.size >= _FEWEST_RUNS_SORTED:  # arms must stay in pairs
            self._sort()

    def _sort(self) -> None:
        """Put like runs side by side, as the sampler only works out what differs between two."""
        runs = self.sampler.runs
        shift, places = self.size.bit_length(), np.arange(self.size)
        # Sorting numbers that end in their place is several times as fast as argsort.
        keys = np.sort(runs.states[:, 0].reshape(-1, self.size) << shift | places, axis=1)
        order = (
            (keys & (1 << shift) - 1) + self.size * np.arange(self.count)[:, np.newaxis]
        ).ravel()
        for array in (runs.states, self._weights.reshape(-1), self._ancestors.reshape(-1)):
            array[:] = array.take(order, axis=0)

    def census(self) -> Census:
        """Count the living. With coupling, dishes can differ more than their lineages explain."""
        census, sums = super().census(), self._shares_by_dish
        sums = sums[sums[:, 0] > 0] if sums.size else sums
        shares: Grid = sums[:, 1:] / sums[:, :1]
        if len(shares) < 2 or not shares.var(axis=0).any():
            return census
        means = shares.mean(axis=0)
        as_if = len(shares) * (means * (1 - means)).sum() / shares.var(axis=0, ddof=1).sum()
        return census._replace(lineages=max(1.0, min(census.lineages, float(as_if))))

"""Work out the predictions of a table at any shifts of the parameters, and their derivatives."""

import math
from collections.abc import Iterator

import numpy as np

from ..engine.arrays import Floats, Grid, Longs
from ..engine.budget import Budget
from ..evaluation.choosing import explore_or_simulate
from ..evaluation.outcome import Settings, seed_of
from ..model.measurements import Measurements
from .parameters import PHARMACOLOGY, STEP, Parameters
from .predictions import Plate
from .wells import Figures, TimedWells, Wells

_RUNS_IN_ALL, _FEWEST_RUNS, _MOST_RUNS = 4096, 128, 1024
_FEWEST_RUNS_IF_GROWING = 1024
_STEP_IF_SIMULATED = 0.25
_STATES_FOR_ALL_SLOPES = 2_000_000
"""The states of all treatments together, times the parameters, that one derivative may follow."""
_STATES_OF_THE_SETUP = 1000
"""Setting up a treatment takes about as long as following so many states."""
_FEW_PARAMETERS, _FEW_STATES = 16, 2000


def is_simulated(parameters: Parameters, data: Measurements, method: str, budget: Budget) -> bool:
    """Tell whether to fit simulated figures, as is quicker for many states or many parameters."""
    plate = Plate(parameters.ready, data)
    count = max(sum(own.moves(wells.member) for own in parameters.moving) for wells in plate.wells)
    most_states = _STATES_FOR_ALL_SLOPES // (plate.treatments * (1 + count))
    most_states -= _STATES_OF_THE_SETUP
    if count <= _FEW_PARAMETERS or not all(own.can_be_scored for own in plate.wells):
        most_states = max(most_states, _FEW_STATES)

    def explore(part: Budget, max_states: float) -> bool:
        plate.explored(part, max_states)
        return False

    problems = [wells.problem for wells in plate.wells]
    return explore_or_simulate(
        problems, budget, explore, lambda: True, method=method, most_states=max(0, most_states)
    )


class Response:
    """Gives the entries of a table on the scale on which they are fitted: counts as their logs."""

    def __init__(
        self, parameters: Parameters, data: Measurements, settings: Settings, is_simulated: bool
    ) -> None:
        self.parameters, self.data, self.is_simulated = parameters, data, is_simulated
        self._plate = Plate(parameters.ready, data)
        fewest = _FEWEST_RUNS_IF_GROWING if parameters.ready.first.grows else _FEWEST_RUNS
        self.runs = min(_MOST_RUNS, max(fewest, _RUNS_IN_ALL // self._plate.treatments))
        """For each treatment."""
        if settings.effort.is_asked:
            self.runs = settings.effort.runs
        self._is_count = np.array([readout.is_count for readout in data.readouts])
        counts = data.values[self._is_count]
        # A count of 0 only says that it was below what could be seen.
        self._floor = counts.min(where=counts > 0, initial=1) / (100 if counts.all() else 2)
        self.measured = self._scaled(data.values)
        self._latest: tuple[bytes, list[Figures]] = b"", []

    def _scaled(self, values: Floats) -> Floats:
        return np.where(self._is_count, np.log(abs(values) + self._floor), values)

    def _figures(
        self, wells: Wells, shifts: Floats, some: Longs, budget: Budget, seed: int
    ) -> Figures:
        problem = self.parameters.at(wells.problem, wells.member, shifts)
        if self.is_simulated:
            return wells.simulated(problem, some, budget, seed, self.runs)
        return wells.explored(problem, some, budget, math.inf)

    def _all_figures(self, shifts: Floats, budget: Budget) -> list[Figures]:
        if self._latest[0] != shifts.tobytes():
            wells = self._plate.wells
            figures = [self._figures(w, shifts, w.every_treatment, budget, 0) for w in wells]
            self._latest = shifts.tobytes(), figures
        return self._latest[1]

    def values(self, shifts: Floats, budget: Budget) -> Floats:
        """Return the predictions."""
        figures = self._all_figures(shifts, budget)
        return self._scaled(self._plate.predicted(figures, self.is_simulated).values)

    def linearised(self, shifts: Floats, budget: Budget, seed: int = 0) -> tuple[Floats, Grid]:
        """Return the predictions, and their derivatives with one column for each parameter."""
        figures = []
        for number, wells in enumerate(self._plate.wells):
            own_seed, every = seed_of(seed, number), wells.every_treatment
            if not self.is_simulated:
                own = self._all_figures(shifts, budget)[number]
            elif isinstance(wells, TimedWells) and wells.can_be_scored:
                problem = self.parameters.at(wells.problem, wells.member, shifts)
                nudges = list(self.parameters.nudges(problem, wells.member))
                own = wells.simulated(
                    problem,
                    every,
                    budget,
                    own_seed,
                    self.runs,
                    nudges=nudges,
                    parameters=len(shifts),
                )
            else:
                own = self._figures(wells, shifts, every, budget, own_seed)
            if own.slopes is None:
                slopes = self._differences(wells, shifts, own.values, budget, own_seed)
                own = own._replace(slopes=np.stack(list(slopes), axis=-1))
            figures.append(own)
        values, derivatives = self._plate.linearised(figures)
        scales = np.where(self._is_count, abs(values) + self._floor, 1.0)
        return self._scaled(values), derivatives / scales[:, np.newaxis]

    def _differences(
        self, wells: Wells, shifts: Floats, values: Floats, budget: Budget, seed: int
    ) -> Iterator[Floats]:
        """Yield the derivatives by each parameter. Simulations share their random numbers."""
        for parameter, unit in zip(self.parameters.moving, np.eye(len(shifts)), strict=True):
            some, slopes = wells.every_treatment, np.zeros_like(values)
            if not parameter.moves(wells.member):
                some = some[:0]
            elif parameter.kind == PHARMACOLOGY:
                some = np.flatnonzero([parameter.name in own.drugs for own in wells.treatments])
            if len(some) and self.is_simulated:
                step = _STEP_IF_SIMULATED * unit
                up, down = (
                    self._figures(wells, shifts + s, some, budget, seed) for s in (step, -step)
                )
                slopes[some] = (up.values - down.values) / (2 * _STEP_IF_SIMULATED)
            elif len(some):
                up = self._figures(wells, shifts + STEP * unit, some, budget, seed)
                slopes[some] = (up.values - values[some]) / STEP
            yield slopes

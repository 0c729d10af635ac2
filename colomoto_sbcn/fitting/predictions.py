"""Predict each entry of a table of measurements, from the wells of each member.

An entry is a ratio of sums over the members: a level is over the count, a viability over the count
without treatment, and a count or a cost over 1.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..engine.arrays import Floats, Grid, Longs
from ..engine.budget import Budget
from ..errors import ProblemError
from ..evaluation.choosing import MOST_STATES, explore_or_simulate
from ..evaluation.outcome import Settings, seed_of
from ..explicit.solution import EXACT, INTEGRATE, SIMULATE
from ..model.cohort import Members
from ..model.measurements import Condition, Measurements, Quantity, Readout
from ..model.numbers import Time
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING, Timetable, held_for_ever
from .wells import Figures, FinalWells, TimedWells, Wells

_RUNS_IN_ALL, _FEWEST_RUNS, _MOST_RUNS = 1 << 19, 1024, 16_384
_FEWEST_STATES = 20_000
_TIMED, _SETTLED, _COST = range(3)


class Predicted(NamedTuple):
    """Holds a prediction for each entry of some measurements."""

    values: Floats
    errors: Floats
    """The standard errors of simulation."""
    method: str


class _Figure(NamedTuple):
    """Names a figure of one member's wells. Without a key, it is the count."""

    member: int
    way: int
    treatment: Timetable
    time: Time | None
    key: str | None


class _Sum(NamedTuple):
    """Holds a weighted sum of figures for each entry."""

    entries: Longs
    places: Longs
    weights: Floats

    def of(self, figures: Any, count: int, power: int = 1) -> Any:
        """Add up figures, which may have more axes."""
        sums = np.zeros((count, *figures.shape[1:]))
        np.add.at(sums, self.entries, (figures[self.places].T * self.weights**power).T)
        return sums


class Plate:
    """Holds the `wells` that a table needs, and turns their figures into its entries."""

    def __init__(self, members: Members, data: Measurements) -> None:
        self.data = data
        for member, problem in enumerate(members.problems):
            if problem.initial_count > 1 and not problem.distribution:
                with members.errors_of(member):
                    raise ProblemError(
                        "initial is a set of starts, and a measurement is a mean over cells. Give "
                        'one start or a distribution, such as "random" in place of "*".'
                    )
        above, below = [], []
        for entry, (condition, readout) in enumerate(
            zip(data.conditions, data.readouts, strict=True)
        ):
            for member, weight in _members_in(members, condition):
                figure, base = _figures_for(members.problems[member], member, condition, readout)
                above.append((entry, figure, weight))
                if base:
                    below.append((entry, base, weight))
        self.wells: list[Wells] = []
        self._places: dict[_Figure, int] = {}
        self._size = 0
        groups = defaultdict(list)
        for figure in dict.fromkeys(figure for _, figure, _ in above + below):
            groups[figure.member, figure.way].append(figure)
        for (member, way), figures in groups.items():
            with members.errors_of(member):
                self._add_wells(members.problems[member], member, way, figures)
        self._above, self._below = self._sum_of(above), self._sum_of(below)
        self._has_base = np.isin(np.arange(len(data)), self._below.entries)

    def _add_wells(
        self, problem: ControlProblem, member: int, way: int, figures: Sequence[_Figure]
    ) -> None:
        treatments = _places_of(figure.treatment for figure in figures)
        times = _places_of(sorted(figure.time or 0 for figure in figures))
        keys = _places_of(figure.key for figure in figures if figure.key is not None)
        if way == _TIMED:
            self.wells.append(TimedWells(problem, member, [*treatments], [*times], [*keys]))
        else:
            read = [] if way == _COST else [*keys]
            self.wells.append(FinalWells(problem, member, [*treatments], read))
        for figure in figures:
            row = treatments[figure.treatment] * len(times) + times[figure.time or 0]
            place = row * (len(keys) + 1) + keys.get(figure.key, len(keys))
            self._places[figure] = self._size + place
        self._size += len(treatments) * len(times) * (len(keys) + 1)

    def _sum_of(self, terms: Sequence[tuple[int, _Figure, float]]) -> _Sum:
        return _Sum(
            np.array([entry for entry, _, _ in terms], np.int64),
            np.array([self._places[figure] for _, figure, _ in terms], np.int64),
            np.array([weight for _, _, weight in terms]),
        )

    @property
    def treatments(self) -> int:
        """Count the treatments of all members."""
        return sum(len(own.treatments) for own in self.wells)

    def explored(self, budget: Budget, max_states: float) -> list[Figures]:
        """Return the exact figures of all wells, each from at most so many states."""
        return [
            own.explored(own.problem, own.every_treatment, budget, max_states) for own in self.wells
        ]

    def _ratios(self, figures: Sequence[Figures]) -> tuple[Floats, Floats]:
        """Return each entry, and what it is divided by. Where no cell is left, a level is 0."""
        values, count = _flat(own.values for own in figures), len(self.data)
        bases = np.where(self._has_base, self._below.of(values, count), 1.0)
        bases[bases == 0] = np.inf
        return self._above.of(values, count) / bases, bases

    def predicted(self, figures: Sequence[Figures], is_simulated: bool) -> Predicted:
        """Return the entries, given the figures of all wells."""
        (ratios, bases), count = self._ratios(figures), len(self.data)
        squares = _flat(own.errors for own in figures) ** 2
        variances = self._above.of(squares, count, power=2)
        is_viability = np.array([own.quantity is Quantity.VIABILITY for own in self.data.readouts])
        variances += is_viability * ratios**2 * self._below.of(squares, count, power=2)
        variances[is_viability & (ratios == 1)] = 0
        method = INTEGRATE if any(own.is_integrated for own in figures) else EXACT
        return Predicted(ratios, np.sqrt(variances) / bases, SIMULATE if is_simulated else method)

    def linearised(self, figures: Sequence[Figures]) -> tuple[Floats, Grid]:
        """Return the entries, and their derivatives with one column for each parameter."""
        (ratios, bases), count = self._ratios(figures), len(self.data)
        each = [
            own.slopes.reshape(own.values.size, -1) for own in figures if own.slopes is not None
        ]
        slopes = np.vstack(each)
        changes = self._above.of(slopes, count) - ratios[:, None] * self._below.of(slopes, count)
        return ratios, changes / bases[:, np.newaxis]


def _members_in(members: Members, condition: Condition) -> Iterable[tuple[int, float]]:
    if condition.member is None:
        return enumerate(members.shares.tolist())
    return [(condition.member, 1.0)]


def _figures_for(
    problem: ControlProblem, member: int, condition: Condition, readout: Readout
) -> tuple[_Figure, _Figure | None]:
    """Return a member's figure for an entry, and any that it is divided by."""
    if readout.quantity is Quantity.COST:
        return _Figure(member, _COST, condition.treatment, None, ""), None
    time = problem.objective.end_time if condition.time is None else condition.time
    count = _Figure(member, _SETTLED if time is None else _TIMED, condition.treatment, time, None)
    if readout.quantity is Quantity.LEVEL:
        return count._replace(key=readout.key), count
    if readout.quantity is Quantity.VIABILITY:
        return count, count._replace(treatment=held_for_ever(NOTHING))
    return count, None


def _places_of(items: Iterable[Any]) -> dict[Any, int]:
    return {item: number for number, item in enumerate(dict.fromkeys(items))}


def _flat(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([array.ravel() for array in arrays])


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread. Our matrices are small, and its idle threads would spin."""
    with threadpool_limits(1, "blas"):
        yield


@one_blas_thread()
def predict(
    members: Members,
    data: Measurements,
    settings: Settings,
    budget: Budget,
    most_runs: int = _MOST_RUNS,
) -> Predicted:
    """Predict the entries: exactly where that fits the limits, or else by simulation.

    Unless the settings ask for a number of runs, a treatment gets at most `most_runs`.
    """
    plate = Plate(members, data)

    def explore(part: Budget, max_states: float) -> Predicted:
        return plate.predicted(plate.explored(part, max_states), is_simulated=False)

    def simulate() -> Predicted:
        budget.status.stage = "simulating"
        runs = min(most_runs, max(_FEWEST_RUNS, _RUNS_IN_ALL // plate.treatments))
        runs = settings.effort.runs if settings.effort.is_asked else runs
        figures = [
            own.simulated(own.problem, own.every_treatment, budget, seed_of(settings.seed, n), runs)
            for n, own in enumerate(plate.wells)
        ]
        return plate.predicted(figures, is_simulated=True)

    most_states = max(_FEWEST_STATES, MOST_STATES // plate.treatments)
    problems = [wells.problem for wells in plate.wells]
    keys: dict[str, Any] = {"method": settings.method, "most_states": most_states}
    return explore_or_simulate(problems, budget, explore, simulate, **keys)

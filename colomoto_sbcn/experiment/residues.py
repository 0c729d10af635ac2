"""Follow the concentrations of drugs with a half-life through the stages of a protocol.

A dose that is raised acts at once. One that is lowered leaves a *residue*, which falls until it
meets the new dose.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..engine.arrays import Floats
from ..errors import LimitError
from ..model.numbers import Time
from ..model.problem import ControlProblem
from ..model.schedule import NOTHING
from .experiment import SAME_TIME
from .exposure import aged, concentrations
from .treatment import MAX_STAGES, Protocol, Stage

_PIECES_A_HALF_LIFE = 8


def with_residues(
    problem: ControlProblem, protocol: Protocol, is_sampled: bool = False
) -> Protocol:
    """Return the protocol in which each dosing also has what is left of the earlier ones.

    In steps, a stage with a residue lasts one step. If the cells are `is_sampled`, and a cost or
    growth reads the drug, it is so short that these can take the mean of its occupancy.
    """
    given = {name for dosing in protocol.dosings for name, _ in dosing.doses}
    fading = [name for name in given if problem.half_life(name)]
    if not fading:
        return protocol
    dish = _Residues(problem, protocol, _longest_stage(problem, fading, is_sampled))
    once, cycle = dish.followed(protocol.once), protocol.cycle
    if protocol.ends_constant:
        once += dish.until_none_is_left(cycle[0])
        cycle = [dish.renumbered(cycle[0])]
    elif cycle:  # what one period leaves to the next is the same from the second on
        once += dish.followed(cycle)
        cycle = dish.followed(cycle)
    before = protocol.preculture and dish.renumbered(protocol.preculture)
    return protocol._replace(given=list(dish.numbers), once=once, cycle=cycle, preculture=before)


def _longest_stage(problem: ControlProblem, fading: list[str], is_sampled: bool) -> Time | float:
    if not problem.dynamics.is_asynchronous:
        return 1
    if problem.updates:  # then costs are only read at updates
        return math.inf
    literals = [literal for literal, _ in (*problem.terms, *problem.growth.rates)]
    read = {name for name, _ in problem.circuit.support(literals)}
    drugs = [problem.pharmacology[name] for name in fading if is_sampled and name in read]
    times = [(own.half_life or 1) / max(Fraction(1), own.hill) for own in drugs]
    return min(times) / _PIECES_A_HALF_LIFE if times else math.inf


class _Residues:
    """Holds the dosing that each arm had last, as it was when its stage ended."""

    def __init__(self, problem: ControlProblem, protocol: Protocol, longest: Time | float) -> None:
        self._problem = problem
        self._given = protocol.dosings
        self._longest = longest
        self.numbers = {NOTHING: 0}
        self._latest = [NOTHING]
        self._arms = np.zeros(protocol.arms, np.int64)
        """For each arm, the place of its own among the `_latest`."""

    def followed(self, stages: Sequence[Stage]) -> list[Stage]:
        """Return the next stages with their residues, each cut where the last has gone."""
        found = list[Stage]()
        for stage in stages:
            self._give(stage)
            found += self._pieces(stage)
            if len(found) > MAX_STAGES:
                raise _too_many_stages()
        return found

    def until_none_is_left(self, stage: Stage) -> list[Stage]:
        """Return the beginning of a stage that never ends, for as long as it has a residue."""
        self._give(stage)
        return self._pieces(stage._replace(duration=self._time_to_fall()))

    def renumbered(self, stage: Stage) -> Stage:
        """Return a stage that has no residues."""
        numbers = [
            self.numbers.setdefault(self._given[own], len(self.numbers)) for own in stage.arms
        ]
        return stage._replace(arms=np.array(numbers))

    def _give(self, stage: Stage) -> None:
        pairs, self._arms = np.unique(
            self._arms * len(self._given) + stage.arms, return_inverse=True
        )
        latest = []
        for before, now in (divmod(pair, len(self._given)) for pair in pairs.tolist()):
            levels = sorted(concentrations(self._problem, self._latest[before]).items())
            residues = tuple((name, float(level)) for name, level in levels)
            latest.append(aged(self._problem, self._given[now]._replace(residues=residues), 0))
        self._latest = latest

    def _pieces(self, stage: Stage) -> list[Stage]:
        pieces, left = list[Stage](), stage.duration
        while left > 0:
            time = self._time_to_fall()
            time = min(time, left, self._longest) if time else left  # type: ignore[assignment]
            numbers = [self.numbers.setdefault(own, len(self.numbers)) for own in self._latest]
            pieces.append(Stage(time, np.array(numbers)[self._arms], stage.is_paid))
            self._latest = [aged(self._problem, own, time) for own in self._latest]
            left -= time
            if len(pieces) > MAX_STAGES:
                raise _too_many_stages()
        return pieces

    def _time_to_fall(self) -> Time:
        """Return a round time after which no arm has a residue."""
        time = max(
            (
                self._problem.pharmacology[name].time_to_fall(left, dict(own.doses).get(name, 0))
                for own in self._latest
                for name, left in own.residues
            ),
            default=0,
        )
        period = self._problem.dynamics.update_period
        if period:
            return math.ceil(1.01 * time / period) * period
        if self._problem.dynamics.is_asynchronous:
            return Fraction(f"{1.01 * time:.3g}")
        return math.ceil(time)


def _too_many_stages() -> LimitError:
    return LimitError(
        f"following the concentrations takes more than the limit of {MAX_STAGES:,} stages",
        remedy="Use a shorter time, or a schedule with fewer changes.",
    )


def course_of_concentrations(
    problem: ControlProblem, protocol: Protocol, times: Sequence[float]
) -> dict[str, Floats]:
    """Return the concentration of each input with pharmacology, at some rising times."""
    found = {name: np.zeros(len(times)) for name in problem.pharmacology}
    if not found or protocol.law:
        return found
    if not protocol.cycle:
        nothing = Stage(1, np.array([len(protocol.given)]), is_paid=False)
        protocol = protocol._replace(given=[*protocol.given, NOTHING], cycle=[nothing])
    protocol, row, start = with_residues(problem, protocol), 0, 0.0
    given = protocol.dosings
    for end, stage in protocol.timed():
        while row < len(times) and times[row] < end * (1 - SAME_TIME):
            dosing = aged(problem, given[stage.arms[0]], max(0, times[row] - start))
            for name, level in concentrations(problem, dosing).items():
                found[name][row] = level
            row += 1
        if row == len(times):
            break
        start = end
    return found

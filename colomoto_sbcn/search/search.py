"""Run the loop that all anytime searches share, and keep their incumbent.

A search is a list of turns, each of which tries to find a cheaper policy or to raise the lower
bound. They go round, with twice the time in each round, until the bounds meet or a limit comes.
"""

import itertools
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any, Generic, NamedTuple, TypeVar

from ..advice import option
from ..engine.budget import Budget, SizeLimitError, Status
from ..engine.memory import resident_memory, return_freed_memory
from ..engine.runtime.kernels import Kernel
from ..errors import LimitError, SBCNError, failed_check
from ..explicit.solution import OPTIMALITY_GAP, Cost, Solution, Stop, bounds_meet, rounded
from ..model.actions import MAX_ACTIONS, ActionSpace, Choice
from ..model.problem import ControlProblem
from ..system.system import System

_FIRST_TURN_SECONDS = 0.5
_HIGHEST_EFFORT = 16
_ROUNDS_DESPITE_MEMORY = 3
_MOST_CHOICES = 2048
_USABLE_SHARE = 0.8
"""The rest of the memory limit covers what is taken between two looks."""
_SECONDS_BETWEEN_LOOKS = 0.01

Found = TypeVar("Found")


class ProvedError(Exception):
    """Ends a turn that is no longer needed, as the bounds have met."""


class Turn(NamedTuple):
    """Describes one step of a round."""

    share: float
    """Its time, relative to that of the other turns."""
    stage: str
    """What the progress bar says of it."""
    run: Callable[[Budget], object]


class Incumbent(Generic[Found]):
    """Keeps the best that a search has found, and the proved bounds on the optimum."""

    def __init__(self, status: Status) -> None:
        self._status = status
        self._tie_break: tuple[Any, ...] = ()
        self.best: Found | None = None
        self.lower: Cost = -math.inf
        self.upper: Cost = math.inf

    @property
    def is_proved(self) -> bool:
        return bounds_meet(self.lower, self.upper)

    @property
    def to_beat(self) -> Cost:
        """Return what a better policy must cost less than. For floats, that leaves a margin."""
        if isinstance(self.upper, Fraction) or self.best is None:
            return self.upper
        return self.upper - OPTIMALITY_GAP / 10 * max(1, abs(self.upper))

    def offer(self, found: Found, cost: Cost, *tie_break: Any) -> bool:
        """Keep `found` if its proved cost is less, or no more with a lesser `tie_break`."""
        wins_tie = rounded(cost) <= rounded(self.upper) and tie_break < self._tie_break
        if not (cost < self.to_beat or wins_tie):
            return False
        self.best, self._tie_break = found, tie_break
        self._status.upper_bound = self.upper = cost
        return True

    def raise_lower(self, bound: Cost) -> None:
        """Take note of a proved lower bound."""
        self._status.lower_bound = self.lower = max(self.lower, bound)

    def stop_if_proved(self) -> None:
        """End the turn in hand if the bounds have met."""
        if self.is_proved:
            raise ProvedError


class Search(ABC, Generic[Found]):
    """Takes turns until a limit. With `may_explore`, one of them may explore every state."""

    def __init__(
        self, problem: ControlProblem, system: System, budget: Budget, may_explore: bool
    ) -> None:
        self._problem, self._system, self._budget = problem, system, budget
        self._may_explore = may_explore and system.actions.count() <= MAX_ACTIONS
        self._incumbent = Incumbent[Found](budget.status)
        self._footprint = Footprint(budget.free_memory)
        self._met_memory_limit = False
        self._exact: Solution | None = None
        """The solution over all states, if a turn has managed to explore them."""
        self._for_turns = budget
        """The budget without the time that is kept for finishing."""

    def run(self, is_interrupted: bool = False) -> Solution:
        """Return the best policy found by the limit or by Ctrl-C, which may have come already."""
        with suppress(KeyboardInterrupt):
            if not is_interrupted:
                return self._conclude(self._take_turns())
        return self._conclude(Stop.INTERRUPTED)

    @abstractmethod
    def _start(self) -> float:
        """Try the constant treatments, and return the seconds to keep for `_finish`."""

    @abstractmethod
    def _turns(self, effort: int) -> Iterable[Turn]:
        """Return the turns of one round. The `effort` counts the rounds before it."""

    @abstractmethod
    def _finish(self, stop: Stop) -> Solution | None:
        """Turn the incumbent into a solution, or return None if there is no policy."""

    @property
    def _is_over(self) -> bool:
        return self._incumbent.is_proved or self._exact is not None

    def _take_turns(self) -> Stop:
        kept = self._start()
        budget = self._for_turns = self._budget.at_most(self._budget.remaining - kept)
        for effort in (min(lap, _HIGHEST_EFFORT) for lap in itertools.count()):
            for share, stage, run in self._turns(effort):
                if budget.remaining <= 0 or self._is_over:
                    break
                budget.status.stage = stage
                self._attempt(run, budget.at_most(share * _FIRST_TURN_SECONDS * 2**effort))
            if budget.remaining <= 0:
                return Stop.TIME_LIMIT
            if self._is_over or (self._met_memory_limit and effort >= _ROUNDS_DESPITE_MEMORY):
                break
        return Stop.MEMORY_LIMIT if self._met_memory_limit else Stop.TIME_LIMIT

    def _attempt(self, run: Callable[[Budget], object], budget: Budget) -> None:
        """Run a turn. A limit ends only that turn."""
        try:
            run(self._footprint.confine(budget))
        except (SizeLimitError, MemoryError):
            self._met_memory_limit = True
        except (LimitError, ProvedError):
            pass

    def _conclude(self, stop: Stop) -> Solution:
        if self._exact and not self._incumbent.is_proved:
            return self._exact
        if (solution := self._finish(stop)) is None:
            raise KeyboardInterrupt if stop is Stop.INTERRUPTED else self._nothing_found(stop)
        if self._incumbent.lower > solution.value.upper:
            raise failed_check("the lower bound is above the cost of a controller")
        return replace(
            solution,
            value=solution.value._replace(lower=min(self._incumbent.lower, solution.value.cost)),
            stopped_by=solution.stopped_by or stop,
        )

    def _nothing_found(self, stop: Stop) -> SBCNError:
        return LimitError(
            f"{stop} was reached with no controller found and no proof that none exists",
            remedy=f"Raise {stop}, or loosen the constraints.",
        )


def some_choices(actions: ActionSpace) -> list[Choice]:
    """Return every action if they are few, or else those with one input and a seeded sample."""
    if actions.count() <= _MOST_CHOICES:
        return actions.choices()
    generator, most = random.Random(0), actions.max_active or len(actions.groups)
    singles = [c for name in actions.inputs for c in actions.using([name]).choices()]
    sampled = []
    for _ in range(_MOST_CHOICES):
        size = generator.randint(1, min(most, len(actions.groups)))
        groups = sorted(generator.sample(range(len(actions.groups)), size))
        names = [generator.choice(actions.groups[group]) for group in groups]
        levels = ((name, generator.randint(0, actions.max_levels[name])) for name in names)
        sampled.append(
            Choice(tuple(pair for pair in levels if pair[1]), generator.choice(actions.modes))
        )
    return list(dict.fromkeys(singles + sampled))


class Footprint:
    """Keeps a whole search within its memory limit.

    SAT and linear programming solvers do not say what they hold, so the growth of the process is
    measured instead, and a turn may count on only what the others have left.
    """

    def __init__(self, limit: int) -> None:
        self._usable = int(_USABLE_SHARE * limit)
        return_freed_memory()
        self._before = resident_memory() - Kernel.memory_taken
        self._next_look = 0.0

    @property
    def is_crowded(self) -> bool:
        """Tell whether half of the memory stays taken between turns."""
        if self._free() < self._usable / 2:
            return_freed_memory()
        return self._free() < self._usable / 2

    def confine(self, budget: Budget) -> Budget:
        """Return `budget` with the memory that is still free, and with a watch on its growth."""
        return budget.watched(max(0, self._free()), self._check)

    def _check(self) -> None:
        if time.monotonic() > self._next_look:
            if self._free() < 0:
                raise SizeLimitError(f"the search has filled {option('memory_limit')}")
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    def _free(self) -> int:
        return self._usable - (resident_memory() - Kernel.memory_taken - self._before)

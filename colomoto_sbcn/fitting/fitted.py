"""Fit a table, cross-validate the fit, and draw a bootstrap of it. Folds and draws are tasks."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple
from uuid import uuid4

import numpy as np
from scipy.special import stdtrit

from ..advice import option
from ..engine.arrays import Floats, Longs
from ..engine.budget import Budget, TimeLimitError
from ..engine.memory import safe_memory
from ..errors import LimitError, SBCNError
from ..evaluation.outcome import Settings, seed_of
from ..explicit.solution import EXACT, INTEGRATE, SIMULATE, Stop
from ..model.cohort import Members
from ..model.measurements import Measurements
from ..model.stating import restated
from ..parallel.executors import run_tasks
from ..parallel.tasks import Workplace
from .comparison import Compared
from .optimising import FURTHEST, Optimiser, Optimum, range_of
from .parameters import Parameter, Parameters, value_in
from .predictions import Predicted, predict
from .response import Response, is_simulated

CONFIDENCE = 0.95
_WIDEST_IF_PINNED = math.log(3)
_MOST_OF_THE_SPREAD_IF_PINNED = 0.7
_NEAR_AN_END = 0.05
_SHARE_TO_PREDICT = 0.15
_RUNS_TO_PREDICT = 4096
"""These give a share of the cells to within 0.008, which is below the noise of a plate."""
_FOLD, _DRAW = range(2)


class Estimated(NamedTuple):
    """Holds what the data say about one parameter."""

    parameter: Parameter
    given: float
    value: float
    lower: float
    upper: float
    is_pinned: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fitting:
    """Holds all that the fit, its folds and its bootstrap have in common, as a job of tasks."""

    name: ClassVar[str] = "fit"
    task_name: ClassVar[str] = "refit"

    parameters: Parameters
    data: Measurements
    folds: Longs
    """The fold of each entry, or -1 if it is never held out."""
    settings: Settings
    is_simulated: bool
    optimum: Optimum | None = None
    """What the draws of a bootstrap start from."""
    seconds_a_task: float | None = None
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def has_functions(self) -> bool:
        return any(problem.has_functions for problem in self.parameters.ready.problems)

    def optimiser(self, data: Measurements, budget: Budget, *stream: int) -> Optimiser:
        """Return the optimiser of some entries, with its own random numbers."""
        response = Response(self.parameters, data, self.settings, self.is_simulated)
        return Optimiser(response, budget, seed_of(self.settings.seed, *stream))

    def predicted(self, shifts: Floats, data: Measurements, budget: Budget) -> Predicted:
        """Predict some entries, on other runs than were fitted."""
        settings = self.settings._replace(method=SIMULATE) if self.is_simulated else self.settings
        members = self.parameters.members_at(shifts)
        return predict(members, data, settings, budget, _RUNS_TO_PREDICT)

    def _carry_out(self, task: tuple[int, int], budget: Budget) -> Any:
        kind, number = task
        if kind == _DRAW:
            assert self.optimum is not None
            return self.optimiser(self.data, budget, *task).refit(self.optimum)
        kept, held = (
            self.data.some(np.flatnonzero(own))
            for own in (self.folds != number, self.folds == number)
        )
        optimum = self.optimiser(kept, budget.share(1 - _SHARE_TO_PREDICT), *task).fit()
        if optimum.stopped_by is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        return self.predicted(optimum.shifts, held, budget.overtime()), optimum.stopped_by

    def answer(self, task: tuple[int, int], workplace: Workplace | None) -> Any:
        """Carry out a task on a worker."""
        workplace = workplace or Workplace()
        memory = min(self.settings.memory_limit or sys.maxsize, workplace.memory or safe_memory())
        budget = Budget(self.seconds_a_task and self.seconds_a_task * workplace.workers, memory)
        if workplace.workers > 1:
            budget.threads = 1
        try:
            return self._carry_out(task, budget)
        except MemoryError:
            return LimitError(f"a worker has run out of memory. Set {option('memory_limit')}.")
        except Exception as error:
            return error

    def failure(self, message: str) -> BaseException:
        """Return the error for a task that has killed its worker."""
        return SBCNError(f"the fit cannot be repeated: {message}")

    def run(self, kind: int, numbers: Sequence[int], budget: Budget, executor: Any) -> list[Any]:
        """Carry out the tasks of one kind, here or on the executor, and return their answers."""
        answers: dict[int, Any] = {}

        def record(task: Any, answer: Any) -> None:
            if isinstance(answer, BaseException):
                raise answer
            answers[task[1]] = answer
            what = "cross-validating" if kind == _FOLD else "drawing a bootstrap"
            budget.status.stage = f"{what}, {len(answers)} of {len(numbers)} done"
            budget.unlimited().check()

        if executor is None:
            for done, number in enumerate(numbers):
                part = budget.share(1 / (len(numbers) - done)) if kind == _FOLD else budget
                record((kind, number), self._carry_out((kind, number), part))
        else:
            seconds = budget.remaining / len(numbers) if budget.remaining < math.inf else None
            job = replace(self, seconds_a_task=seconds, token=uuid4().hex)
            run_tasks(job, [(kind, number) for number in numbers], executor, record)
        return [answers[number] for number in numbers]


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """Holds the outcome of a fit."""

    fitting: Fitting
    optimum: Optimum
    held_out: Predicted | None
    """The prediction of each entry by a fit that has not seen it. It is NaN in no fold."""
    stopped_by: Stop | None

    @cached_property
    def members(self) -> Members:
        """Return the fitted members."""
        return self.members_at(self.optimum.shifts)

    @cached_property
    def compared(self) -> Compared | None:
        """Return the held-out predictions beside the measurements and the baselines."""
        if self.held_out is None:
            return None
        data, folds, seed = self.fitting.data, self.fitting.folds, self.fitting.settings.seed
        return Compared(self.members, data, self.held_out, folds, seed, is_held_out=True)

    def members_at(self, shifts: Floats) -> Members:
        """Return the members with these shifts, stated anew and so checked."""
        members = self.fitting.parameters.members_at(shifts)
        return members.with_problems([restated(problem) for problem in members.problems])

    def estimates(self) -> list[Estimated]:
        """Return each parameter with its interval, from the curvature at the optimum."""
        parameters, optimum = self.fitting.parameters, self.optimum
        quantile = float(stdtrit(1 + optimum.freedom, (1 + CONFIDENCE) / 2))
        fitted, found = parameters.members_at(optimum.shifts), []
        lowest, highest = range_of(parameters, self.fitting.is_simulated)
        at_an_end = np.minimum(optimum.shifts - lowest, highest - optimum.shifts) < _NEAR_AN_END
        errors = np.sqrt(np.diag(optimum.covariance))
        for own, error, is_at_end in zip(parameters.moving, errors, at_an_end, strict=True):
            given, value = _first_value(parameters.given, own), _first_value(fitted, own)
            # At an end of its range, the data may ask for any more.
            width = FURTHEST * own.spread
            width = width if is_at_end else min(quantile * error, width)
            is_narrowed = error < _MOST_OF_THE_SPREAD_IF_PINNED * own.spread
            is_pinned = bool(is_narrowed and width < _WIDEST_IF_PINNED)
            lower, upper = own.shifted(value, -width), own.shifted(value, width)
            found.append(Estimated(own, given, value, lower, upper, is_pinned))
        for own in parameters.idle:
            given, most = _first_value(parameters.given, own), own.shifted(0.5, 100)
            found.append(Estimated(own, given, given, 0.0, 1.0 if most <= 1 else math.inf, False))
        return found

    def bootstrap(self, size: int, seed: int, budget: Budget, executor: Any) -> list[Members]:
        """Return the members of so many refits, which differ as far as the data leave open."""
        settings = self.fitting.settings._replace(seed=seed)
        fitting = replace(self.fitting, optimum=self.optimum, settings=settings)
        budget.status.stage = "drawing a bootstrap"
        try:
            return [
                self.members_at(own) for own in fitting.run(_DRAW, range(size), budget, executor)
            ]
        except TimeLimitError:
            raise TimeLimitError(
                f"{option('time_limit')} ({budget.seconds} s) is too short for {size:,} refits",
                remedy=f"Raise {option('time_limit')}, or draw a smaller cohort.",
            ) from None


def _first_value(members: Members, parameter: Parameter) -> float:
    """Return the value of a parameter in the first member that has it."""
    numbers = filter(parameter.moves, range(len(members)))
    values = (value_in(members.problems[member], parameter) for member in numbers)
    return next((value for value in values if not math.isnan(value)), math.nan)


def fit_table(
    parameters: Parameters,
    data: Measurements,
    folds: Longs,
    settings: Settings,
    budget: Budget,
    executor: Any,
) -> Fitted:
    """Fit all entries, and then each fold's others from the first values again."""
    simulates = is_simulated(parameters, data, settings.method, budget)
    fitting = Fitting(parameters, data, folds, settings, simulates)
    numbers = np.unique(folds[folds >= 0]).tolist()
    budget.status.stage = "fitting"
    optimum = fitting.optimiser(data, budget.share(min(1, 2 / (2 + len(numbers))))).fit()
    stop = optimum.stopped_by
    if numbers and stop is not Stop.INTERRUPTED:
        budget.status.stage = "cross-validating"
        try:
            answers = fitting.run(_FOLD, numbers, budget, executor)
            stop = next(filter(None, [stop, *(own for _, own in answers)]), None)
            held_out = _joined(folds, dict(zip(numbers, (own for own, _ in answers), strict=True)))
            return Fitted(fitting, optimum, held_out, stop)
        except TimeLimitError:
            stop = Stop.TIME_LIMIT
        except KeyboardInterrupt:
            stop = Stop.INTERRUPTED
    return Fitted(fitting, optimum, None, stop)


def _joined(folds: Longs, by_fold: dict[int, Predicted]) -> Predicted:
    values, errors = np.full((2, len(folds)), math.nan)
    for number, own in by_fold.items():
        values[folds == number], errors[folds == number] = own.values, own.errors
    methods = {own.method for own in by_fold.values()}
    return Predicted(
        values, errors, next((m for m in (SIMULATE, INTEGRATE) if m in methods), EXACT)
    )

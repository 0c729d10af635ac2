"""Evaluate one treatment on each member of a cohort, in batches that workers can take.

The members of a batch share their rules, so they are simulated by one program. Batches and seeds
depend only on the cohort, so the figures are the same wherever the batches run.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple
from uuid import uuid4

import numpy as np

from ..engine.budget import Budget, TimeLimitError
from ..engine.memory import safe_memory
from ..errors import LimitError, SBCNError
from ..evaluation.closed_loop import SharedLoop, alike_groups
from ..evaluation.simulation import RUNS
from ..explicit.solution import SIMULATE, Solution
from ..model.cohort import Members
from ..parallel.executors import run_tasks
from ..parallel.tasks import Workplace
from ..policy.timeline import Treatment
from .result import assess

_RUNS_OF_A_COHORT, _FEWEST_RUNS = 1 << 19, 256
_LARGEST_BATCH, _BATCHES_WANTED = 32, 16
_USUAL_SHARES, _MOST_SHARES, _SECONDS_TO_SET_UP = 1.5, 20, 2.0
"""What a member may take of the time that is left, in equal shares. Short shares are stretched,
since a member that compiles the program for its batch would have no time for its runs."""
_SECONDS_OF_GRACE = 0.5


def usual_runs(members: Members) -> int:
    """Return how many runs each member gets by default: fewer in a large cohort."""
    return min(RUNS, max(_FEWEST_RUNS, _RUNS_OF_A_COHORT // len(members)))


def seed_of(seed: int, *streams: int) -> int:
    """Return the seed of a stream of random numbers that is independent of all others."""
    return int(np.random.SeedSequence([seed, *streams]).generate_state(1, np.uint64)[0])


class Batch(NamedTuple):
    """Names one of the treatments, and some members that are alike."""

    treatment: int
    members: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """Holds some treatments to evaluate on the members, as a job for `run_tasks`."""

    name: ClassVar[str] = "evaluation"
    task_name: ClassVar[str] = "task"

    members: Members
    treatments: Sequence[Mapping[int, Treatment]]
    """Each by the members that are to get it."""
    seed: int
    method: str
    runs: int
    time_limit: float | None = None
    memory_limit: int | None = None
    """These two limits are for workers, which have no budget of ours."""
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def has_functions(self) -> bool:
        return any(problem.has_functions for problem in self.members.problems)

    @cached_property
    def batches(self) -> list[Batch]:
        """Return all tasks."""
        size = min(_LARGEST_BATCH, max(1, len(self.members) // _BATCHES_WANTED))
        groups, batches = alike_groups(self.members.problems), []
        for number, treatment in enumerate(self.treatments):
            for group in groups:
                own = tuple(member for member in group if member in treatment)
                batches += [Batch(number, own[i : i + size]) for i in range(0, len(own), size)]
        return batches

    @property
    def _count(self) -> int:
        return sum(map(len, self.treatments))

    def run(self, budget: Budget, executor: Any = None) -> list[dict[int, Solution]]:
        """Return, for each treatment, the solution of each member that gets it."""
        found: list[dict[int, Solution]] = [{} for _ in self.treatments]

        def record(batch: Batch, answer: list[Solution] | BaseException) -> None:
            if isinstance(answer, BaseException):
                raise answer
            found[batch.treatment].update(zip(batch.members, answer, strict=True))

        if executor is not None:
            run_tasks(self, self.batches, executor, record)
            return found
        left = self._count
        for batch in self.batches:
            record(batch, self._assess(batch, budget, left))
            left -= len(batch.members)
        return found

    def answer(self, task: Batch, workplace: Workplace | None) -> list[Solution] | BaseException:
        """Evaluate a batch on a worker, within its share of the time limit."""
        workplace = workplace or Workplace()
        share = min(1.0, workplace.workers * len(task.members) / self._count)
        memory = min(self.memory_limit or sys.maxsize, workplace.memory or safe_memory())
        budget = Budget(self.time_limit, memory)
        budget = budget.portion(share * budget.remaining)
        budget.threads = 1 if workplace.workers > 1 else budget.threads
        budget.expect(math.inf if len(self.members) > _BATCHES_WANTED else 0)
        try:
            return self._assess(task, budget, len(task.members))
        except MemoryError:
            return LimitError("a worker has run out of memory. Set memory_limit.")
        except Exception as error:
            return error

    def failure(self, message: str) -> BaseException:
        """Return the error for a batch that has killed its worker."""
        return SBCNError(f"some members cannot be evaluated: {message}")

    def _assess(self, batch: Batch, budget: Budget, left: int) -> list[Solution]:
        """Evaluate a batch, which is the first of `left` members that share the `budget`."""
        problems, method, found = self.members.problems, self.method, list[Solution]()
        shared = SharedLoop([problems[member] for member in batch.members])
        for member in batch.members:
            self._check_time(budget)
            problem, treatment = problems[member], self.treatments[batch.treatment][member]
            share = budget.remaining / (left - len(found))
            stretched = min(_MOST_SHARES * share, _SECONDS_TO_SET_UP)
            own = budget.portion(max(_USUAL_SHARES * share, stretched))
            how = method if problem.can_be_sampled else self.method
            with self.members.errors_of(member):
                seed = seed_of(self.seed, member)
                solution = assess(problem, treatment, seed, own, how, self.runs, shared).solution
            if solution.estimate and solution.value.lower == -math.inf:
                method = SIMULATE  # the states of the others would hardly be fewer
            found.append(replace(solution, rules=None, schedule=None, table=None, run=None))
        return found

    def _check_time(self, budget: Budget) -> None:
        try:
            budget.overtime(_SECONDS_OF_GRACE).check()
        except TimeLimitError:
            raise LimitError(
                f"time_limit ({budget.seconds} s) is too short to evaluate all "
                f"{len(self.members):,} members",
                remedy="Raise time_limit, or use fewer runs.",
            ) from None

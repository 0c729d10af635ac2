"""Assess the members of a cohort under some treatments, in batches that workers can take.

The members of a batch share their rules, so they are simulated by one program. Batches and seeds
do not depend on the workers, so the figures are the same wherever the batches run.
"""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar
from uuid import uuid4

from ..advice import option
from ..engine.budget import Budget, TimeLimitError
from ..engine.memory import safe_memory
from ..errors import LimitError, SBCNError
from ..explicit.solution import SIMULATE, Solution
from ..model.cohort import Members
from ..parallel.executors import run_tasks
from ..parallel.tasks import Workplace
from ..system.rates import alike_groups
from .member import MemberOutcome

_LARGEST_BATCH, _BATCHES_WANTED = 32, 16
_RUNS_WORTH_A_PROGRAM = 20_000
"""Fewer runs take less time than compiling their program."""
_USUAL_SHARES, _MOST_SHARES, _SECONDS_TO_SET_UP = 1.5, 20, 2.0
"""What a member may take of the time that is left, in equal shares. Short shares are stretched,
since a member that compiles the program for its batch would have no time for its runs."""
_MOST_BYTES_KEPT = 1 << 30

Batch = tuple[int, ...]
"""The numbers of some members that are alike."""


def batches_of(members: Members, runs: int | None) -> list[Batch]:
    """Split the members into batches. `runs` is for each member, if all are to be simulated."""
    if len(members) == 1:
        return [(0,)]
    fewest = _RUNS_WORTH_A_PROGRAM // runs if runs else 1
    size = min(_LARGEST_BATCH, max(1, fewest, len(members) // _BATCHES_WANTED))
    groups = alike_groups(members.problems)
    return [tuple(own[i : i + size]) for own in groups for i in range(0, len(own), size)]


def share_of_one(budget: Budget, left: int) -> Budget:
    """Return the budget of one of so many jobs that are `left`."""
    if left == 1:
        return budget
    share = budget.remaining / left
    stretched = min(_MOST_SHARES * share, _SECONDS_TO_SET_UP, budget.remaining / 2)
    return budget.at_most(max(_USUAL_SHARES * share, stretched))


def too_many_members(members: Members, budget: Budget) -> LimitError:
    """Return the error for a time limit that a cohort's size has used up."""
    return TimeLimitError(
        f"{option('time_limit')} ({budget.seconds} s) is too short for all {len(members):,} "
        "members",
        remedy=f"Raise {option('time_limit')}, or use fewer members or runs.",
    )


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """Holds the outcomes to be assessed, by treatment and then by member, as a job of tasks."""

    name: ClassVar[str] = "evaluation"
    task_name: ClassVar[str] = "task"

    members: Members
    outcomes: Sequence[Sequence[MemberOutcome]]
    time_limit: float | None
    memory_limit: int | None
    """These two limits are for workers, which have no budget of ours."""
    token: str = field(default_factory=lambda: uuid4().hex)

    @property
    def has_functions(self) -> bool:
        return any(problem.has_functions for problem in self.members.problems)

    def run(self, batches: Sequence[Batch], budget: Budget, executor: Any) -> None:
        """Give each outcome its solution."""
        if executor is not None:
            run_tasks(self, batches, executor, self._record)
            return
        left = len(self.members)
        room = min(_MOST_BYTES_KEPT, budget.memory / 8) / left / len(self.outcomes)
        for batch in batches:
            self._assess(batch, budget, left, room)
            left -= len(batch)

    def _in(self, batch: Batch) -> list[MemberOutcome]:
        return [each[member] for member in batch for each in self.outcomes]

    def _record(self, batch: Batch, answer: list[Solution] | BaseException) -> None:
        if isinstance(answer, BaseException):
            raise answer
        for outcome, solution in zip(self._in(batch), answer, strict=True):
            outcome.solution = solution

    def answer(self, task: Batch, workplace: Workplace | None) -> list[Solution] | BaseException:
        """Assess a batch on a worker, within its share of the time limit."""
        workplace = workplace or Workplace()
        memory = min(self.memory_limit or sys.maxsize, workplace.memory or safe_memory())
        budget = Budget(self.time_limit, memory)
        budget = budget.share(workplace.workers * len(task) / len(self.members))
        if workplace.workers > 1:
            budget.threads = 1
        if len(self.members) > _BATCHES_WANTED:
            budget.expect(math.inf)
        try:
            self._assess(task, budget, len(task), room=0)
        except MemoryError:
            return LimitError(f"a worker has run out of memory. Set {option('memory_limit')}.")
        except Exception as error:
            return error
        return [outcome.solution for outcome in self._in(task) if outcome.solution]

    def failure(self, message: str) -> BaseException:
        """Return the error for a batch that has killed its worker."""
        return SBCNError(f"some members cannot be evaluated: {message}")

    def _assess(self, batch: Batch, budget: Budget, left: int, room: float) -> None:
        """Assess a batch, the first of `left` members. Each outcome may keep `room` bytes."""
        count, is_alone = len(self.outcomes), not self.members.is_cohort
        has_too_many_states = [False] * count
        for done, member in enumerate(batch):
            if not is_alone and budget.overtime().remaining < 0:
                raise too_many_members(self.members, budget)
            outcomes = self._in((member,))
            if not (outcomes[0].is_simulated or any(has_too_many_states)):
                MemberOutcome.explore_together(outcomes, share_of_one(budget, 2 * (left - done)))
            for place, outcome in enumerate(outcomes):
                if has_too_many_states[place] and outcome.problem.can_be_sampled:
                    outcome.method = SIMULATE  # its states would hardly be fewer than the others'
                part = share_of_one(budget, (left - done) * count - place)
                with self.members.errors_of(member):
                    solution = outcome.assess(part, keeps_course=is_alone)
                has_too_many_states[place] |= outcome.is_simulated
                if not is_alone:
                    outcome.solution = replace(solution, rules=None, run=None)
                if outcome.bytes > room and not is_alone:
                    outcome.release(part)
        alike = self.outcomes[0][batch[0]].alike
        if alike and not is_alone:
            alike.forget()

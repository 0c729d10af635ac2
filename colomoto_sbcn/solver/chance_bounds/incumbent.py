"""The law with the least proved cost so far."""

import math

from ...engine.budget import Status
from ...model.problem import ControlProblem
from ..chance.solution import OPTIMALITY_GAP
from ..treatment import Treatment
from .judging import Candidate


class BestLaw:
    def __init__(self, problem: ControlProblem, status: Status) -> None:
        self._problem, self._status = problem, status
        self.candidate: Candidate | None = None

    @property
    def to_beat(self) -> float:
        """What a better law has to cost less than."""
        if self.candidate is None:
            return math.inf
        ceiling = self.candidate.ceiling
        return ceiling - OPTIMALITY_GAP / 10 * max(1, abs(ceiling))

    def may_use(self, law: Treatment) -> bool:
        return all(self._problem.may_read(node) for node, _ in law.reads)

    def offer(self, candidate: Candidate) -> None:
        """Among equals, one that does not depend on timing wins."""
        best = self.candidate
        is_surer = best and candidate.plan and not best.plan and candidate.ceiling <= best.ceiling
        if self.may_use(candidate.treatment) and (candidate.ceiling < self.to_beat or is_surer):
            self.candidate, self._status.upper_bound = candidate, candidate.ceiling

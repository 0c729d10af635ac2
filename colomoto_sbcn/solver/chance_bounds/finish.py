"""From the laws that a search has found to one solution, with its cost computed or estimated."""

from collections.abc import Sequence
from contextlib import suppress

from ...engine.budget import Budget
from ...errors import LimitError, failed_check
from ...model.problem import ControlProblem
from ..bits.system import BitSystem
from ..chance.solution import ChanceSolution, Estimate, are_close
from ..chance.starts import tidy
from ..laws.estimate import RUNS, estimate
from ..treatment import FoundLaw, Treatment
from .judging import Candidate, by_listing, by_subspaces

_MOST_STATES_IF_PROVED = 5_000
_MOST_STATES = 100_000
_CHOOSING_SEED, _FRESH_SEED = 1, 0
_STANDARD_ERRORS = 3
_SHORTEST_ESTIMATE, _LONGEST_ESTIMATE = 1.0, 10.0
_WORK_TO_CHOOSE = 1 / 14
_FEW_RUNS = 1024
_MOST_BITS_FOR_ALL_RUNS = 60


class Finish:
    """`work` is the share of the usual work that an estimate may take.

    Listing a closed loop may have to compile, which after Ctrl-C is too long a wait.
    """

    def __init__(
        self, problem: ControlProblem, system: BitSystem, work: float = 1.0, may_list: bool = True
    ) -> None:
        self._may_list = may_list
        self._problem, self._system, self._work = problem, system, work

    def best_of(
        self, planned: Candidate | None, bred: Sequence[Treatment], lower: float, budget: Budget
    ) -> ChanceSolution | None:
        """An estimate beats a proof only by two standard errors."""
        budget.status.stage = "judging the laws found"
        share = budget.remaining / (5 * (1 + len(bred)))
        if planned:
            planned = self._listed(
                planned._replace(floor=max(planned.floor, lower)), budget.portion(share)
            )
        judged = (self._judged(law, budget.portion(share)) for law in _distinct(bred))
        candidates = [candidate for candidate in (planned, *judged) if candidate]
        if not candidates:
            return None
        surest = min(candidates, key=lambda candidate: round(candidate.ceiling, 7))
        rivals = [c for c in candidates if c is surest or c.floor < surest.ceiling]
        best = surest
        if len(rivals) > 1 and not are_close(lower, surest.ceiling):
            best = min(rivals, key=lambda c: self._at_worst(c, budget))
        solution = self._solution(best, lower, budget)
        if solution.average_cost > surest.ceiling:
            return self._solution(surest, lower, budget)
        return solution

    def _listed(self, candidate: Candidate, budget: Budget) -> Candidate:
        """With its closed loop, which gives the way in and the fates, if that is small."""
        most = _MOST_STATES_IF_PROVED if candidate.is_exact else _MOST_STATES
        with suppress(LimitError):
            listed = self._by_listing(candidate.treatment, most, budget)
            if listed is None or listed.floor > candidate.ceiling:
                raise failed_check("a law does not keep what its plan has proved")
            if listed.is_exact:
                return candidate._replace(
                    floor=max(candidate.floor, listed.floor),
                    ceiling=min(candidate.ceiling, listed.ceiling),
                    solved=listed.solved,
                )
        return candidate

    def _by_listing(self, law: Treatment, max_states: int, budget: Budget) -> Candidate | None:
        return by_listing(self._problem, self._system, law, max_states * self._may_list, budget)

    def _judged(self, law: Treatment, budget: Budget) -> Candidate | None:
        rough = by_subspaces(self._problem, law, None)
        if rough and rough.is_exact:
            return self._listed(rough, budget)
        with suppress(LimitError):
            return self._by_listing(law, _MOST_STATES, budget)
        return rough

    def _at_worst(self, candidate: Candidate, budget: Budget) -> float:
        if candidate.is_exact:
            return candidate.ceiling
        # By work and not by the clock: runs that are cut short would still be on their way in.
        law, untimed = candidate.treatment, budget.unlimited()
        sample = estimate(self._problem, law, _CHOOSING_SEED, untimed, _WORK_TO_CHOOSE, _FEW_RUNS)
        doubt = 2 * sample.standard_error + max(0, sample.rise) * (not sample.is_settled)
        return min(candidate.ceiling, sample.average_cost + doubt)

    def _solution(self, candidate: Candidate, lower: float, budget: Budget) -> ChanceSolution:
        problem, ceiling = self._problem, candidate.ceiling
        sample: Estimate | None = None
        if candidate.solved:
            cost = candidate.solved.average_cost
        elif candidate.is_exact:
            cost = float(tidy((candidate.floor + ceiling) / 2))
        else:
            budget.status.stage = "simulating"
            tighter = by_subspaces(
                problem, candidate.treatment, budget.portion(budget.remaining / 4)
            )
            ceiling = min(ceiling, tighter.ceiling) if tighter else ceiling
            sample = estimate(
                problem,
                candidate.treatment,
                _FRESH_SEED,
                budget.extended(min(max(budget.remaining, _SHORTEST_ESTIMATE), _LONGEST_ESTIMATE)),
                self._work,
                RUNS if len(self._system.state) <= _MOST_BITS_FOR_ALL_RUNS else _FEW_RUNS,
            )
            cost = sample.average_cost
        cost = min(max(cost, lower, candidate.floor), ceiling)
        if sample and abs(cost - sample.average_cost) > _STANDARD_ERRORS * sample.standard_error:
            sample = sample._replace(is_settled=False)  # the runs are outside what is proved
        return ChanceSolution(
            start=None if problem.distribution else problem.initial[0],
            average_cost=cost,
            lower_bound=lower,
            upper_bound=ceiling,
            start_costs={cost: problem.initial_count},
            listed=candidate.solved.listed if candidate.solved else None,
            law=FoundLaw(
                candidate.treatment, candidate.plan if problem.is_timing_alone_random else None
            ),
            sample=sample,
        )


def _distinct(laws: Sequence[Treatment]) -> list[Treatment]:
    return list({law.fingerprint: law for law in laws}.values())

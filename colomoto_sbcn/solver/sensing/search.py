"""The best law over the sensors: constant ones, bred ones, and branch and bound where it can be."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, partial
from itertools import count

from ...engine.budget import Budget
from ...errors import InfeasibleError, LimitError, failed_check, joined
from ...model.problem import ControlProblem
from ..bits.choices import some_choices
from ..bits.reduction import agreed_bits, reduce
from ..bits.system import BitSystem, chance_system_of, mode_draws, restrict
from ..chance.enumeration import list_problem, solve_process_listing
from ..chance.solution import ChanceSolution, Cost, are_close, rounded
from ..chance_bounds.breeding import LawBreeder
from ..chance_bounds.flows import flows_of
from ..graph.enumeration import howard
from ..graph.solution import Solution
from ..laws.following import following
from ..stopping import INTERRUPTED
from ..treatment import FoundLaw, Treatment, held_treatment
from .branching import Branching
from .relaxed import Relaxed, solve_relaxed

_FIRST_TURN_SECONDS = 2.0
_MOST_HELD_SOLVED = 64
_SECONDS_FOR_HELD = 10
_MOST_STATES_OF_A_LAW = 2_000_000
_GENERATIONS_WITHOUT_GAIN = 20


class SensorSearch:
    """`all_nodes` bounds the optimum when every node is seen. `root` is that solve, if listed."""

    def __init__(
        self,
        problem: ControlProblem,
        system: BitSystem,
        all_nodes: tuple[Cost, Cost],
        root: Relaxed | None,
        budget: Budget,
    ) -> None:
        self._problem, self._system, self._budget = problem, system, budget
        self._all_nodes, self._served = all_nodes, root.served if root else problem.initial_count
        self._branching = root and Branching(problem, system, root, self._offer, self._is_beaten)
        self._best: tuple[Cost, int, Treatment] | None = None
        self._offered: set[object] = set()

    def run(self) -> Solution | ChanceSolution:
        budget, stopped_by = self._budget, "time_limit"
        try:
            self._attempt(self._hold, budget.extended(_SECONDS_FOR_HELD))
            main = budget.portion(0.9 * budget.remaining)
            for effort in count():
                for turn in (self._branch, self._breed):
                    self._attempt(turn, main.portion(_FIRST_TURN_SECONDS * 2**effort))
                if self._is_over or main.remaining <= 0:
                    break
                if not self._branching and self._breeder.stalled >= 8 * _GENERATIONS_WITHOUT_GAIN:
                    stopped_by = "a long time without gain"
                    break
        except KeyboardInterrupt:
            if self._best is None:
                raise
            stopped_by = INTERRUPTED
            budget.stop_compiling()
        return self._solution(stopped_by)

    def _attempt(self, turn: Callable[[Budget], None], budget: Budget) -> None:
        with suppress(LimitError):
            if not self._is_over:
                turn(budget)

    @property
    def _lower_bound(self) -> Cost | None:
        return self._branching.lower_bound if self._branching else self._all_nodes[0]

    @property
    def _is_over(self) -> bool:
        is_complete = bool(self._branching and self._branching.is_complete)
        return is_complete or (lower := self._lower_bound) is None or self._is_beaten(lower)

    def _is_beaten(self, bound: Cost) -> bool:
        return self._best is not None and self._meet(bound, self._best[0], 2)

    def _meet(self, lower: Cost, upper: Cost, strictness: int = 1) -> bool:
        if not self._problem.is_stochastic:
            return lower >= upper
        return are_close(float(lower), float(lower + strictness * (upper - lower)))

    def _offer(self, law: Treatment, budget: Budget) -> None:
        """Of equal laws, the shorter is kept."""
        if (key := law.fingerprint) in self._offered:
            return
        closed = following(self._problem, self._system, law)
        solved = solve_relaxed(self._problem, closed, _MOST_STATES_OF_A_LAW, budget)
        self._offered.add(key)
        if solved is None or solved.served < self._served:
            return
        found = solved.upper, len(key), law
        if self._best is None or (rounded(found[0]), found[1]) < (
            rounded(self._best[0]),
            self._best[1],
        ):
            self._best, self._budget.status.upper_bound = found, solved.upper

    def _hold(self, budget: Budget) -> None:
        budget.status.stage = "trying constant treatments"
        choices = some_choices(self._system.actions)[
            :: len(mode_draws(self._problem, self._system))
        ]
        if len(choices) > _MOST_HELD_SOLVED and self._problem.can_be_sampled:
            self._breeder.rank_held(budget)
            choices = [choices[0], *self._breeder.held]
        for choice in choices[:_MOST_HELD_SOLVED]:
            self._attempt(
                partial(self._offer, held_treatment(self._problem.network, choice)), budget
            )

    def _branch(self, budget: Budget) -> None:
        if self._branching:
            try:
                self._branching.run(budget)
            finally:
                budget.status.lower_bound = self._lower_bound

    @cached_property
    def _breeder(self) -> LawBreeder:
        problem, system = self._problem, self._system
        if not problem.is_stochastic:
            moving = chance_system_of(problem)
            moving = restrict(moving, moving.state, {}, system.actions)
            system = reduce(moving, agreed_bits(problem), watched=problem.sensed_bits)
        flows = flows_of(problem, system)
        return LawBreeder(problem, flows, problem.sensed_bits, some_choices(flows.actions))

    def _breed(self, budget: Budget) -> None:
        if not self._problem.can_be_sampled:
            return
        budget.status.stage = "improving short laws"
        for law in self._breeder.breed(_GENERATIONS_WITHOUT_GAIN, budget):
            self._offer(law, budget)

    def _solution(self, stopped_by: str) -> Solution | ChanceSolution:
        problem, lower = self._problem, self._lower_bound
        if self._best is None or lower is None:
            sensors = joined(problem.sensors or ()) or "no node"
            if lower is None:
                raise InfeasibleError(
                    f"no law that reads only {sensors} meets the constraints from every start that "
                    "a law over all nodes can serve. Add sensors."
                )
            raise LimitError(
                f"no law that reads only {sensors} was found, and no proof that none exists. Raise "
                "time_limit, add sensors, or loosen the constraints."
            )
        treatment, budget = self._best[2], self._budget.unlimited()
        law = FoundLaw(treatment, None, self._all_nodes[0], self._meet(*self._all_nodes))
        closed = following(problem, self._system, treatment)
        if lower > self._best[0]:
            raise failed_check("the lower bound is above the cost of a law")
        if problem.is_stochastic:
            solved = solve_process_listing(problem, list_problem(problem, closed, budget), budget)
            lower = min(float(lower), solved.average_cost)
            return replace(
                solved, lower_bound=lower, has_least_bias=False, law=law, stopped_by=stopped_by
            )
        solution = howard(problem, closed, budget)
        return replace(
            solution,
            method="bounds",
            lower_bound=Fraction(lower),
            complete=False,
            law=law,
            stopped_by=stopped_by,
        )

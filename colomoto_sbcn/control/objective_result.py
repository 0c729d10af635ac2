"""A solved total or game, with what is worked out from it on demand."""

from contextlib import suppress
from fractions import Fraction
from functools import cached_property

from ..errors import LimitError, ProblemError
from ..solver.chance.solution import Cost, Fate, are_close
from ..solver.objectives.solution import ObjectiveSolution
from .activity import Activity
from .solved import Solved
from .steps import NO_SINGLE_RUN, Trajectory


class ObjectiveResult(Solved[ObjectiveSolution]):
    """The run is from the worst start, with the adversary's best replies."""

    standard_error = 0.0
    transient_optimal = False

    @property
    def cost(self) -> Cost:
        return self.solution.figures.cost

    @property
    def upper_bound(self) -> Cost:
        return self.solution.figures.upper

    @property
    def method(self) -> str:
        return self.solution.method

    @property
    def optimal(self) -> bool:
        if self.problem.is_stochastic:
            return are_close(float(self.lower_bound), float(self.upper_bound))
        return self.upper_bound == self.solution.lower_bound

    @property
    def transient_cost(self) -> Fraction | None:
        """A total has counted the way in already."""
        run, problem = self.solution.run, self.problem
        return (
            run.transient_cost
            if run and not (problem.objective.is_total or problem.distribution)
            else None
        )

    @cached_property
    def trajectory(self) -> Trajectory:
        if self.solution.run is None:
            raise ProblemError(NO_SINGLE_RUN.replace("its fates, ", ""))
        return Trajectory(self.problem.network, self.solution.run)

    @property
    def terminal_cost(self) -> Fraction:
        """Of a run that ends."""
        from ..solver.objectives.runs import terminal_cost_of

        assert self.solution.run is not None
        return terminal_cost_of(self.problem, self.solution.run)

    @cached_property
    def activity(self) -> Activity:
        """Under a total, that of keeping to the law for ever."""
        if not self.problem.objective.is_total:
            return self.trajectory.activity()
        from .evaluation import activity_of

        return activity_of(self.shown_problem, self.law().treatment, {})

    @property
    def treated(self) -> Activity | None:
        """None unless the long run is what counts, and the run can be listed."""
        with suppress(LimitError):
            return None if self.problem.objective.is_total else self.activity
        return None

    @property
    def fates(self) -> tuple[Fate, ...]:
        if self.problem.objective.is_total:
            raise ProblemError(
                f"fates are of the long run, which {self.problem.objective_key} leaves out. "
                "See final_state, plot() or to_dataframe()."
            )
        worst = float(max(self.solution.start_costs))
        return (self.activity.as_fate(worst, self.problem.observed_nodes()),)

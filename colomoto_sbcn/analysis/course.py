"""Find the mean levels of all nodes under a treatment, over time and at the end.

They are exact where all nodes can be explored. Otherwise the nodes that the cost depends on are
exact if the cost is, and the others are simulated.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice, takewhile
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from ..engine.budget import Budget
from ..errors import LimitError, ProblemError, shorten
from ..evaluation.evaluator import MAX_EVALUATED_STATES, follow
from ..explicit.solution import Final, TimeCourse
from ..model.arguments import as_float, is_listing, items_of
from ..model.problem import ControlProblem
from ..policy.timeline import Treatment, timeline_of

if TYPE_CHECKING:
    from ..evaluation.course import Course

MAX_TIMES = 10_000
MOST_STATES_FOR_ALL_NODES = 300_000
_PERIODS_SHOWN, _MOST_PERIODS_SHOWN = 3, 20
_MOST_CHANGES_SHOWN = 200

Means = TypeVar("Means", Final, TimeCourse)


class Following(NamedTuple):
    """Says what to follow, and how."""

    problem: ControlProblem
    """It has one start, or a distribution."""
    treatment: Treatment
    is_exact: bool
    """Whether the cost was found without simulation."""
    seed: int
    runs: int | None


def course_of(
    what: Following, times: Sequence[float], budget: Budget, all_nodes: bool = True
) -> TimeCourse:
    """Return the means at these rising times."""
    from ..evaluation.simulation import time_course

    def simulate() -> TimeCourse:
        return time_course(what.problem, what.treatment, what.seed, None, budget, times, what.runs)

    return _means(what, lambda course: course.over_time(times), simulate, budget, all_nodes)


def final_of(what: Following, budget: Budget, all_nodes: bool = True) -> Final:
    """Return the means when the terminal cost is read, or without a horizon in the long run."""
    from ..evaluation.simulation import RUNS, estimate

    def simulate() -> Final:
        problem, count = what.problem, what.runs or RUNS
        runs = estimate(
            problem, what.treatment, what.seed, budget, count=count, needs_all=bool(what.runs)
        )
        assert runs.final is not None
        return runs.final

    return _means(what, lambda course: course.final(), simulate, budget, all_nodes)


def _means(
    what: Following,
    read: "Callable[[Course], Means]",
    simulate: Callable[[], Means],
    budget: Budget,
    all_nodes: bool,
) -> Means:
    from ..evaluation.course import Course

    problem, network = what.problem.unconstrained(), what.problem.network
    needed = problem.bits_of(problem.cost_nodes())

    def explored(watched: Any, max_states: float, share: float) -> Means:
        part = budget.portion(share * budget.remaining)
        return read(Course(follow(problem, what.treatment, part, max_states, watched)))

    if not problem.can_be_sampled:  # then no node has been dropped
        return explored(needed, math.inf, 1)
    exact = None
    if what.is_exact:
        with suppress(LimitError, MemoryError):
            if all_nodes:
                return explored(network.bits, MOST_STATES_FOR_ALL_NODES, 1 / 4)
        with suppress(LimitError, MemoryError):
            exact = explored(needed, 10 * MAX_EVALUATED_STATES, 2 / 3)
    if exact is None:
        return simulate()
    if not all_nodes or exact.levels.keys() >= set(network.nodes):
        return exact
    rest = simulate()
    errors = {name: error for name, error in rest.errors.items() if name not in exact.levels}
    return exact._replace(levels=rest.levels | exact.levels, errors=errors | exact.errors)


def read_times(problem: ControlProblem, written: Any) -> list[float]:
    """Read the times that a user asks for, and return them in their own order."""
    is_list = is_listing(written) and not isinstance(written, str | bytes | dict)
    times = [
        as_float(time) for time in (items_of(written, "times", MAX_TIMES) if is_list else [written])
    ]
    end = float(problem.objective.end_time or 1e9)
    if not times or not all(0 <= time <= end * (1 + 1e-12) for time in times):
        raise ProblemError(
            f"times must be a list of numbers from 0 to {end:g}, not {shorten(repr(written))}"
        )
    if not problem.dynamics.is_asynchronous and any(time != int(time) for time in times):
        raise ProblemError("times must be whole numbers of steps, under synchronous updating")
    return [min(end, float(f"{time:.14g}")) for time in times]


def usual_times(what: Following, budget: Budget, duration: float | None = None) -> list[float]:
    """Return enough times for a plot, with each at which a schedule changes."""
    from ..evaluation.simulation import even_times

    problem, timeline = what.problem, timeline_of(what.problem, what.treatment)
    duration = min(
        duration or _usual_duration(what, budget), float(problem.objective.end_time or math.inf)
    )
    times = even_times(duration, not problem.dynamics.is_asynchronous)
    changes = list(
        takewhile(
            times[-1].__gt__, islice((end for end, _ in timeline.timed()), _MOST_CHANGES_SHOWN + 1)
        )
    )
    changes = changes if len(changes) <= _MOST_CHANGES_SHOWN else []
    near = 1e-9 * times[-1]
    return sorted(
        [*changes, *(time for time in times if not np.isclose(time, changes, 0, near).any())]
    )


def _usual_duration(what: Following, budget: Budget) -> float:
    """Return the time until the terminal cost is read, or until nothing changes any more."""
    from ..evaluation.simulation import time_to_settle

    problem, timeline = what.problem, timeline_of(what.problem, what.treatment)
    if end := problem.objective.end_time:
        return float(end)
    first, period = (float(sum(stage.duration for stage in some)) for some in timeline[:2])
    settled = 2 * first or 10.0
    if problem.can_be_sampled:
        with suppress(LimitError):
            settled = time_to_settle(
                problem, what.treatment, what.seed, budget.portion(budget.remaining / 8)
            )
    if not timeline.ends_constant and timeline.dosings:
        return period * min(_MOST_PERIODS_SHOWN, max(_PERIODS_SHOWN, math.ceil(settled / period)))
    return float(f"{max(settled, 1.5 * first):.2g}")

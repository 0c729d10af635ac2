"""Evaluate a treatment that is already chosen."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..advice import either, option
from ..analysis.law import RUNS
from ..console import printable
from ..display import wording
from ..display.html import as_html
from ..display.plan_report import evaluation_sheet
from ..display.progress import Progress
from ..display.sheet import Sheet, as_text
from ..errors import LimitError, ProblemError, errors_at, joined, warn
from ..evaluation.outcome import Outcome, Settings, usual_runs
from ..experiment.exposure import dosing_for, partial_doses
from ..experiment.sampled.simulation import Effort
from ..experiment.treatment import Treatment, constant_dosing
from ..explicit.solution import INTEGRATE, SIMULATE, read_method
from ..logic.circuit import FALSE
from ..model.arguments import items_of
from ..model.cohort import Members
from ..model.numbers import read_count
from ..model.problem import ControlProblem
from ..model.schedule import (
    NOTHING,
    Timetable,
    fitted_dosing,
    fitted_timetable,
    held_for_ever,
    is_by_doses,
    no_concentration,
    read_dosing,
    require_schedules,
)
from ..parallel.executors import check_executor
from ..policy.reading import carried_over, read_treatment
from .calls import check_made_by, public, public_methods
from .cohort import Cohort, members_record
from .limits import limited, read_memory_limit
from .outcome import Treated
from .plan import Plan
from .problem import Problem
from .schedule import Schedule, schedule_record
from .solve import Controller, Law, checked, controller_record, law_record

MAX_RUNS = 10**7

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public_methods
class Evaluation(Treated):
    """Holds the cost and the effects of one treatment.

    Make one with `evaluate`. With a set of initial states, the figures are those of the worst one.
    Runs that break a constraint count too.

    Examples
    --------
    >>> from colomoto_sbcn import evaluate, example
    >>> result = evaluate(example("priming"), ["Primed_on"])
    >>> result.exact, result.final.round(2).to_dict()
    (True, {'Primed': 0.98, 'Dead': 0.0})
    """

    def __init__(self, result: Outcome) -> None:
        check_made_by("Evaluation", "evaluate", isinstance(result, Outcome))
        super().__init__(result)

    @property
    def violation(self) -> float:
        """Return the probability that a constraint is ever broken.

        After a simulation, it is the share of the runs that broke one.
        """
        return checked(self._result, "violation", self._result.solution.violation)

    @property
    def success(self) -> float | None:
        """Return the probability of reaching the target, or None if the problem has none.

        After a simulation, it is the share of the runs that reached it.
        """
        if self._result.problem.objective.target is None:
            return None
        if (success := self._result.solution.success) is None:
            raise LimitError(
                "the target may be missed, but its probability cannot be found within the limits",
                remedy=(
                    f"Raise {option('time_limit')} or {option('memory_limit')}, or use fewer "
                    "initial states."
                ),
            )
        return checked(self._result, "success", success)

    @property
    def exact(self) -> bool:
        """Tell whether the bounds on the cost meet, under chance to one part in a million."""
        return self.lower_bound == math.inf or self._result.value.is_optimal

    def plot(self, nodes: Iterable[str] = (), duration: float | None = None) -> "Figure":
        """Draw the doses and the cells over time: under a schedule, beside untreated cells.

        With growth, it has the counts on a log scale. For any other cohort it is a waterfall of the
        members' gains, unless an argument is given.

        Parameters
        ----------
        nodes
            By default, what the problem names.
        duration
            By default, until the end of the washout or until the cells settle. Past the end, the
            cells go on untreated.

        Examples
        --------
        >>> from colomoto_sbcn import evaluate, example
        >>> result = evaluate(example("priming"), ["Primed_on"])
        >>> result.plot(["Primed"]).savefig("course.pdf")
        """
        from ..display.plots import plot_course
        from ..display.schedule_plot import plot_schedule

        outcome = self._result
        shown, duration = self._plot_options(nodes, duration)
        waterfall = self._waterfall(shown, duration)
        if waterfall:
            return waterfall
        title = f"{wording.cost_name(outcome.problem)} {self._cost_text()}"
        if outcome.problem.is_game:
            title += "; runs drawn by chance"
        if outcome.schedule or outcome.problem.grows:
            return plot_schedule(outcome, None, outcome.untreated, title, shown, duration)
        course = outcome.course(outcome.times(duration))
        return plot_course(outcome.problem, course, float(outcome.value.cost), title, shown)

    def __repr__(self) -> str:
        violation, risk = self._result.solution.violation, ""
        if violation:
            chance = self._chance_text("violation", violation)
            risk = f"; breaks a constraint with probability {chance}"
        name = wording.cost_name(self._result.problem).lower()
        return f"<Evaluation: {name} {self._cost_text()}{risk}>"

    def __str__(self) -> str:
        if self._result.members.is_cohort or self._result.problem.grows:
            return printable(as_text(self._sheet()))
        return printable("\n".join([repr(self), *wording.caveat_lines(self._result)]))

    def _repr_html_(self) -> str | None:
        outcome = self._result
        has_more = outcome.members.is_cohort or outcome.problem.grows or wording.caveats(outcome)
        return as_html(self._sheet()) if has_more else None

    def _sheet(self) -> Sheet:
        return evaluation_sheet(self._result, self._cost_text())

    def _cost_text(self) -> str:
        solution, cost = self._result.solution, self._result.value.cost
        if cost == math.inf:
            text = "infinite, as the target may be missed"
            if solution.success is None:
                return text
            chance = self._chance_text("success", solution.success)
            return f"{text}: it is reached with probability {chance}"
        if self.exact:
            return f"{wording.brief(cost)} (exact)"
        if solution.method == INTEGRATE:
            return f"{wording.brief(cost)} ({wording.INTEGRATED})"
        if solution.method != SIMULATE:
            bounds = wording.interval(self.lower_bound, self.upper_bound)
            return f"{bounds} (rounding allows no more)"
        notes = filter(
            None, ["simulated", solution.estimate and wording.settling(solution.estimate)]
        )
        return f"{cost:.5g} +/- {self.standard_error:.2g} ({', '.join(notes)})"

    def _chance_text(self, name: str, chance: float) -> str:
        solution = self._result.solution
        error = solution.error_bounds.get(name)
        if error:
            return wording.interval(max(0.0, chance - error), min(1.0, chance + error))
        text = f"{chance:.{10 if chance > 0.999 else 3}g}"
        return f"about {text}" if solution.estimate else text


@public
def evaluate(
    problem: Problem | Cohort,
    treatment: Any = None,
    *,
    time_limit: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
    method: str = "auto",
    runs: int | None = None,
    executor: Any = None,
    progress: Progress = None,
) -> Evaluation:
    """Work out the cost of a treatment, its node activities and its risk to the constraints.

    It is exact where the states of the closed loop can be listed, and simulated elsewhere.

    Parameters
    ----------
    problem
        Its dynamics and its objective apply, whatever the treatment was made for. For a `Cohort`,
        the figures are weighted means, and `members` has those of each.
    treatment
        A `Schedule`, or a `Plan` for its schedule; a `Law`, or a `Controller` for its law over
        every reachable state; a dict from inputs to rules, levels or doses, with ``"@mode"`` for a
        mode; or a list of the inputs held on. The rest stay at 0.
    time_limit
        In seconds. Without one, a simulation takes a fixed amount of work: a few seconds, or up to
        a minute for cells that are slow to settle.
    seed
        Of the simulation. Unless the time limit ends it, a seed always gives the same figures.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.
    method
        ``"exact"`` lists the states, and ``"simulate"`` never does. ``"auto"`` is exact where that
        fits the limits.
    runs
        How many cells to simulate, if any are. By default up to 4,096. For a cohort it is for each
        member, and by default fewer in a large one.
    executor
        For a cohort: a ``concurrent.futures`` executor or a Dask ``Client``, to share the members.
    progress
        As for `solve`.

    Raises
    ------
    LimitError
        If a limit is met, also by simulated cells that have not settled into their long run.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> problem = Problem(net, initial=[], cost={"!A": 4, "B_off": 1}, updating="asynchronous")
    >>> evaluate(problem), evaluate(problem, {"B_off": "A"})
    (<Evaluation: average cost 2 (exact)>, <Evaluation: average cost 1 (exact)>)
    """
    members, seed, method = members_record(problem), read_count(seed, "seed"), read_method(method)
    treatments = treatments_record(members, treatment)
    effort = read_effort(runs, usual_runs(members))
    _warn_if_cut_off(members.first, treatments[0])
    check_executor(executor)
    if executor is not None and not members.is_cohort:
        executors = either(python="executor", command="--scheduler")
        raise ProblemError(
            f"{executors} shares out the members of a cohort, and this is one problem"
        )
    with limited(time_limit, memory_limit, progress) as budget:
        settings = Settings(seed, method, effort, budget.seconds, read_memory_limit(memory_limit))
        outcome = Outcome(members, treatments, settings)
        outcome.assess(budget, [outcome.untreated] if members.is_cohort else [], executor)
    outcome.require_settled()
    return Evaluation(outcome)


def _warn_if_cut_off(problem: ControlProblem, treatment: Treatment) -> None:
    """Warn the caller of `evaluate` if a schedule has doses that the horizon leaves no time for."""
    horizon = problem.objective.horizon
    if horizon and isinstance(treatment, Timetable) and not treatment.repeats:
        last = max((end for _, end, dosing in treatment.timed() if dosing != NOTHING), default=0)
        if last > horizon:
            warn(
                f"the schedule goes on until {float(last):g}, but all treatment ends at the "
                f"horizon of {float(horizon):g}. Raise horizon to give all of it."
            )


def read_effort(written: object, usual: int) -> Effort:
    """Read the number of runs that a user asks for, if any."""
    if written is None:
        return Effort(usual, goes_on=True)
    runs = read_count(written, "runs", least=1)
    if not 2 <= runs <= MAX_RUNS:
        raise LimitError(f"runs must lie between 2 and the limit of {MAX_RUNS:,}")
    return Effort(runs, is_asked=True, goes_on=True)


def treatments_record(members: Members, treatment: Any) -> list[Treatment]:
    """Read a treatment for each member."""
    if isinstance(treatment, Iterator):
        treatment = items_of(treatment, "treatment")
    if isinstance(treatment, Controller):
        result = controller_record(treatment)
        # On its own problem a controller never leaves its runs, so the short law will do.
        cover = RUNS if members.problems == (result.problem,) else None
        treatment = result.with_cover(cover, treatment.law)
    treatments = []
    for member, problem in enumerate(members.problems):
        with members.errors_of(member):
            treatments.append(_treatment_record(problem, treatment))
    return treatments


def _treatment_record(problem: ControlProblem, treatment: Any) -> Treatment:
    """Read any treatment that a user gives, and check it against the problem."""
    treatment = treatment.schedule if isinstance(treatment, Plan) else treatment
    if isinstance(treatment, Schedule):
        timetable = fitted_timetable(problem, schedule_record(treatment))
        dosing = constant_dosing(problem, timetable)
        if dosing is None or partial_doses(problem, [dosing]):
            require_schedules(problem, "a schedule")
        return timetable
    if is_by_doses(problem, treatment):
        require_schedules(problem, "a partial dose")
        with errors_at("treatment"):
            return held_for_ever(fitted_dosing(problem, read_dosing(treatment)))
    if isinstance(treatment, Law):
        policy = carried_over(law_record(treatment), problem.network)
    else:
        policy = read_treatment(problem, treatment)
    for name, own in problem.pharmacology.items():
        is_used = policy.controls.get((name, 1), FALSE) != FALSE
        if is_used and own.ec50 and not policy.reads:
            raise no_concentration(problem, name)
        if is_used and policy.reads:
            raise ProblemError(
                f'"{problem.network.labels[name]}" has pharmacology, so all cells get it alike, '
                "and a law cannot set it. Give a schedule, or leave out its pharmacology."
            )
    if not policy.reads:
        return held_for_ever(dosing_for(problem.network, policy.choice_at(problem.network, {})))
    if problem.prices:
        raise ProblemError(
            "a law gives each cell its own dose, so a growing dish has no one price for it. Charge "
            "each treated cell instead, with a term that also reads a node, or give a schedule."
        )
    is_counted = problem.objective.interval or not problem.dynamics.is_asynchronous
    if policy.changes and not (problem.objective.horizon and is_counted):
        raise ProblemError(
            "the treatment depends on the step, so the problem needs a horizon, and synchronous "
            "updating or an interval"
        )
    unseen = sorted(node for node in policy.nodes_read if not problem.may_read(node))
    if unseen:
        remedy = either(
            python="use problem.replace(sensors=None)", command="leave sensors out of the file"
        )
        raise ProblemError(
            f"the treatment reads {joined(unseen)}, beyond the problem's sensors. To allow that, "
            f"{remedy}."
        )
    return policy


def evaluation_record(evaluation: Evaluation) -> Outcome:
    """Return the result behind a public evaluation."""
    return evaluation._result  # noqa: SLF001


def evaluation_text(evaluation: Evaluation, more_facts: Sequence[tuple[str, str]] = ()) -> str:
    """Return the report that the command prints."""
    sheet = evaluation._sheet()  # noqa: SLF001
    return as_text(sheet._replace(facts=[*sheet.facts, *more_facts]))

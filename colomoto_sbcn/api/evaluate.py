"""Evaluate a treatment that is already chosen."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..analysis.result import assess
from ..display import wording
from ..errors import LimitError, ProblemError, joined
from ..model.arguments import as_float
from ..model.numbers import read_count
from ..policy.reading import carried_over, read_treatment
from .calls import public, public_methods
from .limits import limited
from .problem import Problem, problem_record
from .solve import Controller, Figures, Law, checked, law_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public_methods
class Evaluation(Figures):
    """Holds the cost and the effects of one treatment.

    Make one with `evaluate`. With a set of initial states, the figures are those of the worst one.
    Runs that break a constraint count too.
    """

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
                remedy="Raise time_limit or memory_limit, or use fewer initial states.",
            )
        return checked(self._result, "success", success)

    @property
    def exact(self) -> bool:
        """Tell whether the bounds on the cost meet: under chance, to one part in a million."""
        return self.lower_bound == math.inf or self._result.value.is_optimal

    @property
    def settled(self) -> bool:
        """Tell whether simulated runs had stopped changing when they ended.

        It is true if nothing was simulated.
        """
        runs = self._result.solution.estimate
        return runs is None or runs.is_settled

    def plot(self, nodes: Iterable[str] = (), duration: float | None = None) -> "Figure":
        """Draw the mean levels, doses and cost over time.

        By default, `nodes` are those that the problem names.
        """
        from ..display.plots import chosen_nodes, plot_course

        record = self._result
        shown = chosen_nodes(record.problem.network, nodes) or ()
        if duration is not None and not 1e-300 < as_float(duration) < math.inf:
            raise ProblemError(f"duration must be a positive number, not {duration!r}")
        duration = duration and float(duration)
        course = record.time_course(duration)
        title = f"{wording.cost_name(record.problem)} {self._cost_text()}"
        title += "; runs drawn by chance" * record.problem.is_game
        return plot_course(record.shown_problem, course, float(record.value.cost), title, shown)

    def __repr__(self) -> str:
        risk = ""
        if violation := self._result.solution.violation:
            chance = self._chance_text("violation", violation)
            risk = f"; breaks a constraint with probability {chance}"
        name = wording.cost_name(self._result.problem).lower()
        return f"<Evaluation: {name} {self._cost_text()}{risk}>"

    def _cost_text(self) -> str:
        if (cost := self._result.value.cost) == math.inf:
            text, success = "infinite, as the target may be missed", self._result.solution.success
            if success is None:
                return text
            return f"{text}: it is reached with probability {self._chance_text('success', success)}"
        if self.exact:
            return f"{wording.brief(cost)} (exact)"
        if self.lower_bound > -math.inf:
            return (
                f"{wording.interval(self.lower_bound, self.upper_bound)} (rounding allows no more)"
            )
        runs = self._result.solution.estimate
        doubt = wording.settling(runs) if runs and runs.is_settled else "NOT settled"
        return f"{cost:.5g} +/- {self.standard_error:.2g} (simulated{', ' * bool(doubt)}{doubt})"

    def _chance_text(self, name: str, chance: float) -> str:
        solution = self._result.solution
        if error := solution.error_bounds.get(name):
            return wording.interval(max(0.0, chance - error), min(1.0, chance + error))
        return "about " * bool(solution.estimate) + f"{chance:.{10 if chance > 0.999 else 3}g}"


@public
def evaluate(
    problem: Problem,
    treatment: Any = None,
    *,
    time_limit: float | None = None,
    seed: int = 0,
    memory_limit: int | str | None = None,
) -> Evaluation:
    """Work out the cost of a treatment, its node activities and its risk to the constraints.

    It is exact where the states of the closed loop can be listed, and simulated elsewhere.

    Parameters
    ----------
    problem
        Its dynamics and its objective apply, whatever the treatment was made for.
    treatment
        A `Controller`, which stands for its ``law()``; a law; a dict from inputs to rules or
        levels, with ``"@mode"`` for a mode; or a list of the inputs held on. The rest stay at 0.
    time_limit
        In seconds. Without one, a simulation takes a fixed amount of work: a few seconds.
    seed
        Of the simulation. Unless the time limit ends it, a seed always gives the same figures.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> problem = Problem(net, initial=[], cost={"!A": 4, "B_off": 1}, updating="asynchronous")
    >>> evaluate(problem), evaluate(problem, {"B_off": "A"})
    (<Evaluation: average cost 2 (exact)>, <Evaluation: average cost 1 (exact)>)
    """
    record, seed = problem_record(problem), read_count(seed, "seed")
    if isinstance(treatment, Controller | Law):
        law = treatment if isinstance(treatment, Law) else treatment.law()
        policy = carried_over(law_record(law), record.network)
    else:
        policy = read_treatment(record, treatment)
    if policy.changes and not record.objective.horizon:
        raise ProblemError(
            "the treatment depends on the step, so the problem needs a horizon and synchronous "
            "updating"
        )
    if unseen := sorted(node for node in policy.nodes_read if not record.may_read(node)):
        raise ProblemError(
            f"the treatment reads {joined(unseen)}, beyond the problem's sensors. To allow that, "
            "use problem.replace(sensors=None)."
        )
    with limited(time_limit, memory_limit, None) as budget:
        result = assess(record, policy, seed, budget)
    if (runs := result.solution.estimate) and not runs.is_settled:
        warnings.warn(
            f"the simulated runs had not settled by time {runs.duration:.3g}, so estimates may be "
            "off by more than their standard errors. A longer time_limit lets them run on.",
            stacklevel=3,
        )
    return Evaluation(result)

"""What solving a total or a game returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from ...engine.arrays import Flags
from ...errors import InfeasibleError, shorten
from ...model.problem import ControlProblem
from ..chance.solution import Cost
from ..feedback import Feedback
from ..graph.run import Run


class Figures(NamedTuple):
    """From the start, the worst feasible one of a set, or on average over a distribution."""

    start: Mapping[str, int] | None
    """None for a distribution."""
    cost: Cost
    lower: Cost
    upper: Cost
    start_costs: Mapping[Cost, int]
    """The number of feasible initial states at each cost, from the least up."""

    @property
    def served(self) -> int:
        return sum(self.start_costs.values())


@dataclass(frozen=True)
class ObjectiveSolution:
    method: str
    figures: Figures
    infeasible_states: int
    feedback: Feedback
    run: Run | None = None
    """From the worst start, with the adversary's best replies. None under chance."""
    is_visited: Flags | None = None
    """By row of the table, where the controller's runs cannot be retraced from the rules."""
    stopped_by: str | None = None
    law: None = None

    @property
    def lower_bound(self) -> Cost:
        return self.figures.lower

    @property
    def start_costs(self) -> Mapping[Cost, int]:
        return self.figures.start_costs

    @property
    def complete(self) -> bool:
        """Whether every reachable state was solved."""
        return self.method != "bounds"


def no_way(problem: ControlProblem, best_chance: float | None = None) -> InfeasibleError:
    """`best_chance` is that of meeting the target, if the constraints alone can be met."""
    objective, names = problem.objective, problem.constraint_names
    aims = []
    if objective.target is not None:
        verb = "reaches" if objective.stops_at_target else "ends in"
        aims.append(f'{verb} the target "{shorten(objective.target)}"')
    if names and best_chance is None:
        aims.append(f"meets {' and '.join(names)}")
    surely = "surely " * (problem.is_stochastic or problem.is_game)
    steps = f" in {objective.horizon:,} step(s)" if objective.horizon else ""
    starts = " from every start that may be drawn" * bool(problem.distribution)
    fault = f"no controller {surely}{' and '.join(aims)}{steps}{starts}"
    if problem.is_game:
        return InfeasibleError(f"{fault}: the adversary can prevent it.")
    if objective.target is not None and (best_chance is not None or not problem.is_stochastic):
        chance = best_chance or 0
        shown = "just below 1" if chance > 1 - 1e-9 else f"{chance:.9g}"
        return InfeasibleError(f"{fault}: the best probability is {shown}.")
    return InfeasibleError(f"{fault}.")

"""What a replayed run costs under the objective, which proves the solver's figure."""

from fractions import Fraction

from ...engine.game.discounted import discounted, repeated
from ...errors import failed_check
from ...model.problem import ControlProblem
from ..bits.system import system_of
from ..graph.run import Run
from .ends import Ending


def cost_of_run(problem: ControlProblem, run: Run) -> Fraction:
    objective = problem.objective
    if not objective.is_total:
        return run.average_cost
    paid = run.costs.tolist()
    if objective.ends:
        rest = terminal_cost_of(problem, run) * run.scale
    else:
        rest = repeated(paid[run.cycle_start :], objective.factor)
    return discounted(paid[: run.cycle_start], objective.factor, rest) / run.scale


def terminal_cost_of(problem: ControlProblem, run: Run) -> Fraction:
    end, steps = Ending(system_of(problem)).worth(run.states[-1:]), len(run.actions)
    if not end.is_feasible[0] or steps != (problem.objective.horizon or run.cycle_start):
        raise failed_check("the controller's run does not end as it must")
    return Fraction(int(end.counts[0]), end.unit)

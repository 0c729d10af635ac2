"""What `solve` and `Controller.continue_from` share."""

from ..control.result import AnyResult, result_of
from ..display.progress import Progress
from ..errors import ProblemError, unknown
from ..model.problem import ControlProblem
from ..solver.bits.reduction import reduced_system
from ..solver.methods import METHODS, solve_by
from .limits import limited


def solved(
    problem: ControlProblem,
    method: str,
    time_limit: float | None,
    memory_limit: int | str | None,
    progress: Progress,
) -> AnyResult:
    if not isinstance(method, str) or method not in METHODS:
        raise ProblemError(unknown("method", method, METHODS))
    with limited(time_limit, memory_limit, progress) as budget:
        return result_of(problem, solve_by(method, problem, reduced_system(problem), budget))

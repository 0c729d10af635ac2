"""`solve`: from a problem to its controller."""

from ..display.progress import Progress
from .controller import Controller
from .problem import Problem, problem_record
from .solving import solved


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    time_limit: float | None = None,
    memory_limit: int | str | None = None,
    progress: Progress = None,
) -> Controller:
    """Find the feedback controller with the least cost: the long-run average, or a total.

    Parameters
    ----------
    problem
        What is costly and what is forbidden.
    method
        ``"howard"`` lists the reachable states and solves their graph. ``"karp"`` does so with
        Algorithm 2 of [1]_, for small graphs. ``"bounds"`` searches for a controller and proves a
        lower bound without such a list. ``"auto"`` combines the first and the last. Karp's
        method takes only the plain average, without chance or sensors.
    time_limit
        In seconds. ``"bounds"``, and ``"auto"`` once it has turned to bounds, default to 60.
    memory_limit
        In bytes, or as ``"4GB"``. By default, 70% of what is free.
    progress
        Whether to show a bar (by default for long solves, in a terminal or notebook), or a
        function that is given a dict several times a second.

    Returns
    -------
    Controller
        Its bounds come from a checked certificate. Check ``optimal``: a search by bounds that
        meets a limit or Ctrl-C returns the best controller so far.

    Raises
    ------
    InfeasibleError
        If it is proved that no controller meets the constraints, or is sure to reach the target.
    LimitError
        If a limit is met before any controller is found.

    Examples
    --------
    >>> from colomoto_sbcn import Problem, load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> solve(Problem(net, initial=[], cost={"!A": 4, "B_off": 0.5}))
    <Controller: average cost 1/2 (optimal)>

    References
    ----------
    .. [1] Gao, Sun, Xiang, Qin and Lee, IEEE Trans. Cybernetics, 2020.
       doi:10.1109/TCYB.2020.3003552
    """
    result = solved(problem_record(problem), method, time_limit, memory_limit, progress)
    return Controller(problem, result)

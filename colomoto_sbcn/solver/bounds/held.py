"""The first controllers: each action, held for ever.

These are the baselines of the report, so the search tries them all, whatever its time limit.
"""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from ...engine.budget import Budget
from ...errors import LimitError
from ...logic.circuit import Atom, as_rows
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..graph.constant import MAX_CONSTANT_ACTIONS, constant_costs
from .incumbent import Incumbent
from .simulation import Simulator, differences

_USUAL_STEPS = 256
_MOST_STEPS = 4096
"""For as long as no run at all has settled."""


class HeldActions:
    def __init__(self, problem: ControlProblem, simulator: Simulator, incumbent: Incumbent) -> None:
        self._problem, self._simulator, self._incumbent = problem, simulator, incumbent
        self._untried = list(simulator.choices)

    def try_quick_ones(self, budget: Budget) -> None:
        """Those whose run soon repeats, all at once."""
        if len(self._untried) == len(self._simulator.choices):
            budget.status.stage = "trying constant treatments"
            costs = _settled_costs(self._simulator, self._incumbent.start, budget)
            self._offer_best({self._simulator.choices[action]: c for action, c in costs.items()})

    def try_the_rest(self, budget: Budget) -> None:
        """One by one, as the baselines are found, and within the same limits."""
        if self._untried and len(self._simulator.choices) <= MAX_CONSTANT_ACTIONS:
            system, choices = self._simulator.system, self._untried
            try:
                costs = constant_costs(self._problem, system, choices, 1, budget)
            except LimitError:  # then the report has no baselines either
                costs = [None] * len(choices)
            self._offer_best(dict(zip(choices, costs, strict=True)))

    def _offer_best(self, costs: Mapping[Choice, Fraction | None]) -> None:
        feasible = {choice: cost for choice, cost in costs.items() if cost is not None}
        if feasible:
            self._incumbent.offer_held(min(feasible, key=feasible.__getitem__))
        self._untried = [choice for choice in self._untried if choice not in costs]


def _settled_costs(
    simulator: Simulator, start: Mapping[Atom, bool], budget: Budget
) -> dict[int, Fraction | None]:
    """By Brent's method, the average cost of each action that settles. None if it is blocked."""
    system, runs = simulator.system, len(simulator.choices)
    weights = np.array([weight for _, weight in system.terms], np.int64)
    state = landmark = simulator.spread(start, runs)
    running, marked_at, paid = (1 << runs) - 1, 0, np.zeros(runs, np.int64)
    costs: dict[int, Fraction | None] = {}
    has_settled = False
    for time in range(1, _MOST_STEPS):
        budget.check()
        state, allowed, terms = simulator.step(state, np.arange(runs))
        paid += weights @ as_rows(terms, runs)
        blocked, closed = running & ~allowed, running & allowed & ~differences(state, landmark)
        costs |= dict.fromkeys(_members(blocked, runs))
        for run in _members(closed, runs):
            costs[run] = Fraction(int(paid[run]), (time - marked_at) * system.scale)
        running, has_settled = running ^ blocked ^ closed, has_settled or bool(closed)
        if not running or (has_settled and time >= _USUAL_STEPS):
            break
        if time >= 2 * marked_at:
            landmark, marked_at, paid = state, time, np.zeros(runs, np.int64)
    return dict(sorted(costs.items()))


def _members(bitset: int, runs: int) -> list[int]:
    return np.flatnonzero(as_rows([bitset], runs)[0]).tolist()  # type: ignore[no-any-return]

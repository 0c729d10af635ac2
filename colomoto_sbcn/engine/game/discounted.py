"""Find the least discounted cost of a game by Hoffman and Karp's strategy iteration.

Floats find a strategy, and fractions then check and finish it. Where neither side can improve, the
costs solve Bellman's equation, which has one solution.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from ...errors import LimitError
from ..arrays import EPSILON, Floats, Longs
from ..budget import Budget
from .arena import NONE, Arena, Scores, best_replies, best_strategy, choices_of

MAX_DIGITS = 4_000
"""The most digits in a numerator or a denominator. Python will not print many more."""
_MOST_BITS = int(3.32 * MAX_DIGITS)
_MOST_ROUGH_ROUNDS = 200
_BYTES_PER_FRACTION = 200
_STATES_BETWEEN_CHECKS = 1 << 12
_COSTS_BETWEEN_CHECKS = 1 << 8


def require_printable(bits: float) -> None:
    """Raise `LimitError` if a number of this many bits has more than about MAX_DIGITS digits."""
    if bits > _MOST_BITS:
        raise LimitError(
            f"the exact costs have more than the limit of {MAX_DIGITS:,} digits, as runs are long",
            remedy="Use a discount with fewer digits, a shorter horizon, or no discount.",
        )


def repeated(paid: Sequence[Fraction | int], discount: Fraction) -> Fraction:
    """Return the discounted cost of repeating the step costs `paid` for ever."""
    lengths = (n for n in range(1, len(paid) + 1) if len(paid) % n == 0)
    period = next(n for n in lengths if paid[n:] == paid[:-n])
    require_printable(period * (discount.denominator.bit_length() - 1))
    return discounted(paid[:period], discount, Fraction(0)) / (1 - discount**period)


def discounted(paid: Sequence[Fraction | int], discount: Fraction, rest: Fraction) -> Fraction:
    """Return the discounted cost of the step costs `paid`, followed by the value `rest`."""
    for cost in reversed(paid):
        rest = cost + discount * rest
    return rest


def solve_discounted(
    arena: Arena, discount: Fraction, budget: Budget
) -> tuple[Longs, list[Fraction], Longs]:
    """Return each state's place in a list of least costs, that list, and an optimal strategy.

    Every choice of `arena` must lead only to states that have choices.
    """
    budget.status.stage = "finding the least discounted cost"
    strategy = best_strategy(arena, arena.costs)
    for _ in range(_MOST_ROUGH_ROUNDS):
        budget.check()
        values = _rough_values(arena, strategy, float(discount))
        scores = arena.costs + float(discount) * values[arena.targets]
        if not _improve(arena, scores, strategy, 1e3 * EPSILON * abs(scores).max(initial=0)):
            break
    while True:
        exact = _ExactValues(arena, strategy, discount, budget)
        ranks = _ranked_edges(arena, exact.places, exact.costs, discount, budget.check)
        if not _improve(arena, ranks, strategy, 0):
            return exact.places, exact.costs, best_strategy(arena, ranks)


def _improve(arena: Arena, scores: Scores, strategy: Longs, margin: float) -> bool:
    """Improve one side's part of `strategy` in place, and tell whether it changed.

    The controller changes only once the adversary has nothing left to gain.
    """
    live = np.flatnonzero(strategy != NONE)
    own = scores[strategy[live]]
    edges = best_replies(arena, scores)[choices_of(arena, strategy[live])]
    if not (is_better := scores[edges] > own + margin).any():
        edges = best_strategy(arena, scores)[live]
        is_better = scores[edges] < own - margin
    strategy[live[is_better]] = edges[is_better]
    return bool(is_better.any())


def _rough_values(arena: Arena, strategy: Longs, discount: float) -> Floats:
    """Return the discounted cost of a strategy from each state, in floats.

    Each pass doubles the number of steps that are summed.
    """
    ahead = np.append(arena.targets, 0)[strategy]
    values: Floats = np.append(arena.costs, 0)[strategy].astype(np.float64)
    while discount > EPSILON:
        values += discount * values[ahead]
        ahead, discount = ahead[ahead], discount * discount
    return values


class _ExactValues:
    """Evaluates a strategy in fractions, so that state s costs ``costs[places[s]]``.

    States whose steps cost alike share one entry of `costs`, so that it is worked out once.
    """

    def __init__(self, arena: Arena, strategy: Longs, discount: Fraction, budget: Budget) -> None:
        self._discount, self._budget, self._bytes = discount, budget, 0
        self._ahead: list[int] = np.append(arena.targets, 0)[strategy].tolist()
        self._paid: list[int] = np.append(arena.costs, 0)[strategy].tolist()
        self._place_of: dict[tuple[int, int], int] = {}
        self._places = [NONE] * arena.states
        self.costs: list[Fraction] = []
        for state in np.flatnonzero(strategy != NONE).tolist():
            if self._places[state] == NONE:
                self._follow(state)
            if not state % _STATES_BETWEEN_CHECKS:
                budget.check()
        self.places: Longs = np.array(self._places, np.int64)

    def _follow(self, state: int) -> None:
        """Evaluate all states on the run from `state` that have no cost yet."""
        places, path = self._places, dict[int, int]()
        while places[state] == NONE and state not in path:
            path[state], state = len(path), self._ahead[state]
        states = list(path)
        if state in path:
            places[state] = self._add(
                repeated([self._paid[member] for member in states[path[state] :]], self._discount)
            )
        for earlier in reversed(states):
            if places[earlier] == NONE:
                paid, later = key = self._paid[earlier], places[self._ahead[earlier]]
                if key not in self._place_of:
                    self._place_of[key] = self._add(paid + self._discount * self.costs[later])
                places[earlier] = self._place_of[key]

    def _add(self, cost: Fraction) -> int:
        bits = max(cost.numerator.bit_length(), cost.denominator.bit_length())
        require_printable(bits)
        self._bytes += _BYTES_PER_FRACTION + bits // 4
        self._budget.reserve(2 * self._bytes, "the exact discounted costs")
        if not len(self.costs) % _COSTS_BETWEEN_CHECKS:  # one run may hold every state
            self._budget.check()
        self.costs.append(cost)
        return len(self.costs) - 1


def _ranked_edges(
    arena: Arena,
    places: Longs,
    costs: list[Fraction],
    discount: Fraction,
    check: Callable[[], None],
) -> Longs:
    """Return integers that order the edges exactly by cost plus discounted value of the target."""
    prices, price_of = np.unique(arena.costs, return_inverse=True)
    kinds, kind_of = np.unique(price_of * len(costs) + places[arena.targets], return_inverse=True)
    paid, later = prices[kinds // max(1, len(costs))], kinds % max(1, len(costs))
    ahead = float(discount) * np.array([float(cost) for cost in costs])[later]
    order = np.argsort(paid + ahead)
    rough, error = (paid + ahead)[order], 16 * EPSILON * (abs(paid) + abs(ahead)).max(initial=0)
    starts = np.append(np.flatnonzero(np.diff(rough, prepend=-np.inf) > error), len(order))
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order))
    for close in np.flatnonzero(np.diff(starts) > 1).tolist():  # floats cannot tell these apart
        check()
        members = order[starts[close] : starts[close + 1]]
        exact = [int(paid[kind]) + discount * costs[later[kind]] for kind in members]
        ranks[members] = starts[close] + np.unique(np.array(exact), return_inverse=True)[1]
    return ranks[kind_of]  # type: ignore[no-any-return]

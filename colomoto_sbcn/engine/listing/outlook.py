"""Whether a breadth-first listing is likely to end in time."""

from ..budget import Budget, TimeLimitError

_GROWTH_BETWEEN_LOOKS = 1.25
_FEWEST_SECONDS = 1.0


class Outlook:
    """A queue rises and falls. While it still rises, most of the listing lies ahead."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._seconds = budget, budget.remaining
        self._done = self._queue = 0

    def check(self, done: int, found: int) -> None:
        """Raise if what is left, at the pace so far, would outlast the budget."""
        if done < _GROWTH_BETWEEN_LOOKS * self._done or not done:
            return
        queue, spent = found - done, self._seconds - self._budget.remaining
        left = queue + (found if queue > self._queue else 0)
        self._done, self._queue = done, queue
        if spent > _FEWEST_SECONDS and spent * left / done > self._budget.remaining:
            raise TimeLimitError("the states cannot all be listed in the time that is left")

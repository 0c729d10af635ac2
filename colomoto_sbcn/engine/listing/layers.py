"""The layers of a breadth-first listing, which may stop at a depth."""


class Layers:
    def __init__(self, depth: int | None) -> None:
        self._depth = depth
        self.ends: list[int] = []
        """Entry t counts the states within t steps of a start. Empty without a depth."""

    def stop(self, done: int, states: int) -> int:
        """Up to which of the `states` so far to go on listing."""
        if self._depth is None:
            return states
        if not self.ends or (done == self.ends[-1] < states and len(self.ends) < self._depth):
            self.ends.append(states)
        return self.ends[-1]

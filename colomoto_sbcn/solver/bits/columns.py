"""Every action with every outcome of its draws, as the engine's machines take them."""

import math
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from ...errors import LimitError
from ...model.actions import MAX_ACTIONS, Choice
from ...model.problem import ControlProblem
from .system import BitSystem, mode_draws


class Columns(NamedTuple):
    choices: list[Choice]
    """The outcomes of one action are next to one another."""
    chances: list[Fraction]
    """Of the outcomes of any action."""

    @property
    def draws(self) -> int:
        return len(self.chances)

    @property
    def actions(self) -> list[Choice]:
        return self.choices[:: self.draws]


def outcomes_of(system: BitSystem) -> int:
    """Of the nodes' draws in one step."""
    return math.prod(map(len, system.actions.draws.values()))


def columns_of(problem: ControlProblem, system: BitSystem) -> Columns:
    choices, draws = system.actions.choices(), system.actions.draws
    if len(choices) * outcomes_of(system) > MAX_ACTIONS:
        raise LimitError(
            f"{len(draws)} nodes draw their rule, which with the actions gives more than the limit "
            f"of {MAX_ACTIONS:,} outcomes of one state. Use fewer, or a lower max_active."
        )
    picks = list(product(*(enumerate(chances) for chances in draws.values())))
    drawn = [tuple((n, k) for n, (k, _) in zip(draws, pick, strict=True) if k) for pick in picks]
    return Columns(
        [Choice(active + levels, mode) for active, mode in choices for levels in drawn],
        [
            math.prod((chance for _, chance in pick), start=of_mode)
            for of_mode in mode_draws(problem, system)
            for pick in picks
        ],
    )

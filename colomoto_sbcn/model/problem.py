"""A network, where it starts, what is costly and what is forbidden."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from ..logic.circuit import Circuit, Evaluator
from .actions import ActionSpace
from .network import Network
from .states import Cube, cube_size

StepFunction = Callable[[dict[str, int], dict[str, int], str], Any]
"""A cost or a constraint in Python: a function of ``(state, inputs, mode)``."""


class Constraint(NamedTuple):
    text: str
    literal: int
    on_state_alone: bool


@dataclass(frozen=True, eq=False, repr=False)
class ControlProblem:
    """Made by `build_problem`."""

    network: Network
    circuit: Circuit
    """The network's, with the cost and the constraints added."""
    actions: ActionSpace
    cubes: tuple[Cube, ...]
    """The initial states. No two overlap."""
    cost: Mapping[str, Fraction] | StepFunction
    terms: tuple[tuple[int, Fraction], ...]
    """(literal, weight) for each expression of the cost."""
    scale: int
    """The least factor that makes every weight whole."""
    constraints: tuple[str | StepFunction, ...]
    expressions: tuple[Constraint, ...]
    """The constraints that are not Python functions."""

    @cached_property
    def initial_count(self) -> int:
        return sum(map(cube_size, self.cubes))

    @property
    def initial(self) -> tuple[dict[str, Any], ...]:
        """The cubes as users write them."""

        def written(node: str, levels: tuple[int, ...]) -> int | str | list[int]:
            if len(levels) == 1:
                return levels[0]
            return "*" if len(levels) > self.network.max_levels[node] else [*levels]

        return tuple(
            {n: written(n, levels) for n, levels in zip(self.network.nodes, cube, strict=True)}
            for cube in self.cubes
        )

    @property
    def max_active(self) -> int | None:
        return self.actions.max_active

    @property
    def cost_function(self) -> StepFunction | None:
        return self.cost if callable(self.cost) else None

    @cached_property
    def constraint_functions(self) -> list[StepFunction]:
        return [item for item in self.constraints if callable(item)]

    @property
    def has_functions(self) -> bool:
        return bool(self.cost_function or self.constraint_functions)

    def observed_nodes(self) -> list[str]:
        """The nodes that the cost or a constraint names."""
        literals = [literal for literal, _ in self.terms] + [c.literal for c in self.expressions]
        read = {name for name, level in self.circuit.support(literals) if level}
        return [node for node in self.network.nodes if node in read]

    def forbidding(self, state: Mapping[str, int]) -> str | None:
        """The first constraint that rules out this state whatever is done in it."""
        for text, literal, on_state_alone in self.expressions:
            holds = Evaluator(self.circuit, [literal])
            if on_state_alone and not holds(lambda atom: state[atom[0]] >= atom[1])[0]:
                return text
        return None

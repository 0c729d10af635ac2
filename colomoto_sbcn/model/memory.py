"""Handle the nodes that stand for the past and the time in a model with delays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from ..errors import LimitError
from .cubes import MAX_CUBES
from .rules import Model, constant_target

Options = dict[str, tuple[int, ...]]
"""The levels that some nodes may have."""


@dataclass(frozen=True)
class Memory:
    """Holds the nodes that record delayed values, and the node that counts the time."""

    past: Mapping[str, str] = field(default_factory=dict)
    """Each delayed value with the node that it copies, as in `Model`, listed after that node."""
    clock: str | None = None

    def __contains__(self, node: object) -> bool:
        return node in self.past or node == self.clock

    def __bool__(self) -> bool:
        return bool(self.past or self.clock)

    def original(self, node: str) -> str:
        """Return the node of which `node` is a delayed value, or else `node` itself."""
        while node in self.past:
            node = self.past[node]
        return node

    def completed(self, levels: Options) -> Iterator[Options]:
        """Yield `levels` with the missing past and clock filled in.

        A missing past equals the present, so a node with several levels gives one result for each.
        A missing clock, and the missing past of an input, are 0.
        """
        unstated = {node: younger for node, younger in self.past.items() if node not in levels}
        tied = [n for n in dict.fromkeys(unstated.values()) if len(levels.get(n, ())) > 1]
        if 2 ** len(tied) > MAX_CUBES:
            raise LimitError(
                f"initial leaves {len(tied)} delayed nodes free, which with their past is above "
                f"the limit of {MAX_CUBES:,} hypercubes. Give some of them a level."
            )
        for picks in product(*(levels[node] for node in tied)):
            whole = levels | {node: (level,) for node, level in zip(tied, picks, strict=True)}
            for node, younger in unstated.items():
                whole[node] = whole.get(younger, (0,))
            yield {self.clock: (0,)} | whole if self.clock else whole


def with_shared_memory(models: Mapping[str, Model]) -> tuple[Mapping[str, Model], Memory]:
    """Extend every mode with the past and the time that any mode reads, and return those too."""
    past = {node: younger for model in models.values() for node, younger in model.past.items()}
    clocks = [(m.max_levels[m.clock], m.clock) for m in models.values() if m.clock]
    memory = Memory(past, max(clocks)[1] if clocks else None)
    if not memory or len(models) == 1:
        return models, memory

    def extended(model: Model) -> Model:
        circuit = model.circuit.clone()
        targets = {node: (circuit.atom((younger, 1)),) for node, younger in past.items()}
        added = targets | {clock: constant_target(top, top) for top, clock in sorted(clocks)}
        inputs = {node: 1 for node in past.values() if node not in past}
        return replace(
            model,
            circuit=circuit,
            max_levels={**model.max_levels, **inputs} | {n: len(rule) for n, rule in added.items()},
            targets={**model.targets, **added},
            past=past,
            clock=memory.clock,
        )

    return {mode: extended(model) for mode, model in models.items()}, memory

"""Handle the nodes that only record something: the past, the time, or a signal's start."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from ..errors import LimitError
from .cubes import MAX_CUBES
from .rules import Model, constant_target, level_atoms

Options = dict[str, tuple[int, ...]]
"""The levels that some nodes may have."""


@dataclass(frozen=True)
class Memory:
    """Holds the nodes that record delayed values and starts, and the node that counts the time."""

    past: Mapping[str, str] = field(default_factory=dict)
    """Each delayed value with the node that it copies, as in `Model`, listed after that node."""
    clock: str | None = None
    starts: Mapping[str, str] = field(default_factory=dict)
    """Each node that keeps the starting level of a signal, with that signal."""

    def __contains__(self, node: object) -> bool:
        return node in self.past or node in self.starts or node == self.clock

    @property
    def has_delays(self) -> bool:
        """Tell whether some rule reads the past or the time."""
        return bool(self.past or self.clock)

    @property
    def copies(self) -> dict[str, str]:
        """Return each node that starts as a copy of another, with that node."""
        return {**self.past, **self.starts}

    def original(self, node: str) -> str:
        """Return the node of which `node` is an earlier value, or else `node` itself."""
        while node in self.past:
            node = self.past[node]
        return self.starts.get(node, node)

    def completed(self, levels: Options) -> Iterator[Options]:
        """Yield `levels` with the missing past and clock filled in.

        A missing past equals the present, so a node with several levels gives one result for each.
        A missing clock, and the missing past of an input, are 0.
        """
        unstated = {node: younger for node, younger in self.copies.items() if node not in levels}
        tied = [n for n in dict.fromkeys(unstated.values()) if len(levels.get(n, ())) > 1]
        if math.prod(len(levels[node]) for node in tied) > MAX_CUBES:
            kind = "signals that drugs or noise move" if self.starts else "delayed nodes"
            raise LimitError(
                f"initial leaves {len(tied)} {kind} free, which with their past is above "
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
    if not memory.has_delays or len(models) == 1:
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


def start_node(signal: str) -> str:
    """Return the name of the node that keeps a signal's starting level."""
    return f"{signal}[start]"


def with_returning_signals(model: Model, returning: Mapping[str, int | None]) -> Model:
    """Make each of these nodes aim at its starting level, unless it has a rule.

    Where that level is None it differs between the starts, so a further node keeps it.
    """
    if not returning:
        return model
    circuit, levels, targets = model.circuit.clone(), dict(model.max_levels), dict(model.targets)
    for signal, level in returning.items():
        top = levels[signal]
        if level is None:
            keeper = start_node(signal)
            levels[keeper] = top
            targets[keeper] = tuple(map(circuit.atom, level_atoms(keeper, top)))
            targets.setdefault(signal, targets[keeper])
        else:
            targets.setdefault(signal, constant_target(level, top))
    return replace(model, circuit=circuit, max_levels=levels, targets=targets)

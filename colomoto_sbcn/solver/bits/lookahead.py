"""Merges states that no action can tell apart after one step: one round of bisimulation.

`merging` stops at the gates that read an action. Here each action is put into the rules in turn,
and a state is known by what they then give. Keys get wider, and states two or three times fewer.
"""

from collections.abc import Callable
from dataclasses import replace

from ...engine.arrays import words_for
from ...logic.circuit import FALSE, Atom, Circuit
from .merging import Encoding, composed
from .system import BitSystem

_MOST_GATES_COPIED = 150_000
_MOST_WORDS = 6


def merged_by_outcome(system: BitSystem, encoding: Encoding) -> tuple[BitSystem, Encoding]:
    """Unchanged if the actions are too many, or the keys would be too wide."""
    source, roots = system.circuit, [*system.observed, *system.next_state]
    if system.actions.count() * len(source.cone(roots)) > _MOST_GATES_COPIED:
        return system, encoding
    fixed, controls = Circuit(), set(system.actions.atoms())
    actions = [frozenset(choice.atoms()) for choice in system.actions.choices()]
    outcomes = [fixed.copy_from(source, roots, _under(fixed, controls, on)) for on in actions]
    signature = sorted({literal & ~1 for outcome in outcomes for literal in outcome} - {FALSE})
    if words_for(len(signature)) > _MOST_WORDS:
        return system, encoding

    circuit, state = Circuit(), tuple(("", index) for index in range(len(signature)))
    image = {FALSE: FALSE} | dict(zip(signature, map(circuit.atom, state), strict=True))
    results = []
    for root, literals in zip(roots, zip(*outcomes, strict=True), strict=True):
        read = sorted(controls.intersection(source.support([root])))
        cases = {
            tuple(control in on for control in read): image[literal & ~1] ^ (literal & 1)
            for on, literal in zip(actions, literals, strict=True)
        }
        results.append(_selected(circuit, read, cases))
    observed = len(system.observed)
    successor = dict(zip(system.state, results[observed:], strict=True))
    merged = replace(
        system.observing(results[:observed]),
        circuit=circuit,
        state=state,
        next_state=tuple(circuit.copy_from(fixed, signature, successor.__getitem__)),
    )
    return merged, composed(encoding, system.state, fixed, signature)


def _under(circuit: Circuit, controls: set[Atom], on: frozenset[Atom]) -> Callable[[Atom], int]:
    return lambda atom: int(atom in on) if atom in controls else circuit.atom(atom)


def _selected(circuit: Circuit, controls: list[Atom], cases: dict[tuple[bool, ...], int]) -> int:
    """The literal of the case that the controls are in."""
    result = usual = next(iter(cases.values()))
    for values, literal in cases.items():
        if literal != usual:
            pairs = zip(controls, values, strict=True)
            applies = circuit.all_of(circuit.atom(control) ^ (not on) for control, on in pairs)
            result = circuit.choose(applies, literal, result)
    return result

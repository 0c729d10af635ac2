"""Merges states that no action can tell apart.

A state matters only through the signals that it feeds to the gates that read an action, to the next
state and to the cost. States that agree on those have the same costs and successors under every
action. The solver therefore lists these signatures, which are several times fewer than the states.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..engine.arrays import words_for
from ..logic.circuit import FALSE, Atom, Circuit
from .system import System, gates_reading

_MERGE_ROUNDS = 3
_MOST_GATES_MERGED_AGAIN = 3_000


@dataclass(frozen=True)
class Encoding:
    """Gives a state of the reduced system the key that the solver knows it by."""

    circuit: Circuit
    state: tuple[Atom, ...]
    key: tuple[int, ...]
    safe: int
    delay: int
    """States with one key coincide after this many steps under the same actions."""


def plain_encoding(system: System) -> Encoding:
    key = tuple(system.circuit.atom(bit) for bit in system.state)
    return Encoding(system.circuit, system.state, key, system.safe, 0)


def merged_form(
    system: System, prepare: Callable[[System], System] = lambda system: system
) -> tuple[System, Encoding]:
    """Merge, and merge the result again while that is cheap.

    Signatures are never more numerous than states, but may be too wide to be worth it.
    """
    form = system, plain_encoding(system)
    most_words = 2 * words_for(len(system.state))
    for _ in range(_MERGE_ROUNDS):
        candidate = _merge(prepare(form[0]), form[1])
        if (words := words_for(len(candidate[0].state))) > most_words:
            break
        form, most_words = candidate, words
        if len(system.circuit.operands) > _MOST_GATES_MERGED_AGAIN:
            break
    return form


def _merge(system: System, encoding: Encoding) -> tuple[System, Encoding]:
    """The system whose states are the signatures of `system`, with the encoding into it."""
    source = system.circuit
    roots = [*system.observed, *system.next_state]
    cone = source.cone(roots)
    dynamic = gates_reading(source, cone, set(system.actions.atoms()))
    read = {root >> 1 for root in roots}
    read.update(operand >> 1 for gate in dynamic for operand in source.operands[gate] or ())
    signature = [2 * gate for gate in sorted(read - dynamic - {0})]

    circuit = Circuit()
    state = tuple(("", index) for index in range(len(signature)))
    image = {0: FALSE} | {
        s >> 1: circuit.atom(bit) for s, bit in zip(signature, state, strict=True)
    }

    def copied(literal: int) -> int:
        return image[literal >> 1] ^ (literal & 1)

    for gate in sorted(dynamic):
        if operands := source.operands[gate]:
            image[gate] = circuit.conj(copied(operands[0]), copied(operands[1]))
        else:
            image[gate] = circuit.atom(source.atom_at[gate])
    successor = dict(zip(system.state, map(copied, system.next_state), strict=True))
    merged = replace(
        system.observing(map(copied, system.observed)),
        circuit=circuit,
        state=state,
        next_state=tuple(circuit.copy_from(source, signature, successor.__getitem__)),
    )
    return merged, composed(encoding, system.state, source, signature)


def composed(
    encoding: Encoding, state: Sequence[Atom], source: Circuit, signature: Sequence[int]
) -> Encoding:
    """The encoding into a `signature` of the `state` that `encoding` gives."""
    encoder, old_key = encoding.circuit.clone(), dict(zip(state, encoding.key, strict=True))
    key = tuple(encoder.copy_from(source, signature, old_key.__getitem__))
    return replace(encoding, circuit=encoder, key=key, delay=encoding.delay + 1)

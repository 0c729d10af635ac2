"""Merge states that no action can tell apart, in three ways.

`merged_form` merges by *signature*. A state matters only through the signals that it feeds to the
gates that read an action, to the next state and to the cost. States that agree on those have the
same costs and successors under every action. The solver therefore explores these signatures, which
are several times fewer than the states.

`merged_by_outcome` does one round of bisimulation. It does not stop at the gates that read an
action: each action is put into the rules in turn, and a state is known by what they then give. Keys
get wider, and states two or three times fewer.

`masked_form` merges states that differ only in bits that nothing will notice. In a given state, a
bit is *masked* if every path from it, within some steps and under any actions, meets a gate whose
other input decides it. Masked bits are set to 1. All can be set at once, since the input that
decides a gate always counts as noticed.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..engine.arrays import words_for
from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from .system import System, gates_reading

_MERGE_ROUNDS = 3
_MOST_GATES_MERGED_AGAIN = 3_000

_MOST_GATES_COPIED = 150_000
_MOST_WORDS_BY_OUTCOME = 6

_MOST_STEPS_MASKED = 8
_MOST_GATES_MASKED = 2_500
"""The limit on the gates of the masked rules. More cost more per state than they save in states."""

Sure = dict[int, int]
"""For each literal of one step, the condition on the first state under which it must hold."""


@dataclass(frozen=True)
class Encoding:
    """Maps a state of the reduced system to the key that the solver knows it by."""

    circuit: Circuit
    state: tuple[Atom, ...]
    key: tuple[int, ...]
    safe: int
    delay: int
    """States with one key coincide after this many steps under the same actions."""


def plain_encoding(system: System) -> Encoding:
    """Return the encoding in which each state is its own key."""
    key = tuple(system.circuit.atom(bit) for bit in system.state)
    return Encoding(system.circuit, system.state, key, system.safe, 0)


def merged_form(
    system: System, prepare: Callable[[System], System] = lambda system: system
) -> tuple[System, Encoding]:
    """Merge states by signature, and merge the result again while that is cheap.

    `prepare` is applied to the system before each round. Signatures are never more numerous than
    states, but may be too wide to pay off.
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
    """Return the system whose states are the signatures of `system`, and the encoding into it."""
    source = system.circuit
    roots = [*system.observed, *system.next_state]
    cone = source.cone(roots)
    dynamic = gates_reading(source, cone, set(system.actions.atoms()))
    read = {root >> 1 for root in roots}
    read.update(operand >> 1 for gate in dynamic for operand in source.operands[gate] or ())
    signature = [2 * gate for gate in sorted(read - dynamic - {0})]

    circuit = Circuit()
    cuts = {s >> 1: circuit.atom(("", index)) for index, s in enumerate(signature)}
    results = circuit.copy_from(source, roots, cuts=cuts)
    return _over_signature(system, encoding, source, signature, circuit, results)


def _over_signature(
    system: System,
    encoding: Encoding,
    source: Circuit,
    signature: Sequence[int],
    circuit: Circuit,
    results: Sequence[int],
) -> tuple[System, Encoding]:
    """Return the system whose state is a `signature` in `source`, and the encoding into it.

    `results` are the observed literals and then the next state of `system`, rebuilt in `circuit`.
    """
    observed = len(system.observed)
    successor = dict(zip(system.state, results[observed:], strict=True))
    merged = replace(
        system.observing(results[:observed]),
        circuit=circuit,
        state=tuple(("", index) for index in range(len(signature))),
        next_state=tuple(circuit.copy_from(source, signature, successor.__getitem__)),
    )
    encoder, old_key = encoding.circuit.clone(), dict(zip(system.state, encoding.key, strict=True))
    key = tuple(encoder.copy_from(source, signature, old_key.__getitem__))
    return merged, replace(encoding, circuit=encoder, key=key, delay=encoding.delay + 1)


def merged_by_outcome(system: System, encoding: Encoding) -> tuple[System, Encoding]:
    """Merge the states that have the same costs and successors under each action.

    Nothing is merged if the actions are too many, or if the keys would be too wide.
    """
    source, roots = system.circuit, [*system.observed, *system.next_state]
    if system.actions.count() * len(source.cone(roots)) > _MOST_GATES_COPIED:
        return system, encoding
    fixed, controls = Circuit(), set(system.actions.atoms())
    actions = [frozenset(choice.atoms()) for choice in system.actions.choices()]
    settings = ({control: control in on for control in controls} for on in actions)
    outcomes = [fixed.copy_from(source, roots, fixed.holding(values)) for values in settings]
    signature = sorted({literal & ~1 for outcome in outcomes for literal in outcome} - {FALSE})
    if words_for(len(signature)) > _MOST_WORDS_BY_OUTCOME:
        return system, encoding

    circuit = Circuit()
    image = {FALSE: FALSE} | {s: circuit.atom(("", index)) for index, s in enumerate(signature)}
    results = []
    for root, literals in zip(roots, zip(*outcomes, strict=True), strict=True):
        read = sorted(controls.intersection(source.support([root])))
        cases = {
            tuple(control in on for control in read): image[literal & ~1] ^ (literal & 1)
            for on, literal in zip(actions, literals, strict=True)
        }
        results.append(_selected(circuit, read, cases))
    return _over_signature(system, encoding, fixed, signature, circuit, results)


def _selected(circuit: Circuit, controls: list[Atom], cases: dict[tuple[bool, ...], int]) -> int:
    """Return a literal that equals the entry of `cases` for the values of the controls."""
    result = usual = next(iter(cases.values()))
    for values, literal in cases.items():
        if literal != usual:
            applies = circuit.cube(zip(controls, values, strict=True))
            result = circuit.choose(applies, literal, result)
    return result


def masked_form(system: System, encoding: Encoding) -> tuple[System, Encoding]:
    """Mask bits, looking as many steps ahead as is cheap, which may be none."""
    form = system, encoding
    is_cheap = len(system.circuit.cone(system.next_state)) <= _MOST_GATES_MASKED
    for steps in range(1, _MOST_STEPS_MASKED + 1) if is_cheap else ():
        masked = with_masks(system, steps)
        if len(masked.circuit.cone(masked.next_state)) > _MOST_GATES_MASKED:
            break
        form = masked, replace(encoding, delay=encoding.delay + steps)
    return form


def with_masks(system: System, steps: int) -> System:
    """Return `system` with each next bit set to 1 where it is masked within `steps` steps."""
    circuit = system.circuit.clone()
    cone = circuit.cone([*system.observed, *system.next_state])
    noticed = dict.fromkeys(system.state, TRUE)
    for sure in reversed(_sure_literals(circuit, system, cone, steps)):
        noticed = _noticed_before(circuit, system, cone, sure, noticed)
    masked = [circuit.disj(circuit.atom(bit), noticed[bit] ^ 1) for bit in system.state]
    successor = dict(zip(system.state, system.next_state, strict=True))
    next_state = circuit.copy_from(circuit, masked, successor.__getitem__)
    return replace(system, circuit=circuit, next_state=tuple(next_state))


def _sure_literals(circuit: Circuit, system: System, cone: list[int], steps: int) -> list[Sure]:
    """Return, for each step, when each literal must hold, by three-valued logic.

    Every action counts as unknown.
    """
    on_and_off = {bit: (circuit.atom(bit), circuit.atom(bit) ^ 1) for bit in system.state}
    frames = []
    for _ in range(steps):
        sure = {FALSE: FALSE, TRUE: TRUE}
        for gate in cone:
            if operands := circuit.operands[gate]:
                left, right = operands
                sure[2 * gate] = circuit.conj(sure[left], sure[right])
                sure[2 * gate + 1] = circuit.disj(sure[left ^ 1], sure[right ^ 1])
            else:
                atom = circuit.atom_at[gate]
                sure[2 * gate], sure[2 * gate + 1] = on_and_off.get(atom, (FALSE, FALSE))
        frames.append(sure)
        rules = zip(system.state, system.next_state, strict=True)
        on_and_off = {bit: (sure[rule], sure[rule ^ 1]) for bit, rule in rules}
    return frames


def _noticed_before(
    circuit: Circuit, system: System, cone: list[int], sure: Sure, after: dict[Atom, int]
) -> dict[Atom, int]:
    """Return the condition under which each bit is noticed, given those for one step later."""
    noticed = defaultdict(lambda: FALSE, {literal >> 1: TRUE for literal in system.observed})

    def notice(literal: int, condition: int) -> None:
        noticed[literal >> 1] = circuit.disj(noticed[literal >> 1], condition)

    for bit, rule in zip(system.state, system.next_state, strict=True):
        notice(rule, after[bit])
    for gate in reversed(cone):
        if operands := circuit.operands[gate]:
            left_decides, right_decides = (sure[operand ^ 1] for operand in operands)
            notice(operands[0], circuit.conj(noticed[gate], right_decides ^ 1))
            counts = circuit.disj(right_decides, left_decides ^ 1)
            notice(operands[1], circuit.conj(noticed[gate], counts))
    return {bit: noticed[circuit.atom(bit) >> 1] for bit in system.state}

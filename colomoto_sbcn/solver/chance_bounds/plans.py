"""A law as a list of rules, of which the first that applies decides."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...logic.circuit import TRUE, Atom, Circuit
from ...logic.minimisation import minimised
from ...model.network import Network
from ..treatment import Treatment, completed
from .subspaces import Subspace


class Rule(NamedTuple):
    """The treatment applies where the bits have these `values`, and its own `guard` holds."""

    values: Mapping[Atom, bool]
    treatment: Treatment
    guard: int = TRUE


class Goal(NamedTuple):
    """From every state of its `entrances`, its rules have a cost between `floor` and `ceiling`.

    No run leaves the states to which the rules apply, and none breaks a constraint there.
    """

    rules: tuple[Rule, ...]
    entrances: tuple[Subspace, ...]
    floor: float
    ceiling: float


def as_treatment(network: Network, rules: Sequence[Rule]) -> Treatment:
    """The last rule applies wherever no other does."""
    circuit, controls = Circuit(), dict[Atom, int]()
    for rule in reversed(rules):
        applies, treatment = any_applies(circuit, [rule]), rule.treatment
        own = circuit.copy_from(treatment.circuit, list(treatment.controls.values()))
        controls = {
            atom: _choose(circuit, applies, literal, controls.get(atom, literal))
            for atom, literal in zip(treatment.controls, own, strict=True)
        }
    return completed(network, circuit, {a: minimised(circuit, t) for a, t in controls.items()})


def any_applies(circuit: Circuit, rules: Sequence[Rule]) -> int:
    return circuit.any_of(
        circuit.all_of(
            [
                *(circuit.atom(bit) ^ (not on) for bit, on in values.items()),
                *circuit.copy_from(treatment.circuit, [guard]),
            ]
        )
        for values, treatment, guard in rules
    )


def _choose(circuit: Circuit, condition: int, then: int, otherwise: int) -> int:
    """With the condition written only once, where that can be done."""
    if then == TRUE:
        return circuit.disj(condition, otherwise)
    if otherwise == TRUE:
        return circuit.disj(condition ^ 1, then)
    return circuit.choose(condition, then, otherwise)

"""A treatment as one rule over the nodes for each control bit."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator, mode_atom
from ..model.actions import Choice
from ..model.network import Network
from ..model.objective import STEP


class FairPlan(NamedTuple):
    """Held treatments in turn, whose cost does not depend on the order of updates."""

    stages: tuple[tuple[Mapping[Atom, bool], Choice], ...]
    """Each action, after the values of bits at which it takes over."""
    ceiling: float


@dataclass(frozen=True)
class Treatment:
    circuit: Circuit
    controls: Mapping[Atom, int]
    """The literal of every input's bits, and of every mode."""

    @property
    def reads(self) -> list[Atom]:
        return self.circuit.support(self.controls.values())

    @property
    def changes(self) -> list[int]:
        """The steps at which a schedule turns to other rules."""
        return sorted(level for name, level in self.reads if name == STEP)

    @property
    def nodes_read(self) -> set[str]:
        return {name for name, _ in self.reads} - {STEP}

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """Equal for laws that are written alike. It is as long as the law."""
        circuit = Circuit()
        roots = circuit.copy_from(self.circuit, list(self.controls.values()))
        return (*roots, *circuit.operands, *circuit.atom_at.values())

    def choice_at(self, network: Network, levels: Mapping[str, int]) -> Choice:
        values = self._evaluate(lambda atom: levels[atom[0]] >= atom[1])
        on = [atom for atom, value in zip(self.controls, values, strict=True) if value]
        mode = next(mode for mode in network.modes if mode_atom(mode) in on)
        return Choice(tuple(dict(sorted(atom for atom in on if atom[1])).items()), mode)

    @cached_property
    def _evaluate(self) -> Evaluator:
        return Evaluator(self.circuit, list(self.controls.values()))


def make_consistent(network: Network, circuit: Circuit, literals: dict[Atom, int]) -> None:
    """In every state, one mode runs and an input's levels are nested."""
    unclaimed = TRUE
    for mode in reversed(network.modes[1:]):
        claim = literals[mode_atom(mode)]
        literals[mode_atom(mode)] = circuit.conj(unclaimed, claim)
        unclaimed = circuit.conj(unclaimed, claim ^ 1)
    literals[mode_atom(network.modes[0])] = unclaimed
    for name in network.inputs:
        for level in range(2, network.max_levels[name] + 1):
            literals[name, level] = circuit.conj(literals[name, level - 1], literals[name, level])


def completed(network: Network, circuit: Circuit, given: Mapping[Atom, int]) -> Treatment:
    """What is not given is 0, and the first mode."""
    controls = {atom: given.get(atom, FALSE) for atom in network.actions.atoms()}
    make_consistent(network, circuit, controls)
    return Treatment(circuit, controls)


def held_treatment(network: Network, choice: Choice) -> Treatment:
    return completed(network, Circuit(), dict.fromkeys(choice.atoms(), TRUE))


@dataclass(frozen=True)
class FoundLaw:
    """The law of a search, which is not fitted to a table afterwards."""

    treatment: Treatment
    plan: FairPlan | None = None
    """If the law is one."""
    all_nodes_bound: Fraction | float | None = None
    """With sensors: the lower bound for the laws that may read every node."""
    is_all_nodes_optimum: bool = False

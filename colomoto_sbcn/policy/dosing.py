"""Give a treatment to simulated runs by the clock.

What the clock decides is kept in extra bits of each run's state, which never change by themselves:
the action that is being held, the step of a law, and whether the washout has begun. So one closed
loop serves for the whole timeline, and each stage only rewrites those bits.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, Keys
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator, mode_atom
from ..model.network import Network
from ..model.objective import STEP
from ..model.schedule import Dosing
from ..system.system import System, evaluate_keys
from .policy import RulePolicy, completed
from .timeline import Stage, Timeline, Treatment

_WASHED_OUT = ("\0washed out", 1)


def held_bit(control: Atom) -> Atom:
    """Return the bit of a run's state that holds a control."""
    return f"\0held {control[0]}", control[1]


def holding_policy(network: Network, controls: Mapping[Atom, bool | None]) -> RulePolicy:
    """Return the policy that sets each control to a constant, or for None to its `held_bit`."""
    circuit = Circuit()
    rules = {
        atom: circuit.atom(held_bit(atom)) if value is None else TRUE if value else FALSE
        for atom, value in controls.items()
    }
    return completed(network, circuit, rules)


def doses_of_controls(network: Network, dosing: Dosing) -> dict[Atom, float]:
    """Return the share of the cells in which each control is on, where that is not 0."""
    shares = {
        (name, level): float(min(1, dose))
        for name, dose in dosing.doses
        for level in range(1, max(1, int(dose)) + 1)
    }
    return shares | {mode_atom(dosing.mode or network.modes[0]): 1.0}


def set_bits(states: Keys, place: int, is_on: NDArray[Any] | bool) -> None:
    """Set one bit of each packed state, in place."""
    word, bit = states[:, place >> 6], np.int64(1) << np.int64(place & 63)
    word[:] = (word & ~bit) | bit * is_on


class Doser:
    """Holds the policy to close the loop with, and rewrites its bits at each stage."""

    def __init__(self, network: Network, treatment: Treatment, timeline: Timeline) -> None:
        self._network, self._timeline = network, timeline
        self._law = treatment if isinstance(treatment, RulePolicy) else None
        self._thresholds: dict[str, Floats] = {}
        if self._law is None:
            doses = [doses_of_controls(network, dosing) for dosing in timeline.dosings]
            used = {atom: {own.get(atom, 0.0) for own in doses} for atom in set().union(*doses)}
            controls = {a: True if own == {1} else None for a, own in sorted(used.items())}
            self.policy = holding_policy(network, controls)
        elif timeline.is_sampled:
            used_controls = (atom for atom, rule in self._law.controls.items() if rule != FALSE)
            self.policy = holding_policy(network, dict.fromkeys(used_controls))
        elif timeline.dosings:
            circuit = self._law.circuit.clone()
            goes_on = circuit.atom(_WASHED_OUT) ^ 1
            rules = {atom: circuit.conj(goes_on, rule) for atom, rule in self._law.controls.items()}
            self.policy = completed(network, circuit, rules)
        else:
            self.policy = self._law

    def start(self, count: int, random: np.random.Generator) -> None:
        """Draw the thresholds of `count` fresh cells, for the inputs that have partial doses."""
        partial = (n for d in self._timeline.dosings for n, dose in d.doses if dose < 1)
        names = list(dict.fromkeys(partial))
        self._thresholds = dict(zip(names, random.random((count, len(names))).T, strict=True))

    def dose(self, stage: Stage, system: System, states: Keys) -> None:
        """Begin a stage in the runs that have these `states` of the closed `system`."""
        values: dict[Atom, NDArray[Any] | bool] = {_WASHED_OUT: stage.dosing is not None}
        if stage.dosing is not None:
            for atom, share in doses_of_controls(self._network, stage.dosing).items():
                values[held_bit(atom)] = (
                    self._thresholds.get(atom[0], 0.0) < share if atom[1] else True
                )
        elif self._law and self._timeline.is_sampled:
            values |= self._decided(self._law, stage.step, system, states)
        for place, bit in enumerate(system.state):
            if bit[0] == STEP:
                set_bits(states, place, stage.step >= bit[1])
            elif bit[0] not in self._network.max_levels:
                set_bits(states, place, values.get(bit, False))

    @staticmethod
    def _decided(
        law: RulePolicy, step: int, system: System, states: Keys
    ) -> dict[Atom, NDArray[Any]]:
        """Return the controls that the law gives in each state."""
        circuit, clock = Circuit(), {(STEP, change): step >= change for change in law.changes}
        rules = law.copied_into(circuit, {**system.constants, **clock})
        controls = evaluate_keys(Evaluator(circuit, list(rules.values())), system.state, states)
        return {held_bit(atom): controls[:, column] for column, atom in enumerate(rules)}

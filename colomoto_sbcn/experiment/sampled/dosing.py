"""Give the stages of a protocol to simulated runs.

What the clock decides is kept in extra bits of each run's state, which never change by themselves:
the action that is being held, the step of a law, and whether the washout has begun. So one closed
loop serves for the whole protocol, and each stage only rewrites those bits.
"""

from collections.abc import Sequence

import numpy as np

from ...engine.arrays import Grid, Keys, pack
from ...logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator
from ...model.objective import STEP
from ...model.problem import ControlProblem
from ...model.schedule import NOTHING, Dosing
from ...policy.policy import RulePolicy, completed
from ...system.system import System, evaluate_keys
from ..exposure import curves_of, occupancies_of, partial_doses, shares_of_controls
from ..treatment import Feedback, Protocol
from .cases import present_bit

_WASHED_OUT = ("\0washed out", 1)


def _held_bit(control: Atom) -> Atom:
    """Return the bit of a run's state that holds a control."""
    return f"\0held {control[0]}", control[1]


def holding_policy(problem: ControlProblem, protocol: Protocol) -> RulePolicy:
    """Return the policy with which to close the loop, for all that a protocol gives."""
    law, circuit = protocol.law, Circuit()
    if law is None:
        shares = [shares_of_controls(problem, dosing) for dosing in protocol.dosings]
        rules = {}
        for atom in sorted(set().union(*shares)):
            is_always_on = all(own.get(atom) == 1 for own in shares)
            rules[atom] = TRUE if is_always_on else circuit.atom(_held_bit(atom))
    elif protocol.is_sampled:
        used = [atom for atom, rule in law.controls.items() if rule != FALSE]
        rules = {atom: circuit.atom(_held_bit(atom)) for atom in used}
    else:
        goes_on = circuit.atom(_WASHED_OUT) ^ 1 if protocol.dosings else TRUE
        copies = law.copied_into(circuit, {})
        rules = {atom: circuit.conj(goes_on, rule) for atom, rule in copies.items()}
    return completed(problem.network, circuit, rules)


def graded_inputs(problem: ControlProblem, protocol: Protocol) -> list[str]:
    """Return the inputs with pharmacology that a protocol gives."""
    given = {name for dosing in protocol.dosings for name, _ in dosing.doses}
    return sorted(given.intersection(problem.pharmacology))


class Doser:
    """Rewrites the extra bits of a `system` that is closed with the protocol's `holding_policy`."""

    def __init__(self, problem: ControlProblem, system: System, protocol: Protocol) -> None:
        self._problem, network = problem, problem.network
        self._system = system
        self._sampled_law = protocol.law if protocol.is_sampled else None
        self._places = {
            bit: place for place, bit in enumerate(system.state) if bit[0] not in network.max_levels
        }
        self._mask = pack(np.array([[bit in self._places for bit in system.state]], np.bool_))
        self.partial = list(partial_doses(problem, protocol.dosings))
        """The inputs for which each cell needs a threshold."""
        self.graded = graded_inputs(problem, protocol)

    def curves_under(self, given: Sequence[Dosing | Feedback]) -> Grid:
        """Return the curves of the `graded` inputs, with one row for each. No law gives any."""
        dosings = [own if isinstance(own, Dosing) else NOTHING for own in given]
        return np.array([curves_of(self._problem, own, self.graded) for own in dosings])

    def shares_under(self, given: Sequence[Dosing | Feedback]) -> Grid:
        """Return the share of the cells in which each extra bit is on, with one row for each."""
        shares = np.zeros((len(given), len(self._system.state)))
        for row, own in zip(shares, given, strict=True):
            if isinstance(own, Feedback):
                values = {bit: float(own.step >= bit[1]) for bit in self._places if bit[0] == STEP}
            else:
                controls = shares_of_controls(self._problem, own)
                values = {_held_bit(atom): share for atom, share in controls.items()}
                values[_WASHED_OUT] = 1.0
                for name, occupancy in occupancies_of(self._problem, own).items():
                    values[present_bit(name)] = float(occupancy > 0)
            for bit in values.keys() & self._places.keys():
                row[self._places[bit]] = values[bit]
        return shares

    def give(self, states: Keys, shares: Grid, thresholds: Grid) -> None:
        """Give one row of `shares` to each row of `states`, which are by row, cell and word."""
        states &= ~self._mask
        states |= pack(shares >= 1)[:, np.newaxis]
        for name, own in zip(self.partial, thresholds.T, strict=False):
            place = self._places.get(_held_bit((name, 1)))
            if place is not None:
                acts = own < shares[:, place, np.newaxis]
                states[:, :, place >> 6] |= acts.astype(np.int64) << (place & 63)

    def decide(self, states: Keys, given: Dosing | Feedback) -> None:
        """Set what a sampled law gives in each of `states`, if it is the law's turn."""
        law, system = self._sampled_law, self._system
        if law is None or isinstance(given, Dosing):
            return
        circuit = Circuit()
        clock = {(STEP, change): given.step >= change for change in law.changes}
        rules = law.copied_into(circuit, {**system.constants, **clock})
        controls = evaluate_keys(Evaluator(circuit, list(rules.values())), system.state, states)
        for atom, is_on in zip(rules, controls.T, strict=True):
            place = self._places.get(_held_bit(atom))
            if place is not None:
                states[:, place >> 6] |= is_on.astype(np.int64) << (place & 63)

"""Split the literals of a closed loop by the inputs with pharmacology that they read.

Such an input is drawn anew at each event or step. So a move, a cost or a rate of growth is split
into *cases*, each of which says that some of these inputs are on and some off. A case then counts
with its probability.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...engine.arrays import Keys
from ...errors import LimitError
from ...logic.circuit import FALSE, Atom, Circuit
from ...model.moves import Move
from ...system.system import System, rewired

MAX_CASES = 4096


def present_bit(name: str) -> Atom:
    """Return the bit of a run's state that is on while an input has any occupancy."""
    return f"\0present {name}", 1


def with_present_bits(system: System, names: Sequence[str]) -> System:
    """Return a system in which only the constraints still read whether these inputs are given."""
    if not names:
        return system
    circuit, bits = Circuit(), [present_bit(name) for name in names]
    literals = {(name, 1): circuit.atom(present_bit(name)) for name in names}
    [allowed] = circuit.copy_from(system.circuit, [system.allowed])
    system = rewired(system, system.state, circuit, literals)
    state, next_state = (*system.state, *bits), (*system.next_state, *literals.values())
    return replace(system, state=state, next_state=next_state, allowed=allowed)


class Cases:
    """Numbers the cases of some inputs, in one circuit. Case 0 says nothing."""

    def __init__(self, circuit: Circuit, names: Sequence[str]) -> None:
        self._circuit = circuit
        self._places = {present_bit(name): place for place, name in enumerate(names)}
        self._nothing = (0,) * len(names)
        self._numbers = {self._nothing: 0}
        self.of_moves: list[int] = []
        """The case of each move that `split_moves` has returned."""

    @property
    def table(self) -> Keys:
        """Return what each case says of each input."""
        return np.array(list(self._numbers), np.int64)

    def split(self, literal: int) -> list[tuple[int, int]]:
        """Return each case in which a literal may hold, after the literal that it then is."""
        if not self._places:
            return [(literal, 0)]
        circuit, found = self._circuit, []
        pending = [(literal, self._nothing)]
        while pending:
            literal, case = pending.pop()
            read = self._places.keys() & circuit.support([literal])
            if read:
                bit = min(read)
                for is_on in (False, True):
                    [own] = circuit.copy_from(circuit, [literal], circuit.holding({bit: is_on}))
                    place = self._places[bit]
                    pending.append((own, (*case[:place], 2 * is_on - 1, *case[place + 1 :])))
            elif literal != FALSE:
                # A drug that is absent then proposes no moves, which would all be turned down.
                on = [circuit.atom(bit) for bit, place in self._places.items() if case[place] > 0]
                number = self._numbers.setdefault(case, len(self._numbers))
                found.append((circuit.all_of([literal, *on]), number))
            if len(self._numbers) > MAX_CASES:
                raise LimitError(
                    "the rules read the inputs with pharmacology in more than the limit of "
                    f"{MAX_CASES:,} combinations",
                    remedy="Give fewer of them a concentration.",
                )
        return found

    def split_moves(self, moves: Sequence[Move]) -> list[Move]:
        """Return one move for each case of each move."""
        found = []
        for move in moves:
            for literal, case in self.split(move.literal):
                found.append(move._replace(literal=literal))
                self.of_moves.append(case)
        return found

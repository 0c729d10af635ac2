"""Represent a policy, which says what to do in each state: by rules, or by a table.

Searches and users give rules. The exact algorithms give a table, to which rules are fitted on
demand. Either may depend on the step.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Flags, Ints, Keys, pack, pack_one, unpack
from ..engine.exploration.table import Table, find_all
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator, evaluate_rows, mode_atom
from ..model.actions import Choice
from ..model.network import Network
from ..model.objective import STEP
from ..model.problem import ControlProblem
from ..system.merging import Encoding
from ..system.system import System, evaluate_keys

INFEASIBLE, DONE = -1, -2
"""The entries of a table for a state from which no run is allowed, and for one at the target."""
_ROWS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class RulePolicy:
    """Sets each control bit by a rule over the nodes, and perhaps the step."""

    circuit: Circuit
    controls: Mapping[Atom, int]
    """The literal of every input's bits, and of every mode."""

    @property
    def reads(self) -> list[Atom]:
        """Return the bits that the rules observe."""
        return self.circuit.support(self.controls.values())

    @property
    def changes(self) -> list[int]:
        """Return the steps at which other rules take over. A stationary policy has none."""
        return sorted(level for name, level in self.reads if name == STEP)

    @property
    def nodes_read(self) -> set[str]:
        """Return the nodes that the rules observe."""
        return {name for name, _ in self.reads} - {STEP}

    @property
    def uses_inputs(self) -> bool:
        """Tell whether any input has a rule other than FALSE."""
        return any(level and literal != FALSE for (_, level), literal in self.controls.items())

    @property
    def fingerprint(self) -> tuple[object, ...]:
        """Return a key that is equal for rules that are written alike, and grows with them."""
        circuit = Circuit()
        roots = circuit.copy_from(self.circuit, list(self.controls.values()))
        return (*roots, *circuit.operands, *circuit.atom_at.values())

    def choice_at(self, network: Network, levels: Mapping[str, int], step: int = 0) -> Choice:
        """Return the action in this state. Rules cover every state."""
        values = self._evaluate(lambda bit: (step if bit[0] == STEP else levels[bit[0]]) >= bit[1])
        return self.choice_of(network, values)

    def sensors(self, network: Network) -> tuple[str, ...]:
        """Return the nodes that the rules read, in the network's order."""
        return tuple(filter(self.nodes_read.__contains__, network.nodes))

    def keeps_to_sensors(self, problem: ControlProblem) -> bool:
        """Tell whether the rules read only nodes that the problem lets a controller observe."""
        return all(map(problem.may_read, self.nodes_read))

    def choice_of(self, network: Network, values: Iterable[int]) -> Choice:
        """Return the action in which the control bits have these values."""
        on = [atom for atom, value in zip(self.controls, values, strict=True) if value]
        mode = next(mode for mode in network.modes if mode_atom(mode) in on)
        return Choice(tuple(dict(sorted(atom for atom in on if atom[1])).items()), mode)

    def copied_into(self, circuit: Circuit, constants: Mapping[Atom, bool]) -> dict[Atom, int]:
        """Copy the rules into `circuit` with `constants` put in, and return each one's literal."""
        rules = list(self.controls.values())
        literals = circuit.copy_from(self.circuit, rules, circuit.holding(constants))
        return dict(zip(self.controls, literals, strict=True))

    def controls_at(self, system: System, keys: Keys) -> NDArray[Any]:
        """Return the control bits in some states of `system`: one row for each state."""
        circuit = Circuit()
        evaluate = Evaluator(circuit, [*self.copied_into(circuit, system.constants).values()])
        return evaluate_keys(evaluate, system.state, keys)

    @cached_property
    def _evaluate(self) -> Evaluator:
        return Evaluator(self.circuit, list(self.controls.values()))


@dataclass(frozen=True)
class TablePolicy:
    """Looks up the action and the cost of each explored state by its key."""

    encoding: Encoding
    constants: Mapping[Atom, bool]
    """The table covers only states that have these bits."""
    states: Table
    choices: Sequence[Choice]
    actions: Ints
    """The action of each row: a place in `choices`, INFEASIBLE or DONE."""
    ranks: Ints
    """The place in `costs` of each row's cost."""
    costs: Any
    """Fractions, or for a stochastic problem an array of floats."""
    later: tuple[tuple[int, Ints], ...] = ()
    """The actions that take over during a horizon, each with its first step."""
    solved: tuple[int, ...] = ()
    """The number of rows that hold at each step. At steps past its end, all rows hold."""
    is_visited: Flags | None = None
    """The rows that the policy's own runs reach, unless those can be retraced from the rules."""

    def choice_at(
        self, network: Network, levels: Mapping[str, int], step: int = 0
    ) -> Choice | None:
        """Return the action in this state, or None if it was not explored or is infeasible."""
        row = self.row_of(network, levels, step)
        action = INFEASIBLE if row is None else self.actions_at(step).item(row)
        if action == DONE:
            return no_action(network)
        return None if action == INFEASIBLE else self.choices[action]

    def cost_at(self, network: Network, levels: Mapping[str, int]) -> Fraction | float | None:
        """Return the cost from this state, or None if it was not explored or is infeasible."""
        row = self.row_of(network, levels)
        if row is None or self.actions[row] == INFEASIBLE:
            return None
        cost = self.costs[self.ranks.item(row)]
        return cost if isinstance(cost, Fraction) else float(cost)

    def row_of(self, network: Network, levels: Mapping[str, int], step: int = 0) -> int | None:
        """Return the row of a state, or None if no run can be there at this step."""
        packed = pack_one(levels[node] >= level for node, level in network.bits)
        row = int(self.find(network.bits, packed)[0])
        return row if 0 <= row < self.rows_at(step) else None

    def actions_at(self, step: int) -> Ints:
        """Return each row's action at this step."""
        phase = bisect_right(self.later, step, key=itemgetter(0))
        return self.later[phase - 1][1] if phase else self.actions

    def rows_at(self, step: int) -> int:
        """Count the rows, from the first, whose actions hold at this step."""
        return self.solved[step] if step < len(self.solved) else len(self.actions)

    def find(self, atoms: Sequence[Atom], states: Keys) -> Ints:
        """Return the row of each of `states`, whose bits are `atoms`, or -1 if it has none."""
        columns = [index for index, atom in enumerate(atoms) if atom in self.constants]
        expected = np.array([self.constants[atoms[index]] for index in columns], np.uint8)
        numbers = np.empty(len(states), np.int32)
        for first in range(0, len(states), _ROWS_AT_ONCE):
            found = numbers[first : first + _ROWS_AT_ONCE]
            bits = unpack(states[first : first + _ROWS_AT_ONCE], len(atoms))
            find_all(self.states, pack(evaluate_rows(self._encode, atoms, bits)), found)
            found[(bits[:, columns] != expected).any(axis=1)] = -1
        return numbers

    @cached_property
    def _encode(self) -> Evaluator:
        return Evaluator(self.encoding.circuit, self.encoding.key)


Policy = RulePolicy | TablePolicy
"""Chooses an action from the levels of the nodes and the step, by `choice_at`."""


def no_action(network: Network) -> Choice:
    """Return the action with every input at 0, in the first mode."""
    return Choice((), network.modes[0])


def completed(network: Network, circuit: Circuit, given: Mapping[Atom, int]) -> RulePolicy:
    """Return the policy with the `given` rules, and otherwise inputs at 0 and the first mode.

    The rules are adjusted so that in every state one mode runs and each input's levels are nested.
    """
    literals = {atom: given.get(atom, FALSE) for atom in network.actions.atoms()}
    unclaimed = TRUE
    for mode in reversed(network.modes[1:]):
        claim = literals[mode_atom(mode)]
        literals[mode_atom(mode)] = circuit.conj(unclaimed, claim)
        unclaimed = circuit.conj(unclaimed, claim ^ 1)
    literals[mode_atom(network.modes[0])] = unclaimed
    for name in network.inputs:
        for level in range(2, network.max_levels[name] + 1):
            literals[name, level] = circuit.conj(literals[name, level - 1], literals[name, level])
    return RulePolicy(circuit, literals)


def constant_policy(network: Network, choice: Choice) -> RulePolicy:
    """Return the policy that takes the same action in every state."""
    return completed(network, Circuit(), dict.fromkeys(choice.atoms(), TRUE))

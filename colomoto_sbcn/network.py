"""A logical network with control inputs and switched subsystems."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .actions import ActionSpace, Choice
from .control_setup import (
    Setup,
    activator,
    as_names,
    check_modes_agree,
    inhibitor,
    intervention_label,
    interventions_of,
    resolve,
)
from .errors import ModelError, ProblemError, listing, unknown
from .logic.circuit import Atom, Circuit, Evaluator, mode_atom
from .model import Model, constant_target, level_atoms, step_toward
from .names import Names
from .states import StateReader, read_level

if TYPE_CHECKING:
    from .algebra import DeltaMatrix

DEFAULT_MODE = "default"


class SwitchedNetwork:
    """A network under synchronous updating: ``x(t+1) = f_mode(t)(x(t), u(t))``.

    Make one with `load`.
    """

    def __init__(self, models: Mapping[str, Model], setup: Setup) -> None:
        self._models = dict(models)
        levels = {node: top for model in models.values() for node, top in model.max_levels.items()}
        display_names = {
            n: name for m in reversed(self._models.values()) for n, name in m.names.items()
        }
        model_names = Names(levels, display_names)
        self._setup = setup = resolve(setup, model_names, levels)
        check_modes_agree(self._models, setup.inputs)
        self._nodes = tuple(node for node in levels if node not in setup.inputs)
        if not self._nodes:
            raise ModelError("every node is an input: the network has no state left")

        interventions = interventions_of(setup, levels)
        display_names |= {
            name: intervention_label(name, node, model_names.labels)
            for name, node in interventions.items()
        }
        self._inputs = (*setup.inputs, *interventions)
        levels |= dict.fromkeys(interventions, 1)
        self._max_levels = {name: levels[name] for name in (*self._nodes, *self._inputs)}
        self._names = Names(self._max_levels, display_names)
        self._states = StateReader({n: levels[n] for n in self._nodes}, self._names, setup.fixed)
        groups: dict[str, tuple[str, ...]] = {name: (name,) for name in setup.inputs}
        for name, node in interventions.items():
            groups[node] = (*groups.get(node, ()), name)
        self._actions = ActionSpace(self._max_levels, tuple(groups.values()), self.modes)

        self._circuit = Circuit()
        self._targets = self._controlled_targets()
        self._bits = tuple(atom for node in self._nodes for atom in level_atoms(node, levels[node]))
        self._next_bits = tuple(
            bit
            for node in self._nodes
            for bit in step_toward(self._circuit, node, self._targets[node])
        )

    @property
    def nodes(self) -> tuple[str, ...]:
        """The ids of the nodes that make up the state, in file order."""
        return self._nodes

    @property
    def inputs(self) -> tuple[str, ...]:
        """The control inputs: those of `inputs`, then each ``X_off``, then each ``X_on``."""
        return self._inputs

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the subsystems. A single model is called ``"default"``."""
        return tuple(self._models)

    @property
    def max_levels(self) -> Mapping[str, int]:
        """The highest level of each node and input."""
        return MappingProxyType(self._max_levels)

    @property
    def labels(self) -> Mapping[str, str]:
        """What tables and plots call each node and input: its name if unique, or else its id."""
        return MappingProxyType(self._names.labels)

    def step(self, state: Any, inputs: Any = None, mode: str | None = None) -> dict[str, int]:
        """The synchronous successor of a state.

        Parameters
        ----------
        state
            A dict of levels, a list of the nodes that are on, or a string of levels.
        inputs
            A dict of levels, or a list of the inputs that are on. The rest are 0.
        mode
            The subsystem to run. Needed only if there are several.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
        >>> net.step("10"), net.step("10", ["B_off"])
        ({'A': 1, 'B': 1}, {'A': 1, 'B': 0})
        """
        levels = self._states.state(state)
        on = set(self._read_choice(inputs, mode).atoms())
        on.update(atom for node, level in levels.items() for atom in level_atoms(node, level))
        return self._levels_of(self._evaluator(on.__contains__))

    def to_matrices(self) -> "dict[str, DeltaMatrix]":
        """The transition matrix L of each mode, for a small network.

        Examples
        --------
        >>> from colomoto_sbcn import load
        >>> load({"x": "x & u"}, inputs=["u"]).to_matrices()
        {'default': δ2[1 2 2 2]}
        """
        from .algebra import to_matrices

        return to_matrices(self)

    @staticmethod
    def from_matrices(matrices: Any, *, nodes: Any, inputs: Any = 0) -> "SwitchedNetwork":
        """The network with these transition matrices.

        Parameters
        ----------
        matrices
            One matrix, a list, or a dict by mode. A matrix lists the row of each column, from 1.
        nodes, inputs
            Their number (named ``x1``... and ``u1``...), their names, or a dict of highest levels.
        """
        from .algebra import from_matrices

        return from_matrices(matrices, nodes, inputs)

    def to_unswitched(self, name: str = "sigma") -> "SwitchedNetwork":
        """The same dynamics with one mode, and the switch as a new first input.

        The input's highest level picks the first mode, so the one matrix is ``[L1, L2, ...]``.
        """
        from .algebra import to_unswitched

        return to_unswitched(self, name)

    def __repr__(self) -> str:
        return (
            f"<SwitchedNetwork: {len(self.nodes):,} nodes; inputs: {listing(self.inputs) or 'none'}"
            f"; modes: {listing(self.modes)}>"
        )

    def _repr_html_(self) -> str:
        from .display.html import network_html

        return network_html(self)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._circuit, self._next_bits)

    def _levels_of(self, bits: Iterable[Any]) -> dict[str, int]:
        levels = dict.fromkeys(self._nodes, 0)
        for (node, _), bit in zip(self._bits, bits, strict=True):
            levels[node] += bit
        return levels

    def _read_choice(self, inputs: Any, mode: str | None) -> Choice:
        if mode is None and len(self.modes) > 1:
            raise ProblemError(f"say which mode to run: {listing(self.modes)}")
        if mode is not None and mode not in self._models:
            raise ProblemError(unknown("mode", mode, self.modes))
        if not isinstance(inputs, Mapping):
            inputs = dict.fromkeys(as_names(inputs, "inputs", ProblemError), 1)
        active = {}
        for written, value in inputs.items():
            name = self._names.find(written) if written in self._names else None
            if name is None or name not in self._inputs:
                raise ProblemError(unknown("input", written, self._inputs))
            if level := read_level(value, self._max_levels[name], f'input "{written}"'):
                active[name] = level
        for group in self._actions.groups:
            if sum(name in active for name in group) > 1:
                raise ProblemError(f"{' and '.join(group)} cannot be on together")
        return Choice(tuple(active.items()), mode or self.modes[0])

    def _controlled_targets(self) -> dict[str, tuple[int, ...]]:
        """Each node's target, as a function of the state, the inputs and the mode."""
        circuit, setup = self._circuit, self._setup
        by_mode = {mode: self._copy_targets(model) for mode, model in self._models.items()}
        targets = by_mode.pop(self.modes[0])
        for mode, others in by_mode.items():
            chosen = circuit.atom(mode_atom(mode))
            targets = {bit: circuit.choose(chosen, others[bit], targets[bit]) for bit in targets}
        for node, level in setup.fixed.items():
            top = self._max_levels[node]
            targets.update(zip(level_atoms(node, top), constant_target(level, top), strict=True))
        inhibited, activated = set(setup.inhibit), set(setup.activate)
        for bit in targets:
            if bit[0] in inhibited:
                targets[bit] = circuit.conj(targets[bit], circuit.atom((inhibitor(bit[0]), 1)) ^ 1)
            if bit[0] in activated:
                targets[bit] = circuit.disj(targets[bit], circuit.atom((activator(bit[0]), 1)))
        return {
            node: tuple(targets[bit] for bit in level_atoms(node, self._max_levels[node]))
            for node in self._nodes
        }

    def _copy_targets(self, model: Model) -> dict[Atom, int]:
        bits = [bit for node in self._nodes for bit in level_atoms(node, self._max_levels[node])]
        roots = [literal for node in self._nodes for literal in model.target(node)]
        return dict(zip(bits, self._circuit.copy_from(model.circuit, roots), strict=True))

"""Combine the models of all modes into one network under control, with one circuit.

A `Setup` says how the models are put under control: by inputs, interventions and fixed nodes. It is
checked against them first.
"""

import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

from ..advice import call
from ..errors import ModelError, ProblemError, agreeing, joined, shorten, unknown
from ..logic.circuit import Atom, Circuit, Evaluator, mode_atom
from .actions import ActionSpace, Choice
from .arguments import is_listing, items_of
from .distributions import without_nodes
from .memory import Memory, start_node, with_returning_signals, with_shared_memory
from .rules import (
    FILE_START,
    ISTATE,
    Model,
    Names,
    Target,
    Unfixable,
    bits_of,
    constant_target,
    level_atoms,
    step_toward,
)
from .states import StateReader, read_level
from .updates import Updates

DEFAULT_MODE = "default"


@dataclass(frozen=True)
class Setup:
    """Holds the arguments of `load` that put the models under control."""

    inputs: tuple[str, ...] = ()
    inhibit: tuple[str, ...] = ()
    activate: tuple[str, ...] = ()
    fixed: Mapping[str, int] = field(default_factory=dict)
    drugs: Mapping[str, Mapping[str, int]] = field(default_factory=dict)
    """For each drug, the level at which it makes each of its targets aim."""
    absent: Mapping[str, int] = field(default_factory=dict)
    """The inputs and targets that this member of a cohort lacks, with their highest levels."""

    @property
    def targets(self) -> list[str]:
        """Return the nodes that some input acts on."""
        aimed_at = (node for aims in self.drugs.values() for node in aims)
        return list(dict.fromkeys([*self.inhibit, *self.activate, *aimed_at]))

    def pulls_on(self, node: str, top: int) -> dict[str, int]:
        """Map each input that overrides the rule of `node` to the level that it aims it at."""
        pulls = {inhibitor(node): 0} if node in self.inhibit else {}
        pulls |= {activator(node): top} if node in self.activate else {}
        return pulls | {drug: aims[node] for drug, aims in self.drugs.items() if node in aims}

    def renamed(self, new: Mapping[str, str]) -> "Setup":
        """Return the setup with each node in `new` replaced by its new id."""
        lists = (self.inputs, self.inhibit, self.activate)
        inputs, inhibit, activate = (tuple(new.get(n, n) for n in nodes) for nodes in lists)
        fixed, *aims = (
            {new.get(n, n): level for n, level in levels.items()}
            for levels in (self.fixed, *self.drugs.values())
        )
        drugs = dict(zip(self.drugs, aims, strict=True))
        return Setup(inputs, inhibit, activate, fixed, drugs, self.absent)

    def joined(self, more: "Setup") -> "Setup":
        """Return the setup extended by `more`, whose fixed levels and drugs take precedence."""
        return Setup(
            self.inputs + more.inputs,
            self.inhibit + more.inhibit,
            self.activate + more.activate,
            {**self.fixed, **more.fixed},
            {**self.drugs, **more.drugs},
            {**self.absent, **more.absent},
        )

    def for_member(self, models: Mapping[str, Model], lender: "Network") -> "Setup":
        """Return the setup for the `models` of a member, which may lack some inputs and targets.

        The highest level of each of those is taken from the `lender`.
        """
        known = {n for model in models.values() for n in Names(model.max_levels, model.names)}
        absent = {n: lender.top_of(n) for n in (*self.inputs, *self.targets) if n not in known}
        return replace(self, absent=absent)

    def only(self, inputs: Container[str]) -> "Setup":
        """Return the part of the setup that makes these inputs."""
        return Setup(
            tuple(name for name in self.inputs if name in inputs),
            tuple(node for node in self.inhibit if inhibitor(node) in inputs),
            tuple(node for node in self.activate if activator(node) in inputs),
            drugs={drug: aims for drug, aims in self.drugs.items() if drug in inputs},
        )


OPTION_OF_SUFFIX = {"off": "inhibit", "on": "activate"}


def inhibitor(node: str) -> str:
    """Return the name of the input that inhibits `node`."""
    return f"{node}_off"


def activator(node: str) -> str:
    """Return the name of the input that activates `node`."""
    return f"{node}_on"


def intervention_label(name: str, node: str, labels: Mapping[str, str]) -> str:
    """Return the input's name, ``X_off`` or ``X_on``, with the node's label in place of its id."""
    return labels[node] + name.removeprefix(node)


def as_names(written: Any, option: str, error: type[Exception] = ModelError) -> tuple[str, ...]:
    """Read None, one name or several as a tuple of names."""
    if written is None:
        return ()
    if isinstance(written, str):
        return (written,)
    if isinstance(written, Mapping):
        raise error(f"{option} takes a list of nodes. To hold nodes at given levels, use fixed=.")
    if is_listing(written):
        names = tuple(items_of(written, option))
        if all(isinstance(name, str) for name in names):
            return tuple(sorted(names)) if isinstance(written, set | frozenset) else names
    raise error(f"{option} must be a list of node names, not {shorten(repr(written))}")


def read_drugs(written: object) -> dict[str, Mapping[str, Any]]:
    """Check the shape of ``drugs=``. `resolve` checks its nodes and levels."""
    example = '{"Lapatinib": {"EGFR": 0, "ERBB2": 0}}'
    if not isinstance(written, Mapping | None):
        raise ModelError(f"drugs must map each drug to the levels of its targets, as in {example}")
    for name, aims in (written or {}).items():
        if not (
            isinstance(name, str) and name.isprintable() and re.fullmatch(r'[^@"\s][^"]*', name)
        ):
            raise ModelError(
                f"drugs: {shorten(repr(name))} is no name for a drug. Use text without double "
                'quotes that does not start with "@".'
            )
        if not (isinstance(aims, Mapping) and aims):
            raise ModelError(f'drugs: "{name}" needs a level for each target, as in {example}')
    return dict(written or {})


def resolve(setup: Setup, names: Names, levels: Mapping[str, int], memory: Memory) -> Setup:
    """Check `setup` against the model, and return it with ids in place of names."""

    def ids(option: str) -> tuple[str, ...]:
        written = getattr(setup, option)
        return tuple(dict.fromkeys(names.find(name, ModelError, option) for name in written))

    fixed = {}
    for name, value in setup.fixed.items():
        if isinstance(value, Unfixable):
            raise ModelError(
                f'fixed: the perturbation "{value.perturbation}" {value.effect}, which fixed '
                "cannot express. Write it as a mode with changed rules."
            )
        node = names.find(name, ModelError, "fixed")
        fixed[node] = read_level(value, levels[node], f'fixed: "{name}"', ModelError)
    drugs: dict[str, dict[str, int]] = {drug: {} for drug in setup.drugs}
    for drug, aims in setup.drugs.items():
        for name, value in aims.items():
            node = names.find(name, ModelError, place := f'drugs: "{drug}"')
            drugs[drug][node] = read_level(value, levels[node], f'{place}: "{name}"', ModelError)
    fixed = {node: level for node, level in fixed.items() if node not in setup.absent}
    resolved = Setup(ids("inputs"), ids("inhibit"), ids("activate"), fixed, drugs, setup.absent)
    changed = {option: getattr(resolved, option) for option in ("inhibit", "activate", "fixed")}
    changed |= {f'drugs: "{drug}"': aims for drug, aims in drugs.items()}
    for option, nodes in ({"inputs": resolved.inputs} | changed).items():
        if remembered := [node for node in nodes if node in memory]:
            raise ModelError(f'{option}: "{remembered[0]}" only records the past or the time')
    for option, nodes in changed.items():
        if both := [node for node in nodes if node in resolved.inputs]:
            raise ModelError(f'{option}: "{both[0]}" is an input, so it has no rule to change')
    return resolved


def interventions_of(setup: Setup, taken: Mapping[str, int]) -> dict[str, str]:
    """Return the inputs that inhibition and activation add, with the node that each acts on."""
    added = {inhibitor(node): node for node in setup.inhibit}
    added |= {activator(node): node for node in setup.activate}
    for name, node in added.items():
        if name in taken:
            raise ModelError(
                f'acting on "{node}" adds the input "{name}", but the model already has a node of '
                "that name. Rename that node."
            )
    return added


def check_modes_agree(models: Mapping[str, Model], inputs: tuple[str, ...]) -> None:
    """Raise `ModelError` unless all modes have the same nodes with the same highest levels.

    An input may be absent from a mode whose rules do not read it.
    """
    first_seen: dict[str, tuple[str, int]] = {}
    for mode, model in models.items():
        for node, top in model.max_levels.items():
            other, other_top = first_seen.setdefault(node, (mode, top))
            if top != other_top:
                raise ModelError(
                    f'the modes differ: the highest level of "{node}" is {other_top} in "{other}" '
                    f'but {top} in "{mode}"'
                )
    faults = [
        f'mode "{mode}" ({model.source}) lacks {joined(missing)}'
        for mode, model in models.items()
        if (missing := [n for n in first_seen if n not in model.max_levels and n not in inputs])
    ]
    if faults:
        raise ModelError(f"the modes must have the same nodes, but {', and '.join(faults)}")


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Holds a switched network under control, as `build_network` makes it."""

    models: Mapping[str, Model]
    setup: Setup
    nodes: tuple[str, ...]
    inputs: tuple[str, ...]
    max_levels: Mapping[str, int]
    """The highest level of each node, then of each input."""
    names: Names
    states: StateReader
    actions: ActionSpace
    circuit: Circuit
    targets: Mapping[str, tuple[int, ...]]
    """Each node's target as in `Model`, but as a function of the inputs and the mode too."""
    bits: tuple[Atom, ...]
    """The atoms that encode a state, node by node."""
    next_bits: tuple[int, ...]
    """The literal of each of `bits` after a synchronous step."""
    returning: Mapping[str, int | None]
    """The signals that a problem can move, each with its start, or None if the starts differ."""

    @cached_property
    def rules(self) -> dict[str, Model]:
        """Return the model of each mode, with rules for the `returning` signals."""
        return {mode: with_returning_signals(m, self.returning) for mode, m in self.models.items()}

    @cached_property
    def updates(self) -> dict[str, Updates]:
        """Return the updates of each mode that has any. They leave inputs and fixed nodes alone."""
        held = {*self.inputs, *self.setup.fixed}
        return {mode: m.updates.without(held) for mode, m in self.models.items() if m.updates}

    @cached_property
    def as_loaded(self) -> "Network":
        """Return the network without what it has taken from a problem's start."""
        return build_network(self.models, self.setup) if self.returning else self

    @property
    def modes(self) -> tuple[str, ...]:
        """Return the names of the modes."""
        return tuple(self.models)

    @property
    def labels(self) -> Mapping[str, str]:
        """Return the name to show for each node and input."""
        return self.names.labels

    @cached_property
    def random_nodes(self) -> list[str]:
        """Return the nodes that draw one of several rules and are not fixed."""
        drawing = {node for model in self.models.values() for node in model.alternatives}
        return [node for node in self.nodes if node in drawing and node not in self.setup.fixed]

    @cached_property
    def opposed_drugs(self) -> list[tuple[str, str]]:
        """Return the pairs of inputs that pull a node apart, other than ``X_off`` and ``X_on``."""
        drugs, pairs = self.setup.drugs, list[tuple[str, str]]()
        for node in dict.fromkeys(node for aims in drugs.values() for node in aims):
            pulls = self.setup.pulls_on(node, self.top_of(node))
            pairs += [
                (a, b) for a, b in combinations(pulls, 2) if pulls[a] != pulls[b] and b in drugs
            ]
        return list(dict.fromkeys(pairs))

    def top_of(self, node: str) -> int:
        """Return the highest level of a node or an input, even of one that is absent."""
        return self.setup.absent.get(node) or self.max_levels[node]

    def unknown_input(self, name: object) -> str:
        """Say that there is no such input, and how to add it or which one may be meant."""
        node, _, suffix = str(name).rpartition("_")
        if node in self.names and suffix in OPTION_OF_SUFFIX:
            return f'no input "{name}". Add "{node}" to {OPTION_OF_SUFFIX[suffix]}.'
        return unknown("input", name, self.inputs)

    def rivals_of(self, name: str) -> set[str]:
        """Return the inputs that cannot be on together with this one."""
        groups = (*self.actions.groups, *self.opposed_drugs)
        return {other for group in groups if name in group for other in group} - {name}

    def clash_among(self, inputs: Container[str]) -> str | None:
        """Say which of these inputs pull a node apart, or return None if none do."""
        for group in (*self.actions.groups, *self.opposed_drugs):
            if sum(name in inputs for name in group) > 1:
                return f"{' and '.join(group)} cannot be on together"
        return None

    @property
    def stored_states(self) -> dict[str, Mapping[Any, Any]]:
        """Return the named states of the models' files, without inputs and fixed nodes."""
        named = {k: v for m in reversed([*self.models.values()]) for k, v in m.named_states.items()}
        dropped = {*self.inputs, *self.setup.fixed}
        return {name: without_nodes(state, dropped) for name, state in named.items()}

    @property
    def named_states(self) -> dict[str, Mapping[Any, Any]]:
        """Return `stored_states` with empty ones spelt out, since `initial` refuses ``{}``."""
        blank = {n: self.unstated_level for n in self.own_nodes if n not in self.setup.fixed}
        return {name: state or blank for name, state in self.stored_states.items()}

    @property
    def unstated_level(self) -> int | str:
        """Return the level of the nodes that a named state leaves out: 0, or ``"*"`` for any."""
        return next((m.unstated_level for m in self.models.values() if m.named_states), 0)

    @property
    def memory(self) -> Memory:
        """Return the nodes that record the past and the time."""
        return self.states.memory

    @property
    def own_nodes(self) -> list[str]:
        """Return the nodes other than those that record the past and the time."""
        return [node for node in self.nodes if node not in self.memory]

    @property
    def ruleless_nodes(self) -> list[str]:
        """Return the nodes that have no rule in any mode and are not fixed."""
        ruled = {*self.setup.fixed, *(n for model in self.models.values() for n in model.targets)}
        return [node for node in self.own_nodes if node not in ruled]

    @cached_property
    def forced(self) -> dict[str, int]:
        """Return the levels that every mode's file sets at once, whatever the initial state."""
        first, *others = (model.defaults.get("forced", {}) for model in self.models.values())
        agreed = {n: level for n, level in first.items() if all(o.get(n) == level for o in others)}
        return {
            n: level for n, level in agreed.items() if n in self.nodes and n not in self.setup.fixed
        }

    def require_one_successor(self, what: str) -> None:
        """Raise `ModelError` if a node draws its rule, naming `what` as the operation refused."""
        if self.random_nodes:
            raise ModelError(
                f"{what} needs one successor for each state, but {joined(self.random_nodes)} "
                f"{agreeing(len(self.random_nodes), 'draws', 'draw')} one of several rules. "
                f"Use {call('solve')} or {call('evaluate')}."
            )

    def step(self, levels: Mapping[str, int], choice: Choice) -> dict[str, int]:
        """Return the state after one synchronous step from `levels` under `choice`."""
        self.require_one_successor("step()")
        on = set(choice.atoms())
        on.update(atom for node, level in levels.items() for atom in level_atoms(node, level))
        return self.levels_of(self._evaluator(on.__contains__))

    def levels_of(self, bits: Iterable[Any]) -> dict[str, int]:
        """Return each node's level, from the values of the network's bits in their order."""
        levels = dict.fromkeys(self.nodes, 0)
        for (node, _), bit in zip(self.bits, bits, strict=True):
            levels[node] += bit
        return levels

    def read_choice(self, inputs: Any, mode: str | None) -> Choice:
        """Read and check an action, from a mode and the inputs' levels or the names of those on.

        `mode` may be None if the network has only one.
        """
        if mode is None and len(self.modes) > 1:
            raise ProblemError(f"say which mode to run: {joined(self.modes)}")
        if mode is not None and not (isinstance(mode, str) and mode in self.models):
            raise ProblemError(unknown("mode", mode, self.modes))
        if not isinstance(inputs, Mapping):
            inputs = dict.fromkeys(as_names(inputs, "inputs", ProblemError), 1)
        active = {}
        for written, value in inputs.items():
            name = self.names.find(written) if written in self.names else None
            if name is None or name not in self.inputs:
                raise ProblemError(self.unknown_input(written))
            if level := read_level(value, self.max_levels[name], f'input "{written}"'):
                active[name] = level
        if clash := self.clash_among(active):
            raise ProblemError(clash)
        return Choice(tuple(active.items()), mode or self.modes[0])

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.circuit, self.next_bits)


def build_network(
    models: Mapping[str, Model], setup: Setup, returning: Mapping[str, int | None] | None = None
) -> Network:
    """Check `setup` against the model of each mode, and combine them into a network."""
    models, memory = with_shared_memory(models)
    returning = returning or {}
    rules = {mode: with_returning_signals(model, returning) for mode, model in models.items()}
    starts = {start_node(signal): signal for signal, level in returning.items() if level is None}
    levels = {node: top for model in rules.values() for node, top in model.max_levels.items()}
    display_names = {n: name for m in reversed([*models.values()]) for n, name in m.names.items()}
    model_names = Names({**levels, **setup.absent}, display_names)
    setup = resolve(setup, model_names, {**levels, **setup.absent}, memory)
    check_modes_agree(models, setup.inputs)
    node_levels = {node: top for node, top in levels.items() if node not in setup.inputs}
    if not node_levels:
        raise ModelError("every node is an input: the network has no state left")

    interventions = interventions_of(setup, levels)
    display_names |= {
        name: intervention_label(name, node, model_names.labels)
        for name, node in interventions.items()
    }
    if taken := [drug for drug in setup.drugs if drug in model_names or drug in interventions]:
        raise ModelError(f'drugs: "{taken[0]}" already names a node or an input. Rename the drug.')
    input_levels = {name: setup.absent.get(name) or levels[name] for name in setup.inputs}
    input_levels |= dict.fromkeys([*interventions, *setup.drugs], 1)
    max_levels = node_levels | input_levels
    names = Names(max_levels, display_names)
    groups: dict[str, tuple[str, ...]] = {name: (name,) for name in setup.inputs}
    for name, node in interventions.items():
        groups[node] = (*groups.get(node, ()), name)
    groups |= {drug: (drug,) for drug in setup.drugs}

    circuit = Circuit()
    targets = _controlled_targets(circuit, rules, setup, node_levels)
    return Network(
        models=dict(models),
        setup=setup,
        nodes=tuple(node_levels),
        inputs=tuple(input_levels),
        max_levels=max_levels,
        names=names,
        states=StateReader(
            node_levels,
            names,
            setup.fixed,
            replace(memory, starts=starts),
            _signal_levels(models, node_levels),
            _passed_over(models, setup, levels),
        ),
        actions=ActionSpace(max_levels, tuple(groups.values()), tuple(models)),
        circuit=circuit,
        targets=targets,
        bits=bits_of(node_levels),
        next_bits=tuple(bit for n in node_levels for bit in step_toward(circuit, n, targets[n])),
        returning=returning,
    )


def _signal_levels(models: Mapping[str, Model], nodes: Container[str]) -> dict[str, int]:
    """Return the nodes without a rule that the files start above 0, with their levels."""
    ruled = {node for model in models.values() for node in model.targets}
    stated = {
        node: level
        for model in reversed([*models.values()])
        for name in (FILE_START, ISTATE)
        for node, level in model.named_states.get(name, {}).items()
        if isinstance(level, int) and node in nodes and node not in ruled
    }
    return {node: level for node, level in stated.items() if level}


def _passed_over(models: Mapping[str, Model], setup: Setup, nodes: Container[str]) -> set[str]:
    """Return the names that the states of a kindred problem have, and that mean nothing here."""
    signals = (n for model in models.values() for n in model.max_levels if n not in model.targets)
    return {name for name in (*setup.absent, *map(start_node, signals)) if name not in nodes}


def _controlled_targets(
    circuit: Circuit, models: Mapping[str, Model], setup: Setup, levels: Mapping[str, int]
) -> dict[str, tuple[int, ...]]:
    """Return each node's target, as a function of the state, the inputs and the mode."""

    def copied(model: Model) -> dict[Atom, int]:
        roots = [literal for node in levels for literal in model.target(node)]
        return dict(zip(bits_of(levels), circuit.copy_from(model.circuit, roots), strict=True))

    (_, targets), *other_modes = [(mode, copied(model)) for mode, model in models.items()]
    for mode, others in other_modes:
        chosen = circuit.atom(mode_atom(mode))
        targets = {bit: circuit.choose(chosen, others[bit], targets[bit]) for bit in targets}
    for node, level in setup.fixed.items():
        top = levels[node]
        targets.update(zip(level_atoms(node, top), constant_target(level, top), strict=True))
    return {
        node: intervened(circuit, setup, node, [targets[bit] for bit in level_atoms(node, top)])
        for node, top in levels.items()
    }


def intervened(circuit: Circuit, setup: Setup, node: str, target: Sequence[int]) -> Target:
    """Return a rule of `node` as the inputs that act on it override it."""
    pulls, literals = setup.pulls_on(node, len(target)), []
    for level, literal in enumerate(target, start=1):
        for name, aim in pulls.items():
            is_on = circuit.atom((name, 1))
            literal = (
                circuit.disj(literal, is_on) if aim >= level else circuit.conj(literal, is_on ^ 1)
            )
        literals.append(literal)
    return tuple(literals)


def input_named(network: Network, name: object) -> str:
    """Return the id of the input that a user names."""
    is_known = isinstance(name, str) and name in network.names
    if is_known and (found := network.names.find(str(name))) in network.inputs:
        return found
    raise ProblemError(network.unknown_input(name))

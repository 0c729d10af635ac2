"""Define `Model`, the set of rules that readers return and writers take, and its helpers.

`Names` finds a variable by its id or by its display name.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, Literal, NamedTuple

from ..errors import LimitError, ModelError, SBCNError, joined, unknown
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, Evaluator
from .updates import Updates

MAX_LEVEL = 100
MAX_SIZE = 200_000
"""The most rules in a model, and the most levels above 0 of all its nodes together."""


Target = tuple[int, ...]
"""A node's rule: entry ``k - 1`` is the literal that holds where it aims at level k or higher."""
Pieces = tuple[tuple[int, Fraction], ...]
"""A state-dependent rate: (literal, rate) pairs of which at most one holds. Elsewhere it is 0."""


FILE_START = "initial"
"""The name of the one initial state that an SBML or BooleanNet file can hold."""
ISTATE = "istate"
"""The name of the initial distribution of a MaBoSS model."""


class CfgFile(NamedTuple):
    """Holds the text of a MaBoSS ``.cfg`` file, and what messages call it."""

    text: str
    source: str
    parameters: tuple[tuple[str, float], ...] = ()
    """What a dict among the files gives, in place of text."""
    is_file: bool = True


class UppFile(NamedTuple):
    """Holds the text of an UPMaBoSS ``.upp`` file, and what messages call it."""

    text: str
    source: str


UppChoice = UppFile | Literal[False] | None
"""A ``.upp`` file, False if the user wants none, or None if nothing is said."""


class Slip(NamedTuple):
    """Says where a name without a rule is first read, and what was probably meant."""

    place: str
    meant: str


@dataclass(frozen=True)
class Unfixable:
    """Stands in for a node's level in a perturbation that does something other than fix it."""

    perturbation: str
    effect: str

    def __repr__(self) -> str:
        return f"<{self.effect}>"


@dataclass(frozen=True)
class NodeSchedule:
    """Holds the times at which a MaBoSS ``.cfg`` sets a node, as in ``A.schedule = 1: 1, 3: 0``."""

    place: str
    chances: Mapping[Fraction, Fraction] | None
    """From each time on, 0 included, the probability of level 1. None if it reads the state."""
    can_flip: bool
    """Whether the node's own rates can change it between those times."""
    has_joint_start: bool
    """Whether it starts in a joint distribution with other nodes."""


@dataclass(frozen=True)
class Model:
    """Holds a logical model with no inputs and no modes."""

    source: str
    """The file or other origin of the model, for error messages."""
    circuit: Circuit
    max_levels: Mapping[str, int]
    """The highest level of every node, in file order."""
    targets: Mapping[str, tuple[int, ...]]
    """The rules: ``targets[X][k - 1]`` holds where X aims at k or higher. X may have none."""
    names: Mapping[str, str] = field(default_factory=dict)
    """The display name of each node that has one."""
    terms: Mapping[str, tuple[tuple[str, str], ...]] = field(default_factory=dict)
    """MIRIAM (qualifier, resource) pairs by node. The key "" holds the model's own."""
    alternatives: Mapping[str, tuple[tuple[Fraction, Target], ...]] = field(default_factory=dict)
    """The (probability, rule) pairs of each node that draws its rule. `targets` has the first."""
    rates: Mapping[str, tuple[Pieces, Pieces]] = field(default_factory=dict)
    """The rates up and down of Boolean nodes. In continuous time they replace the node's rule."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """The file's ``updating`` and ``noise``, its ``noiseless`` nodes, and its ``forced`` levels."""
    named_states: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    """The states and initial distributions that the file stores, by name."""
    unstated_level: int | str = 0
    """The level of the nodes that a named state leaves out: 0, or ``"*"`` for any."""
    perturbations: Mapping[str, Mapping[str, "int | Unfixable"]] = field(default_factory=dict)
    """The perturbations that the file stores, by name, each with the levels that it fixes."""
    past: Mapping[str, str] = field(default_factory=dict)
    """Each delayed value, such as ``X[-3]``, with the node that it copies, ``X[-2]``."""
    clock: str | None = None
    """The node that counts the first steps, for rules that read the time."""
    cfg: tuple[CfgFile, ...] = ()
    """The ``.cfg`` files that a MaBoSS model was read with."""
    upp: UppChoice = None
    """The ``.upp`` file that it was read with."""
    rules_read: str | None = None
    """The text of a ``.bnd``. Models with the same one differ only in their settings."""
    discrete_time_at: str | None = None
    """The file and line where a ``.cfg`` turns ``discrete_time`` on."""
    schedules: Mapping[str, NodeSchedule] = field(default_factory=dict)
    """The nodes that a ``.cfg`` sets by the clock. A problem must take them as inputs."""
    slips: Mapping[str, Slip] = field(default_factory=dict)
    """The nodes without a rule that look like a misspelling."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """The id that ``use_names`` has given to each id of the file."""
    updates: Updates | None = None
    """What a ``.upp`` file does to the population."""

    @property
    def cfg_files(self) -> list[str]:
        """Return the names of the ``.cfg`` files."""
        return [file.source for file in self.cfg if file.is_file]

    def cfg_with(self, others: Sequence[CfgFile]) -> list[CfgFile]:
        """Return the settings with other files in place of the last, and other dicts on top."""
        files = [place for place, own in enumerate(self.cfg) if own.is_file]
        if not files or not any(other.is_file for other in others):
            return [*self.cfg, *others]
        end = max(place for place, other in enumerate(others) if other.is_file) + 1
        before, after = self.cfg[: files[-1]], self.cfg[files[-1] + 1 :]
        return [*before, *others[:end], *after, *others[end:]]

    @property
    def origin(self) -> object:
        """Return a key that is equal for models of the same rules, whatever their settings."""
        return self.rules_read or id(self.circuit)

    def target(self, node: str) -> tuple[int, ...]:
        """Return the node's rule. A node without one aims at the level that it has."""
        if node in self.targets:
            return self.targets[node]
        return tuple(self.circuit.atom(atom) for atom in level_atoms(node, self.max_levels[node]))

    def rule_is_itself(self, node: str) -> bool:
        """Tell whether the node has a rule, and that is to keep whatever level it has."""
        if node not in self.targets or node in self.alternatives:
            return False
        rule = Evaluator(self.circuit, self.targets[node])
        if any(name != node for name, _ in rule.reads):
            return False
        # Point i is the node at level i, so the bit set of "at least k" has the points from k on.
        top = self.max_levels[node]
        at_least = [(1 << top + 1) - (1 << level) for level in range(top + 1)]
        return rule(lambda atom: at_least[atom[1]], top + 1) == at_least[1:]

    def with_own_levels(self, nodes: Iterable[str]) -> "Model":
        """Return the model in which those of `nodes` that lack a rule have themselves as one."""
        copy = replace(self, circuit=self.circuit.clone())
        return replace(copy, targets={node: copy.target(node) for node in (*self.targets, *nodes)})


def level_atoms(name: str, max_level: int) -> list[Atom]:
    """Return the bits that encode a variable: ``name >= 1``, ``name >= 2``, and so on."""
    return [(name, level) for level in range(1, max_level + 1)]


def bits_of(max_levels: Mapping[str, int]) -> tuple[Atom, ...]:
    """Return the bits that encode these variables, one variable after another."""
    return tuple(atom for name, top in max_levels.items() for atom in level_atoms(name, top))


def in_file_order(levels: Mapping[str, int], ruled: Iterable[str]) -> dict[str, int]:
    """Reorder `levels`: first the `ruled` nodes in their order, then the others by name."""
    return {node: levels[node] for node in (*ruled, *sorted(levels))}


def check_max_level(level: int, place: str) -> int:
    """Return `level`, or raise an error if it is negative or above `MAX_LEVEL`."""
    if level > MAX_LEVEL:
        raise LimitError(f"{place}: level {level:,} is above the limit of {MAX_LEVEL}")
    if level < 0:
        raise ModelError(f"{place}: level {level} is negative")
    return level


def check_size(count: int, source: str) -> None:
    """Raise `LimitError` if a count of rules, of nodes or of their levels is above `MAX_SIZE`."""
    if count > MAX_SIZE:
        raise LimitError(
            f"{source}: above the limit of {MAX_SIZE:,} rules or nodes, where each level and each "
            "step of a delay counts as a node",
            remedy="Reduce the model first.",
        )


def constant_target(level: int, max_level: int) -> tuple[int, ...]:
    """Return the target that always aims at `level`."""
    return tuple(TRUE if level >= k else FALSE for k in range(1, max_level + 1))


def highest_level(
    circuit: Circuit, conditions: Mapping[int, int], max_level: int
) -> tuple[int, ...]:
    """Return the target that aims at the highest level whose condition holds, or else at 0."""
    return tuple(
        circuit.any_of(holds for level, holds in sorted(conditions.items()) if level >= k)
        for k in range(1, max_level + 1)
    )


def step_toward(circuit: Circuit, node: str, target: tuple[int, ...]) -> list[int]:
    """Return the node's next bits, after it moves one level toward its target."""
    top = len(target)
    return [
        circuit.disj(
            circuit.conj(aims_here, circuit.at_least(node, level - 1, top)),
            circuit.at_least(node, level + 1, top),
        )
        for level, aims_here in enumerate(target, start=1)
    ]


def usual_rates(model: Model, node: str) -> tuple[Fraction, Fraction]:
    """Return the rates up and down of a node whose own rates are overridden or absent.

    Each is the highest of its own rates in that direction, or 1 if it has none.
    """
    up, down = (
        max((r for _, r in pieces if r), default=Fraction(1))
        for pieces in model.rates.get(node, ((), ()))
    )
    return up, down


class Names:
    """Looks up variables by id or by display name.

    An id always means its own variable. A display name counts only if it is unique.
    """

    def __init__(self, ids: Iterable[str], display_names: Mapping[str, str]) -> None:
        self._id_of = {variable: variable for variable in ids}
        self._display_names = {v: display_names[v] for v in self._id_of if v in display_names}
        uses = Counter(self._display_names.values())
        self.labels = self._id_of.copy()
        for variable, name in self._display_names.items():
            if uses[name] == 1 and name not in self._id_of:
                self._id_of[name] = variable
                self.labels[variable] = name

    def __contains__(self, name: object) -> bool:
        return name in self._id_of

    def __iter__(self) -> Iterator[str]:
        return iter(self._id_of)

    def __len__(self) -> int:
        return len(self._id_of)

    def find(self, name: object, error: type[Exception] = SBCNError, place: str = "") -> str:
        """Return the id that `name` stands for, or raise `error`, prefixed with `place`."""
        if isinstance(name, str) and name in self._id_of:
            return self._id_of[name]
        text = name if isinstance(name, str) else None
        bearers = [variable for variable, shown in self._display_names.items() if shown == text]
        if bearers:
            fault = f'several nodes are named "{name}". Use one of their ids: {joined(bearers)}.'
        else:
            fault = unknown("node", name, self._id_of)
        raise error(f"{place}: {fault}" if place else fault)

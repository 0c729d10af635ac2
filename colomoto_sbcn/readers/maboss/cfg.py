"""Read MaBoSS's ``.cfg`` files, which give the parameters and the initial states.

Of the simulation settings, only those that change the dynamics are noted: ``discrete_time``, the
nodes' schedules, and the times that UPMaBoSS takes for its steps.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

from ...errors import ModelError, count_of, warn
from ...model.distributions import Factor, as_written
from ...model.numbers import LARGEST_RATE, SMALLEST, read_rate, summed_by_key
from ...model.rules import CfgFile
from ..files import (
    check_known,
)
from ..foreign import popmaboss_refusal
from .cases import value_without_nodes
from .tokens import Token, Tokens, number_in, read_expression
from .values import first_of

_NODE_SETTINGS = ("istate", "is_internal", "refstate", "in_graph", "schedule")

Start = dict[tuple[str, ...], dict[tuple[int, ...], Fraction]]
"""The joint initial distribution of each group of nodes that has an istate."""

SLOWEST = float(SMALLEST)
_DEFAULT_TIMES = {"max_time": 1000.0, "time_tick": 0.5}
"""What MaBoSS takes where no file says."""


@dataclass(frozen=True, eq=False)
class Definition:
    """Holds one statement that gives a parameter its value."""

    name: str
    value: float
    source: str
    line: int
    postfix: list[Token] = field(default_factory=list)
    """The expression. It is empty for a plain number."""
    reads: Mapping[str, "Definition"] = field(default_factory=dict, repr=False)
    """The definition in force of each parameter that the expression reads."""

    @property
    def place(self) -> str:
        """Return the file and the line."""
        return f"{self.source}, line {self.line}"


class _Events(NamedTuple):
    """Holds a node's schedule as it is written: an expression for each time."""

    source: str
    line: int
    values: dict[Fraction, list[Token]]


class Settings:
    """Reads ``.cfg`` files in order, into `parameters` and an initial distribution, `start`.

    A later setting replaces an earlier one. A dict of parameters does so in the earlier statement,
    so that what is derived from it follows. `absence` ends the message for a missing parameter.
    """

    def __init__(self, files: Sequence[CfgFile], nodes: Collection[str], absence: str) -> None:
        self.parameters: dict[str, Definition] = {}
        self.named: set[str] = set()
        """The parameters that the text of the files gives or reads."""
        self.start: Start = {}
        self.discrete_time_at: str | None = None
        self.schedules: dict[str, _Events] = {}
        self.times: dict[str, tuple[float, str | None]] = {
            name: (value, None) for name, value in _DEFAULT_TIMES.items()
        }
        """``max_time`` and ``time_tick``, each with the place that sets it, if any does."""
        self._nodes, self._absence = nodes, absence
        self._group_of: dict[str, tuple[str, ...]] = {}
        # Until the last dict that has a parameter, that dict's value holds.
        last = {
            name: (at, value) for at, file in enumerate(files) for name, value in file.parameters
        }
        self._overriding = {name: Definition(name, v, "cfg", 1) for name, (_, v) in last.items()}
        for at, file in enumerate(files):
            self._tokens, self._started_in_file = Tokens(file.text, file.source), set[str]()
            while self._tokens.peek().kind != "end":
                if not self._tokens.skip(";"):
                    self._read_statement()
                    self._tokens.expect(";")
            for name, _ in file.parameters:
                if last[name][0] == at:
                    self.parameters[name] = self._overriding.pop(name)

    def value_of(self, name: str, place: str) -> float:
        """Return the value of a parameter, or raise `ModelError`."""
        found = self.parameters.get(name) or self._overriding.get(name)
        if found is None:
            raise ModelError(f"{place}: {name} has no value{self._absence}")
        return found.value

    def _read_statement(self) -> None:
        tokens, first = self._tokens, self._tokens.peek()
        if first.text == "[":
            self._read_joint_start()
        elif first.kind == "name" and tokens.peek(1).text == ".":
            self._read_node_setting()
        elif first.kind == "parameter":
            self._read_parameter()
        elif first.kind == "name":
            self._read_run_setting()
        else:
            raise tokens.unexpected("a setting")

    def _read_parameter(self) -> None:
        """Read a statement such as ``$up = $rate / 6``."""
        tokens = self._tokens
        _, name, line = tokens.take()
        tokens.expect("=")
        value, postfix = self._expression()
        read = [token.text for token in postfix if token.kind == "parameter"]
        reads = {other: self.parameters.get(other) or self._overriding[other] for other in read}
        written = Definition(name, value, tokens.source, line, postfix, reads)
        self.parameters[name] = self._overriding.get(name, written)
        self.named.add(name)

    def _read_run_setting(self) -> None:
        """Read a statement such as ``max_time = 5``."""
        tokens = self._tokens
        first = tokens.take()
        tokens.expect("=")
        name, value, place = first.text, self._number(), tokens.place(first)
        if name in self._nodes or f"${name}" in self.parameters:
            meant = f"{name}.istate" if name in self._nodes else f"${name}"
            warn(f'{place}: "{name}" has no effect. Did you mean "{meant}"?')
        elif name.lower() == "discrete_time":
            self.discrete_time_at = place if value else None
        elif name.lower() in self.times:
            self.times[name.lower()] = value, place

    def _read_node_setting(self) -> None:
        """Read a statement such as ``A.istate = 1``."""
        tokens, node = self._tokens, self._node()
        tokens.expect(".")
        setting = tokens.take("name")
        if setting.text.lower() not in _NODE_SETTINGS:
            raise ModelError(f"{tokens.place(setting)}: {node}.{setting.text} is not supported")
        tokens.expect("=")
        if setting.text.lower() == "schedule":
            self.schedules[node] = _Events(tokens.source, setting.line, self._timed_values())
            return
        value = self._number()
        if setting.text.lower() == "istate":
            on = _probability_of_on(node, value, tokens.place(setting))
            self._set_start((node,), {(0,): 1 - on, (1,): on}, setting)

    def _timed_values(self) -> dict[Fraction, list[Token]]:
        """Read a list such as ``1: 1, 2.5: $dose``. Of two equal times the last wins."""
        tokens = self._tokens
        values: dict[Fraction, list[Token]] = {}
        while not values or tokens.skip(","):
            time = Fraction(repr(number_in(tokens.take("number").text)))
            tokens.expect(":")
            values[time] = read_expression(tokens)
        return values

    def _read_joint_start(self) -> None:
        """Read a statement such as ``[A, B].istate = 0.7 [0, 0], 0.3 [1, 1]``."""
        tokens, first = self._tokens, self._tokens.peek()
        nodes = self._bracketed(self._node)
        tokens.expect(".")
        if tokens.peek().text.lower() == "pop_istate":
            raise popmaboss_refusal(tokens.place(first), "pop_istate")
        if tokens.peek().text.lower() != "istate":
            raise tokens.unexpected('"istate"')
        tokens.take()
        tokens.expect("=")
        weights: list[tuple[tuple[int, ...], Fraction]] = []
        while not weights or tokens.skip(","):
            weight = _istate_weight(self._number(), tokens.place(first))
            levels = self._bracketed(self._number)
            if len(levels) != len(nodes) or not set(levels) <= {0, 1}:
                raise ModelError(
                    f"{tokens.place(first)}: each start needs {count_of(len(nodes), 'level')}, "
                    "0 or 1"
                )
            weights.append((tuple(map(int, levels)), weight))
        self._set_start(nodes, summed_by_key(weights), first)

    def _set_start(
        self, nodes: tuple[str, ...], weights: Mapping[tuple[int, ...], Fraction], at: Token
    ) -> None:
        """Record `weights` as the initial distribution of `nodes`, in place of earlier ones."""
        place = self._tokens.place(at)
        overlaps = nodes not in self.start and not self._started_in_file.isdisjoint(nodes)
        if overlaps or len(set(nodes)) < len(nodes):
            raise ModelError(f"{place}: a node is in two groups of istate")
        self._drop_starts(set(nodes))
        self._add_start(nodes, _normalised(weights, place))
        self._started_in_file.update(nodes)

    def _drop_starts(self, nodes: set[str]) -> None:
        """Take `nodes` out of their groups, whose other nodes keep their joint distribution."""
        for group in sorted({self._group_of[node] for node in nodes if node in self._group_of}):
            chances = self.start.pop(group)
            if kept := [place for place, node in enumerate(group) if node not in nodes]:
                rest = ((tuple(levels[i] for i in kept), p) for levels, p in chances.items())
                self._add_start(tuple(group[i] for i in kept), summed_by_key(rest))

    def _add_start(self, nodes: tuple[str, ...], chances: dict[tuple[int, ...], Fraction]) -> None:
        self.start[nodes] = chances
        self._group_of |= dict.fromkeys(nodes, nodes)

    def _bracketed(self, read_item: Callable[[], Any]) -> tuple[Any, ...]:
        """Read a comma-separated list in square brackets."""
        self._tokens.expect("[")
        items = [read_item()]
        while self._tokens.skip(","):
            items.append(read_item())
        self._tokens.expect("]")
        return tuple(items)

    def _node(self) -> str:
        token = self._tokens.take("name")
        check_known("node", token.text, self._nodes, self._tokens.place(token))
        return token.text

    def _number(self) -> float:
        return self._expression()[0]

    def _expression(self) -> tuple[float, list[Token]]:
        """Read an expression of numbers and parameters, and return it after its value."""
        tokens = self._tokens
        if tokens.peek().kind == "number" and tokens.peek(1).text in (";", ",", "[", "]"):
            return number_in(tokens.take().text), []  # nearly always, and far quicker

        def look_up(token: Token) -> float:
            if token.kind != "parameter":
                raise ModelError(
                    f'{tokens.place(token)}: expected a number, but found "{token.text}"'
                )
            self.named.add(token.text)
            return self.value_of(token.text, tokens.place(token))

        postfix = read_expression(tokens)
        return first_of(value_without_nodes(postfix, look_up, tokens.source)), postfix


def _istate_weight(value: float, place: str) -> Fraction:
    """Return a weight as a fraction. It may have any size, since only the ratios count."""
    if not math.isfinite(value):
        raise ModelError(f"{place}: a weight divides by 0, or is no number for another reason")
    is_in_range = 2 * SLOWEST < value < LARGEST_RATE
    return read_rate(value, place, ModelError) if is_in_range else Fraction(repr(value))


def _normalised(
    weights: Mapping[tuple[int, ...], Fraction], place: str
) -> dict[tuple[int, ...], Fraction]:
    """Scale weights to sum to 1, without those so small that they are left over from rounding."""
    if min(map(float, weights.values())) > 2 * SLOWEST and sum(weights.values()) == 1:
        return dict(weights)
    least = SMALLEST * sum(map(abs, weights.values()))
    kept = {levels: weight for levels, weight in weights.items() if abs(weight) > least}
    if not kept:
        raise ModelError(f"{place}: the weights of istate are all 0")
    if min(kept.values()) < 0:
        raise ModelError(f"{place}: a weight of istate must not be negative")
    total = sum(kept.values())
    return {levels: weight / total for levels, weight in kept.items()}


def _probability_of_on(node: str, value: float, place: str) -> Fraction:
    """Return the probability that ``A.istate = value`` starts the node at 1.

    MaBoSS takes the value as true or false, and as random if it is negative.
    """
    if not math.isfinite(value):
        raise ModelError(f"{place}: {node}.istate divides by 0, or is no number for another reason")
    if value > 0 and value != 1:
        warn(
            f"{place}: {node}.istate = {value:g} starts {node} at 1, as in MaBoSS. For a "
            f"probability, write [{node}].istate = 0.7 [0], 0.3 [1];"
        )
    return Fraction(1, 2) if value < 0 else Fraction(value > 0)


def written_start(nodes: Iterable[str], start: Start) -> dict[Any, Any]:
    """Return the initial distribution as `initial` takes it, with 50/50 where istate is absent."""
    given = {node for group in start for node in group}
    evenly: dict[tuple[int, ...], Fraction] = {(0,): Fraction(1, 2), (1,): Fraction(1, 2)}
    unstated = (Factor((node,), evenly) for node in nodes if node not in given)
    return as_written((*(Factor(*group) for group in start.items()), *unstated))

"""Read the parameters and initial states of MaBoSS's ``.cfg`` file, but no simulation settings."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from typing import Any

from ...errors import ModelError, unknown
from ...logic.circuit import TRUE, Circuit
from ...model.numbers import read_rate
from .expressions import Cases, Token, Tokens, evaluate_postfix, read_expression

_NODE_SETTINGS = ("istate", "is_internal", "refstate", "in_graph")

Start = dict[tuple[str, ...], dict[tuple[int, ...], Fraction]]
"""The joint initial distribution of each group of nodes that has an istate."""


class Settings:
    """Read a ``.cfg`` file into its `parameters` and its initial distribution, `start`."""

    def __init__(self, text: str, source: str, nodes: Collection[str]) -> None:
        self.parameters: dict[str, float] = {}
        self.start: Start = {}
        self._tokens, self._nodes = Tokens(text, source), nodes
        while self._tokens.peek().kind != "end":
            if not self._tokens.skip(";"):
                self._read_statement()
                self._tokens.expect(";")

    def parameter(self, token: Token, place: str) -> Cases:
        """Return the value of the parameter that `token` names, or raise `ModelError`."""
        if token.text not in self.parameters:
            raise ModelError(f"{place}: {token.text} has no value in {self._tokens.source}")
        return {self.parameters[token.text]: TRUE}

    def _read_statement(self) -> None:
        tokens, first = self._tokens, self._tokens.peek()
        if first.text == "[":
            self._read_joint_start()
        elif first.kind == "name" and tokens.peek(1).text == ".":
            self._read_node_setting()
        elif first.kind in ("name", "parameter"):
            tokens.take()
            tokens.expect("=")
            value = self._number()
            if first.kind == "parameter":
                self.parameters[first.text] = value
            elif first.text in self._nodes or f"${first.text}" in self.parameters:
                meant = f"{first.text}.istate" if first.text in self._nodes else f"${first.text}"
                warnings.warn(
                    f'{tokens.place(first)}: "{first.text}" has no effect. Did you mean "{meant}"?',
                    stacklevel=2,
                )
            elif first.text.lower() == "discrete_time" and value:
                warnings.warn(
                    f"{tokens.place(first)}: discrete_time is ignored. Time is continuous here, "
                    "and averages differ from those of the chain of jumps.",
                    stacklevel=2,
                )
        else:
            raise tokens.unexpected("a setting")

    def _read_node_setting(self) -> None:
        """Read a statement such as ``A.istate = 1``."""
        tokens, node = self._tokens, self._node()
        tokens.expect(".")
        setting = tokens.take("name")
        if setting.text.lower() not in _NODE_SETTINGS:
            raise ModelError(f"{tokens.place(setting)}: {node}.{setting.text} is not supported")
        tokens.expect("=")
        value = self._number()
        if setting.text.lower() == "istate":
            on = _probability_of_on(node, value, tokens.place(setting))
            self._set_start((node,), {(0,): 1 - on, (1,): on}, setting)

    def _read_joint_start(self) -> None:
        """Read a statement such as ``[A, B].istate = 0.7 [0, 0], 0.3 [1, 1]``."""
        tokens, first = self._tokens, self._tokens.peek()
        nodes = self._bracketed(self._node)
        tokens.expect(".")
        if tokens.peek().text.lower() != "istate":
            raise tokens.unexpected('"istate"')
        tokens.take()
        tokens.expect("=")
        weights: dict[tuple[int, ...], Fraction] = {}
        while not weights or tokens.skip(","):
            weight = read_rate(self._number(), tokens.place(first), ModelError)
            levels = self._bracketed(self._number)
            if len(levels) != len(nodes) or not set(levels) <= {0, 1}:
                raise ModelError(
                    f"{tokens.place(first)}: each start needs {len(nodes)} level(s), 0 or 1"
                )
            state = tuple(map(int, levels))
            weights[state] = weights.get(state, 0) + weight
        self._set_start(nodes, weights, first)

    def _set_start(
        self, nodes: tuple[str, ...], weights: Mapping[tuple[int, ...], Fraction], at: Token
    ) -> None:
        """Normalise `weights`, and record them as the initial distribution of `nodes`."""
        place, total = self._tokens.place(at), sum(weights.values())
        if not total:
            raise ModelError(f"{place}: the weights of istate are all 0")
        others = (node for group in self.start if group != nodes for node in group)
        if len(set(nodes)) < len(nodes) or not set(nodes).isdisjoint(others):
            raise ModelError(f"{place}: a node is in two groups of istate")
        self.start[nodes] = {levels: weight / total for levels, weight in weights.items() if weight}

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
        if token.text not in self._nodes:
            raise ModelError(
                f"{self._tokens.place(token)}: {unknown('node', token.text, self._nodes)}"
            )
        return token.text

    def _number(self) -> float:
        """Read and evaluate an expression of numbers and parameters."""
        tokens = self._tokens

        def look_up(token: Token) -> Cases:
            if token.kind != "parameter":
                raise ModelError(
                    f'{tokens.place(token)}: expected a number, but found "{token.text}"'
                )
            return self.parameter(token, tokens.place(token))

        [value] = evaluate_postfix(read_expression(tokens), Circuit(), look_up, tokens.source)
        return value


def _probability_of_on(node: str, value: float, place: str) -> Fraction:
    """Return the probability that ``A.istate = value`` starts the node at 1.

    MaBoSS takes the value as true or false, and as random if it is negative.
    """
    if math.isinf(value):
        raise ModelError(f"{place}: {node}.istate divides by 0, or is no number for another reason")
    if value > 0 and value != 1:
        warnings.warn(
            f"{place}: {node}.istate = {value:g} starts {node} at 1, as in MaBoSS. For a "
            f"probability, write [{node}].istate = 0.7 [0], 0.3 [1];",
            stacklevel=2,
        )
    return Fraction(1, 2) if value < 0 else Fraction(value > 0)

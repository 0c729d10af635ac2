"""A network, where it starts, what is costly and what is forbidden."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from numbers import Integral
from types import MappingProxyType
from typing import Any, NamedTuple

from .errors import ProblemError, shorten, unknown
from .logic.circuit import Evaluator
from .logic.parser import ExpressionError, Parser
from .network import SwitchedNetwork
from .states import cube_size
from .weights import common_scale, read_weight

StepFunction = Callable[[dict[str, int], dict[str, int], str], Any]
"""A cost or a constraint in Python: a function of ``(state, inputs, mode)``."""


_OPTION_OF = {"off": "inhibit", "on": "activate"}


class Constraint(NamedTuple):
    text: str
    literal: int
    on_state_alone: bool


class Problem:
    """An optimal control problem: least long-run average cost, subject to constraints.

    Parameters
    ----------
    net
        A network from `load`.
    initial
        A list of the nodes that are on; a dict of levels, with ``"*"`` for any; a string of levels;
        a list of such states or hypercubes; or ``"all"``.
    cost
        Maps expressions to weights. A step costs the sum of the weights of those that hold. Or a
        function of ``(state, inputs, mode)``, which is far slower.
    constraints
        Expressions, or such functions, that must hold at every step.
    max_active
        The most inputs that may be non-zero at once.
    others
        The level of the nodes that `initial` leaves out: 0, or ``"*"`` for any.

    Examples
    --------
    >>> from colomoto_sbcn import load
    >>> net = load({"A": "!B", "B": "A"}, inhibit=["B"])
    >>> Problem(net, initial=["A"], cost={"!A": 4, "B_off": 0.5}).cost["B_off"]
    Fraction(1, 2)
    """

    def __init__(
        self,
        net: SwitchedNetwork,
        *,
        initial: Any,
        cost: Mapping[str, Any] | StepFunction,
        constraints: Iterable[str | StepFunction] | str | StepFunction = (),
        max_active: int | None = None,
        others: int | str | None = None,
    ) -> None:
        if not isinstance(net, SwitchedNetwork):
            raise ProblemError(f"Problem needs a network from load(), not a {type(net).__name__}")
        self._network = net
        self._circuit = net._circuit.clone()
        self._actions = replace(net._actions, max_active=_read_max_active(max_active))
        self._cubes = net._states.initial_set(initial, others)
        self._initial_count = sum(map(cube_size, self._cubes))
        parser = Parser(self._circuit, self._variable, net._names, self._mode)

        self._cost_function = cost if callable(cost) else None
        self._weights = {} if callable(cost) else _read_weights(cost)
        self._scale = common_scale((_place("cost", t), w) for t, w in self._weights.items())
        self._terms = [(_parse(parser, "cost", text), w) for text, w in self._weights.items()]

        self._constraints = _read_constraints(constraints)
        self._constraint_functions = [item for item in self._constraints if callable(item)]
        self._expressions = [
            self._constraint(parser, item) for item in self._constraints if isinstance(item, str)
        ]
        for function in filter(callable, [cost, *self._constraints]):
            _check_arguments(function)
        if self._initial_count == 1 and (text := self._forbidding(self.initial[0])):
            raise ProblemError(f'the initial state is forbidden by the constraint "{text}"')

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Problem":
        """Read a TOML problem file. Model paths in it are relative to the file."""
        from .formats.problem_file import read_problem

        return read_problem(path)

    @property
    def network(self) -> SwitchedNetwork:
        return self._network

    @property
    def initial(self) -> tuple[dict[str, Any], ...]:
        """The initial states, as disjoint hypercubes: a level, a list of levels or ``"*"``."""
        tops = self._network.max_levels
        return tuple(
            {
                node: levels[0]
                if len(levels) == 1
                else "*"
                if len(levels) > tops[node]
                else [*levels]
                for node, levels in zip(self._network.nodes, cube, strict=True)
            }
            for cube in self._cubes
        )

    @property
    def cost(self) -> Mapping[str, Fraction] | StepFunction:
        return self._cost_function or MappingProxyType(self._weights)

    @property
    def constraints(self) -> tuple[str | StepFunction, ...]:
        return self._constraints

    @property
    def max_active(self) -> int | None:
        return self._actions.max_active

    def __repr__(self) -> str:
        return (
            f"<Problem: {len(self._network.nodes):,} nodes, {len(self._network.inputs)} inputs, "
            f"{len(self._network.modes)} mode(s), {len(self._constraints)} constraint(s), "
            f"{self._initial_count:,} initial state(s)>"
        )

    def _repr_html_(self) -> str:
        from .display.html import problem_html

        return problem_html(self)

    @property
    def _has_functions(self) -> bool:
        return bool(self._cost_function or self._constraint_functions)

    def _observed_nodes(self) -> list[str]:
        """The nodes that the cost or a constraint names."""
        literals = [literal for literal, _ in self._terms] + [c.literal for c in self._expressions]
        read = {name for name, level in self._circuit.support(literals) if level}
        return [node for node in self._network.nodes if node in read]

    def _variable(self, name: str) -> tuple[str, int]:
        node, _, suffix = name.rpartition("_")
        if (
            name not in self._network._names
            and node in self._network._names
            and suffix in _OPTION_OF
        ):
            raise ExpressionError(f'no input "{name}". Add "{node}" to {_OPTION_OF[suffix]}.')
        variable = self._network._names.find(name, ExpressionError)
        return variable, self._network.max_levels[variable]

    def _mode(self, name: str) -> str:
        if name not in self._network.modes:
            raise ExpressionError(unknown("mode", name, self._network.modes))
        return name

    def _constraint(self, parser: Parser, text: str) -> Constraint:
        literal = _parse(parser, "constraint", text)
        controls = set(self._actions.atoms())
        return Constraint(text, literal, controls.isdisjoint(self._circuit.support([literal])))

    def _forbidding(self, state: Mapping[str, int]) -> str | None:
        """The first constraint that rules out this state whatever is done in it."""
        for text, literal, on_state_alone in self._expressions:
            holds = Evaluator(self._circuit, [literal])
            if on_state_alone and not holds(lambda atom: state[atom[0]] >= atom[1])[0]:
                return text
        return None


def require_problem(thing: object) -> None:
    if not isinstance(thing, Problem):
        raise ProblemError(
            f"a Problem is needed, not a {type(thing).__name__}. Make one with Problem(net, ...) "
            "or Problem.load(path)."
        )


def _place(kind: str, text: str) -> str:
    return f'{kind} "{shorten(text)}"'


def _parse(parser: Parser, kind: str, text: str) -> int:
    try:
        return parser.parse(text)
    except ExpressionError as error:
        names_the_culprit = str(error).startswith("no ")
        column = "" if names_the_culprit else f", column {(error.offset or 0) + 1}"
        raise ProblemError(f"{_place(kind, text)}{column}: {error}") from None


def _check_arguments(function: Any) -> None:
    try:
        inspect.signature(function).bind("state", "inputs", "mode")
    except TypeError:
        raise ProblemError("a cost or constraint function takes (state, inputs, mode)") from None
    except ValueError:  # compiled functions may have no signature
        pass


def _read_weights(cost: object) -> dict[str, Fraction]:
    if not isinstance(cost, Mapping) or not all(isinstance(text, str) for text in cost):
        raise ProblemError('cost must map expressions to weights, as in {"!Apoptosis": 4}')
    for text, weight in cost.items():
        if isinstance(weight, bool):
            raise ProblemError(f"{_place('cost', text)}: the weight must be a number, not {weight}")
    return {text: read_weight(weight, _place("cost", text)) for text, weight in cost.items()}


def _read_constraints(written: Any) -> tuple[str | StepFunction, ...]:
    if isinstance(written, str) or callable(written):
        return (written,)
    if isinstance(written, Iterable) and not isinstance(written, Mapping):
        items = tuple(written)
        if all(isinstance(item, str) or callable(item) for item in items):
            return items
    raise ProblemError('constraints must be a list of expressions, as in ["!Wnt5a"]')


def _read_max_active(value: object) -> int | None:
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
        return int(value)
    raise ProblemError(f"max_active must be a whole number, 0 or more, not {shorten(str(value))}")

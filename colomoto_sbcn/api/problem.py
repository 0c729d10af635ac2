"""`Problem`: a network, where it starts, what is costly and what is forbidden."""

import os
from collections.abc import Iterable, Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any

from ..display.html import problem_html
from ..errors import ProblemError, errors_at
from ..model.problem import ControlProblem, StepFunction
from ..model.stating import build_problem
from ..readers.problem_file import read_problem_file
from .network import SwitchedNetwork, load, network_record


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
        self._record = build_problem(
            network_record(net), initial, cost, constraints, max_active, others
        )

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Problem":
        """Read a TOML problem file. Model paths in it are relative to the file."""
        written = read_problem_file(path)
        with errors_at(path):
            return Problem(load(written.model, **written.network_keys), **written.problem_keys)

    @property
    def network(self) -> SwitchedNetwork:
        return self._network

    @property
    def initial(self) -> tuple[dict[str, Any], ...]:
        """The initial states, as disjoint hypercubes: a level, a list of levels or ``"*"``."""
        return self._record.initial

    @property
    def cost(self) -> Mapping[str, Fraction] | StepFunction:
        cost = self._record.cost
        return cost if callable(cost) else MappingProxyType(cost)

    @property
    def constraints(self) -> tuple[str | StepFunction, ...]:
        return self._record.constraints

    @property
    def max_active(self) -> int | None:
        return self._record.max_active

    def __repr__(self) -> str:
        network = self.network
        return (
            f"<Problem: {len(network.nodes):,} nodes, {len(network.inputs)} inputs, "
            f"{len(network.modes)} mode(s), {len(self.constraints)} constraint(s), "
            f"{self._record.initial_count:,} initial state(s)>"
        )

    def _repr_html_(self) -> str:
        return problem_html(self._record)


def problem_record(problem: object) -> ControlProblem:
    if not isinstance(problem, Problem):
        raise ProblemError(
            f"a Problem is needed, not a {type(problem).__name__}. Make one with Problem(net, ...) "
            "or Problem.load(path)."
        )
    return problem._record  # noqa: SLF001


def public_problem(record: ControlProblem) -> Problem:
    problem = Problem.__new__(Problem)
    problem._network, problem._record = SwitchedNetwork(record.network), record  # noqa: SLF001
    return problem

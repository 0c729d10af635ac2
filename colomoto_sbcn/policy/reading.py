"""Turn the treatments that users give into policies."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import ProblemError, joined, shorten, unknown
from ..logic.circuit import FALSE, TRUE, Atom, Circuit, mode_atom
from ..logic.parser import ExpressionError, Parser
from ..logic.satisfiability import overlap
from ..model.arguments import is_listing
from ..model.network import Network, as_names
from ..model.objective import MAX_HORIZON, STEP, step_name
from ..model.problem import ControlProblem
from ..model.rules import level_atoms
from ..model.states import read_level
from .policy import RulePolicy, completed


def carried_over(policy: RulePolicy, network: Network) -> RulePolicy:
    """Return a policy for `network` from one that may be for another with the same names."""
    used = {atom: literal for atom, literal in policy.controls.items() if literal != FALSE}
    if sum(not level for _, level in policy.controls) == 1:  # its only mode is no choice
        used = {atom: literal for atom, literal in used.items() if atom[1]}
    for kind, needed, known in (
        ("sets", used, network.actions.atoms()),
        ("reads", [bit for bit in policy.reads if bit[0] != STEP], network.bits),
    ):
        if missing := sorted({name for name, _ in set(needed) - set(known)}):
            raise ProblemError(
                f"the law {kind} {joined(missing)}, which this network does not have as such"
            )
    return completed(network, policy.circuit.clone(), used)


def read_treatment(problem: ControlProblem, written: Any) -> RulePolicy:
    """Read None, a list of inputs that stay on, or a dict from inputs to rules or levels."""
    network, circuit = problem.network, Circuit()
    if not isinstance(written, Mapping):
        if written is not None and not is_listing(written):
            raise ProblemError(
                "treatment must be a controller, a law, a dict from inputs to rules or levels, "
                f"or a list of inputs, not {shorten(repr(written))}"
            )
        written = dict.fromkeys(as_names(written, "treatment", ProblemError), 1)

    def variable(name: str) -> tuple[str, int]:
        if problem.objective.horizon and name == step_name(network):
            return STEP, MAX_HORIZON
        if (node := network.names.find(name, ExpressionError)) in network.inputs:
            raise ExpressionError(f'"{name}" is an input, and a rule may read nodes only')
        return node, network.max_levels[node]

    parser, given = Parser(circuit, variable, network.names), dict[Atom, int]()
    for key, value in written.items():
        for (name, level), text in _rules_for(problem, key, value):
            try:
                literal = parser.parse(text)
            except ExpressionError as error:
                raise ProblemError(f'treatment: rule for "{key}": {error}') from None
            for atom in level_atoms(name, level) or [mode_atom(name)]:
                given[atom] = circuit.disj(given.get(atom, FALSE), literal)
    modes = [atom for atom in given if not atom[1]]
    if overlap(circuit, [given[atom] for atom in modes]):
        raise ProblemError(f"treatment: the rules for {joined(f'@{m}' for m, _ in modes)} overlap")
    if clash := network.clash_among({name for (name, k), on in given.items() if k and on == TRUE}):
        raise ProblemError(f"treatment: {clash}")
    return completed(network, circuit, given)


def _rules_for(problem: ControlProblem, key: object, value: object) -> list[tuple[Atom, str]]:
    """Return the control bits that one entry of a treatment sets, each with the text of its rule.

    A key is ``"u"``, ``"u:2"`` or ``"@mode"``. A value is a rule, a level or rules by level.
    """
    network, place = problem.network, f'treatment: "{key}"'
    if isinstance(key, str) and key.startswith("@") and key not in network.names:
        if key[1:] not in network.modes:
            raise ProblemError(f"treatment: {unknown('mode', key[1:], network.modes)}")
        if problem.dynamics.switching:
            raise ProblemError(f"{place}: with switching, chance draws the mode")
        return [(mode_atom(key[1:]), str(value))]
    split = None if key in network.names else re.fullmatch(r"(.+):(\d+)", str(key))
    written = split[1] if split else key
    if written not in network.names or (name := network.names.find(written)) not in network.inputs:
        raise ProblemError(f"treatment: {network.unknown_input(written)}")
    if split or isinstance(value, str):
        value = {split[2] if split else 1: value}
    level = value if np.isscalar(value) else str(value)
    by_level = value.items() if isinstance(value, Mapping) else [(level, 1)]
    levels = {read_level(level, network.max_levels[name], place): r for level, r in by_level}
    return [((name, level), str(rule)) for level, rule in levels.items() if level]

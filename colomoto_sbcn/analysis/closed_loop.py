"""The network with its feedback law substituted."""

from collections.abc import Mapping
from fractions import Fraction

from ..logic.circuit import Circuit
from ..logic.minimisation import without_idle_atoms
from ..model.moves import rules_in_any_mode
from ..model.network import Network
from ..model.problem import ControlProblem
from ..model.rules import Model, Target
from ..policy.policy import RulePolicy


def closed_loop(network: Network, law: RulePolicy) -> Model:
    """Of a network in which nothing is drawn."""
    return _with_law(network, law, network.circuit, network.targets)


def drawn_closed_loops(
    problem: ControlProblem, law: RulePolicy
) -> tuple[list[Model], dict[str, list[Fraction]]]:
    """Model k has each node's k-th rule, which the node draws with its k-th probability."""
    network, circuit = problem.network, problem.circuit.clone()
    rules = {node: rules_in_any_mode(problem, circuit, node) for node in network.nodes}
    models = [
        _with_law(
            network,
            law,
            circuit,
            {node: own[min(k, len(own) - 1)][1] for node, own in rules.items()},
        )
        for k in range(max(map(len, rules.values())))
    ]
    return models, {node: [chance for chance, _ in own] for node, own in rules.items()}


def _with_law(
    network: Network, law: RulePolicy, source: Circuit, rules: Mapping[str, Target]
) -> Model:
    """Regulators that have no effect are left out: AEON refuses a model that names one."""
    circuit = Circuit()
    controls = law.copied_into(circuit, {})
    roots = [literal for target in rules.values() for literal in target]
    copies = iter(
        circuit.copy_from(
            source, roots, lambda a: controls[a] if a in controls else circuit.atom(a)
        )
    )
    targets = {
        node: tuple(without_idle_atoms(circuit, next(copies)) for _ in target)
        for node, target in rules.items()
    }
    models = list(network.models.values())[::-1]
    return Model(
        "the closed loop",
        circuit,
        {node: network.max_levels[node] for node in network.nodes},
        targets,
        {node: name for model in models for node, name in model.names.items() if node in targets},
        {node: terms for model in models for node, terms in model.terms.items()},
    )

"""The network with its feedback law substituted."""

from ..logic.circuit import Circuit
from ..logic.simplify import without_idle_atoms
from ..model.rules import Model
from .law import FeedbackLaw


def closed_loop(law: FeedbackLaw) -> Model:
    """Regulators that have no effect are left out: AEON refuses a model that names one."""
    network, circuit = law.network, Circuit()
    literals = circuit.copy_from(law.circuit, list(law.controls.values()))
    controls = dict(zip(law.controls, literals, strict=True))
    roots = [literal for target in network.targets.values() for literal in target]
    copies = iter(
        circuit.copy_from(
            network.circuit, roots, lambda a: controls[a] if a in controls else circuit.atom(a)
        )
    )
    targets = {
        node: tuple(without_idle_atoms(circuit, next(copies)) for _ in target)
        for node, target in network.targets.items()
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

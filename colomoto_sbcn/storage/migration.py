"""Bring what releases up to 1.2.0 stored into line with today's meaning of a problem.

There a node without a rule kept whatever level a drug gave it, and a drug moved a node at that
node's own rate in the drug's direction. The first can be stated as a rule, so it is kept. The
second cannot, so figures that rest on it are marked.
"""

from collections.abc import Iterable
from dataclasses import replace

from ..errors import joined
from ..logic.circuit import Circuit
from ..model.dynamics import Dynamics
from ..model.moves import drug_rate
from ..model.network import Network, Setup, build_network
from ..model.problem import ControlProblem
from ..model.rules import level_atoms, usual_rates
from ..model.signals import moved_signals
from ..model.stating import restated


def with_lasting_signals(network: Network, dynamics: Dynamics) -> Network:
    """Give each signal that a problem can move itself as its rule, as it was solved."""
    signals = moved_signals(network, dynamics, network.inputs)
    if not signals:
        return network
    models = {mode: model.with_own_levels(signals) for mode, model in network.models.items()}
    return build_network(models, network.setup)


def as_once_solved(problem: ControlProblem) -> ControlProblem:
    """Return the problem with a rule for every node, all written out in one order.

    So two problems compare equal if they differ only in whether a signal has itself as its rule.
    """
    models = {}
    for mode, model in problem.network.models.items():
        circuit = Circuit()
        for node, top in model.max_levels.items():
            for atom in level_atoms(node, top):
                circuit.atom(atom)
        whole = model.with_own_levels(model.max_levels)
        if not (model.rates or model.alternatives):  # those name gates of the model's own circuit
            rules = {
                n: circuit.copy_from(whole.circuit, whole.targets[n]) for n in model.max_levels
            }
            whole = replace(whole, circuit=circuit, targets={n: (*r,) for n, r in rules.items()})
        models[mode] = whole
    return restated(problem, network=build_network(models, problem.network.setup))


def outdated_note(problems: Iterable[ControlProblem]) -> str | None:
    """Say why the stored figures of these problems no longer hold, or return None if they do."""
    labels = {
        problem.network.labels[node]: None
        for problem in problems
        for node in _moved_at_another_rate(problem, problem.network.setup)
    }
    if not labels:
        return None
    return (
        f"these figures are shown as they were stored, when a drug moved {joined(labels)} at the "
        "node's own rate. It now does so at the node's fastest rate, so solve the problem again."
    )


def has_changed_meaning(problem: ControlProblem, added: Setup) -> bool:
    """Tell whether the problem, with the `added` drugs, is no longer the one that was solved."""
    network, setup = problem.network, problem.network.setup.joined(added)
    is_ruled = [
        n in model.targets for model in network.models.values() for n in _own(problem, added)
    ]
    return bool(network.returning or not all(is_ruled) or _moved_at_another_rate(problem, setup))


def _own(problem: ControlProblem, setup: Setup) -> list[str]:
    """Return those targets of `setup` that the problem has."""
    return [node for node in setup.targets if node in problem.network.max_levels]


def _moved_at_another_rate(problem: ControlProblem, setup: Setup) -> list[str]:
    """Return the targets that the drugs of `setup` used to move at another rate than today."""
    nodes = []
    for node in _own(problem, setup) if problem.dynamics.is_asynchronous else ():
        top = problem.network.max_levels[node]
        aims = setup.pulls_on(node, top).values()
        for model in problem.network.models.values():
            up, down = problem.dynamics.rates.get(node) or usual_rates(model, node)
            today = drug_rate(problem, model, node)
            if (max(aims) > 0 and up != today) or (min(aims) < top and down != today):
                nodes.append(node)
    return nodes

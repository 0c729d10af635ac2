"""Find the nodes that the rules do not drive, and say what a problem does to them.

A node without a rule is a signal from outside, such as a growth factor. It aims at its starting
level, so it is back there once a drug is gone. A node whose rule is itself remembers instead.
"""

from collections.abc import Collection

from .dynamics import Dynamics
from .network import Network, Setup
from .problem import ControlProblem


def moved_signals(network: Network, dynamics: Dynamics, inputs: Collection[str]) -> list[str]:
    """Return the signals that noise, another mode or one of `inputs` can take off their start."""
    models, setup = network.models.values(), network.setup
    moved = []
    for node in network.own_nodes:
        has_rule = [node in model.targets for model in models]
        if all(has_rule) or node in setup.fixed or node in dynamics.disturbances:
            continue
        top = network.max_levels[node]
        is_noisy = dynamics.noise and top == 1 and node not in dynamics.noiseless
        is_noisy = is_noisy or node in dynamics.node_noise
        if any(has_rule) or is_noisy or any(name in inputs for name in setup.pulls_on(node, top)):
            moved.append(node)
    return moved


def lasting_changes(problem: ControlProblem, setup: Setup | None = None) -> list[str]:
    """Return the nodes whose rule is themselves, and that an input can take off their start.

    The inputs are those of `setup`, or by default the problem's own.
    """
    network, lasting = problem.network, []
    setup = setup or network.setup
    for node in setup.targets:
        if node in network.setup.fixed or node in problem.dynamics.disturbances:
            continue
        if all(model.rule_is_itself(node) for model in network.models.values()):
            column = network.nodes.index(node)
            starts = {level for cube in problem.cubes for level in cube[column]}
            if len(starts.union(setup.pulls_on(node, network.max_levels[node]).values())) > 1:
                lasting.append(node)
    return lasting


def signals_that_matter(problem: ControlProblem) -> list[str]:
    """Return the nodes without a rule that can reach the cost, the target or a constraint."""
    network = problem.network
    signals = [n for n in network.ruleless_nodes if n not in problem.dynamics.disturbances]
    if not signals or problem.has_functions:
        return signals
    reached = set(problem.observed_nodes())
    pending = list(reached)
    for node in pending:
        if node not in network.setup.fixed and node not in problem.dynamics.disturbances:
            regulators = _regulators(network, node) - {*network.inputs} - reached
            reached |= regulators
            pending += regulators
    return [node for node in signals if node in reached]


def unregulated_nodes(network: Network) -> list[str]:
    """Return the nodes whose rules and rates read no other node and no input."""
    return [node for node in network.own_nodes if _regulators(network, node) <= {node}]


def _regulators(network: Network, node: str) -> set[str]:
    """Return the nodes and inputs that any rule or rate of `node` reads, in any mode."""
    names = set()
    for model in network.models.values():
        roots = [*model.targets.get(node, ())]
        roots += [literal for _, rule in model.alternatives.get(node, ()) for literal in rule]
        roots += [literal for pieces in model.rates.get(node, ()) for literal, _ in pieces]
        names |= {name for name, _ in model.circuit.support(roots)}
    return names

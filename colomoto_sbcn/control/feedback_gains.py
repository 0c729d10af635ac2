"""A run in the paper's algebraic form."""

from ..model.algebra import DeltaMatrix, delta_index
from .steps import Trajectory


def feedback_gains(run: Trajectory) -> tuple[DeltaMatrix, DeltaMatrix]:
    """The paper's K_u and K_σ. The columns of states off the run are free."""
    network = run.network
    node_tops = [network.max_levels[node] for node in network.nodes]
    input_tops = [network.max_levels[name] for name in network.inputs]
    inputs, modes = {}, {}
    for step in run.transient() + run.cycle():
        column = delta_index(step.state.values(), node_tops)
        inputs[column] = delta_index(step.inputs.values(), input_tops)
        modes[column] = network.modes.index(step.mode) + 1
    width = delta_index([0] * len(node_tops), node_tops)
    return (
        DeltaMatrix(delta_index([0] * len(input_tops), input_tops), width, inputs),
        DeltaMatrix(len(network.modes), width, modes),
    )

"""Refuse an export whose format cannot hold a problem's probabilities or timing.

In each check, `export` is the name of the format for the error message.
"""

from ..advice import either
from ..errors import SBCNError
from ..model.problem import ControlProblem


def require_plain_rules(problem: ControlProblem, export: str) -> None:
    """Refuse a closed loop that needs more than one plain rule for each node."""
    _refuse(
        problem,
        export,
        _beyond_boolnet(problem) + ["probabilities of rules"] * draws_rules(problem),
    )


def require_boolnet(problem: ControlProblem, export: str) -> None:
    """Refuse a closed loop that not even BoolNet's probabilistic networks can hold."""
    _refuse(problem, export, _beyond_boolnet(problem))


def require_stationary(problem: ControlProblem, export: str) -> None:
    """Refuse a problem with a horizon or an interval, whose policy depends on the time."""
    if problem.is_sampled_data and not problem.objective.horizon:
        raise SBCNError(
            f"{export} cannot hold a law whose actions are held for an interval. {_other_formats()}"
        )
    if problem.objective.horizon:
        raise SBCNError(
            f"{export} cannot hold a time-dependent law, whose actions depend on the step as well "
            f"as the state. {_other_formats()}"
        )


def require_no_steps(problem: ControlProblem, export: str) -> None:
    """Refuse a closed loop that needs synchronous steps: one with a horizon or with delays."""
    require_stationary(problem, export)
    if problem.network.memory.has_delays:
        raise SBCNError(
            f"{export} cannot hold delays, which need synchronous steps. Save it as .bnet or .json."
        )


def draws_rules(problem: ControlProblem) -> bool:
    """Tell whether any node draws its rule at random, or is disturbed."""
    return bool(problem.network.random_nodes or problem.dynamics.disturbances)


def _beyond_boolnet(problem: ControlProblem) -> list[str]:
    """Return the features of the problem that BoolNet cannot hold.

    BoolNet's nodes are Boolean, draw their rules independently, and update together.
    """
    network, dynamics = problem.network, problem.dynamics
    has_rates = any(rate != 1 for pair in dynamics.rates.values() for rate in pair)
    has_rates |= any(n in network.nodes for model in network.models.values() for n in model.rates)
    drawing = {*network.random_nodes, *dynamics.disturbances}
    features = {
        "rates": dynamics.is_asynchronous and has_rates,
        "switching by chance": len(network.modes) > 1 and dynamics.switching,
        "noise": dynamics.has_noise,
        "probabilities in continuous time": dynamics.is_asynchronous and drawing,
        "probabilities of multi-valued nodes": any(
            network.max_levels[node] > 1 for node in drawing
        ),
    }
    return [feature for feature, is_present in features.items() if is_present]


def _refuse(problem: ControlProblem, export: str, lost: list[str]) -> None:
    """Raise an error that suggests another format, if there is a horizon or a feature is `lost`."""
    require_stationary(problem, export)
    if not lost:
        return
    remedy = "Save it as .json"
    if problem.dynamics.is_asynchronous:
        remedy = "Save it as .bnd or .json" + either(python=", or use to_maboss()", command="")
    elif not _beyond_boolnet(problem):
        remedy = "Save it as .bnet, which is then BoolNet's probabilistic network, or as .json"
    raise SBCNError(f"{export} cannot hold the closed loop's {lost[0]}. {remedy}.")


def _other_formats() -> str:
    return "Save it as .csv or .json" + either(python=", or read its law().", command=".")

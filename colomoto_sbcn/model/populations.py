"""Check that a problem suits the updates of a UPMaBoSS model, and find what those read."""

from ..advice import setting
from ..errors import ModelError, ProblemError
from ..logic.circuit import FALSE, TRUE, Circuit
from .culture import Culture
from .dynamics import Dynamics
from .formulas import Share
from .network import Network
from .objective import SETTLED
from .updates import Updates


def without_updates() -> str:
    """Say how to have the cells of a UPMaBoSS model without its updates."""
    return f"For single cells, load the model with {setting('upp', False)}."


def shares_read(network: Network) -> dict[Share, str]:
    """Return the shares that the formulas of any mode read, each with a place that reads it."""
    return {share: at for own in network.updates.values() for share, at in own.shares.items()}


def varying_nodes(network: Network) -> set[str]:
    """Return the nodes that have a rate which follows the population, in any mode."""
    return {node for updates in network.updates.values() for node, _ in updates.rates}


def literals_read(network: Network, circuit: Circuit) -> tuple[int, ...]:
    """Return what an update reads of a cell: death, division, and then each of `shares_read`."""
    if not network.updates:
        return ()
    updates = network.updates[network.modes[0]]

    def is_on(node: str | None) -> int:
        return circuit.atom((node, 1)) if node else FALSE

    def is_at(node: str, level: int) -> int:
        if node == updates.cleared:
            return FALSE if level else TRUE
        return is_on(node) if level else is_on(node) ^ 1

    shares = [circuit.all_of(is_at(*own) for own in share.levels) for share in shares_read(network)]
    return is_on(updates.death), is_on(updates.division), *shares


def check_updates(network: Network, dynamics: Dynamics, culture: Culture) -> None:
    """Refuse the keys that have no meaning for a population that is updated."""
    _check_modes_agree(network)
    updates = network.updates[network.modes[0]]
    faults = {
        'updating="synchronous"': not dynamics.is_asynchronous,
        "switching": dynamics.switching,
        "division": culture.division is not None,
        "death": culture.death is not None,
        f'preculture="{SETTLED}"': culture.preculture == SETTLED,
    }
    for key, is_given in faults.items():
        if is_given:
            raise ProblemError(
                f"{key} cannot be used with the population that {updates.source} updates. Leave "
                f"it out. {without_updates()}"
            )
    for key, table in (("rates", dynamics.rates), ("disturbances", dynamics.disturbances)):
        for node in varying_nodes(network).intersection(table):
            example = setting("cfg", {"$name": 0.5})
            raise ProblemError(
                f'{key}: the rates of "{node}" follow the population, as {updates.source} says, '
                f"and this would cut that link. Change its parameters, as in {example}."
            )
    read = {node: at for share, at in shares_read(network).items() for node, _ in share.levels}
    read |= {node: updates.source for node in (updates.death, updates.division) if node}
    for node in read.keys() & set(network.inputs):
        raise ProblemError(
            f'{read[node]}: "{node}" is read in each cell, so it cannot be an input. Give it to '
            "activate or inhibit instead."
        )


def _check_modes_agree(network: Network) -> None:
    """Refuse modes that differ in what an update does to a cell. Their rates may differ."""

    def effect_of(updates: Updates | None) -> object:
        if updates is None:
            return None
        behind = updates.parameters_behind(own.formula for own in updates.redraws.values())
        parameters = [(updates.parameters[name], updates.first_values[name]) for name in behind]
        times = updates.max_time, updates.time_tick
        return times, updates.death, updates.division, updates.redraws, parameters

    first, *others = network.modes
    for mode in others:
        if effect_of(network.updates.get(mode)) != effect_of(network.updates.get(first)):
            raise ModelError(
                f'the modes "{first}" and "{mode}" are updated differently. Each needs a .upp, '
                "with the same max_time, time_tick, death, division and redrawn nodes."
            )

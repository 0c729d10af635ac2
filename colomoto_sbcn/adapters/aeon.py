"""Convert models to and from AEON's Boolean networks."""

from typing import Any

from ..model.rules import Model
from ..readers.aeon import aeon_model
from ..readers.rules import Rule
from ..writers.bnet import to_bnet
from .tools import require

_ARROWS = {"+": "->", "-": "-|", None: "-?"}


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is a Boolean network of AEON."""
    return isinstance(thing, require("biodivine_aeon").BooleanNetwork)


def from_object(network: Any, source: str) -> Model:
    """Convert an AEON network to a model, refusing unknown functions.

    A variable with neither a function nor regulators is an input.
    """
    names = {variable: network.get_variable_name(variable) for variable in network.variables()}
    arrows: dict[str, dict[str, str]] = {name: {} for name in names.values()}
    for regulation in network.regulations():
        arrow = _ARROWS[regulation["sign"]] + "?" * (not regulation["essential"])
        arrows[names[regulation["target"]]][names[regulation["source"]]] = arrow
    rules = []
    for variable, name in names.items():
        function = network.get_update_function(variable)
        if function is not None:
            rules.append(Rule(name, 1, str(function), f'{source}: rule for "{name}"'))
        elif not arrows[name]:
            arrows[name][name] = _ARROWS["+"]
    return aeon_model(source, arrows, rules)


def to_object(model: Model) -> Any:
    """Convert a model to an AEON network, inferring the signs of regulations from the rules."""
    network = require("biodivine_aeon").BooleanNetwork.from_bnet(to_bnet(model))
    return network.infer_valid_graph()

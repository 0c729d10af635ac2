"""AEON's Boolean networks."""

from typing import Any

from ..errors import ModelError
from ..model.rules import Model
from ..readers.rules import Rule, build_model
from ..writers.bnet import to_bnet
from .tools import require


def recognises(thing: Any) -> bool:
    return isinstance(thing, require("biodivine_aeon").BooleanNetwork)


def from_object(network: Any, source: str) -> Model:
    """A variable with neither function nor regulators keeps its value. Unknowns are refused."""
    if network.explicit_parameter_count():
        names = ", ".join(network.explicit_parameter_names())
        raise ModelError(
            f"{source}: the AEON model has unknown functions ({names}): give them first"
        )
    rules = []
    for variable in network.variables():
        name, function = network.get_variable_name(variable), network.get_update_function(variable)
        if function is None and set(network.predecessors(variable)) - {variable}:
            raise ModelError(f'{source}: "{name}" has regulators but no update function')
        text = name if function is None else str(function).replace("<=>", "<->").replace("=>", "->")
        rules.append(Rule(name, 1, text, f'{source}: rule for "{name}"'))
    return build_model(source, rules)


def to_object(model: Model) -> Any:
    """With the signs of its regulations inferred from the rules."""
    network = require("biodivine_aeon").BooleanNetwork.from_bnet(to_bnet(model))
    return network.infer_valid_graph()

"""Turn the updates of a UPMaBoSS model into plain data and back.

No file name or line is kept, so that moving a model or adding a comment changes nothing.
"""

import math
from collections.abc import Container
from typing import Any

from ..model.formulas import COUNT, OPERATIONS, Formula, Operation, Share, names_in
from ..model.numbers import read_count, read_rate
from ..model.rules import Model
from ..model.updates import Assignment, Updates

_ARITIES = {"!": (1,), "?": (3,), "log": (1, 2), "exp": (1, 2)}
"""The numbers of operands of the operations that do not just take two."""


def updates_to_data(updates: Updates) -> dict[str, Any]:
    """Return the updates as plain data."""
    return {
        "steps": updates.steps,
        "max_time": str(updates.max_time),
        "time_tick": str(updates.time_tick),
        "division": updates.division,
        "death": updates.death,
        "parameters": [
            [name, _item_to_data(updates.first_values[name]), _formula_to_data(own.formula)]
            for name, own in updates.parameters.items()
        ],
        "rates": [[*key, _formula_to_data(own)] for key, own in updates.rates.items()],
        "redraws": [[n, _formula_to_data(own.formula)] for n, own in updates.redraws.items()],
    }


def _formula_to_data(formula: Formula) -> list[Any]:
    return [_item_to_data(item) for item in formula]


def _item_to_data(item: float | str | Share | Operation) -> Any:
    if isinstance(item, Share):
        return {"share": [list(pair) for pair in item.levels]}
    if isinstance(item, Operation):
        return list(item)
    if isinstance(item, float) and not math.isfinite(item):
        return {"number": str(item)}  # JSON has no such numbers
    return item


def updates_from_data(data: dict[str, Any], model: Model) -> Updates:
    """Rebuild the updates of `model`, and raise `ValueError` unless they fit it."""
    source, nodes = model.source, {node for node, top in model.max_levels.items() if top == 1}

    def assignment(name: str, items: list[Any]) -> Assignment:
        formula = _formula_from_data(items, first_values)
        for share in names_in(formula):
            if isinstance(share, Share):
                _check(all(n in nodes and k in (0, 1) for n, k in share.levels), "a share")
        return Assignment(formula, f"{source}, the update of {name}")

    first_values, parameters, rates = dict[str, float](), {}, {}
    for name, first, items in data["parameters"]:
        _check(name.startswith("$") and name not in parameters, "a parameter")
        first_values[name] = float(_item_from_data(first))
        parameters[name] = assignment(name, items)
    for node, place, items in data["rates"]:
        _check(type(place) is int and 0 <= place < sum(map(len, model.rates[node])), "a rate")
        rates[node, place] = _formula_from_data(items, parameters)
        _check(all(name in parameters for name in names_in(rates[node, place])), "a rate")
    redraws = {node: assignment(node, items) for node, items in data["redraws"]}
    _check({data["division"], data["death"], *redraws} <= {None, *nodes}, "a node")
    max_time, time_tick = (read_rate(data[key], key) for key in ("max_time", "time_tick"))
    _check(0 < time_tick <= max_time, "time_tick")
    return Updates(
        source=source,
        steps=read_count(data["steps"], "steps", least=1),
        max_time=max_time,
        time_tick=time_tick,
        division=data["division"],
        death=data["death"],
        parameters=parameters,
        first_values=first_values,
        rates=rates,
        redraws=redraws,
    )


def _formula_from_data(items: list[Any], parameters: Container[str]) -> Formula:
    """Read a formula that may read these parameters, and that must leave one value."""
    formula, values = tuple(map(_item_from_data, items)), 0
    for item in formula:
        if isinstance(item, Operation):
            is_known = item.name in OPERATIONS and item.arity in _ARITIES.get(item.name, (2,))
            _check(is_known and item.arity <= values, "an operation")
            values -= item.arity
        elif isinstance(item, str):
            _check(item == COUNT or item in parameters, "a parameter")
        values += 1
    _check(values == 1, "a formula")
    return formula


def _item_from_data(data: Any) -> Any:
    match data:
        case {"share": pairs}:
            return Share(tuple((node, level) for node, level in pairs))
        case {"number": text}:
            return float(text)
        case [str(name), int(arity)]:
            return Operation(name, arity)
    return data if isinstance(data, str) else float(data)


def _check(is_valid: bool, what: str) -> None:
    if not is_valid:
        raise ValueError(f"{what} in the updates of the population is not valid")

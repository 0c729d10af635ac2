"""The named states and perturbations beside the graph in a ``.zginml`` archive."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

from ..errors import ModelError, SBCNError, shorten, unknown
from ..model.rules import Model, Unfixable
from .archives import Archive
from .xml import parse_xml, xml_text

Levels = Mapping[str, int]


def with_stored_states(model: Model, archive: Archive) -> Model:
    """A fault in them gives a warning, and never stops the model from loading."""

    def stored(name: str, read: Callable[[Element, Levels, str], dict[str, Any]]) -> dict[str, Any]:
        source = f"{archive.source} ({name})"
        try:
            member = archive.find(f"GINsim-data/{name}") or archive.find(name)
            text = xml_text(archive.read(member), source) if member else ""
            return read(parse_xml(text, source), model.max_levels, source) if text.strip() else {}
        except SBCNError as error:
            warnings.warn(f"{error}. The model is loaded without that part.", stacklevel=2)
            return {}

    return replace(
        model,
        named_states=stored("initialState", _states),
        unstated_level="*",
        perturbations=stored("mutant", _perturbations),
    )


def _by_name(elements: Iterable[Element], kind: str) -> dict[str, Element]:
    """GINsim lets names be empty, or repeat."""
    named: dict[str, Element] = {}
    for number, element in enumerate(elements, start=1):
        name = element.get("name", "").strip() or f"{kind} {number}"
        while name in named:
            name = f"{name} ({number})"
        named[name] = element
    return named


def _states(root: Element, levels: Levels, source: str) -> dict[str, Any]:
    """A state and a set of inputs that share a name go together."""
    states: dict[str, Any] = {}
    for tag, kind in (("initialState", "state"), ("input", "inputs")):
        for name, element in _by_name(root.iter(tag), kind).items():
            try:
                given = dict(_entry(word, levels) for word in element.get("value", "").split())
            except ModelError as error:
                warnings.warn(f'{source}: the state "{name}" is left out: {error}', stacklevel=2)
                continue
            states[name] = states.get(name, {}) | given
    return {name: {n: state[n] for n in levels if n in state} for name, state in states.items()}


def _entry(word: str, levels: Levels) -> tuple[str, int | str | list[int]]:
    """``A;0;2`` allows two levels, and ``m`` is the highest."""
    node, *written = word.split(";")
    if node not in levels:
        raise ModelError(unknown("node", node, levels))
    known = {str(level): level for level in range(levels[node] + 1)} | {"m": levels[node]}
    if not written or {"*", "-1"} & set(written):
        return node, "*"
    if not known.keys() >= set(written):
        raise ModelError(f'"{shorten(word)}" is not a level of {node}')
    options = sorted({known[level] for level in written})
    return node, options[0] if len(options) == 1 else options


def _perturbations(root: Element, levels: Levels, _: str) -> dict[str, Any]:
    perturbations = {}
    for name, mutant in _by_name(root.iter("mutant"), "perturbation").items():
        held: dict[str, int | Unfixable] = {}
        for change in mutant:
            if change.tag == "annotation":
                continue
            node, effect = change.get("target", ""), _effect(change, levels)
            if isinstance(effect, int) and held.get(node, effect) != effect:
                effect = f"changes {node} in several ways"
            held[node] = effect if isinstance(effect, int) else Unfixable(name, effect)
        perturbations[name] = held
    return perturbations


def _effect(change: Element, levels: Levels) -> int | str:
    """The level that it fixes, or else what it does."""
    node, low, high = (change.get(key, "").strip() for key in ("target", "min", "max"))
    if node not in levels:
        return f'acts on "{shorten(node)}", which is no node'
    if change.tag != "change":
        return f"changes how {change.get('regulator', 'a regulator')} acts on {node}"
    if change.get("condition", "").strip():
        return f"changes {node} in some states only"
    if low == high and low in map(str, range(levels[node] + 1)):
        return int(low)
    return f"keeps {node} from level {low} to {high}"

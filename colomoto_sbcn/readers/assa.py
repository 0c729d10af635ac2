"""Read ASSA-PBN's text format: settings, names, weighted rules, and the nodes without noise."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..errors import ModelError, unknown
from ..model.dynamics import SYNCHRONOUS
from ..model.numbers import read_probability, read_rate
from ..model.rules import Model, check_size
from .files import Line, check_decoded, check_known, code_lines, unexpected
from .rules import Rule, build_model

_BLOCKS = {"nodenames": "endnodenames", "node": "endnode", "npnode": "endnpnode"}


def looks_like_assa(text: str) -> bool:
    """Tell whether `text` has ASSA-PBN's ``nodeNames`` block."""
    return re.search(r"^[^\S\n]*+nodeNames[^\S\n]*+(//.*)?$", text, re.I | re.M) is not None


def read_assa(text: str, source: str) -> Model:
    """Read an ASSA-PBN model, whose perturbation rate becomes the default noise."""
    lines = (
        (place, code.strip()) for place, code in code_lines(text, source, "//") if code.strip()
    )
    settings: dict[str, Line] = {}
    listed: dict[str, list[Line]] = {"nodenames": [], "npnode": []}
    rules: list[Rule] = []
    defined: set[str] = set()
    for place, code in lines:
        check_decoded(code, place, ModelError)
        check_size(max(len(rules), *map(len, listed.values())), source)
        word, *rest = code.split(maxsplit=2)
        if setting := re.fullmatch(r"(type|n|perturbation)\s*=\s*(\S+)", code, re.I):
            if setting[1].lower() in settings:
                raise ModelError(f'{place}: "{setting[1]}" is given twice')
            settings[setting[1].lower()] = place, setting[2]
        elif word.lower() == "node" and len(rest) == 1:
            if rest[0] in defined:
                raise ModelError(f'{place}: "{rest[0]}" is defined twice')
            defined.add(rest[0])
            rules += _rules_of(rest[0], _block(lines, word, place), place)
        elif word.lower() in listed and not rest:
            listed[word.lower()] += _block(lines, word, place)
        else:
            raise unexpected(place, "a setting or a block of ASSA-PBN", code)
    names = [name for _, name in listed["nodenames"]]
    for place, name in [*listed["npnode"], *((rule.place, rule.node) for rule in rules)]:
        check_known("node", name, names, place)
    model = build_model(source, rules, tuple(names))
    if strangers := [node for node in model.max_levels if node not in names]:
        raise ModelError(f"{source}: a rule reads {unknown('node', strangers[0], names)}")
    defaults = _defaults(settings, len(set(names))) | {
        "noiseless": [name for _, name in listed["npnode"]]
    }
    return replace(model, max_levels=dict.fromkeys(names, 1), defaults=defaults)


def _block(lines: Iterator[Line], opening: str, place: str) -> list[Line]:
    """Consume `lines` up to the end of the block that `opening` began, and return its content."""
    inside: list[Line] = []
    for line in lines:
        if line[1].lower() == _BLOCKS[opening.lower()]:
            return inside
        check_decoded(line[1], line[0], ModelError)
        inside.append(line)
        check_size(len(inside), place)
    raise ModelError(f"{place}: this {opening} block is never closed")


def _rules_of(node: str, lines: list[Line], place: str) -> list[Rule]:
    """Read the rules of one node, scaling their weights to sum to 1 as ASSA-PBN does."""
    parts = [(where, *code.partition(":")) for where, code in lines]
    for where, _, colon, _ in parts:
        if not colon:
            raise ModelError(f'{where}: expected a rule such as "0.3 : A & B", or endNode')
    weights = [read_rate(weight.strip(), where, ModelError) for where, weight, _, _ in parts]
    if not sum(weights):
        raise ModelError(f'{place}: "{node}" has no rule with a weight above 0')
    return [
        Rule(node, 1, text, where, len(written) + 1, weight / sum(weights))
        for (where, written, _, text), weight in zip(parts, weights, strict=True)
    ]


def _defaults(settings: Mapping[str, Line], nodes: int) -> dict[str, Any]:
    """Check the file's settings, and return the noise that they give."""
    place, kind = settings.get("type", ("", SYNCHRONOUS))
    if kind.lower() != SYNCHRONOUS:
        raise ModelError(
            f"{place}: only type=synchronous is read. Choose the updating in the problem."
        )
    place, count = settings.get("n", ("", str(nodes)))
    if count != str(nodes):
        raise ModelError(f"{place}: n={count}, but {nodes} nodes are named")
    place, noise = settings.get("perturbation", ("", "0"))
    return {"noise": read_probability(noise, place, ModelError)}

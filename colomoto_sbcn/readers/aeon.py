"""Read AEON's text format: regulations such as ``A -| B``, and functions such as ``$B: !A``."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ..errors import ModelError, joined
from ..logic.parser import BINDING
from ..model.rules import Model, check_size
from .files import check_decoded, code_lines, unexpected
from .rules import Rule, build_model

_REGULATION = re.compile(r"\s*(\w+)\s*(-[>|?]\??)\s*(\w+)\s*")
_FUNCTION = re.compile(r"\s*\$\s*(\w+)\s*:")
_SIGN_OF_AEON = re.compile(
    r"^[ \t]*+(\$[ \t]*\w++[ \t]*:|\w++[ \t]*+-[|?]\??[ \t]*\w++[ \t]*$)", re.M
)
_BINDING = {**BINDING, "&": BINDING["^"], "^": BINDING["&"]}
"""AEON's xor binds more tightly than its and."""


def looks_like_aeon(text: str) -> bool:
    """Tell whether `text` has a line that only AEON's format would have."""
    return _SIGN_OF_AEON.search(text) is not None


def read_aeon(text: str, source: str) -> Model:
    """Read an AEON model, with its nodes sorted by name as in AEON."""
    arrows: dict[str, dict[str, str]] = defaultdict(dict)
    rules: list[Rule] = []
    for place, code in code_lines(text, source, "#"):
        check_size(max(len(arrows), len(rules)), source)
        check_decoded(code, place, ModelError)
        if regulation := _REGULATION.fullmatch(code):
            regulator, arrow, target = regulation.groups()
            arrows[target][regulator] = arrow
            arrows.setdefault(regulator, {})
        elif function := _FUNCTION.match(code):
            rules.append(Rule(function[1], 1, code[function.end() :], place, function.end()))
            arrows.setdefault(function[1], {})
        elif code.strip():
            raise unexpected(place, 'a regulation ("A -> B") or a function ("$B: A")', code)
    return aeon_model(source, {node: arrows[node] for node in sorted(arrows)}, rules)


def aeon_model(source: str, arrows: Mapping[str, Mapping[str, str]], rules: list[Rule]) -> Model:
    """Build a model from AEON's regulations and update functions, refusing unknown functions.

    `arrows` has every node, with the arrow from each of its regulators.
    """
    for rule in rules:
        words = dict.fromkeys(re.findall(r"\w+", rule.text))
        if strange := [
            w for w in words if w not in arrows and w.lower() not in ("true", "false", "0", "1")
        ]:
            raise ModelError(
                f"{rule.place}: the AEON model has unknown functions ({joined(strange)}): give "
                "them first"
            )
    ruled = {rule.node for rule in rules}
    rules = [r._replace(text=r.text.replace("<=>", "<->").replace("=>", "->")) for r in rules]
    rules += [
        Rule(node, 1, _only_function(node, own, source), f'{source}: rule for "{node}"')
        for node, own in arrows.items()
        if own and node not in ruled
    ]
    model = build_model(source, rules, tuple(arrows), _BINDING)
    # An input is written as a node that regulates itself, and has no function.
    inputs = {node for node in arrows if node not in ruled and model.rule_is_itself(node)}
    targets = {node: rule for node, rule in model.targets.items() if node not in inputs}
    return replace(model, max_levels=dict.fromkeys(arrows, 1), targets=targets)


def _only_function(node: str, arrows: Mapping[str, str], source: str) -> str:
    """Return the rule that a node's regulations imply, or raise `ModelError` if there is none.

    Only a node that regulates just itself, with a known sign, has one: it is an input or an
    oscillator.
    """
    if arrows not in ({node: "->"}, {node: "->?"}, {node: "-|"}):
        raise ModelError(
            f'{source}: "{node}" has regulators but no update function, and unknown functions '
            f'are not solved. Add a line "${node}: ...".'
        )
    return f"!{node}" if arrows[node] == "-|" else node

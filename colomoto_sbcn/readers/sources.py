"""Tell apart what users hand over as a model: a path, a URL, rule text, or a dict of modes."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ModelError, unknown
from ..model.rules import Model
from .rules import with_changed_rules

BIOLQM_SUFFIXES = (".boolsim", ".net", ".tt", ".itnet", ".boolfunctions")
MODEL_SUFFIXES = (
    ".bnet",
    ".bn",
    ".booleannet",
    ".mnet",
    ".sbml",
    ".xml",
    ".ginml",
    ".zginml",
    ".bnd",
    ".pbn",
    ".assa",
    ".aeon",
    ".cnet",
    ".gitsbe",
    ".zip",
)
_SUFFIXES = (*MODEL_SUFFIXES, ".upp", ".txt", ".csv")
_RULE_TEXT = re.compile(r"\n|,|<-(?!>)|(?<![<>=!])=(?!=)|^\s*<")
_MARKS = re.compile(rf'"[^"\n]*"|[()\[\]]|(?P<separator>{_RULE_TEXT.pattern})')


@dataclass(frozen=True)
class StoredModels:
    """Holds the text in which a saved problem keeps the models of all its modes."""

    text: str


def is_url(text: str) -> bool:
    """Tell whether `text` is an HTTP, HTTPS, FTP or Cell Collective address."""
    return re.fullmatch(r"(https?|ftp|cellcollective)://\S+", text, re.I) is not None


def is_rule_text(text: str) -> bool:
    """Tell whether `text` is the content of a model rather than a path."""
    if "\n" in text or not text.strip():
        return True
    is_path = os.path.exists(text) or text.lower().endswith(_SUFFIXES)  # noqa: PTH110
    return bool(_RULE_TEXT.search(text)) and not is_path


def lists_modes(written: Any) -> bool:
    """Tell whether `written` is a dict of models by mode, rather than of rules by node."""
    if not isinstance(written, Mapping) or hasattr(written, "ba"):  # minibn's networks are dicts
        return False
    return any(map(_is_model, written.values()))


def _is_model(value: Any) -> bool:
    """Tell whether a dict's value is a whole model, rather than one node's rule."""
    if isinstance(value, str):
        has_suffix = value.lower().endswith((*_SUFFIXES, *BIOLQM_SUFFIXES, ".ltt"))
        return has_suffix or "/" in value.split('"')[0] or _has_rule_head(value)
    if isinstance(value, Mapping):
        return not all(str(level).isdecimal() for level in value)
    return not isinstance(value, int | float | list | tuple | None)


def _has_rule_head(text: str) -> bool:
    """Tell whether `text` has the separators of a model's lines, outside brackets and quotes.

    Those inside belong to one rule, as in ``maj(A, B, C)`` or ``all[t=-3..-1](A[t])``.
    """
    depth = 0
    for mark in _MARKS.finditer(text) if _RULE_TEXT.search(text) else ():
        depth += (mark[0] in "([") - (mark[0] in ")]")
        if mark["separator"] and depth <= 0:
            return True
    return False


def is_variant(value: Any, earlier: dict[str, Model]) -> bool:
    """Tell whether `value` describes a mode as changes to another, by "base" and "rules".

    The keys alone do not decide it, as a model may have nodes with those names.
    """
    if not isinstance(value, Mapping) or hasattr(value, "ba"):
        return False
    base = value.get("base")
    return _is_model(value.get("rules")) or (isinstance(base, str) and base in earlier)


def read_variant(written: Mapping[Any, Any], earlier: dict[str, Model], place: str) -> Model:
    """Return the `earlier` mode that ``written["base"]`` names, with its rules changed."""
    if set(written) != {"base", "rules"} or not isinstance(written["rules"], Mapping):
        raise ModelError(f'{place}: a changed mode has two keys: "base", and a table of "rules"')
    if not isinstance(written["base"], str) or written["base"] not in earlier:
        raise ModelError(f"{place}: base: {unknown('earlier mode', written['base'], earlier)}")
    return with_changed_rules(earlier[written["base"]], written["rules"], place)

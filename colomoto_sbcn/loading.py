"""`load`: from whatever a user has to a network under control."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .adapters import READERS, model_from_object, read_with
from .adapters.download import downloaded, is_url
from .control_setup import Setup, as_names
from .errors import ModelError, shorten, unknown
from .formats.model_file import read_model_file, read_model_text
from .formats.rules import from_dict, with_changed_rules
from .model import Model
from .network import DEFAULT_MODE, SwitchedNetwork

_BIOLQM_SUFFIXES = (".boolsim", ".net", ".cnet", ".tt", ".ltt", ".itnet", ".boolfunctions")
MODEL_SUFFIXES = (".bnet", ".bn", ".booleannet", ".mnet", ".sbml", ".xml", ".ginml", ".zginml")
_SUFFIXES = (*MODEL_SUFFIXES, ".txt")
_RULE_TEXT = re.compile(r"\n|,|<-(?!>)|(?<![<>=!])=(?!=)|^\s*<")


def load(
    model: Any,
    *,
    inputs: Iterable[str] = (),
    inhibit: Iterable[str] = (),
    activate: Iterable[str] = (),
    fixed: Mapping[str, int] | None = None,
    reader: str | None = None,
) -> SwitchedNetwork:
    """Read a model, and say how it can be controlled.

    Parameters
    ----------
    model
        A path, a URL, rule text, a dict of rules, or an object of minibn, mpbn, PyBoolNet, bioLQM,
        GINsim or AEON. A dict of models gives the modes. In it, ``{"base": mode, "rules": {...}}``
        is an earlier mode with some rules changed.
    inputs
        Nodes that the controller sets at each step. They lose their rules and leave the state.
    inhibit, activate
        Nodes that get an input ``X_off`` or ``X_on``, which aims X at 0 or at its highest level.
    fixed
        Nodes to hold at a level, from the start.
    reader
        Read files through ``"biolqm"``, ``"minibn"`` or ``"pyboolnet"``.

    Raises
    ------
    ModelError
        With the file, the place and the cause.

    Examples
    --------
    >>> wild = {"A": "!B", "B": "A"}
    >>> load({"wild": wild, "mutant": {"base": "wild", "rules": {"B": 0}}}, inhibit=["A"])
    <SwitchedNetwork: 2 nodes; inputs: A_off; modes: wild, mutant>
    """
    if reader is not None and reader not in READERS:
        raise ModelError(unknown("reader", reader, READERS))
    if lists_modes(model):
        models, setup = _read_modes(model, reader), Setup()
    elif isinstance(found := _read(model, reader, "rules"), SwitchedNetwork):
        models, setup = found._models, found._setup
    else:
        models, setup = {DEFAULT_MODE: found}, Setup()
    if not isinstance(fixed, Mapping | None):
        raise ModelError('fixed must map nodes to levels, as in {"Stimuli": 1}')
    return SwitchedNetwork(
        models,
        Setup(
            setup.inputs + as_names(inputs, "inputs"),
            setup.inhibit + as_names(inhibit, "inhibit"),
            setup.activate + as_names(activate, "activate"),
            {**setup.fixed, **(fixed or {})},
        ),
    )


def lists_modes(written: Any) -> bool:
    if not isinstance(written, Mapping) or hasattr(written, "ba"):  # minibn's networks are dicts
        return False
    return any(map(_is_model, written.values()))


def _is_model(value: Any) -> bool:
    """Whether a dict's value is a whole model, and not one node's rule."""
    if isinstance(value, str):
        has_suffix = value.lower().endswith(_SUFFIXES + _BIOLQM_SUFFIXES)
        return has_suffix or "/" in value.split('"')[0] or bool(_RULE_TEXT.search(value))
    if isinstance(value, Mapping):
        return not all(str(level).isdecimal() for level in value)
    return not isinstance(value, int | float | list | tuple | None)


def _read_modes(written: Mapping[Any, Any], reader: str | None) -> dict[str, Model]:
    models: dict[str, Model] = {}
    for mode, value in written.items():
        place = f'mode "{shorten(str(mode))}"'
        if not isinstance(mode, str) or not mode:
            raise ModelError(f"{place}: a mode's name must be text")
        if _is_variant(value, models):
            models[mode] = _variant(value, models, place)
        elif isinstance(found := _read(value, reader, place), SwitchedNetwork):
            if len(found.modes) > 1 or found._setup != Setup():
                raise ModelError(f"{place}: a mode must be a plain model, with no modes or inputs")
            models[mode] = found._models[found.modes[0]]
        else:
            models[mode] = found
    return models


def _is_variant(value: Any, earlier: dict[str, Model]) -> bool:
    """A model may have nodes called "base" and "rules" too."""
    if not isinstance(value, Mapping) or hasattr(value, "ba"):
        return False
    base = value.get("base")
    return _is_model(value.get("rules")) or (isinstance(base, str) and base in earlier)


def _variant(written: Mapping[Any, Any], earlier: dict[str, Model], place: str) -> Model:
    if set(written) != {"base", "rules"} or not isinstance(written["rules"], Mapping):
        raise ModelError(f'{place}: a changed mode has two keys: "base", and a table of "rules"')
    if not isinstance(written["base"], str) or written["base"] not in earlier:
        raise ModelError(f"{place}: base: {unknown('earlier mode', written['base'], earlier)}")
    return with_changed_rules(earlier[written["base"]], written["rules"], place)


def _read(written: Any, reader: str | None, place: str) -> Model | SwitchedNetwork:
    if isinstance(written, SwitchedNetwork):
        return written
    if isinstance(written, str) and is_url(written):
        with downloaded(written) as path:
            found = _read_file(path, reader)
        return replace(found, source=written) if isinstance(found, Model) else found
    if isinstance(written, str) and _is_rule_text(written):
        return read_model_text(re.sub(r"\r\n?", "\n", written.lstrip("\ufeff")), place)
    if isinstance(written, str | os.PathLike):
        return _read_file(Path(written), reader)
    if (model := model_from_object(written, place)) is not None:
        return model
    if isinstance(written, Mapping):
        return from_dict(written, place)
    raise ModelError(
        f"cannot load a {type(written).__name__}: give a path, a URL, rule text, a dict of rules, "
        "or an object of minibn, mpbn, PyBoolNet, bioLQM, GINsim or AEON"
    )


def _is_rule_text(text: str) -> bool:
    if "\n" in text or not text.strip():
        return True
    is_path = os.path.exists(text) or text.lower().endswith(_SUFFIXES)  # noqa: PTH110
    return bool(_RULE_TEXT.search(text)) and not is_path


def _read_file(path: Path, reader: str | None) -> Model | SwitchedNetwork:
    reader = reader or ("biolqm" if path.suffix.lower() in _BIOLQM_SUFFIXES else None)
    return read_with(reader, path) if reader else read_model_file(path)

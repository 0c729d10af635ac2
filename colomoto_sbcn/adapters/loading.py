"""Send whatever a user gives as a model to the reader or the adapter that takes it.

No other tool is imported until it is needed.
"""

import os
import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError, shorten, unknown
from ..model.forms import with_names_as_ids
from ..model.network import DEFAULT_MODE, Network, Setup
from ..model.rules import Model
from ..readers.files import read_bytes
from ..readers.model_file import read_model_file, read_model_text
from ..readers.rules import from_dict
from ..readers.sources import (
    BIOLQM_SUFFIXES,
    is_rule_text,
    is_url,
    is_variant,
    lists_modes,
    read_variant,
)
from . import aeon, biolqm, maboss, minibn, pyboolnet

READERS = {"biolqm": biolqm, "minibn": minibn, "pyboolnet": pyboolnet}


def read_with(reader: str, path: Path) -> Model:
    """Read a file through another tool."""
    read_bytes(path, ModelError)  # a missing or oversized file gets our own message
    try:
        model: Model = READERS[reader].read_file(path)
    except SBCNError:
        raise
    except Exception as fault:  # the tools raise anything, down to a bare AssertionError
        raise ModelError(f"{path}: {reader} cannot read it: {fault!r}") from fault
    return model


def model_from_object(thing: Any, source: str) -> Model | None:
    """Convert another tool's object to a model, or return None if no adapter recognises it.

    No tool is imported to find out, since only one that is already imported can have made the
    object.
    """
    for module, adapter in (
        ("colomoto.minibn", minibn),
        ("biodivine_aeon", aeon),
        ("biolqm", biolqm),
    ):
        if module in sys.modules and adapter.recognises(thing):
            model: Model = adapter.from_object(thing, source)
            return model
    if maboss.recognises(thing):
        return maboss.from_object(thing, source)
    return pyboolnet.from_object(thing, source) if pyboolnet.recognises(thing) else None


def read_source(
    written: Any, reader: str | None, use_names: bool
) -> tuple[Mapping[str, Model], Setup]:
    """Return the model of each mode, and the setup that the source itself already has.

    `reader` names the tool that reads files; with None, this package's readers are preferred. With
    `use_names`, display names become the nodes' ids.
    """
    if reader is not None and not (isinstance(reader, str) and reader in READERS):
        raise ModelError(unknown("reader", reader, READERS))
    if not isinstance(use_names, bool):
        raise ModelError(f"use_names must be true or false, not {shorten(repr(use_names))}")
    models, setup = _models_and_setup(written, reader)
    if not use_names:
        return models, setup
    renamed = {mode: with_names_as_ids(model) for mode, model in models.items()}
    new_ids = {old: new for _, changed in renamed.values() for old, new in changed.items()}
    return {mode: model for mode, (model, _) in renamed.items()}, setup.renamed(new_ids)


def _models_and_setup(written: Any, reader: str | None) -> tuple[Mapping[str, Model], Setup]:
    if lists_modes(written):
        return _read_modes(written, reader), Setup()
    if isinstance(found := _read(written, reader, "rules"), Network):
        return found.models, found.setup
    return {DEFAULT_MODE: found}, Setup()


def _read_modes(written: Mapping[Any, Any], reader: str | None) -> dict[str, Model]:
    """Read a dict of modes, each a source of its own or a variant of an earlier mode."""
    models: dict[str, Model] = {}
    for mode, value in written.items():
        place = f'mode "{shorten(str(mode))}"'
        if not isinstance(mode, str) or not mode:
            raise ModelError(f"{place}: a mode's name must be text")
        if is_variant(value, models):
            models[mode] = read_variant(value, models, place)
        elif isinstance(found := _read(value, reader, place), Network):
            if len(found.modes) > 1 or found.setup != Setup():
                raise ModelError(f"{place}: a mode must be a plain model, with no modes or inputs")
            models[mode] = found.models[found.modes[0]]
        else:
            models[mode] = found
    return models


def _read(written: Any, reader: str | None, place: str) -> Model | Network:
    """Read one source: a network, a URL, rule text, a path, a tool's object or a dict of rules."""
    if isinstance(written, Network):
        return written
    if isinstance(written, str) and is_url(written):
        from .download import downloaded

        with downloaded(written) as path:
            found = _read_file(path, reader)
        return replace(found, source=written) if isinstance(found, Model) else found
    if isinstance(written, str) and is_rule_text(written):
        return read_model_text(re.sub(r"\r\n?", "\n", written.lstrip("\ufeff")), place)
    if isinstance(written, str | os.PathLike):
        return _read_file(Path(written), reader)
    if (model := model_from_object(written, place)) is not None:
        return model
    if isinstance(written, Mapping):
        return from_dict(written, place)
    raise ModelError(
        f"cannot load a {type(written).__name__}: give a path, a URL, rule text, a dict of rules, "
        "or an object of minibn, mpbn, PyBoolNet, bioLQM, GINsim, AEON or pyMaBoSS"
    )


def _read_file(path: Path, reader: str | None) -> Model | Network:
    if path.suffix.lower() == ".ltt":
        raise ModelError(
            f"{path}: .ltt tables are read neither here nor by bioLQM: use .tt or SBML"
        )
    reader = reader or ("biolqm" if path.suffix.lower() in BIOLQM_SUFFIXES else None)
    return read_with(reader, path) if reader else read_model_file(path)

"""Send whatever a user gives as a model to the reader or the adapter that takes it.

No other tool is imported until it is needed.
"""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError, joined, shorten, unknown
from ..model.arguments import is_listing, items_of, read_path
from ..model.forms import identifiers_for, with_names_as_ids, with_shared_ids, with_shared_names
from ..model.network import DEFAULT_MODE, Network, Setup
from ..model.rules import Model
from ..readers.files import read_bytes
from ..readers.maboss.companions import NO_COMPANIONS, Companions
from ..readers.model_file import read_model_file, read_model_text
from ..readers.rules import from_dict
from ..readers.sources import (
    BIOLQM_SUFFIXES,
    StoredModels,
    is_rule_text,
    is_url,
    is_variant,
    lists_modes,
    read_variant,
)
from . import aeon, biolqm, maboss, minibn, pyboolnet
from .companions import check_all_read, read_companions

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


def model_from_object(thing: Any, source: str, given: Companions = NO_COMPANIONS) -> Model | None:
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
        return maboss.from_object(thing, source, given)
    return pyboolnet.from_object(thing, source) if pyboolnet.recognises(thing) else None


def read_source(
    written: Any, reader: str | None, use_names: bool, cfg: Any = None, upp: Any = None
) -> tuple[Mapping[str, Model], Setup]:
    """Return the model of each mode, and the setup that the source itself already has.

    `reader` names the tool that reads files; with None, this package's readers are preferred. With
    `use_names`, display names become the nodes' ids. `cfg` and `upp` serve every MaBoSS model.
    """
    if reader is not None and not (isinstance(reader, str) and reader in READERS):
        raise ModelError(unknown("reader", reader, READERS))
    if not isinstance(use_names, bool):
        raise ModelError(f"use_names must be true or false, not {shorten(repr(use_names))}")
    given = read_companions(cfg, upp)
    models, setup = _models_and_setup(written, reader, given)
    check_all_read(given, models.values())
    return with_names(models, setup) if use_names else (models, setup)


def with_names(models: Mapping[str, Model], setup: Setup) -> tuple[Mapping[str, Model], Setup]:
    """Return the modes and their setup with the nodes' display names as ids."""
    renamed = {mode: with_names_as_ids(model) for mode, model in with_shared_names(models).items()}
    new_ids = {old: new for _, changed in renamed.values() for old, new in changed.items()}
    return {mode: model for mode, (model, _) in renamed.items()}, setup.renamed(new_ids)


def as_modes(written: Any) -> Mapping[Any, Any]:
    """Check ``modes=``: a dict of models by name, or a list of files, which gives the names."""
    if is_listing(written) and not isinstance(written, Mapping | str | bytes):
        items = items_of(written, "modes")
        paths = [read_path(item, "each item in a list of modes", ModelError) for item in items]
        paths = sorted(paths) if isinstance(written, set | frozenset) else paths
        files = [path if is_url(path) else Path(path) for path in paths]
        written = dict(zip(_mode_names(paths), files, strict=True))
    if not lists_modes(written):
        raise ModelError(
            'modes must give a model for each name, as in {"wild": "wild.sbml", "mutant": '
            f'"mutant.sbml"}}, or be a list of files, not {shorten(repr(written))}'
        )
    modes: Mapping[Any, Any] = written
    return modes


def _mode_names(paths: Sequence[str]) -> list[str]:
    """Name a mode after each file, in a form that ``@name`` takes without quotes."""
    from ..readers.collection import Entry, names_for

    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ModelError(f"each mode needs a file of its own, but these are given: {joined(paths)}")
    names = names_for([Entry(path) for path in paths])
    plain = identifiers_for(names)
    return [plain.get(name, name) for name in names]


def _models_and_setup(
    written: Any, reader: str | None, given: Companions
) -> tuple[Mapping[str, Model], Setup]:
    if isinstance(written, StoredModels):
        from ..storage.models import models_from_text

        return models_from_text(written.text)
    if lists_modes(written):
        return _read_modes(written, reader, given), Setup()
    if isinstance(found := _read(written, reader, given, "rules"), Network):
        return found.models, found.setup
    return {DEFAULT_MODE: found}, Setup()


def _read_modes(
    written: Mapping[Any, Any], reader: str | None, given: Companions
) -> dict[str, Model]:
    """Read a dict of modes, each a source of its own or a variant of an earlier mode."""
    models: dict[str, Model] = {}
    for mode, value in written.items():
        place = f'mode "{shorten(str(mode))}"'
        if not isinstance(mode, str) or not mode:
            raise ModelError(f"{place}: a mode's name must be text")
        if is_variant(value, models):
            models[mode] = read_variant(value, models, place)
        elif isinstance(found := _read(value, reader, given, place), Network):
            if len(found.modes) > 1 or found.setup != Setup():
                raise ModelError(f"{place}: a mode must be a plain model, with no modes or inputs")
            models[mode] = found.models[found.modes[0]]
        else:
            models[mode] = found
    return with_shared_ids(models)


def _read(written: Any, reader: str | None, given: Companions, place: str) -> Model | Network:
    """Read one source: a network, a URL, rule text, a path, a tool's object or a dict of rules."""
    if isinstance(written, Network):
        return written
    if isinstance(written, str) and is_url(written):
        from .download import downloaded, model_address, with_companions

        url, given = model_address(written, given)
        with downloaded(url) as path:
            found = _read_file(path, reader, with_companions(url, path, given))
        return replace(found, source=url) if isinstance(found, Model) else found
    if isinstance(written, str) and is_rule_text(written):
        return read_model_text(re.sub(r"\r\n?", "\n", written.lstrip("\ufeff")), place, given)
    if isinstance(written, str | os.PathLike):
        return _read_file(Path(written), reader, given)
    if (model := model_from_object(written, place, given)) is not None:
        return model
    if isinstance(written, Mapping):
        return from_dict(written, place)
    raise ModelError(
        f"cannot load a {type(written).__name__}: give a path, a URL, rule text, a dict of rules, "
        "or an object of minibn, mpbn, PyBoolNet, bioLQM, GINsim, AEON or pyMaBoSS"
    )


def _read_file(path: Path, reader: str | None, given: Companions) -> Model | Network:
    if path.suffix.lower() == ".ltt":
        raise ModelError(
            f"{path}: .ltt tables are read neither here nor by bioLQM: use .tt or SBML"
        )
    reader = reader or ("biolqm" if path.suffix.lower() in BIOLQM_SUFFIXES else None)
    return read_with(reader, path) if reader else read_model_file(path, given)

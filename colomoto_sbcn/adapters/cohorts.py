"""Read the models of a cohort, and put each under the same control as a problem's own network."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from ..errors import ModelError, SBCNError, joined, shorten, warn
from ..model.arguments import is_listing, items_of, read_path
from ..model.cohort import MAX_MEMBERS, check_count, errors_of_member
from ..model.forms import with_ids, with_names_as_ids
from ..model.network import DEFAULT_MODE, Network, build_network
from ..model.rules import Model, UppChoice
from ..readers.collection import Entry, Files, entries_at, has_model_suffix, members_among
from ..readers.maboss.bnd import BndRules
from ..readers.maboss.companions import BND_SUFFIXES, UPP_SUFFIX, Companions
from ..readers.model_file import read_model_bytes
from ..readers.sources import BIOLQM_SUFFIXES, is_url
from .companions import read_companions
from .loading import read_source


def networks_like(network: Network, written: Any) -> Iterator[tuple[str, Network]]:
    """Yield the name and the network of each model in a dict, a list, a folder or a zip archive."""
    reader = _MemberReader(network)
    lacked_by_all = {*network.setup.inputs, *network.setup.targets}
    for name, source in _sources(written, reader).items():
        with errors_of_member(name):
            member = reader.network(source)
        lacked_by_all &= member.setup.absent.keys()
        yield name, member
    if lacked_by_all:
        raise ModelError(f"no member has {joined(sorted(lacked_by_all))}, which an input acts on")


def _sources(written: Any, reader: "_MemberReader") -> Mapping[str, Any]:
    if isinstance(written, Mapping):
        members = written
    elif isinstance(written, str | os.PathLike):
        path = read_path(written, "models", ModelError)
        members = members_among(reader.models_among(entries_at(path)), reader.own)
        if not members:
            raise ModelError(f"{path}: holds no model, and no .cfg file")
    elif is_listing(written) and not isinstance(written, bytes):
        items = items_of(written, "models", 2 * MAX_MEMBERS)
        paths = [read_path(item, "each item in a list of models", ModelError) for item in items]
        paths = sorted(paths) if isinstance(written, set | frozenset) else paths
        members = members_among([*map(Entry, paths)], reader.own)
    else:
        raise ModelError(
            "models must be a dict by name, a list of paths, a folder or a zip, not "
            f"{shorten(repr(written))}"
        )
    check_count(len(members))
    return members


class _MemberReader:
    """Reads models, and gives each the inputs of `network`. Its ``.bnd`` is parsed only once."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._model, *other_modes = network.models.values()
        self.own = None if other_modes else self._model
        """The model that a member's ``.cfg`` may be for."""

    def network(self, source: Any) -> Network:
        """Read one member, from its `Files` or from anything that `load` takes."""
        if self._is_settings(source):
            cfg = read_companions(source, None).cfg
            files = [Entry(file.source) for file in cfg if file.is_file]
            upp = self._upp_of(Files(None, tuple(files)))
            source = self._rules.model(self._model.cfg_with(cfg), upp)
        elif _is_file(source, BND_SUFFIXES):
            source = self._read(Files(Entry(os.fspath(source))))
        elif isinstance(source, Files):
            source = self._read(source)
        setup = self._network.setup
        if isinstance(source, Model):
            models: Mapping[str, Model] = {DEFAULT_MODE: source}
        else:
            upp = False if self._model.upp is False and isinstance(source, str) else None
            models, added = read_source(source, None, False, upp=upp)
            setup = setup.joined(added)
        if self._model.updates and not all(model.updates for model in models.values()):
            raise ModelError(
                f"the problem's cells are updated by {self._model.updates.source}, but this model "
                "has no .upp. Load it with upp=, or the problem's own with upp=False."
            )
        models = {mode: self._named_alike(model) for mode, model in models.items()}
        return build_network(models, setup.for_member(models, self._network))

    def models_among(self, entries: Sequence[Entry]) -> list[Entry]:
        """Return the files that are models or settings, and name the others in a warning."""
        strays = {e: None for e in entries if not (has_model_suffix(e) or self._is_model(e))}
        if strays:
            warn(f"not taken as members, as they are no models: {joined(e.source for e in strays)}")
        return [entry for entry in entries if entry not in strays]

    def _is_model(self, entry: Entry) -> bool:
        """Tell by its content whether a file, such as a ``.txt``, is a model like the problem's.

        A table of weights may happen to read as rules, but it has none of the problem's nodes.
        """
        nodes = self._network.max_levels.keys()
        try:
            with warnings.catch_warnings(action="ignore"):
                model = read_model_bytes(entry.read(), entry.source)
        except SBCNError:
            return self._is_damaged_model(entry)
        ruled = self._named_alike(model).targets if isinstance(model, Model) else model.nodes
        return any(node in nodes for node in ruled)

    def _is_damaged_model(self, entry: Entry) -> bool:
        """Tell whether an unreadable file is so like the problem's that it must not be left out."""
        if entry.suffix != Entry(self._model.source).suffix:
            return False
        with suppress(SBCNError):
            first_words = set(re.findall(r"^\s*(\w+)\s*[*,=<]", entry.text(), re.M))
            return 2 * len(first_words & self._model.targets.keys()) >= len(self._model.targets)
        return False

    def _is_settings(self, source: Any) -> bool:
        """Tell whether a member is a ``.cfg``, a dict of parameters, or a list of them."""

        def is_one(item: Any) -> bool:
            if type(item) is not dict:
                return _is_file(item, (".cfg",))
            names = [name for name in item if str(name).startswith("$")]
            return bool(names or (self._model.rules_read and not item))

        items = source if type(source) in (list, tuple) else [source]
        return bool(items) and all(map(is_one, items))

    def _read(self, files: Files) -> Any:
        model, cfg = files.model, [entry.as_cfg() for entry in files.cfg]
        upp = self._upp_of(files)
        if model is None or (cfg and self.own and model.text() == self.own.rules_read):
            return self._rules.model(self._model.cfg_with(cfg), upp)
        if model.archive is None and model.suffix not in BND_SUFFIXES:
            return model.path
        if model.suffix in BIOLQM_SUFFIXES:
            raise ModelError(f"{model.source}: bioLQM reads only files on disk. Unpack the zip.")
        return read_model_bytes(model.read(), model.source, Companions(cfg, upp))

    def _upp_of(self, files: Files) -> UppChoice:
        """Return the ``.upp`` of a member's own name, or else the problem's."""
        named = files.model or next(reversed(files.cfg), None)
        entry = files.upp or (named and named.beside(UPP_SUFFIX))
        if not entry or self._model.upp is False:
            return self._model.upp
        # For the problem's own files, load has already chosen.
        own, found = Entry(self._model.source), Entry(entry.source)
        is_own = os.path.realpath(found.stem) == os.path.realpath(own.stem)
        return self._model.upp if is_own else entry.as_upp()

    @cached_property
    def _rules(self) -> BndRules:
        if self.own is None or self.own.rules_read is None:
            raise ModelError(
                "a .cfg file goes with the problem's own .bnd, but its network was not loaded from "
                "one .bnd file"
            )
        return BndRules(self.own.rules_read, self.own.source)

    def _named_alike(self, model: Model) -> Model:
        """Take the nodes' names as their ids, if the problem's network has done so."""
        spellings = [model]
        if model.names:
            spellings.append(with_names_as_ids(model)[0])
        if self._model.renamed and model.max_levels.keys().isdisjoint(self._model.renamed.values()):
            spellings.append(with_ids(model, self._model.renamed))  # bioLQM writes no names
        known = self._network.max_levels.keys()
        return max(spellings, key=lambda own: len(known & own.max_levels.keys()))


def _is_file(source: Any, suffixes: tuple[str, ...]) -> bool:
    """Tell whether `source` is a path on disk with one of these suffixes."""
    is_path = isinstance(source, str | os.PathLike) and not is_url(str(source))
    return is_path and str(source).lower().endswith(suffixes)

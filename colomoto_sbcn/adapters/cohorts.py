"""Read the models of a cohort, and put each under the same control as a problem's own network."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from ..errors import ModelError, shorten
from ..model.arguments import is_listing, items_of, read_path
from ..model.cohort import MAX_MEMBERS, check_count, errors_of_member
from ..model.forms import with_names_as_ids
from ..model.network import DEFAULT_MODE, Network, build_network
from ..model.rules import Model
from ..readers.collection import Entry, Files, members_at, names_for
from ..readers.maboss import BndRules
from ..readers.model_file import read_model_bytes
from ..readers.sources import BIOLQM_SUFFIXES
from .loading import read_source


def networks_like(network: Network, written: Any) -> Iterator[tuple[str, Network]]:
    """Yield the name and the network of each model in a dict, a list, a folder or a zip archive."""
    reader = _MemberReader(network)
    for name, source in _sources(written, reader.own_rules).items():
        with errors_of_member(name):
            member = reader.network(source)
        yield name, member


def _sources(written: Any, own_rules: str | None) -> Mapping[str, Any]:
    if isinstance(written, str | os.PathLike):
        return members_at(read_path(written, "models", ModelError), own_rules)
    if isinstance(written, Mapping):
        check_count(len(written))
        return written
    if not is_listing(written) or isinstance(written, bytes):
        raise ModelError(
            "models must be a dict by name, a list of paths, a folder or a zip, not "
            f"{shorten(repr(written))}"
        )
    items = items_of(written, "models", MAX_MEMBERS)
    check_count(len(items))
    paths = [read_path(item, "each item in a list of models", ModelError) for item in items]
    paths = sorted(paths) if isinstance(written, set | frozenset) else paths
    return dict(zip(names_for([*map(Entry, paths)]), paths, strict=True))


class _MemberReader:
    """Reads models, and gives each the inputs of `network`. Its ``.bnd`` is parsed only once."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._model, *other_modes = network.models.values()
        self.own_rules = None if other_modes else self._model.rules_read

    def network(self, source: Any) -> Network:
        """Read one member, from its `Files` or from anything that `load` takes."""
        source = _as_settings(source) or source
        if isinstance(source, Files):
            source = self._read(source)
        if isinstance(source, Model):
            return build_network({DEFAULT_MODE: self._named_alike(source)}, self._network.setup)
        models, setup = read_source(source, None, False)
        models = {mode: self._named_alike(model) for mode, model in models.items()}
        return build_network(models, self._network.setup.joined(setup))

    def _read(self, files: Files) -> Any:
        model, cfg = files.model, [entry.as_cfg() for entry in files.cfg]
        if model is None or (cfg and model.text() == self.own_rules):
            return self._rules.model(cfg)
        if model.archive is None and not cfg:
            return model.path
        if model.suffix in BIOLQM_SUFFIXES:
            raise ModelError(f"{model.source}: bioLQM reads only files on disk. Unpack the zip.")
        return read_model_bytes(model.read(), model.source, cfg)

    @cached_property
    def _rules(self) -> BndRules:
        if self.own_rules is None:
            raise ModelError(
                "a .cfg file goes with the problem's own .bnd, but its network was not loaded from "
                "one .bnd file"
            )
        return BndRules(self.own_rules, self._model.source)

    def _named_alike(self, model: Model) -> Model:
        """Take the nodes' names as their ids, if the problem's network has done so."""
        if not model.names:
            return model
        known = self._network.max_levels.keys()
        renamed, _ = with_names_as_ids(model)
        return max(model, renamed, key=lambda own: len(known & own.max_levels.keys()))


def _as_settings(source: Any) -> Files | None:
    """Return the files of a member that is given as a ``.cfg`` or a list of them, or else None."""
    paths = source if type(source) in (list, tuple) else [source]
    if paths and all(
        isinstance(path, str | os.PathLike) and str(path).lower().endswith(".cfg") for path in paths
    ):
        return Files(None, tuple(Entry(os.fspath(path)) for path in paths))
    return None

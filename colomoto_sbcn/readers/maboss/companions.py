"""Find and read the ``.cfg`` and ``.upp`` files that go with a ``.bnd``."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import ModelError, joined, warn
from ...model.rules import (
    CfgFile,
    Model,
    UppChoice,
    UppFile,
)
from ..files import PathLike, decode, read_bytes
from .bnd import BndRules

BND_SUFFIXES = (".bnd", ".pbnd")
UPP_SUFFIX = ".upp"


class Companions(NamedTuple):
    """Holds the files that the user has given for a MaBoSS model."""

    cfg: Sequence[CfgFile] = ()
    upp: UppChoice = None
    """With None, a model follows the file of its own name."""

    @property
    def seeks_cfg(self) -> bool:
        """Tell whether a model reads the ``.cfg`` of its own name, as none is given."""
        return not any(file.is_file for file in self.cfg)

    def following(self, upp: UppFile) -> "Companions":
        """Return the files for a model that is named by its ``.upp``."""
        if self.upp and self.upp.text != upp.text:
            raise ModelError(f"{upp.source}: upp= names another .upp. Load the .bnd file instead.")
        return self._replace(upp=upp) if self.upp is None else self


NO_COMPANIONS = Companions()


def read_cfg_file(path: PathLike) -> CfgFile:
    """Read the text of a ``.cfg`` file."""
    return CfgFile(_text_at(path), str(path))


def read_upp_file(path: PathLike) -> UppFile:
    """Read the text of a ``.upp`` file."""
    return UppFile(_text_at(path), str(path))


def _text_at(path: PathLike) -> str:
    return decode(read_bytes(path, ModelError), str(path), ModelError)


def suffixes_beside(wanted: str, suffix: str) -> tuple[str, ...]:
    """Return what may stand for the `suffix` of a ``.bnd`` in the name of its `wanted` file."""
    return wanted, wanted.upper(), f"{suffix}{wanted}"


def file_beside(path: Path, wanted: str) -> Path | None:
    """Return the file with the `wanted` suffix that is named like `path`, if there is one."""
    if not path.name:
        return None
    others = (path.with_suffix(suffix) for suffix in suffixes_beside(wanted, path.suffix))
    return next((other for other in others if os.path.isfile(other)), None)  # noqa: PTH113


def _in_folder_of(path: Path, suffix: str) -> str:
    """Return a sentence on the files with this suffix beside `path`, or nothing."""
    pattern = "*." + "".join(f"[{letter}{letter.upper()}]" for letter in suffix[1:])
    others = sorted(other.name for other in path.parent.glob(pattern))
    return f" Its folder has {joined(others, 20)}." if others else ""


def bnd_of(upp: Path) -> Path:
    """Return the ``.bnd`` that is named like a ``.upp`` file."""
    named = upp.with_suffix("") if upp.stem.lower().endswith(".bnd") else upp
    found = file_beside(named, ".bnd")
    if found is None:
        raise ModelError(
            f"{upp}: its rules, {named.with_suffix('.bnd')}, do not exist. Load the .bnd file, "
            f"with this as upp= (in init, --upp).{_in_folder_of(upp, '.bnd')}"
        )
    return found


def read_bnd_file(text: str, path: Path, given: Companions) -> Model:
    """Read the text of the ``.bnd`` at `path`, with the `given` files or else those of its name."""
    rules, cfg, upp = BndRules(text, str(path)), given.cfg, given.upp
    if upp is None and (own_upp := file_beside(path, UPP_SUFFIX)):
        upp = read_upp_file(own_upp)
    if not given.seeks_cfg:
        return rules.model(cfg, upp)
    if own_cfg := file_beside(path, ".cfg"):
        return rules.model([read_cfg_file(own_cfg), *cfg], upp)
    absent = path.with_suffix(".cfg")
    remedy = f"Name the model's .cfg with cfg= (in init, --cfg).{_in_folder_of(path, '.cfg')}"
    model = rules.model(cfg, upp, f" in {absent}, which does not exist. {remedy}")
    warn(f"{absent} does not exist, so the model has no starts of its own. {remedy}")
    return model

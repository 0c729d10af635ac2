"""Read what a user gives as ``cfg=`` and ``upp=``, which go with a MaBoSS model."""

import math
import os
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

from ..errors import ModelError, shorten
from ..model.rules import CfgFile, Model, UppFile
from ..readers.maboss.companions import Companions, read_cfg_file, read_upp_file
from ..readers.sources import is_url


def read_companions(cfg: Any, upp: Any) -> Companions:
    """Read the files of ``cfg=``, which are none, one or a list, and the file of ``upp=``."""
    items = [] if cfg is None else cfg if isinstance(cfg, list | tuple) else [cfg]
    files = [_read_cfg(item) for item in items]
    if upp is None or upp is False:
        return Companions(files, upp)
    if not _is_path(upp):
        raise ModelError(f"upp must be the path of a .upp file, or false, not {shorten(repr(upp))}")
    return Companions(files, UppFile(_downloaded(upp), upp) if _is_url(upp) else read_upp_file(upp))


def _read_cfg(item: Any) -> CfgFile:
    if isinstance(item, Mapping):
        return parameters_as_cfg(item)
    if not _is_path(item):
        raise ModelError(
            "cfg must be the path of a .cfg file, a dict of parameters, or a list of them, not "
            f"{shorten(repr(item))}"
        )
    return CfgFile(_downloaded(item), item) if _is_url(item) else read_cfg_file(item)


def parameters_as_cfg(written: Mapping[Any, Any]) -> CfgFile:
    """Read a dict of parameters, whose names may leave out the ``$``."""
    parameters: dict[str, float] = {}
    for key, value in written.items():
        name = "$" + str(key).removeprefix("$")
        if name in parameters:
            raise ModelError(f"cfg: {shorten(name)} is given twice")
        try:
            parameters[name] = float(value) if isinstance(value, Real | Decimal) else math.nan
        except (OverflowError, ValueError):
            parameters[name] = math.inf
        if not math.isfinite(parameters[name]):
            raise ModelError(f"cfg: {shorten(name)} must be a number, not {shorten(repr(value))}")
    return CfgFile("", "cfg", tuple(parameters.items()), is_file=False)


def _is_path(written: Any) -> bool:
    return isinstance(written, str | os.PathLike) and bool(str(written))


def _is_url(written: Any) -> bool:
    return isinstance(written, str) and is_url(written)


def _downloaded(url: str) -> str:
    from .download import text_at

    return text_at(url)


def check_all_read(given: Companions, models: Collection[Model]) -> None:
    """Refuse a ``cfg=`` or a ``upp=`` that has had no effect on these models."""
    if given.cfg and not any(file is given.cfg[-1] for model in models for file in model.cfg):
        raise ModelError(
            "cfg gives the settings of a MaBoSS model as it is read, and no .bnd is read here. "
            "Leave cfg out, or load the .bnd file."
        )
    if given.upp and not any(model.upp is given.upp for model in models):
        raise ModelError(
            "upp gives the updates of a MaBoSS model as it is read, and no .bnd is read here. "
            "Leave upp out, or load the .bnd file."
        )
    if given.upp is False and any(model.updates for model in models):
        raise ModelError(
            "upp=False leaves the updates out as a model is read, and this network has them "
            "already. Load its .bnd file again."
        )

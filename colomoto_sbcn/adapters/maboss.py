"""Exchange models with pyMaBoSS and cmaboss, as the text of ``.bnd`` and ``.cfg`` files."""

import io
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import LimitError
from ..model.rules import Model
from ..readers.maboss import CfgFile, read_bnd
from .tools import require

_PROGRAMS = {64: "MaBoSS"} | {nodes: f"MaBoSS_{nodes}n" for nodes in (128, 256, 512, 1024)}
"""The program that pyMaBoSS calls, by the most nodes that it takes."""


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is a simulation of pyMaBoSS, of either kind, or of cmaboss."""
    is_theirs = any(
        kind.__module__.startswith(("maboss", "cmaboss")) for kind in type(thing).__mro__
    )
    return is_theirs and hasattr(thing, "str_cfg")


def from_object(simulation: Any, source: str, cfg: Sequence[CfgFile] = ()) -> Model:
    """Convert a simulation to a model. `cfg` is read after its own settings."""
    if hasattr(simulation, "str_bnd"):
        text = simulation.str_bnd()
    else:
        simulation.print_bnd(out=(written := io.StringIO()))
        text = written.getvalue()
    own = CfgFile(simulation.str_cfg(), f"{source} (as a .cfg)")
    model = read_bnd(text, f"{source} (as a .bnd)", [own, *cfg])
    return replace(model, source=source)


def program_for(nodes: int) -> str:
    """Return the name of the MaBoSS program for so many nodes, or raise `LimitError`."""
    if nodes > max(_PROGRAMS):
        raise LimitError(
            f"pyMaBoSS takes at most {max(_PROGRAMS):,} nodes, and the closed loop has {nodes:,}",
            remedy="Save it as .bnd, for a MaBoSS that is built for more nodes.",
        )
    return next(program for most, program in _PROGRAMS.items() if nodes <= most)


def to_object(bnd: str, cfg: str, program: str) -> Any:
    """Load the texts of a ``.bnd`` and a ``.cfg`` file as a pyMaBoSS simulation.

    It is of the plain kind if `program` is installed, since in older releases of pyMaBoSS only that
    kind has ``mutate``. Otherwise it uses cmaboss, the engine that pip installs.
    """
    maboss, needs_cmaboss = require("maboss"), shutil.which(program) is None
    if needs_cmaboss:
        require("cmaboss")
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "closed_loop.bnd"), Path(folder, "closed_loop.cfg")
        for path, text in zip(paths, (bnd, cfg), strict=True):
            path.write_text(text, encoding="utf-8")
        return maboss.load(*map(str, paths), cmaboss=needs_cmaboss)

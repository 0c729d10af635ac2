"""Exchange models with pyMaBoSS and cmaboss, as the text of ``.bnd`` and ``.cfg`` files."""

import io
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..model.rules import Model
from ..readers.maboss import read_bnd
from .tools import require


def recognises(thing: Any) -> bool:
    """Tell whether `thing` is a simulation of pyMaBoSS, of either kind, or of cmaboss."""
    is_theirs = any(
        kind.__module__.startswith(("maboss", "cmaboss")) for kind in type(thing).__mro__
    )
    return is_theirs and hasattr(thing, "str_cfg")


def from_object(simulation: Any, source: str) -> Model:
    """Convert a simulation to a model."""
    if hasattr(simulation, "str_bnd"):
        text = simulation.str_bnd()
    else:
        simulation.print_bnd(out=(written := io.StringIO()))
        text = written.getvalue()
    model = read_bnd(text, f"{source} (as a .bnd)", simulation.str_cfg(), f"{source} (as a .cfg)")
    return replace(model, source=source)


def to_object(bnd: str, cfg: str) -> Any:
    """Load the texts of a ``.bnd`` and a ``.cfg`` file as a pyMaBoSS simulation.

    It uses cmaboss, the engine that pip installs, so that it runs with no other program.
    """
    maboss, _ = require("maboss"), require("cmaboss")
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "closed_loop.bnd"), Path(folder, "closed_loop.cfg")
        for path, text in zip(paths, (bnd, cfg), strict=True):
            path.write_text(text, encoding="utf-8")
        return maboss.load(*map(str, paths), cmaboss=True)

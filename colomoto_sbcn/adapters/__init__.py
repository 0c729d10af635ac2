"""One module a tool. No tool is imported until a user asks for it."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError
from ..formats.files import read_bytes
from ..model import Model

READERS = ("biolqm", "minibn", "pyboolnet")


def read_with(reader: str, path: Path) -> Model:
    """Read a file through another tool."""
    read_bytes(path, ModelError)  # a missing or oversized file gets our own message
    adapter = import_module(f"{__name__}.{reader}")
    try:
        model: Model = adapter.read_file(path)
    except SBCNError:
        raise
    except Exception as fault:  # the tools raise anything, down to a bare AssertionError
        raise ModelError(f"{path}: {reader} cannot read it: {fault!r}") from fault
    return model


def model_from_object(thing: Any, source: str) -> Model | None:
    """The model in another tool's object. Only a tool already imported can have made one."""
    from . import aeon, biolqm, minibn, pyboolnet

    for module, adapter in (
        ("colomoto.minibn", minibn),
        ("biodivine_aeon", aeon),
        ("biolqm", biolqm),
    ):
        if module in sys.modules and adapter.recognises(thing):
            model: Model = adapter.from_object(thing, source)
            return model
    return pyboolnet.from_object(thing, source) if pyboolnet.recognises(thing) else None

"""Finds the adapter for a tool or for its object. No tool is imported until it is asked for."""

import sys
from pathlib import Path
from typing import Any

from ..errors import ModelError, SBCNError
from ..model.rules import Model
from ..readers.files import read_bytes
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
    """The model in another tool's object. Only a tool already imported can have made one."""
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

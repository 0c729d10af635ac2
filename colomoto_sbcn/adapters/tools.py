"""Import the optional tools."""

from importlib import import_module
from typing import Any

from ..errors import SBCNError

_INSTALL = {
    "biolqm": "conda install -c colomoto ginsim-python",
    "ginsim": "conda install -c colomoto ginsim-python",
    "biodivine_aeon": "pip install biodivine_aeon",
    "cmaboss": "pip install cmaboss maboss",
    "maboss": "pip install cmaboss maboss",
    "pyboolnet": "pip install pyboolnet",
    "distributed": 'pip install "dask[distributed]"',
}


class MissingToolError(SBCNError, ImportError):
    """Reports that an optional tool is not installed, or cannot start."""


def require(module: str) -> Any:
    """Import and return `module`, or raise a `MissingToolError` that says how to install it."""
    try:
        return import_module(module)
    # bioLQM starts Java as it is imported: OSError without its program, ValueError without Java.
    except (ImportError, OSError, ValueError) as fault:
        tool = module.partition(".")[0]
        raise MissingToolError(
            f"this needs {tool}, which is not available ({fault}). Install it: {_INSTALL[tool]}"
        ) from fault

"""Exact optimal feedback control of switched Boolean and multi-valued networks.

The names in ``__all__`` are the public interface. All modules below this one are private.
"""

from .controller import Controller
from .display.menu import install_menu as _install_menu
from .errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError
from .examples import example
from .loading import load
from .network import SwitchedNetwork
from .problem import Problem
from .screening.screen import screen
from .solving import solve
from .transition_graph import ostg

__version__ = "1.0.0"

__all__ = [
    "Controller",
    "InfeasibleError",
    "LimitError",
    "ModelError",
    "Problem",
    "ProblemError",
    "SBCNError",
    "SwitchedNetwork",
    "example",
    "load",
    "ostg",
    "screen",
    "solve",
]

_install_menu()

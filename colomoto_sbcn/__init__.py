"""Find optimal drug schedules and feedback controllers for logical models of gene networks.

The names in ``__all__`` are the public interface. All modules below this one are private.
"""

from .api.cohort import Cohort
from .api.doses import dose_response
from .api.evaluate import evaluate
from .api.examples import example
from .api.network import SwitchedNetwork, load
from .api.ostg import ostg
from .api.plan import Plan, plan
from .api.problem import Problem
from .api.schedule import Schedule
from .api.screen import screen
from .api.solve import Controller, solve
from .display.menu import install_menu as _install_menu
from .errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError

__version__ = "1.1.0"

__all__ = [
    "Cohort",
    "Controller",
    "InfeasibleError",
    "LimitError",
    "ModelError",
    "Plan",
    "Problem",
    "ProblemError",
    "SBCNError",
    "Schedule",
    "SwitchedNetwork",
    "dose_response",
    "evaluate",
    "example",
    "load",
    "ostg",
    "plan",
    "screen",
    "solve",
]

_install_menu()

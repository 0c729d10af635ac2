"""Find optimal drug schedules and feedback controllers for logical models of gene networks.

The names in ``__all__`` are the public interface. All modules below this one are private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from .display.menu import install_menu as _install_menu
from .errors import InfeasibleError, LimitError, ModelError, ProblemError, SBCNError

if TYPE_CHECKING:
    from .api.cohort import Cohort
    from .api.compare import Comparison, compare
    from .api.doses import dose_response
    from .api.evaluate import Evaluation, evaluate
    from .api.examples import example
    from .api.fit import Fit, fit
    from .api.network import SwitchedNetwork, load
    from .api.ostg import OSTG, ostg
    from .api.plan import Plan, plan
    from .api.problem import Problem
    from .api.schedule import Schedule
    from .api.screen import screen
    from .api.solve import Controller, Law, solve

__version__ = "2.0.0"

__all__ = [
    "OSTG",
    "Cohort",
    "Comparison",
    "Controller",
    "Evaluation",
    "Fit",
    "InfeasibleError",
    "Law",
    "LimitError",
    "ModelError",
    "Plan",
    "Problem",
    "ProblemError",
    "SBCNError",
    "Schedule",
    "SwitchedNetwork",
    "compare",
    "dose_response",
    "evaluate",
    "example",
    "fit",
    "load",
    "ostg",
    "plan",
    "screen",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Import a public name when it is first used, so that no job waits for those of another."""
    from .api import MODULES

    if name not in MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f".api.{MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})


_install_menu()

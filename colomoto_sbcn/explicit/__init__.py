"""Explore the reachable states of a system, and solve the resulting model exactly."""

from typing import Any

from ..engine.budget import Budget
from ..model.problem import ControlProblem
from ..system.system import System
from .graph import GraphModel
from .model import ExplicitModel, Request


def explore(
    problem: ControlProblem, system: System, budget: Budget, request: Request
) -> ExplicitModel[Any]:
    """Explore `system` into an MDP if it is stochastic, and otherwise into a graph or a game."""
    if not problem.is_stochastic:
        return GraphModel.explore(problem, system, budget, request)
    from .mdp import MdpModel

    return MdpModel.explore(problem, system, budget, request)

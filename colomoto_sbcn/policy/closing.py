"""Close the loop: put a policy's rules in the place of a system's inputs and modes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..logic.circuit import FALSE, Atom, Circuit
from ..model.actions import ActionSpace
from ..model.problem import ControlProblem, StepFunction
from ..system.machines import input_limits
from ..system.system import System, rewired
from .policy import RulePolicy


def close_loop(problem: ControlProblem, policy: RulePolicy, system: System) -> System:
    """Return `system` under the policy. Its only actions left are the random draws.

    The limits on the inputs join its constraints. The bits that the policy reads beside the nodes,
    such as the step, join its state, and never change by themselves.
    """
    circuit, switching = Circuit(), problem.dynamics.switching
    controls = chosen_controls(problem, policy, system, circuit)
    system = rewired(system, system.state, circuit, controls)
    modes = system.actions.modes if switching else system.actions.modes[:1]
    clock = sorted(bit for bit in policy.reads if bit[0] not in problem.network.max_levels)
    return replace(
        system,
        state=(*system.state, *clock),
        next_state=(*system.next_state, *map(circuit.atom, clock)),
        actions=ActionSpace({}, (), modes, draws=system.actions.draws),
        allowed=circuit.conj(system.allowed, within_limits(problem, circuit, controls)),
    )


def within_limits(problem: ControlProblem, circuit: Circuit, controls: Mapping[Atom, int]) -> int:
    """Return the literal under which the inputs with these `controls` may be on together."""
    return circuit.all_of(
        circuit.count_at_least([controls.get(bit, FALSE) for bit in bits], most + 1) ^ 1
        for bits, most in input_limits(problem.actions)
    )


def chosen_controls(
    problem: ControlProblem, policy: RulePolicy, system: System, circuit: Circuit
) -> dict[Atom, int]:
    """Copy into `circuit` the rule of each control bit that is not drawn at random."""
    controls = policy.copied_into(circuit, system.constants)
    is_drawn = bool(problem.dynamics.switching)
    return {atom: literal for atom, literal in controls.items() if atom[1] or not is_drawn}


def with_policy_in_functions(
    problem: ControlProblem, policy: RulePolicy, step: int = 0
) -> ControlProblem:
    """Make the problem's Python functions see the policy's action, which a closed loop hides."""
    if not problem.has_functions:
        return problem

    def call(function: StepFunction, state: dict[str, int], _: object, drawn: str) -> Any:
        action = problem.action_of(policy.choice_at(problem.network, state, step))
        return function(state, action.inputs, action.mode or drawn)

    cost = partial(call, problem.cost) if callable(problem.cost) else problem.cost
    constraints = tuple(partial(call, c) if callable(c) else c for c in problem.constraints)
    return replace(problem, cost=cost, constraints=constraints)

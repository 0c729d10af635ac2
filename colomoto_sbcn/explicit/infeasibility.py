"""Explain why a problem is infeasible, in the message of an `InfeasibleError`."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..engine.arrays import Flags, Floats, unpack
from ..engine.budget import Budget
from ..engine.graph.pruning import lifetimes
from ..errors import InfeasibleError, count_of, joined, shorten
from ..logic.circuit import Evaluator, evaluate_rows
from ..model.actions import Choice
from ..model.problem import ControlProblem, name_of
from ..policy.policy import no_action
from ..system.machines import control_bits
from ..system.run import follow
from ..system.starts import Starts
from .graph_exploration import GraphStateSpace


def explain(problem: ControlProblem, space: GraphStateSpace, budget: Budget) -> InfeasibleError:
    """Follow the longest run, and name the constraints that block every action at its end."""
    if space.starts.count == 0:
        texts = [f'"{item.text}"' for item in problem.expressions if item.on_state_alone]
        return InfeasibleError(f"every initial state is forbidden by {joined(texts)}")
    graph, lifetime = space.graph, lifetimes(space.graph, budget)
    start = state = int(np.argmax(lifetime[: space.starts.count]))
    labels = []
    while lifetime[state] > 0:
        edges = slice(graph.offsets[state], graph.offsets[state + 1])
        edge = edges.start + np.argmax(lifetime[graph.targets[edges]])
        labels.append(graph.labels[edge])
        state = graph.targets[edge]
    sequence = [space.choices[action] for action in space.label_actions[labels]]
    return explain_run(problem, space.starts.state(start), sequence, space.choices, budget)


def explain_run(
    problem: ControlProblem,
    start: Mapping[str, int],
    longest: Sequence[Choice],
    choices: Sequence[Choice] | None,
    budget: Budget,
) -> InfeasibleError:
    """Say where the `longest` run ends, and which constraints block every action there.

    `choices` are all the actions, or None if they are too many to try.
    """
    used = list(dict.fromkeys([no_action(problem.network), *longest]))
    actions = np.array([used.index(choice) for choice in longest], np.int32)
    _, states, _ = follow(problem, start, used, actions, budget)
    bits = unpack(states[-1:], len(problem.network.bits))[0].tolist()
    levels = problem.network.levels_of(bits)
    on = joined((node for node, level in levels.items() if level), 12) or "no node"
    every_constraint = " or ".join(f'"{shorten(item.text)}"' for item in problem.expressions)
    culprits = _culprits(problem, choices, bits) if choices else every_constraint
    return InfeasibleError(
        "no infinite run meets the constraints. The longest run takes "
        f"{count_of(len(longest), 'step')}, to the state with {on} on. There every action breaks "
        f"{culprits}."
    )


def _culprits(problem: ControlProblem, choices: Sequence[Choice], bits: list[int]) -> str:
    """Name the constraints that all actions break in a state, or else those that some break."""
    network, circuit = problem.network, problem.circuit.clone()
    next_bit = dict(zip(network.bits, network.next_bits, strict=True))
    roots, names = [], []
    for text, literal, on_state_alone in problem.expressions:
        later = (
            circuit.copy_from(circuit, [literal], next_bit.__getitem__) if on_state_alone else []
        )
        roots += later or [literal]
        names.append(f'"{shorten(text)}"' + (" (in the next state)" if on_state_alone else ""))
    controls = problem.actions.atoms()
    points = np.hstack([np.tile(bits, (len(choices), 1)), control_bits(controls, choices).T])
    holds = evaluate_rows(Evaluator(circuit, roots), [*network.bits, *controls], points).T.tolist()
    actions = [(choice.spelled_out(network.inputs).inputs, choice.mode) for choice in choices]
    for function in problem.constraint_functions:
        names.append(f"the function {name_of(function)}")
        holds.append(
            [function(network.levels_of(bits), dict(inputs), mode) for inputs, mode in actions]
        )
    always = [name for name, results in zip(names, holds, strict=True) if not any(results)]
    sometimes = [name for name, results in zip(names, holds, strict=True) if not all(results)]
    return " and ".join(always) or " or ".join(sometimes)


def no_way(problem: ControlProblem, best_probability: float | None = None) -> InfeasibleError:
    """Say that no policy attains a total objective, or wins a game.

    `best_probability` is that of meeting the target, if the constraints alone can be met.
    """
    objective, names = problem.objective, problem.constraint_names
    aims = []
    if objective.target is not None:
        verb = "reaches" if objective.stops_at_target else "ends in"
        aims.append(f'{verb} the target "{shorten(objective.target)}"')
    if names and best_probability is None:
        aims.append(f"meets {' and '.join(names)}")
    surely = "surely " * (problem.is_stochastic or problem.is_game)
    steps = f" in {count_of(objective.steps or 0, 'step')}" if objective.horizon else ""
    if objective.horizon and problem.is_sampled_data:
        steps = f" at every instant{', the washout included' * bool(objective.washout)}"
    starts = " from every start that may be drawn" * bool(problem.distribution)
    fault = f"no controller {surely}{' and '.join(aims)}{steps}{starts}"
    if problem.is_game:
        return InfeasibleError(f"{fault}: the adversary can prevent it.")
    if objective.target is not None and (best_probability is not None or not problem.is_stochastic):
        probability = best_probability or 0
        shown = "just below 1" if probability > 1 - 1e-9 else f"{probability:.9g}"
        error = InfeasibleError(f"{fault}: the best probability is {shown}.")
        error.success = float(f"{probability:.10g}")
        return error
    return InfeasibleError(f"{fault}.")


def explain_risk(
    problem: ControlProblem, starts: Starts, probabilities: Floats | None, is_feasible: Flags
) -> InfeasibleError:
    """Say that no policy meets the constraints almost surely, and from which random starts."""
    names = " or ".join(problem.constraint_names)
    fault = f"no controller surely meets the constraints: chance can always break {names}"
    if probabilities is not None and is_feasible.any():
        levels = starts.state(int(np.argmin(is_feasible)))
        on = joined((node for node, level in levels.items() if level), 12) or "no node"
        fault += (
            f" from starts of probability {probabilities[~is_feasible].sum():.3g}, such as the one "
            f'with {on} on. A set of starts, such as initial="all", counts those apart'
        )
    return InfeasibleError(f"{fault}.")

"""Explains why no infinite run exists."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...engine.arrays import Ints, unpack
from ...engine.budget import Budget
from ...errors import InfeasibleError, joined, shorten
from ...logic.circuit import Evaluator, evaluate_rows
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..listing.machines import control_bits
from ..listing.state_listing import StateListing
from .run import follow


def explain(
    problem: ControlProblem, listed: StateListing, lifetime: Ints, budget: Budget
) -> InfeasibleError:
    """Follow the longest run, and name the constraints that block every action at its end."""
    if listed.starts.count == 0:
        texts = [f'"{item.text}"' for item in problem.expressions if item.on_state_alone]
        return InfeasibleError(f"every initial state is forbidden by {joined(texts)}")
    graph = listed.states.graph
    start = state = int(np.argmax(lifetime[: listed.starts.count]))
    labels = []
    while lifetime[state] > 0:
        edges = slice(graph.offsets[state], graph.offsets[state + 1])
        edge = edges.start + np.argmax(lifetime[graph.targets[edges]])
        labels.append(graph.labels[edge])
        state = graph.targets[edge]
    schedule = [listed.choices[action] for action in listed.states.label_actions[labels]]
    return explain_run(problem, listed.starts.state(start), schedule, listed.choices, budget)


def explain_run(
    problem: ControlProblem,
    start: Mapping[str, int],
    longest: Sequence[Choice],
    choices: Sequence[Choice] | None,
    budget: Budget,
) -> InfeasibleError:
    """`choices` are all the actions, or None if they are too many to try."""
    used = list(dict.fromkeys([Choice((), problem.network.modes[0]), *longest]))
    actions = np.array([used.index(choice) for choice in longest], np.int32)
    _, states, _ = follow(problem, start, used, actions, budget)
    bits = unpack(states[-1:], len(problem.network.bits))[0].tolist()
    levels = problem.network.levels_of(bits)
    on = joined((node for node, level in levels.items() if level), 12) or "no node"
    every_constraint = " or ".join(f'"{shorten(item.text)}"' for item in problem.expressions)
    culprits = _culprits(problem, choices, bits) if choices else every_constraint
    return InfeasibleError(
        f"no infinite run meets the constraints. The longest run takes {len(longest):,} step(s), "
        f"to the state with {on} on. There every action breaks {culprits}."
    )


def _culprits(problem: ControlProblem, choices: Sequence[Choice], bits: list[int]) -> str:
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
        names.append(f"the function {getattr(function, '__name__', function)}")
        holds.append(
            [function(network.levels_of(bits), dict(inputs), mode) for inputs, mode in actions]
        )
    always = [name for name, results in zip(names, holds, strict=True) if not any(results)]
    sometimes = [name for name, results in zip(names, holds, strict=True) if not all(results)]
    return " and ".join(always) or " or ".join(sometimes)

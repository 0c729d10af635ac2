"""The same problems in LEMON and in Storm."""

import subprocess
import sys
import tempfile
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
from common import published

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.explicit.graph_exploration import explore_graph
from colomoto_sbcn.explicit.model import Request
from colomoto_sbcn.logic.circuit import FALSE, Circuit
from colomoto_sbcn.logic.printer import to_text
from colomoto_sbcn.model.actions import Choice
from colomoto_sbcn.model.problem import ControlProblem
from colomoto_sbcn.policy.closing import close_loop
from colomoto_sbcn.policy.policy import constant_policy
from colomoto_sbcn.system.reduction import agreed_bits, reduce
from colomoto_sbcn.system.system import (
    System,
    columns_of,
    drawn_system_of,
    stochastic_system_of,
    system_of,
)

_SCRATCH = tempfile.TemporaryDirectory()


class LemonRun(NamedTuple):
    cost: Fraction
    seconds: float
    states: int
    edges: int


@cache
def _lemon_driver() -> Path:
    program = Path(_SCRATCH.name, "lemon_driver")
    source = Path(__file__).with_name("lemon_driver.cpp")
    command = [
        "g++",
        "-std=c++17",
        "-O3",
        "-march=native",
        "-DNDEBUG",
        source,
        "-llemon",
        "-o",
        program,
    ]
    if subprocess.run(command, check=False).returncode:
        sys.exit("LEMON is needed: apt-get install g++ liblemon-dev")
    return program


def lemon(name: str, merged: bool, held: bool = False) -> LemonRun:
    """LEMON's cycle search alone, on the nodes that influence cost or constraints.

    It may also be given our `merged` states, and be spared the nodes that the start keeps `held`.
    """
    problem = problem_record(published(name))
    system = reduce(system_of(problem), agreed_bits(problem) if held else {})
    graph = explore_graph(problem, system, Budget(), Request(may_merge=merged)).graph
    sources = np.repeat(np.arange(len(graph.state_costs)), np.diff(graph.offsets))
    weights = graph.state_costs[sources] + graph.label_costs[graph.labels]
    sizes = len(graph.state_costs), len(sources)
    with (path := Path(_SCRATCH.name, "graph")).open("wb") as file:
        for column in (sizes, sources, graph.targets, weights):
            np.asarray(column, np.int64).tofile(file)
    total, length, seconds = subprocess.check_output([_lemon_driver(), path]).split()
    return LemonRun(Fraction(int(total), int(length) * problem.scale), float(seconds), *sizes)


def _texts(system: System, roots: Sequence[int], choice: Choice) -> list[str]:
    """In PRISM's language, with the action put in."""
    circuit, on = Circuit(), set(choice.atoms())
    number = {bit: index for index, bit in enumerate(system.state)}
    copies = circuit.copy_from(
        system.circuit,
        roots,
        lambda atom: circuit.atom(atom) if atom in number else int(atom in on),
    )
    texts = (
        to_text(circuit, f, lambda a, plain: f"{'!' * (not plain)}x{number[a]}") for f in copies
    )
    return [{"0": "false", "1": "true"}.get(text, text) for text in texts]


def _prism_program(problem: ControlProblem, updating: str) -> tuple[str, int]:
    """The reduced problem as an MDP with one command an action, and the scale of its costs.

    An asynchronous step updates one random node, which has the averages of continuous time.
    """
    system, start = reduce(drawn_system_of(problem), {}), problem.initial[0]
    columns, width = columns_of(problem, system), len(system.state)
    commands, rewards = [], []
    for number, action in enumerate(columns.actions):
        outcomes = []
        for draw, chance in enumerate(columns.chances):
            rules = _texts(
                system, system.next_state, columns.choices[number * columns.draws + draw]
            )
            updates = [f"(x{bit}'=({rule}))" for bit, rule in enumerate(rules)]
            steps = [" & ".join(updates)] if updating == "synchronous" else updates
            outcomes += [f"{chance / len(steps)}:{step}" for step in steps]
        guard, *charged = _texts(system, [system.allowed, *(t[0] for t in system.terms)], action)
        commands.append(f"[a{number}] {guard} -> {' + '.join(outcomes)};")
        for holds, (_, weight) in zip(charged, system.terms, strict=True):
            rewards += [f"[a{number}] {holds} : {weight};"] * (holds != "false")
    given = [
        f"{'!' * (start[node] < level)}x{bit}"
        for bit, (node, level) in enumerate(system.state)
        if start[node] != "*"
    ]
    lines = [
        "mdp",
        "module net",
        *(f"x{bit} : bool;" for bit in range(width)),
        *commands,
        "endmodule",
        f"init {' & '.join(given) or 'true'} endinit",
        f'label "target" = {_texts(system, [system.may_end], columns.actions[0])[0]};',
        'rewards "cost"',
        *rewards,
        "endrewards",
    ]
    return "\n".join(lines), system.scale


def storm(name: str, updating: str = "synchronous") -> float:
    return storm_on(published(name), updating)


def storm_on(stated: sbcn.Problem, updating: str = "synchronous") -> float:
    """Storm's whole job: build the MDP, and find its least cost from the worst start."""
    import stormpy

    text, scale = _prism_program(problem_record(stated), updating)
    (path := Path(_SCRATCH.name, "model.nm")).write_text(text)
    program = stormpy.parse_prism_program(str(path))
    question = 'Rmin=? [F "target"]' if stated.target else "Rmin=? [LRA]"
    properties = stormpy.parse_properties(question, program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0])
    return max(map(result.get_value, model.initial_states)) / scale


def storm_at_horizon(stated: sbcn.Problem, inputs: Sequence[str]) -> float:
    """Storm's whole job: build the chain under these inputs, and find its expected cost.

    It is spared the nodes that never change. The terminal cost must have one term.
    """
    import stormpy

    problem = problem_record(stated)
    action = Choice(tuple((name, 1) for name in inputs), problem.network.modes[0])
    start = problem.initial[0]
    closed = close_loop(
        problem, constant_policy(problem.network, action), stochastic_system_of(problem)
    )
    system = reduce(closed, agreed_bits(problem), watched=closed.state)
    guards = _texts(system, [move.literal for move in system.moves], action)
    (read, final_weight), *terms = (
        (_texts(system, [literal], action)[0], weight / system.scale)
        for literal, weight in (*(system.end_terms or [(FALSE, 0)]), *system.terms)
    )
    bits = [system.state.index((move.node, move.level)) for move in system.moves]
    lines = [
        "ctmc",
        "module net",
        *(
            f"x{bit} : bool init {str(start[node] >= level).lower()};"
            for bit, (node, level) in enumerate(system.state)
        ),
        *(
            f"<> {guard} -> {float(move.weight)} : (x{bit}'=!x{bit});"
            for guard, move, bit in zip(guards, system.moves, bits, strict=True)
        ),
        "<> true -> 1 : true;",  # in a deadlock, Storm would pay no reward
        "endmodule",
        f'label "read" = {read};',
        "rewards",
        *(f"{holds} : {weight};" for holds, weight in terms),
        "endrewards",
    ]
    (path := Path(_SCRATCH.name, "model.sm")).write_text("\n".join(lines))
    program = stormpy.parse_prism_program(str(path))
    end = stated.horizon
    properties = stormpy.parse_properties(f'P=? [F[{end},{end}] "read"]; R=? [C<={end}]', program)
    model = stormpy.build_model(program, properties)
    share, paid = (
        stormpy.model_checking(model, own, only_initial_states=True).get_value(
            model.initial_states[0]
        )
        for own in properties
    )
    return paid + final_weight * share


def maboss_run(
    bnd: Path, cfg: Path, node: str, runs: int, time: float, points: int = 0
) -> tuple[float, float]:
    """The probability of a node at the end, and the seconds that MaBoSS ran for.

    It gets that one output and no statistics of states, and with no `points` only the last states.
    """
    import cmaboss_256n

    peer = cmaboss_256n.MaBoSSSim(network=str(bnd), config=str(cfg))
    peer.network.set_output([node])
    peer.update_parameters(
        sample_count=runs, max_time=time, time_tick=time / (points or 1),
        thread_count=Budget().threads, use_physrandgen=0, statdist_traj_count=0, discrete_time=0,
    )  # fmt: skip
    started = perf_counter()
    result = peer.run(only_last_state=not points)
    probabilities = result.get_last_nodes_probtraj()[0][0]
    return float(probabilities[0]) if len(probabilities) else 0.0, perf_counter() - started

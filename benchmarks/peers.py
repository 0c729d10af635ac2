"""The same problems in LEMON and in Storm."""

import subprocess
import sys
import tempfile
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import published

from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.logic.circuit import Circuit
from colomoto_sbcn.logic.printer import to_text
from colomoto_sbcn.model.problem import ControlProblem
from colomoto_sbcn.solver.bits.merging import merged_form
from colomoto_sbcn.solver.bits.reduction import reduce
from colomoto_sbcn.solver.bits.system import BitSystem, system_of
from colomoto_sbcn.solver.listing.state_listing import list_states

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


def _relevant_part(problem: ControlProblem) -> BitSystem:
    """Without the nodes that influence neither cost nor constraints: the `size` of the answers."""
    return reduce(system_of(problem), {})


def lemon(name: str, merged: bool) -> LemonRun:
    """LEMON's cycle search alone, on the reduced graph, with or without our merging of states."""
    problem = problem_record(published(name))
    system = _relevant_part(problem)
    listed = list_states(problem, system, Budget(), merged=merged_form(system) if merged else None)
    graph = listed.states.graph
    sources = np.repeat(np.arange(len(graph.state_costs)), np.diff(graph.offsets))
    weights = graph.state_costs[sources] + graph.label_costs[graph.labels]
    sizes = len(graph.state_costs), len(sources)
    with (path := Path(_SCRATCH.name, "graph")).open("wb") as file:
        for column in (sizes, sources, graph.targets, weights):
            np.asarray(column, np.int64).tofile(file)
    total, length, seconds = subprocess.check_output([_lemon_driver(), path]).split()
    return LemonRun(Fraction(int(total), int(length) * listed.scale), float(seconds), *sizes)


def _prism_program(name: str, updating: str) -> tuple[str, int]:
    """The reduced problem as an MDP with one command an action, and the scale of its costs.

    An asynchronous step updates one random node, which has the averages of continuous time.
    """
    problem = problem_record(published(name))
    system, start = _relevant_part(problem), problem.initial[0]
    variable = {bit: f"x{index}" for index, bit in enumerate(system.state)}
    declarations = [
        f"{variable[n, k]} : bool init {str(start[n] >= k).lower()};" for n, k in variable
    ]
    commands, rewards = [], []
    for number, choice in enumerate(system.actions.choices()):
        circuit, on = Circuit(), set(choice.atoms())
        roots = circuit.copy_from(
            system.circuit,
            [system.allowed, *system.next_state, *(literal for literal, _ in system.terms)],
            lambda atom, c=circuit, on=on: c.atom(atom) if atom in variable else int(atom in on),
        )
        texts = [
            to_text(circuit, f, lambda a, plain: "!" * (not plain) + variable[a]) for f in roots
        ]
        guard, *rest = ({"0": "false", "1": "true"}.get(text, text) for text in texts)
        updates = (f"({x}'=({rule}))" for x, rule in zip(variable.values(), rest, strict=False))
        step = (
            " & ".join(updates)
            if updating == "synchronous"
            else " + ".join(f"1/{len(variable)}:{u}" for u in updates)
        )
        commands.append(f"[a{number}] {guard} -> {step};")
        for holds, (_, weight) in zip(rest[len(variable) :], system.terms, strict=True):
            rewards += [f"[a{number}] {holds} : {weight};"] * (holds != "false")
    lines = ["mdp", "module net", *declarations, *commands, "endmodule", 'rewards "cost"', *rewards]
    return "\n".join([*lines, "endrewards"]), system.scale


def storm(name: str, updating: str = "synchronous") -> float:
    """Storm's whole job: build the MDP, and find its least long-run average reward."""
    import stormpy

    text, scale = _prism_program(name, updating)
    (path := Path(_SCRATCH.name, "model.nm")).write_text(text)
    program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties("Rmin=? [LRA]", program)
    model = stormpy.build_model(program, properties)
    result = stormpy.model_checking(model, properties[0])
    return result.get_value(model.initial_states[0]) / scale

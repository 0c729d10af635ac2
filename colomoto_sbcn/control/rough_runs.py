"""A rough cost under asynchronous updating, in a moment and with no compiler.

Each run is one bit of Python's integers. In a sweep the moves take turns in a random order, and
each happens in a random eighth of the runs in which it can: time goes in steps of an eighth.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..engine.arrays import Floats, unpack
from ..logic.circuit import Atom, Evaluator, as_rows, to_bitsets
from ..model.actions import Choice
from ..model.problem import ControlProblem
from ..solver.bits.reduction import agreed_bits, reduce
from ..solver.bits.system import BitSystem
from ..solver.laws.closed_system import closed_system, in_each_draw, merged_moves, sampled_starts
from ..solver.listing.machines import control_bits
from ..solver.treatment import Treatment

_RUNS = 256
_SWEEPS_A_UNIT = 8
_MOST_SWEEPS = 480
_FEWEST_SWEEPS = 120
_OPERATIONS = 1_200_000
_OPERATIONS_PER_MOVE = 12
_SHIFTS = 1 << 12


class Rough(NamedTuple):
    cost: float
    error: float
    violation: float
    is_settled: bool


def rough_costs(
    problem: ControlProblem, law: Treatment, choices: Sequence[Choice]
) -> list[Rough] | None:
    """For the law, then for each of `choices` held. None if that would take long."""
    system, lanes = _side_by_side(problem, law, choices), _RUNS * (1 + len(choices))
    draws = in_each_draw(problem, system)
    circuit, moves = draws[0][1].circuit, merged_moves(draws)
    work = sum(_OPERATIONS_PER_MOVE + len(circuit.cone([move.literal])) for move in moves)
    sweeps = min(_MOST_SWEEPS, _OPERATIONS // (1 + work * (1 + lanes // 8192))) // 4 * 4
    rates = sorted(move.weight for move in moves) or [Fraction(1)]
    if sweeps * rates[len(rates) // 2] / rates[-1] < _FEWEST_SWEEPS:
        return None
    generator, order = np.random.default_rng(0), random.Random(0)
    bits = [bit for bit in system.state if bit[0]]
    starts = unpack(sampled_starts(problem, bits, lanes, generator), len(bits))
    values = dict(zip(bits, to_bitsets(starts.T), strict=True)) | _lane_values(problem, choices)
    fastest = _SWEEPS_A_UNIT * rates[-1]
    luck = {
        weight: to_bitsets(generator.random((1, lanes + _SHIFTS)) < float(weight / fastest))[0]
        for weight in dict.fromkeys(rates)
    }
    turns = [((m.node, m.level), Evaluator(circuit, [m.literal]), luck[m.weight]) for m in moves]
    terms = [
        (literal, float(p * w / system.scale)) for p, drawn in draws for literal, w in drawn.terms
    ]
    breaks = circuit.any_of(drawn.allowed ^ 1 for _, drawn in draws)
    observe = Evaluator(circuit, [breaks, *(literal for literal, _ in terms)])
    weights, quarters, broken = np.array([w for _, w in terms]), np.zeros((4, lanes)), 0
    for sweep in range(sweeps):
        is_broken, *holding = observe(values.__getitem__, lanes)
        broken |= is_broken
        if sweep >= sweeps // 2:
            quarters[4 * sweep // sweeps] += weights @ as_rows(holding, lanes) / (sweeps // 4)
        if turns and not _take_turns(turns, values, lanes, order):
            turns = []  # every run is at rest
    columns = quarters[2], quarters[3], as_rows([broken], lanes)[0]
    return [
        _summary(*parts) for parts in zip(*(c.reshape(-1, _RUNS) for c in columns), strict=True)
    ]


def _take_turns(
    turns: list[tuple[Atom, Evaluator, int]],
    values: dict[Atom, int],
    lanes: int,
    order: random.Random,
) -> bool:
    """One sweep. False if no move is possible in any run."""
    order.shuffle(turns)
    could_move = False
    for bit, can_move, lucky in turns:
        if movers := can_move(values.__getitem__, lanes)[0]:
            values[bit] ^= movers & (lucky >> order.getrandbits(12))
            could_move = True
    return could_move


def _side_by_side(problem: ControlProblem, law: Treatment, choices: Sequence[Choice]) -> BitSystem:
    """One closed loop for all: bits with no name say which runs hold what, and never move."""
    circuit, controls = law.circuit.clone(), {}
    for number, (atom, literal) in enumerate(law.controls.items(), start=2):
        is_held = any(atom in choice.atoms() for choice in choices)
        controls[atom] = circuit.choose(
            circuit.atom(("", 1)), literal, circuit.atom(("", number)) * is_held
        )
    system, breaks = closed_system(problem, Treatment(circuit, controls))
    lanes = [("", number) for number in range(1, 2 + len(controls))]
    next_state = (*system.next_state, *map(system.circuit.atom, lanes))
    system = replace(
        system, state=(*system.state, *lanes), next_state=next_state, allowed=breaks ^ 1
    )
    return reduce(system, agreed_bits(problem))


def _lane_values(problem: ControlProblem, choices: Sequence[Choice]) -> dict[Atom, int]:
    held = control_bits(problem.network.actions.atoms(), choices)
    table = np.zeros((1 + len(held), 1 + len(choices)), np.bool_)
    table[0, 0], table[1:, 1:] = True, held
    return {
        ("", n): bits for n, bits in enumerate(to_bitsets(table.repeat(_RUNS, axis=1)), start=1)
    }


def _summary(earlier: Floats, later: Floats, is_broken: NDArray[Any]) -> Rough:
    costs, changes = (earlier + later) / 2, later - earlier
    is_settled = (
        abs(changes.mean()) <= 3 * changes.std() / math.sqrt(_RUNS) + 1e-9 * abs(costs).max()
    )
    return Rough(
        float(costs.mean()),
        float(costs.std()) / math.sqrt(_RUNS),
        float(is_broken.mean()),
        bool(is_settled),
    )

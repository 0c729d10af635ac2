"""Explore the states that a stochastic system can reach, and build their MDP."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, groupby

import numpy as np

from ..engine.arrays import EPSILON, Floats, Grid, Keys, unpack, words_for
from ..engine.budget import Budget
from ..engine.exploration.choices import FORBIDDEN, Moves
from ..engine.exploration.explore_mdp import MdpExplorer
from ..engine.exploration.table import bytes_per_state, table_of
from ..engine.mdp.context import MdpContext
from ..engine.sparse_mdp import Mdp, Noise, Rounding, noise_over
from ..logic.circuit import Atom
from ..model.actions import Choice
from ..model.moves import noisy_nodes
from ..model.network import Network
from ..model.problem import ControlProblem, function_cost
from ..system.machines import holding_actions, to_machine
from ..system.merging import merged_form, plain_encoding
from ..system.starts import (
    number_every_start,
    number_starts,
    only_start,
    project,
    start_probabilities,
)
from ..system.system import System, columns_of, mode_draws, rebuild
from .model import StateSpace

_BYTES_PER_START = 150


@dataclass(frozen=True)
class MdpStateSpace(StateSpace):
    """Holds the states with their choices. If the mode is drawn, each action names the first."""

    start_probabilities: Floats | None
    """The probability of each start, or None for one start or a set of them."""
    mdp: Mdp
    noise: Noise | None
    rounding: Rounding

    def context(self, budget: Budget) -> MdpContext:
        """Return the MDP in the form that the engine's algorithms take."""
        return MdpContext(self.mdp, self.noise, budget)


def explore_mdp(
    problem: ControlProblem,
    system: System,
    budget: Budget,
    max_states: float = math.inf,
    columns: Sequence[Choice] | None = None,
    seeds: Keys | None = None,
    holds_actions: bool = False,
) -> MdpStateSpace:
    """Explore what a system with moves can reach, without merging states.

    `columns` are the actions to explore, each with every mode that may be drawn. `seeds` are the
    states to explore from, in place of the problem's starts. With `holds_actions`, every allowed
    action is kept as a choice, also where a cheaper one has the same effect.
    """
    noisy = _noisy_bits(problem, system)
    system = rebuild(system, [*noisy, *(bit for bit in system.state if bit not in noisy)], {})
    least = max(2 ** len(noisy), sum(part.size for part in project(problem, system.state)))
    words = words_for(len(system.state))
    if max_states < math.inf:  # without one, the memory is the better reason to give
        budget.count_states(least, max_states, words=words)
    budget.reserve(
        bytes_per_state(words, _BYTES_PER_START) * least,
        f"a process of at least 2^{least.bit_length() - 1} states",
    )
    if not columns:
        budget = holding_actions(system, budget)
        columns = system.actions.choices()
    moves, conditions = _arranged(problem, system, len(noisy))
    if holds_actions:
        moves = moves._replace(keeps_loops=True, keeps_actions=True)
    machine = to_machine(replace(system, next_state=conditions), columns)
    if seeds is None:
        table, starts = number_every_start(problem, system.state, budget)
    else:
        table, starts = table_of(seeds), only_start(problem, ())
    distribution, keys = problem.distribution, table.keys[: starts.count]
    probabilities = distribution and start_probabilities(distribution, system.state, keys)
    pricing = (
        partial(_add_function_costs, problem, system, columns, budget)
        if problem.has_functions
        else None
    )
    is_asynchronous = problem.dynamics.is_asynchronous
    explorer = MdpExplorer(machine, moves, is_asynchronous, system.scale, table, budget, pricing)
    del table, keys  # the explorer replaces them as it grows
    # Noise needs all states of a block, and continuous time can take any number of moves.
    depth = None if noisy or is_asynchronous else problem.time_in_dish
    mdp, table, layer_ends = explorer.run(max_states, int(depth) if depth else None)
    keys = table.filled
    return MdpStateSpace(
        system=system,
        encoding=plain_encoding(system),
        choices=columns[:: len(moves.draws)],
        starts=starts,
        start_probabilities=probabilities if distribution else None,  # type: ignore[arg-type]
        table=table,
        mdp=mdp,
        noise=noise_over(keys, len(noisy), float(problem.dynamics.noise)) if noisy else None,
        rounding=_rounding(system, moves, mdp),
        layer_ends=layer_ends,
    )


def explore_merged_mdp(
    problem: ControlProblem, system: System, budget: Budget, max_states: float
) -> MdpStateSpace:
    """Explore a system whose draws are inputs, which allows its states to be merged.

    The problem must have one start, a set of starts, or starts that are all equally likely.
    """
    budget = holding_actions(system, budget)
    (merged, encoding), columns = merged_form(system), columns_of(problem, system)
    circuit, width = merged.circuit, len(merged.state)
    flips = map(circuit.xor, map(circuit.atom, merged.state), merged.next_state)
    machine = to_machine(replace(merged, next_state=tuple(flips)), columns.choices)
    moves = Moves(
        bits=np.arange(width, dtype=np.int32),
        first_condition=np.arange(width + 1),
        weights=np.ones(width),
        draws=np.array(columns.chances, np.float64),
        sure_moves=width,
        first_move=np.array([width]),
        calm=1.0,
        noisy_bits=0,
        keeps_loops=problem.objective.steps is not None,
    )
    table, starts = number_starts(problem, encoding, budget)
    explorer = MdpExplorer(machine, moves, False, system.scale, table, budget)
    mdp, table, layer_ends = explorer.run(max_states, problem.objective.steps)
    shares = starts.shares(problem.initial_count) if problem.distribution else None
    rounding = _rounding(system, moves, mdp)
    return MdpStateSpace(
        merged, encoding, columns.actions, starts, table, layer_ends, shares, mdp, None, rounding
    )


def _noisy_bits(problem: ControlProblem, system: System) -> list[Atom]:
    """Return the bits that synchronous noise flips apart from the moves."""
    if problem.dynamics.is_asynchronous or problem.dynamics.noise == 1:
        return []
    noisy = set(noisy_nodes(problem))
    return [bit for bit in system.state if bit[0] in noisy]


def _arranged(
    problem: ControlProblem, system: System, noisy_bits: int
) -> tuple[Moves, tuple[int, ...]]:
    """Return the moves as the engine takes them, and their conditions in its order."""
    dynamics, place = problem.dynamics, {bit: index for index, bit in enumerate(system.state)}
    random_nodes = {move.node for move in system.moves if move.weight != 1 or not move.level}
    ordered = sorted(system.moves, key=lambda m: (m.node in random_nodes, m.node, m.level))
    bits = [(bit, len([*moves])) for bit, moves in groupby(ordered, lambda m: (m.node, m.level))]
    groups = [
        len([*some])
        for node, some in groupby(bits, lambda pair: pair[0][0])
        if node in random_nodes
    ]
    sure_moves = len(bits) - sum(groups)
    # Noise on a node that was dropped still keeps the rules from applying.
    exposed = len(noisy_nodes(problem)) if dynamics.noise < 1 else 0
    moves = Moves(
        bits=np.array([place.get(bit, -1) for bit, _ in bits], np.int32),
        first_condition=np.array([0, *accumulate(count for _, count in bits)]),
        weights=np.array([float(move.weight) for move in ordered], np.float64),
        draws=np.array([float(probability) for probability in mode_draws(problem, system)]),
        sure_moves=sure_moves,
        first_move=np.array([*accumulate(groups, initial=sure_moves)]),
        calm=max(1e-100, float((1 - dynamics.noise) ** exposed)),
        noisy_bits=noisy_bits,
        keeps_loops=problem.objective.steps is not None,
    )
    return moves, tuple(move.literal for move in ordered)


def _rounding(system: System, moves: Moves, mdp: Mdp) -> Rounding:
    """Bound the rounding errors of the MDP's weights and costs.

    Each condition and each draw adds at most two roundings to a weight.
    """
    inexact = len(moves.draws) + 2 * int(np.count_nonzero(moves.weights != 1)) + 2
    costs = sum(abs(weight) for _, weight in system.terms) / system.scale
    costs += float(abs(mdp.choice_sets.costs).max(initial=0))
    return Rounding(inexact * EPSILON, 4 * (len(moves.draws) + 2) * EPSILON * costs)


def _add_function_costs(
    problem: ControlProblem,
    system: System,
    columns: Sequence[Choice],
    budget: Budget,
    keys: Keys,
    costs: Grid,
) -> None:
    """Add to `costs` what the Python functions charge, or FORBIDDEN where they forbid a step."""
    for state, levels in enumerate(levels_at(problem.network, system, keys)):
        budget.check()
        for action in np.flatnonzero(costs[:, state] != FORBIDDEN).tolist():
            cost = function_cost(problem, levels, columns[action])
            costs[action, state] += FORBIDDEN if cost is None else float(cost)


def levels_at(network: Network, system: System, keys: Keys) -> Iterator[dict[str, int]]:
    """Yield the levels of the states `keys`, with dropped nodes at 0 unless they are constants."""
    for bits in unpack(keys, len(system.state)).tolist():
        values = {**system.constants, **dict(zip(system.state, bits, strict=True))}
        yield network.levels_of(int(values.get(bit, 0)) for bit in network.bits)

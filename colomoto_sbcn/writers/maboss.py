"""Write a closed loop as MaBoSS's ``.bnd`` and ``.cfg``, where each bit of a node is a node."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

from ..analysis.result import Result
from ..errors import LimitError, SBCNError, warn
from ..logic.circuit import FALSE, TRUE, Atom, Circuit
from ..logic.printer import to_text
from ..logic.simplification import simplified
from ..model.distributions import Factor
from ..model.forms import RESERVED, bit_names, identifiers_for
from ..model.moves import Move, moves_of
from ..model.network import Network
from ..model.numbers import INSTANT_RATE
from ..model.problem import ControlProblem
from ..policy.closing import close_loop
from ..policy.policy import RulePolicy
from ..readers.files import read_bytes
from ..system.system import in_each_draw, merged_moves, stochastic_system_of
from .bnet import one_line

_MOST_VISIBLE_NODES = 24
"""The most nodes to leave all visible: MaBoSS keeps a probability for each of their states."""
_WAITS_SIMULATED = 200
_SLOWEST_WAITS_SIMULATED = 10
_MOST_WAITS_SIMULATED = 20_000
"""About the longest run to ask for, in typical waits: beyond it MaBoSS may take very long."""
_TRIAL_RUNS = 256
_TRIAL_OPERATIONS = 2e8


def maboss_names(network: Network) -> tuple[dict[Atom, str], dict[str, str]]:
    """Return the MaBoSS name of each bit, and the new id of each node that needs one."""
    unreadable = (node.lower() for node in network.nodes if node.startswith("_"))  # by pyMaBoSS
    renamed = identifiers_for(network.nodes, {*RESERVED, "node", "single_expression", *unreadable})
    ids = {renamed.get(node, node): node for node in network.nodes}
    names = bit_names({new: network.max_levels[node] for new, node in ids.items()})
    return {(ids[new], level): name for (new, level), name in names.items()}, renamed


def to_bnd(problem: ControlProblem, policy: RulePolicy, comments: Iterable[str]) -> str:
    """Return the ``.bnd`` text of the closed loop under asynchronous updating."""
    problem = problem.made_asynchronous()
    draws = in_each_draw(problem, close_loop(problem, policy, stochastic_system_of(problem)))
    circuit, names = draws[0][1].circuit, maboss_names(problem.network)[0]
    by_bit: dict[Atom, list[Move]] = {bit: [] for bit in names}
    for move in merged_moves(draws):
        by_bit[move.node, move.level].append(move)

    rates_of = {
        bit: [_rates_while(circuit, bit, level, moves) for level in (FALSE, TRUE)]
        for bit, moves in by_bit.items()
    }
    conditions = [holds for both in rates_of.values() for some in both for holds, _ in some]
    shorter = dict(zip(conditions, simplified(circuit, conditions), strict=True))

    def spell(atom: Atom, positive: bool) -> str:
        return names[atom] if positive else f"!{names[atom]}"

    def text(literal: int) -> str:
        return to_text(circuit, shorter[literal], spell)

    lines = [f"// {one_line(comment)}".rstrip() for comment in comments]
    for bit, (up, down) in rates_of.items():
        lines += ["", f"Node {names[bit]} {{"]
        if len(up) == len(down) == 1 and up[0][0] == down[0][0] ^ 1:
            lines.append(f"  logic = {text(up[0][0])};")
            rates = [f"@logic ? {_number(up[0][1])} : 0", f"@logic ? 0 : {_number(down[0][1])}"]
        else:
            rates = [
                " + ".join(f"(({text(c)}) ? {_number(r)} : 0)" for c, r in some) or "0"
                for some in (up, down)
            ]
        lines += [f"  rate_up = {rates[0]};", f"  rate_down = {rates[1]};", "}"]
    return "\n".join(lines) + "\n"


def _rates_while(
    circuit: Circuit, bit: Atom, value: int, moves: list[Move]
) -> list[tuple[int, Fraction]]:
    """Return the condition and the rate of each move that can happen while `bit` has `value`."""
    literals = [move.literal for move in moves]
    copies = circuit.copy_from(circuit, literals, lambda a: value if a == bit else circuit.atom(a))
    return [
        (holds, move.weight) for holds, move in zip(copies, moves, strict=True) if holds != FALSE
    ]


def _number(value: Fraction | float) -> str:
    return repr(float(value)).removesuffix(".0")


def end_time(result: Result, cover: str) -> float:
    """Return a time by which the closed loop is in its long run, or warn that it may not be.

    The rates give a first guess. Trial runs check it, as a network can be far slower than they.
    """
    timed = result.shown_problem.made_asynchronous()
    weights = (float(move.weight) for move in moves_of(timed, timed.circuit.clone()))
    rates = sorted(weight for weight in weights if weight <= INSTANT_RATE) or [1.0]
    wait = 1 / rates[len(rates) // 2]
    longest = _MOST_WAITS_SIMULATED * wait
    needed = max(_WAITS_SIMULATED * wait, _SLOWEST_WAITS_SIMULATED / rates[0])
    duration = needed if needed <= longest else _WAITS_SIMULATED * wait
    duration, is_reached = _after_trial_runs(result, cover, duration, longest)
    if needed > duration or not is_reached:
        warn(
            f"the closed loop changes so slowly that at max_time = {duration:.2g} MaBoSS may not "
            "show its long run. Raise max_time to see the controller's figures."
        )
    return float(f"{duration:.2g}")


def _after_trial_runs(
    result: Result, cover: str, duration: float, longest: float
) -> tuple[float, bool]:
    """Lengthen `duration` until simulated runs pay the average cost, and tell whether they do."""
    from ..experiment.cells import COST
    from ..experiment.sampled.simulation import Simulation

    problem, promised = result.shown_problem, result.average_cost
    if promised is None or not (problem.dynamics.is_asynchronous and problem.can_be_sampled):
        return duration, True
    law = result.law(cover)
    with suppress(LimitError):
        cells = Simulation(problem, law, seed=0).cells(_TRIAL_RUNS, result.budget())
        experiment, sampler = cells.experiment, cells.sampler
        sampler.most_operations = 4 * _TRIAL_OPERATIONS
        experiment.advance_to(duration / 64)
        while experiment.time <= longest and sampler.operations <= _TRIAL_OPERATIONS:
            costs = cells.means_over(experiment.time)[0, :, COST]
            error = costs.std() / cells.count**0.5 + result.value.standard_error
            if abs(costs.mean() - float(promised)) <= 4 * error + cells.loop.spans[COST] / 50:
                return max(duration, 4 * experiment.time), True
    return duration, False


def to_cfg(problem: ControlProblem, duration: float, shows_all: bool = False) -> str:
    """Return the ``.cfg`` text, with the start and the settings of a run of this duration.

    The problem must have one start, or a distribution. Of many nodes only those that it names are
    visible, unless another run has to go on from the states of this one, and it `shows_all`.
    """
    network, names = problem.network, maboss_names(problem.network)[0]
    start = zip(network.nodes, problem.cubes[0], strict=True)
    factors = problem.distribution or [
        Factor((node,), {levels: Fraction(1)}) for node, levels in start
    ]
    lines = []
    for nodes, probabilities in factors:
        bits = [
            (i, k)
            for i, node in enumerate(nodes)
            for k in range(1, max(1, network.max_levels[node]) + 1)
        ]
        if len(bits) == 1:  # pyMaBoSS needs both levels
            probabilities = {(0,): Fraction(0), (1,): Fraction(0), **probabilities}
        cases = (
            f"{_number(probability)} [{', '.join(str(int(levels[i] >= k)) for i, k in bits)}]"
            for levels, probability in probabilities.items()
        )
        lines.append(
            f"[{', '.join(names[nodes[i], k] for i, k in bits)}].istate = {', '.join(cases)};"
        )
    if len(names) > _MOST_VISIBLE_NODES and not shows_all:
        shown = problem.observed_nodes() or network.nodes[:1]
        lines += [
            f"{name}.is_internal = TRUE;" for (node, _), name in names.items() if node not in shown
        ]
    lines += [f"max_time = {_number(duration)};", f"time_tick = {_number(duration / 200)};"]
    lines += ["sample_count = 10000;", "discrete_time = 0;", "use_physrandgen = 0;", ""]
    settings = "\n".join(lines)
    return _signature(settings.encode()) + settings


def _signature(settings: bytes) -> str:
    """Return the first line of a ``.cfg`` of ours, which also shows whether it has been edited."""
    return (
        f"// Written by colomoto-sbcn, with checksum {hashlib.sha256(settings).hexdigest()[:16]}\n"
    )


def check_is_ours(cfg: Path) -> None:
    """Refuse to replace a ``.cfg`` that the user has written or edited, and has not named."""
    if not os.path.lexists(cfg):
        return
    first, _, rest = read_bytes(cfg, SBCNError).partition(b"\n")
    if first + b"\n" != _signature(rest).encode():
        raise SBCNError(
            f"{cfg} would be replaced by the closed loop's settings, but colomoto-sbcn did not "
            "write it so. Choose another name for the .bnd, or move that file."
        )

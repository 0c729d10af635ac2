"""Lowers the transient cost of a lasso by small changes to its way in, all tried at once."""

import numpy as np

from ...engine.arrays import Longs
from ...engine.budget import Budget
from ...logic.circuit import as_rows
from .incumbent import Incumbent
from .lassos import Lasso
from .simulation import Simulator, differences

_LONGEST_LASSO = 600
_STEPS_TO_REJOIN = 32
_MOST_VARIANTS = 8192
_BYTES_PER_STEP = 40


def shorten_way_in(incumbent: Incumbent, simulator: Simulator, budget: Budget) -> None:
    """Go on until no single change helps, or the budget raises."""
    while len(incumbent.lasso.schedule) <= _LONGEST_LASSO:
        lasso = incumbent.lasso
        choices = list(dict.fromkeys([*simulator.choices, *lasso.schedule]))
        better = _best_variant(incumbent, Simulator(simulator.system, choices), budget)
        if better is None or not incumbent.offer(better):
            return


def _best_variant(incumbent: Incumbent, simulator: Simulator, budget: Budget) -> Lasso | None:
    schedule, cycle_start = incumbent.lasso
    cycle, number_of = schedule[cycle_start:], {c: i for i, c in enumerate(simulator.choices)}
    original = schedule[:cycle_start] + cycle * -(-_STEPS_TO_REJOIN // len(cycle))
    most_runs = min(_MOST_VARIANTS, budget.memory // (_BYTES_PER_STEP * len(original)))
    variants, ends = _variants(
        np.array([number_of[c] for c in original]), cycle_start, len(number_of), most_runs
    )
    runs, mean = len(ends), float((incumbent.cost or 0) * simulator.system.scale)
    state, goal = (simulator.spread(s, runs) for s in (incumbent.start, incumbent.cycle_state))
    excess, valid = np.zeros(runs), np.ones(runs, np.bool_)
    for time, actions in enumerate(variants):
        budget.check()
        state, allowed, terms = simulator.step(state, actions)
        astray = differences(state, goal)
        is_allowed, is_astray = as_rows([allowed, astray], runs).astype(np.bool_)
        valid &= (is_allowed | (time >= ends)) & ~(is_astray & (time == ends - 1))
        excess += np.where(time < ends, simulator.costs(terms, runs) - mean, 0)
    best = int(np.argmin(np.where(valid, excess, np.inf)))
    if best == 0:
        return None
    transient = [simulator.choices[action] for action in variants[: ends[best], best]]
    return Lasso(transient + cycle, len(transient))


def _variants(original: Longs, transient: int, actions: int, most: int) -> tuple[Longs, Longs]:
    """One column a schedule, the original first, and their lengths. Steps are cut or changed."""
    cuts = [(0, 0)] + [
        (first, min(length, transient - first))
        for first in range(transient)
        for length in (1, 2, 3, 4, 6, 8, transient)
    ]
    cuts = list(dict.fromkeys(cuts))
    shorter = [
        np.resize(np.delete(original, slice(first, first + length)), len(original))
        for first, length in cuts
    ]
    actions = max(1, min(actions, most // (transient + 1)))
    changed = np.tile(original, (transient * actions, 1))
    rows = np.arange(len(changed))
    changed[rows, rows // actions] = rows % actions
    ends = [len(original) - length for _, length in cuts] + [len(original)] * len(changed)
    return np.ascontiguousarray(np.vstack([shorter, changed]).T), np.array(ends)

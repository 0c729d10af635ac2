"""Tightens the relaxation by following groups of variables back in time.

How often some variables are on together is settled by their regulators, one step earlier. Adding
the cluster that says so gives a new group, which is followed in turn. Variables that the current
solution holds constant cannot be inconsistent with others, and are passed over.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import combinations

from ...engine.budget import Budget
from .clusters import Feature, shifted
from .relaxation import Relaxation
from .signals import Variable

_WIDEST_CLUSTER = 9


def refine(relaxation: Relaxation, order: int, columns: int, budget: Budget) -> bool:
    """Follow groups of `order` variables, adding about `columns` columns. False if none is left."""
    signals, maker = relaxation.signals, relaxation.maker
    rules = _rules_to_follow(relaxation)
    pending = deque(group for leaves in rules for group in _groups(relaxation, leaves, order))
    seen, added = set(pending), 0
    while pending and added < columns:
        budget.check()
        group = pending.popleft()
        latest = max((v for v in group if v[0] in signals.definitions), key=maker.order)
        leaves = signals.leaves_of(latest)
        variables = shifted({*group, *leaves})
        if len(maker.free_variables(variables)) > _WIDEST_CLUSTER:
            continue
        if relaxation.add(variables):
            added += relaxation.clusters[variables].table.shape[1]
        relaxation.joint.update(
            shifted(part) for size in range(3, len(group) + 1) for part in combinations(group, size)
        )
        rest = [variable for variable in group if variable != latest]
        for earlier in _groups(relaxation, {*rest, *leaves}, order):
            if earlier not in seen:
                seen.add(earlier)
                pending.append(earlier)
    return added > 0


def _rules_to_follow(relaxation: Relaxation) -> list[list[Variable]]:
    """The regulators of each signal that varies. Those that the bound depends on come first."""

    def share_that_matters(leaves: list[Variable]) -> float:
        return sum(relaxation.matters(signal) for signal, _ in leaves) / max(1, len(leaves))

    signals = relaxation.signals
    rules = [signals.leaves_of((s, 1)) for s in signals.definitions if relaxation.varies(s)]
    return sorted(rules, key=share_that_matters, reverse=True)


def _groups(relaxation: Relaxation, variables: Iterable[Variable], order: int) -> Iterator[Feature]:
    signals = relaxation.signals
    varying = sorted(variable for variable in variables if relaxation.varies(variable[0]))
    for group in combinations(varying, min(order, len(varying))):
        if defined := [variable for variable in group if variable[0] in signals.definitions]:
            # An action is chosen freely once the state is known, so it says nothing of the past.
            signal, time = max(defined, key=relaxation.maker.order)
            horizon = time - signals.definitions[signal].lag
            kept = [v for v in group if v in defined or v[1] <= horizon]
            if len(kept) > 1:
                yield shifted(kept)

"""What the cells look like in the long run."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...engine.arrays import Floats, Grid, Longs
from ...engine.mdp.outcome import LimitingDistribution
from ...logic.circuit import Atom, mode_atom
from ...model.problem import ControlProblem
from ...model.rules import level_atoms
from ..listing.process_listing import ProcessListing
from .solution import Fate, Phenotype
from .starts import tidy


def phenotype_of(
    problem: ControlProblem,
    listed: ProcessListing,
    run: LimitingDistribution,
    gains: Floats,
    control_at: Callable[[Longs], Mapping[Atom, NDArray[Any]]],
) -> Phenotype:
    """`control_at` gives each control bit's value in some of the states."""
    network, system = problem.network, listed.system
    states = np.flatnonzero(run.shares)
    shares, keys = run.shares[states], listed.keys[states]
    classes = np.unique(run.classes[states], return_inverse=True)[1]
    chances = np.bincount(classes, shares).astype(np.float64)
    totals = {name: np.zeros(len(chances)) for name, _ in (*system.state, *system.held)}
    for place, (node, _) in enumerate(system.state):
        totals[node] += np.bincount(classes, shares * ((keys[:, place >> 6] >> (place & 63)) & 1))
    for (node, _), is_on in system.held.items():
        totals[node] += chances * is_on
    known = {*system.state, *system.held}
    whole = [n for n in network.nodes if known.issuperset(level_atoms(n, network.max_levels[n]))]
    activity = {node: float(np.sum(totals.get(node, 0))) for node in whole}

    controls = {atom: float(shares @ values) for atom, values in control_at(states).items()}
    for name in network.inputs:
        activity[name] = sum(controls[atom] for atom in level_atoms(name, network.max_levels[name]))
    time_on = {name: controls.get((name, 1), 0.0) for name in network.inputs}
    if len(network.modes) > 1 and not problem.dynamics.switching:
        time_on |= {f"@{mode}": controls[mode_atom(mode)] for mode in network.modes}

    observed = [node for node in problem.observed_nodes() if node in activity and node in totals]
    looks = np.column_stack(
        [np.bincount(classes, shares * gains[states]), *(totals[n] for n in observed)]
    )
    return Phenotype(
        {name: float(tidy(mean)) for name, mean in activity.items()},
        {name: float(tidy(mean)) for name, mean in time_on.items()},
        _fates(chances, looks / chances[:, np.newaxis], observed),
    )


def _fates(chances: Floats, looks: Grid, observed: list[str]) -> tuple[Fate, ...]:
    _, examples, kinds = np.unique(
        looks.round(6) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    totals = np.bincount(kinds.ravel(), chances)
    fates = []
    for kind in np.argsort(-tidy(totals), kind="stable").tolist():
        cost, *levels = tidy(looks[examples[kind]]).tolist()
        fates.append(
            Fate(float(f"{totals[kind]:.10g}"), cost, dict(zip(observed, levels, strict=True)))
        )
    return tuple(fates)

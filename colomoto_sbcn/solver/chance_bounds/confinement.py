"""The best law within a subspace, by an exact solve over the few bits that matter there."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...engine.arrays import unpack
from ...engine.budget import Budget
from ...engine.mdp.optimum import safe_choices, solve_average
from ...engine.mdp.outcome import visited_from
from ...logic.circuit import Atom
from ...model.actions import Choice
from ...model.problem import ControlProblem
from ..bits.system import BitSystem, rebuild
from ..chance.ties import simplest_policy
from ..laws.fitting import fit_literal, fit_treatment
from ..listing.process_listing import list_process
from .plans import Goal, Rule
from .subspaces import FREE, ON, Subspace, Subspaces


def bits_that_matter(
    spaces: Subspaces, subspace: Subspace, choices: Sequence[Choice]
) -> tuple[dict[Atom, bool], list[Atom]]:
    """The fixed bits that must be kept so, and the free ones, on which the cost depends."""
    flows, entries = spaces.flows, np.concatenate([subspace, spaces.any_dose(choices)])
    values, needed = spaces.values_of(subspace), set[int]()
    pending = [flows.allowed, *(literal for literal, _ in flows.terms)]
    while pending:
        for place in _bits_behind(spaces, pending.pop(), entries, needed) - needed:
            needed.add(place)
            if entries[place] != FREE:
                pending.append(spaces.leaves[place][int(entries[place] == ON)])
                continue
            node, _ = bit = spaces.bits[place]
            pending += [literal for rate in flows.rates[bit] for literal, _ in rate]
            pending += [flows.circuit.atom(other) for other in spaces.bits if other[0] == node]
    bits = [spaces.bits[place] for place in sorted(needed)]
    return {b: values[b] for b in bits if b in values}, [b for b in bits if b not in values]


def _bits_behind(spaces: Subspaces, literal: int, entries: Subspace, kept: set[int]) -> set[int]:
    """Enough bits to tell the literal, wherever the fixed ones among them are as they are here."""
    for polarity in (literal, literal ^ 1):
        if (reasons := spaces.reasons(polarity, entries, kept)) is not None:
            return set(reasons)
    circuit = spaces.flows.circuit

    def literal_of(atom: Atom) -> int:
        entry = entries[spaces.place[atom]]
        return circuit.atom(atom) if entry == FREE else int(entry == ON)

    fixed = (place for place in spaces.places_read([literal]) if entries[place] != FREE)
    free = spaces.places_read(circuit.copy_from(circuit, [literal], literal_of))
    return {place for place in (*fixed, *free) if place < len(spaces.bits)}


def best_within(
    problem: ControlProblem,
    system: BitSystem,
    spaces: Subspaces,
    bits: tuple[dict[Atom, bool], list[Atom]],
    choices: Sequence[Choice],
    below: float,
    budget: Budget,
) -> Goal | None:
    """`bits` are those that matter. None unless some part can be kept at a cost under `below`."""
    held, free = bits
    if any(system.circuit.atom(bit) == after ^ 1 for bit, after in _next_bits(system, held)):
        return None  # noise flips it, or nothing stops it
    drawn = system.actions.modes if problem.dynamics.switching else ()
    columns = [c._replace(mode=mode) for c in choices for mode in drawn or [c.mode]]
    inside = _starting_anywhere(problem, held, free)
    listed = list_process(inside, _confined(system, held, free), budget, columns=columns)
    context = listed.context(budget)
    allowed, is_feasible = safe_choices(context)
    if not is_feasible.any():
        return None
    ties = partial(simplest_policy, listed, context)
    solved = solve_average(context, allowed, listed.rounding, ties)
    least = solved.upper[is_feasible].min()
    if least >= below:
        return None
    is_best = is_feasible & (solved.upper <= least + 1e-8 * max(1, abs(least)))
    is_kept, atoms = visited_from(context, solved.policy, is_best), listed.system.state
    actions = listed.mdp.choice_sets.actions[context.chosen(solved.policy)][is_kept]
    treatment = fit_treatment(problem.network, atoms, listed.keys[is_kept], actions, listed.choices)
    guard = fit_literal(treatment.circuit, atoms, listed.keys, is_kept)
    entrance = dict(held)
    if not is_kept.all():
        nearest = int(np.argmin(np.where(is_kept, solved.biases, np.inf)))
        entrance |= zip(
            atoms, map(bool, unpack(listed.keys[[nearest]], len(atoms))[0]), strict=True
        )
    return Goal(
        (Rule(held, treatment, guard),),
        (spaces.of_values(entrance),),
        float(solved.lower[is_kept].min()),
        float(solved.upper[is_kept].max()),
    )


def _next_bits(system: BitSystem, bits: dict[Atom, bool]) -> list[tuple[Atom, int]]:
    return [pair for pair in zip(system.state, system.next_state, strict=True) if pair[0] in bits]


def _confined(system: BitSystem, held: dict[Atom, bool], free: list[Atom]) -> BitSystem:
    """Over the `free` bits, with no step allowed in which a `held` one can move."""
    circuit = system.circuit.clone()
    stays = (after ^ (not held[bit]) for bit, after in _next_bits(system, held))
    system = replace(system, circuit=circuit, allowed=circuit.all_of([system.allowed, *stays]))
    return rebuild(system, free, {b: held.get(b, False) for b in system.state if b not in free})


def _starting_anywhere(
    problem: ControlProblem, held: dict[Atom, bool], free: list[Atom]
) -> ControlProblem:
    network, moving = problem.network, {node for node, _ in free}

    def levels(node: str) -> tuple[int, ...]:
        own = [(k, on) for (name, k), on in held.items() if name == node]
        every = range(network.max_levels[node] + 1)
        fitting = tuple(level for level in every if all((level >= k) == on for k, on in own))
        return fitting if node in moving and fitting else (0,)

    return replace(problem, cubes=(tuple(map(levels, network.nodes)),), distribution=None)

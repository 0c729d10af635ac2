"""Removes the atoms that a formula names but does not depend on."""

import random

from .circuit import FALSE, Atom, Circuit, Evaluator
from .satisfiability import Formula

_SAMPLES = 256


def without_idle_atoms(circuit: Circuit, root: int) -> int:
    """An equivalent literal in which every atom has an effect."""
    atoms = circuit.support([root])
    doubtful = _never_seen_to_matter(circuit, root, atoms)
    if not doubtful:
        return root
    formula = Formula()
    original = {atom: formula.fresh() for atom in atoms}
    twin = original | {atom: formula.fresh() for atom in doubtful}
    ties = {atom: formula.fresh() for atom in doubtful}
    for atom, tie in ties.items():
        formula.require(-tie, -original[atom], twin[atom])
        formula.require(-tie, original[atom], -twin[atom])
    [first], [second] = (formula.encode(circuit, [root], c.__getitem__) for c in (original, twin))
    idle = {
        atom
        for atom in doubtful
        if not formula.is_satisfiable(first, -second, *(ties[a] for a in doubtful if a != atom))
    }
    return circuit.copy_from(circuit, [root], lambda a: FALSE if a in idle else circuit.atom(a))[0]


def _never_seen_to_matter(circuit: Circuit, root: int, atoms: list[Atom]) -> list[Atom]:
    """Flip each atom at random points, all in one evaluation: block i flips atom i."""
    generator, block = random.Random(0), (1 << _SAMPLES) - 1
    repeat = sum(1 << (_SAMPLES * index) for index in range(len(atoms) + 1))
    values = {
        atom: generator.getrandbits(_SAMPLES) * repeat ^ (block << (_SAMPLES * index))
        for index, atom in enumerate(atoms, start=1)
    }
    [result] = Evaluator(circuit, [root])(values.__getitem__, _SAMPLES * (len(atoms) + 1))
    changed = result ^ (result & block) * repeat
    return [atom for i, atom in enumerate(atoms, start=1) if not changed >> (_SAMPLES * i) & block]

"""Shorten formulas for people and other tools to read, within a fixed effort."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from .circuit import FALSE, TRUE, Circuit
from .minimisation import fit, truth_table, without_idle_atoms

MAX_REFITTED_ATOMS = 12
LEAST_REFITTED_FORMULAS, MAX_REFITTED_FORMULAS = 32, 256
MAX_PROPAGATED_NAMES = 20_000
"""The most names, in all formulas of one call, that constants are propagated through."""


def simplified(circuit: Circuit, roots: Sequence[int], urgent: int = 0) -> list[int]:
    """Return equivalent literals whose formulas are no longer, and name no atom without effect.

    The effort goes to the formulas in their order, and is raised for the first `urgent` ones. Atoms
    ``X >= 2`` and ``X >= 1`` are levels of one node, so the first never holds without the second.
    """
    lengths = _lengths(circuit, roots)
    formulas_left = min(max(LEAST_REFITTED_FORMULAS, urgent), MAX_REFITTED_FORMULAS)
    names_left = MAX_PROPAGATED_NAMES
    shorter = {}
    for root in dict.fromkeys(roots):
        literal, length, atoms = root, lengths[root >> 1], circuit.support([root])
        if length == len({name for name, _ in atoms}):  # it names each node once
            continue
        if formulas_left and len(atoms) > MAX_REFITTED_ATOMS and length <= names_left:
            names_left -= length
            literal = _propagated(circuit, literal)
            atoms = circuit.support([literal])
        if formulas_left and len(atoms) <= MAX_REFITTED_ATOMS:
            formulas_left -= 1
            shorter[root] = _refitted(circuit, literal)
        else:
            shorter[root] = without_idle_atoms(circuit, literal)
    return [shorter.get(root, root) for root in roots]


def _lengths(circuit: Circuit, roots: Sequence[int]) -> dict[int, int]:
    """Count the names in the formula of each gate that `roots` read."""
    lengths = {FALSE: 0}
    for gate in circuit.cone(roots):
        operands = circuit.operands[gate]
        lengths[gate] = lengths[operands[0] >> 1] + lengths[operands[1] >> 1] if operands else 1
    return lengths


def _refitted(circuit: Circuit, literal: int) -> int:
    """Fit a formula to the truth table of a literal, unless its own is as good."""
    atoms, points, truth = truth_table(circuit, literal)
    is_state = np.ones(len(points), np.bool_)
    for column, (name, level) in enumerate(atoms):
        for other, (other_name, other_level) in enumerate(atoms):
            if name == other_name and other_level < level:
                is_state &= points[:, column] <= points[:, other]
    columns = [circuit.atom(atom) for atom in atoms]
    fitted = fit(circuit, columns, points[is_state], truth[is_state])
    # A cover by primes names no idle atom, so if it names them all, none is idle.
    if len(circuit.support([fitted])) < len(atoms):
        literal = without_idle_atoms(circuit, literal)
    candidates = [literal, fitted, _factored(circuit, fitted)]
    lengths = _lengths(circuit, candidates)
    return min(candidates, key=lambda candidate: lengths[candidate >> 1])


def _factors(circuit: Circuit, literal: int) -> list[int]:
    """Return the distinct operands of a conjunction of any width, or else just the literal."""
    factors, pending = [], [literal]
    while pending:
        item = pending.pop()
        operands = circuit.operands[item >> 1]
        if operands and not item & 1:
            pending += reversed(operands)
        else:
            factors.append(item)
    return list(dict.fromkeys(factors))


def _factored(circuit: Circuit, literal: int) -> int:
    """Take the commonest literals out of a sum of products, or out of a product of sums."""

    def sum_of(products: list[list[int]]) -> int:  # it recurses once for each atom at most
        terms = []
        while products and all(products):
            uses = Counter(factor for product in products for factor in product)
            [(common, _)] = uses.most_common(1)
            rest = [
                [f for f in product if f != common] for product in products if common in product
            ]
            terms.append(circuit.conj(common, sum_of(rest)))
            products = [product for product in products if common not in product]
        return TRUE if products else circuit.any_of(terms)

    if circuit.operands[literal >> 1] is None:
        return literal
    products = [_factors(circuit, factor ^ 1) for factor in _factors(circuit, literal & ~1)]
    return sum_of(products) ^ 1 ^ (literal & 1)


def _propagated(circuit: Circuit, root: int) -> int:
    """Rewrite each operand of an "and" as if the others held, and of an "or" as if they did not.

    So ``A & (B | !A)`` becomes ``A & B``. Only operands that are plain atoms are assumed.
    """
    assumed: set[int] = set()
    done: list[int] = []
    pending: list[int | tuple[int, list[int], int]] = [root]
    while pending:
        item = pending.pop()
        if isinstance(item, tuple):
            is_negated, plain, count = item
            assumed.difference_update(plain)
            operands = [done.pop() for _ in range(count)]
            done.append(circuit.all_of([*plain, *operands]) ^ is_negated)
            continue
        factors = [factor for factor in _factors(circuit, item & ~1) if factor not in assumed]
        plain = [factor for factor in factors if circuit.operands[factor >> 1] is None]
        nested = [factor for factor in factors if circuit.operands[factor >> 1] is not None]
        assumed.update(plain)
        if any(factor ^ 1 in assumed for factor in plain):
            assumed.difference_update(plain)
            done.append(FALSE ^ (item & 1))
        else:
            pending += [(item & 1, plain, len(nested)), *nested]
    return done[0]

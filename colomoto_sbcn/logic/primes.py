"""All prime implicants of a function of a few atoms."""

from functools import cache

from ..errors import LimitError
from .circuit import Atom, Circuit, Evaluator, truth_table_columns

MAX_PRIME_ATOMS = 24


def prime_implicants(circuit: Circuit, root: int) -> list[dict[Atom, int]]:
    atoms = circuit.support([root])
    if len(atoms) > MAX_PRIME_ATOMS:
        raise LimitError(
            f"a rule has {len(atoms)} regulators, above the limit of {MAX_PRIME_ATOMS} for prime "
            "implicants. Take the closed loop to minibn or AEON instead."
        )
    value_of = dict(zip(atoms, truth_table_columns(len(atoms)), strict=True)).__getitem__
    [table] = Evaluator(circuit, [root])(value_of, 1 << len(atoms))

    @cache
    def primes(table: int, count: int) -> frozenset[int]:
        """Cubes as bit sets: bit ``2 * i + v`` sets atom i to v. This recurses on atoms only."""
        if table in (0, (1 << (1 << count)) - 1):
            return frozenset([0] if table else [])
        halves = table & ((1 << (1 << count - 1)) - 1), table >> (1 << count - 1)
        shared = primes(halves[0] & halves[1], count - 1)
        return shared | {
            cube | 1 << (2 * (count - 1) + value)
            for value, half in enumerate(halves)
            for cube in primes(half, count - 1) - shared
        }

    return [
        {atom: cube >> (2 * i + 1) & 1 for i, atom in enumerate(atoms) if cube >> (2 * i) & 3}
        for cube in sorted(primes(table, len(atoms)))
    ]

"""Made-up networks whose size and answer are known."""

import colomoto_sbcn as sbcn


def counter(bits, carry="1"):
    """Counts up by one whenever `carry` holds."""
    return {
        f"b{i}": f"b{i} ^ ({' & '.join([carry, *(f'b{j}' for j in range(i))])})"
        for i in range(bits)
    }


def shift_register(bits, **options):
    """Remembers the last inputs: 2^bits states, all of which matter."""
    rules = {"s0": f"u ^ s{bits - 1}"} | {f"s{i}": f"s{i - 1}" for i in range(1, bits)}
    cost = {"u": 1, "s0": 3, f"!s{bits // 2}": 2, "s1 ^ s2": -4}
    return sbcn.Problem(sbcn.load(rules, inputs=["u"]), **{"initial": [], "cost": cost} | options)

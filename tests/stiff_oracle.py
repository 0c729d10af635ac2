"""Random networks, bistable or stiff on purpose, solved with 500 digits apart from the package.

At a discount rate b a state is worth gain / b + bias + O(b), so a tiny b gives both.
"""

import random
from dataclasses import dataclass
from decimal import Decimal, localcontext
from itertools import combinations, product
from math import prod

import colomoto_sbcn as sbcn

DIGITS = 500
TINY = Decimal("1e-150")
DRUG_COST = Decimal("0.25")


def vote(voters, needed):
    return " | ".join("(" + " & ".join(some) + ")" for some in combinations(voters, needed))


@dataclass
class StiffCase:
    votes: dict
    """Each node is on if enough of its voters are: (voters, needed)."""
    rates: dict
    """(up, down) for each node, or nothing under synchronous updating."""
    noise: Decimal
    weights: dict
    start: tuple

    @classmethod
    def drawn(cls, seed):
        rng = random.Random(seed)
        nodes = list("ABCDE"[: rng.randint(3, 5)])
        votes = {}
        for node in nodes:
            voters = rng.sample(nodes, rng.choice([1, 3, 3, len(nodes), len(nodes)]))
            votes[node] = voters, min(len(voters), len(voters) // 2 + 1 + (rng.random() < 0.1))
        decades = rng.choice([0, 3, 9])

        def rate():
            return rng.choice([1, 3]) * Decimal(10) ** rng.choice([-decades, 0, decades])

        rates = {node: (rate(), rate()) for node in nodes} if rng.random() < 0.6 else {}
        noise = Decimal(10) ** -rng.randint(2, 12) * bool(not rates or rng.random() < 0.75)
        weights = {node: rng.choice([1, 2, 10]) for node in rng.sample(nodes, 2)}
        return cls(votes, rates, noise, weights, tuple(rng.randint(0, 1) for _ in nodes))

    @property
    def states(self):
        return list(product((0, 1), repeat=len(self.votes)))

    def levels(self, state):
        return dict(zip(self.votes, state, strict=True))

    def problem(self, **changes):
        net = sbcn.load({node: vote(*rule) for node, rule in self.votes.items()}, inhibit=["A"])
        keys = {
            "initial": self.levels(self.start),
            "cost": self.weights | {"A_off": float(DRUG_COST)},
            "noise": float(self.noise),
            "updating": "asynchronous" if self.rates else "synchronous",
            "rates": {node: list(map(float, pair)) for node, pair in self.rates.items()},
        }
        return sbcn.Problem(net, **keys | changes)

    def step(self, state, is_dosed=False):
        """Return the cost, and the weight of each other state."""
        levels = self.levels(state)
        aims = [int(sum(levels[v] for v in voters) >= k) for voters, k in self.votes.values()]
        aims[0] *= not is_dosed
        weights = {}
        if self.rates:
            for place, rates in enumerate(self.rates.values()):
                other = (*state[:place], 1 - state[place], *state[place + 1 :])
                rate = max(rates) if is_dosed and place == 0 else rates[state[place]]
                weights[other] = self.noise + rate * (aims[place] != state[place])
        else:
            for other in self.states:
                flips = [a != b for a, b in zip(state, other, strict=True)]
                chance = prod(self.noise if flip else 1 - self.noise for flip in flips)
                reached = other if any(flips) else tuple(aims)
                weights[reached] = weights.get(reached, 0) + chance
        cost = sum(w * levels[node] for node, w in self.weights.items()) + DRUG_COST * is_dosed
        return cost, {other: w for other, w in weights.items() if w and other != state}


def precisely():
    return localcontext(prec=DIGITS)


def worth(chain, leak):
    """Solve ``leak * v = cost + drift(v)`` by Gauss-Jordan elimination."""
    states, rows = list(chain), []
    for place, (cost, weights) in enumerate(chain.values()):
        rows.append([-Decimal(weights.get(other, 0)) for other in states] + [Decimal(cost)])
        rows[place][place] = leak + sum(weights.values())
    for place, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and row[place]:
                factor = row[place] / pivot[place]
                row[place:] = [
                    a - factor * b for a, b in zip(row[place:], pivot[place:], strict=True)
                ]
    return {state: rows[place][-1] / rows[place][place] for place, state in enumerate(states)}


def gain_and_bias(chain, start):
    once, twice = worth(chain, TINY)[start], worth(chain, 2 * TINY)[start]
    return float(2 * TINY * (once - twice)), float(2 * twice - once)


def best_chain(options, leak):
    """Return the chain of the best policy, by policy iteration."""
    chain = {state: own[0] for state, own in options.items()}
    while True:
        values, earlier = worth(chain, leak), dict(chain)
        for state, own in options.items():
            slacks = [
                c + sum(w * (values[t] - values[state]) for t, w in ws.items()) for c, ws in own
            ]
            if slacks[own.index(chain[state])] - min(slacks) > TINY:
                chain[state] = own[slacks.index(min(slacks))]
        if chain == earlier:
            return chain

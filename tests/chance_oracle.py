"""Random small problems under chance, solved by brute force in fractions, apart from the package.

At a discount rate b a state is worth gain / b + bias + O(b). So plain discounted policy iteration,
at a tiny b and in exact arithmetic, gives the least gain and then the least bias.
"""

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import prod

from hypothesis import strategies as st
from oracle import Case, cases, holds, text

import colomoto_sbcn as sbcn

TINY = Fraction(1, 10**30)
CHANCES = st.sampled_from([Fraction(1, 10), Fraction(1, 3), Fraction(1, 2), Fraction(4, 5)])
RATES = st.sampled_from([Fraction(0), Fraction(1, 10), Fraction(1), Fraction(2), Fraction(25)])
NODE_NOISE = [(Fraction(1, 4), 0), (Fraction(1, 2), 3)]


@dataclass
class ChanceCase:
    case: Case
    updating: str
    rates: dict
    switching: dict
    disturbances: dict
    noise: Fraction | dict
    second_rules: dict
    """second_rules[mode, node] is another rule of a Boolean node, with its probability."""
    starts: dict
    """The probability of each level, for the nodes that start at random."""

    @property
    def is_timed(self):
        return self.updating == "asynchronous"

    def problem(self, **changes):
        case, plain = self.case, self.case.problem("all")

        def written(mode, node, formulas):
            if (mode, node) not in self.second_rules:
                return {k + 1: text(formula) for k, formula in enumerate(formulas)}
            other, chance = self.second_rules[mode, node]
            return [(text(formulas[0]), 1 - chance), (text(other), chance)]

        modes = {
            mode: {node: written(mode, node, formulas) for node, formulas in rules.items()}
            | {name: name for name in case.free_inputs}
            for mode, rules in case.rules.items()
        }
        net = sbcn.load(
            modes, inputs=case.free_inputs, inhibit=case.inhibit, activate=case.activate
        )
        keys = {
            key: getattr(self, key)
            for key in ("updating", "rates", "switching", "disturbances", "noise")
        }
        return plain.replace(**{"net": net, "initial": case.start | self.starts} | keys | changes)

    def start_chances(self):
        options = [
            self.starts.get(node, {level: 1}).items() for node, level in self.case.start.items()
        ]
        return {tuple(k for k, _ in pick): prod(p for _, p in pick) for pick in product(*options)}

    def actions(self):
        doses = product((0, 1), repeat=len(self.case.inputs))
        modes = [None] if self.switching else list(self.case.rules)
        return [(dict(zip(self.case.inputs, d, strict=True)), m) for d in doses for m in modes]

    def _directions(self, node, levels, mode):
        """The probability that the node aims below, at or above its level: -1, 0 or 1."""
        formulas = self.case.rules[mode][node]
        rule = max(
            [k + 1 for k, formula in enumerate(formulas) if holds(formula, levels)], default=0
        )
        aims = [(rule, 1)]
        if node in self.disturbances:
            aims = [(1, self.disturbances[node]), (0, 1 - self.disturbances[node])]
        elif (mode, node) in self.second_rules:
            other, chance = self.second_rules[mode, node]
            aims = [(rule, 1 - chance), (int(holds(other, levels)), chance)]
        directions = defaultdict(Fraction)
        for aim, chance in aims:
            aim = 0 if levels.get(f"{node}_off") else aim
            aim = self.case.tops[node] if levels.get(f"{node}_on") else aim
            directions[(aim > levels[node]) - (aim < levels[node])] += chance
        return directions

    def _jumps(self, state, levels, mode):
        for place, (node, top) in enumerate(self.case.tops.items()):
            up, down = self.rates.get(node, (1, 1))
            if levels.get(f"{node}_off") or levels.get(f"{node}_on"):
                up = down = max(up, down) or 1
            for way, chance in self._directions(node, levels, mode).items():
                rate = chance * {1: up, 0: 0, -1: down}[way]
                yield (*state[:place], state[place] + way, *state[place + 1 :]), rate
            if top == 1:
                flip = self.noise
                if isinstance(flip, dict):
                    flip = flip.get(node, (0, 0))[state[place]]
                yield (*state[:place], 1 - state[place], *state[place + 1 :]), flip

    def steps(self, state, levels, mode):
        flips = [
            [(0, 1 - self.noise), (1, self.noise)] if top == 1 else [(0, 1)]
            for top in self.case.tops.values()
        ]
        for pick in product(*flips):
            chance = prod(p for _, p in pick)
            if any(flip for flip, _ in pick):
                yield tuple(x ^ flip for x, (flip, _) in zip(state, pick, strict=True)), chance
                continue
            for ways in product(
                *(self._directions(n, levels, mode).items() for n in self.case.tops)
            ):
                successor = tuple(x + way for x, (way, _) in zip(state, ways, strict=True))
                yield successor, chance * prod(p for _, p in ways)

    def step(self, state, inputs, mode, until_broken=False):
        """(expected cost, weight of each other state, probability of breaking a constraint)."""
        levels = dict(zip(self.case.tops, state, strict=True)) | inputs
        cost, weights, broken = 0, defaultdict(Fraction), 0
        for drawn, chance in (self.switching or {mode: 1}).items():
            if not chance:
                continue
            cost += chance * sum(Fraction(w) for f, w in self.case.cost if holds(f, levels, drawn))
            is_broken = self.case.step(state, inputs, drawn) is None
            broken += chance * is_broken
            for target, weight in (self._jumps if self.is_timed else self.steps)(
                state, levels, drawn
            ):
                if weight and target != state and not (is_broken and until_broken):
                    weights[target] += chance * weight
        return cost, dict(weights), broken

    def safe_options(self):
        """For each state that has an endless run, (cost, weights) of each action that keeps one."""
        options = {
            s: [self.step(s, *action) for action in self.actions()] for s in self.case.states()
        }
        options = {s: [step[:2] for step in steps if not step[2]] for s, steps in options.items()}
        for _ in range(len(options) + 1):
            alive = {state for state, own in options.items() if own}
            options = {s: [o for o in options[s] if alive >= o[1].keys()] for s in alive}
        return options

    def violation(self, action_at):
        steps = {s: self.step(s, *action_at(s), until_broken=True) for s in self.case.states()}
        ended = {"broken": (1, {})}
        for state, (_, weights, broken) in steps.items():
            is_sure = broken and self.is_timed
            ended[state] = (0, {"broken": 1} if is_sure else weights | {"broken": broken})
        return {state: gain for state, (gain, _) in gains_and_biases(ended).items()}


def worth(chain, discount):
    """Solves discount * v = cost + sum of weight * (v[target] - v), by Gauss-Jordan elimination."""
    states = list(chain)
    rows = []
    for state, (cost, weights) in chain.items():
        row = [-Fraction(weights.get(other, 0)) for other in states] + [Fraction(cost)]
        row[states.index(state)] = discount + sum(weights.values())
        rows.append(row)
    for i, pivot in enumerate(rows):
        for row in rows:
            if row is not pivot and row[i]:
                factor = row[i] / pivot[i]
                row[:] = [a - factor * b if b else a for a, b in zip(row, pivot, strict=True)]
    return {
        state: row[-1] / row[i] for i, (state, row) in enumerate(zip(states, rows, strict=True))
    }


def gains_and_biases(chain):
    once, twice = worth(chain, TINY), worth(chain, 2 * TINY)
    return {s: (2 * TINY * (once[s] - twice[s]), 2 * twice[s] - once[s]) for s in chain}


def optimum(options):
    chain = {state: own[0] for state, own in options.items()}
    while True:
        values, earlier = worth(chain, TINY), dict(chain)
        for state, own in options.items():
            chain[state] = min(
                [chain[state], *own],
                key=lambda o, s=state: (
                    o[0] + sum(w * (values[t] - values[s]) for t, w in o[1].items())
                ),
            )
        if chain == earlier:
            return gains_and_biases(chain)


@st.composite
def chance_cases(draw, shapes=((1, 1), (1, 1, 1), (2, 1), (2, 1, 1), (3,), (2, 2))):
    case = draw(cases(shapes=list(shapes)))
    nodes, modes = list(case.tops), list(case.rules)
    if draw(st.booleans()):
        case.constraints = []  # under chance, most cannot be met

    def some(keys, values):
        return draw(st.dictionaries(st.sampled_from(keys), values, max_size=2)) if keys else {}

    def split(first, second, chance):
        return {first: chance, second: 1 - chance}

    is_timed = draw(st.booleans())
    booleans = [(mode, node) for mode in modes for node in nodes if case.tops[node] == 1]
    formulas = st.sampled_from(
        [f for rules in case.rules.values() for fs in rules.values() for f in fs]
    )
    drawn = ChanceCase(
        case=case,
        updating="asynchronous" if is_timed else "synchronous",
        rates=some(nodes, st.tuples(RATES, RATES)) if is_timed else {},
        switching=split(*modes[:2], draw(CHANCES | st.just(0)))
        if modes[1:] and draw(st.booleans())
        else {},
        disturbances=some(nodes[:1], CHANCES),
        noise=draw(st.sampled_from([0, 0, 0, 0, Fraction(1, 100), Fraction(1, 4), 1])),
        second_rules=some(booleans, st.tuples(formulas, CHANCES)),
        starts={node: split(0, case.tops[node], p) for node, p in some(nodes, CHANCES).items()},
    )
    if is_timed and drawn.noise == 1:  # a rate of 1 is nothing special, so it stands for these
        flipping = [node for node in nodes if case.tops[node] == 1]
        drawn.noise = dict(zip(flipping, NODE_NOISE, strict=False))
    return drawn


def cost_of_law(case, action_at):
    """The mean gain over the starts, or None if a run may break a constraint."""
    starts = case.start_chances()
    chain, pending = {}, list(starts)
    while pending:
        if (state := pending.pop()) not in chain:
            cost, weights, broken = case.step(state, *action_at(state))
            if broken:
                return None
            chain[state] = cost, weights
            pending += weights
    values = gains_and_biases(chain)
    return sum(chance * values[state][0] for state, chance in starts.items())


def least_cost(case):
    """None if some start has no endless run."""
    best, starts = optimum(case.safe_options()), case.start_chances()
    if best.keys() >= starts.keys():
        return sum(chance * best[state][0] for state, chance in starts.items())
    return None

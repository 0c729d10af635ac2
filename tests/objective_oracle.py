"""Totals and games on random small problems, by brute force in fractions, apart from the package.

Each option is a list of replies, (cost, weights of the successors), of which the adversary picks
one. Chance has a single reply. All but a horizon is discounted strategy iteration: a target is
a tiny discount with a less tiny cost of time, so that never arriving is dear beyond all else.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

from chance_oracle import TINY, ChanceCase, chance_cases, worth
from hypothesis import strategies as st
from oracle import holds, text

NEVER = 10**15
DISCOUNTS = st.sampled_from([Fraction(1, 10), Fraction(1, 2), Fraction(9, 10), Fraction(999, 1000)])


@dataclass
class ObjectiveCase:
    dynamics: ChanceCase
    target: tuple | None
    horizon: int | None
    terminal: list
    discount: Fraction | None
    worst_case: bool

    def problem(self, **changes):
        keys = {
            "target": self.target and text(self.target),
            "horizon": self.horizon,
            "terminal_cost": {text(formula): weight for formula, weight in self.terminal},
            "discount": self.discount,
            "worst_case": self.worst_case,
        }
        return self.dynamics.problem(**keys | changes)

    def levels(self, state):
        return dict(zip(self.dynamics.case.tops, state, strict=True))

    def is_goal(self, state):
        return self.target is None or holds(self.target, self.levels(state))

    def stops_at(self, state):
        return bool(self.target) and not self.horizon and self.is_goal(state)

    def is_safe(self, state):
        tops = self.dynamics.case.tops
        on_state = [f for f in self.dynamics.case.constraints if names_in(f) <= tops.keys()]
        return all(holds(formula, self.levels(state)) for formula in on_state)

    def end_cost(self, state):
        return sum(weight for f, weight in self.terminal if holds(f, self.levels(state)))

    def outcomes(self, state, inputs, mode):
        """(probability, cost, successor, whether it is allowed) in one synchronous step."""
        dynamics, levels = self.dynamics, self.levels(state) | inputs
        for drawn, chance in (dynamics.switching or {mode: 1}).items():
            cost = sum(Fraction(w) for f, w in dynamics.case.cost if holds(f, levels, drawn))
            is_allowed = dynamics.case.step(state, inputs, drawn) is not None
            for successor, weight in dynamics.steps(state, levels, drawn):
                if chance * weight:
                    yield chance * weight, cost, successor, is_allowed

    def replies(self, state, action, is_free):
        if self.dynamics.is_timed:
            cost, weights, broken = self.dynamics.step(state, *action)
            return None if broken and not is_free else [(cost, weights)]
        outcomes = list(self.outcomes(state, *action))
        if not (is_free or all(outcome[3] for outcome in outcomes)):
            return None
        if self.worst_case:
            return [(cost, {successor: 1}) for _, cost, successor, _ in outcomes]
        weights = defaultdict(Fraction)
        for chance, _, successor, _ in outcomes:
            weights[successor] += chance
        return [(sum(chance * cost for chance, cost, *_ in outcomes), weights)]

    def least_costs(self, action_at=None, is_free=False, is_helped=False):
        """By feasible state. `action_at(state, step)` leaves the controller no choice.

        If it `is_helped`, it picks the reply too.
        """

        def options(state, step=0):
            actions = [action_at(state, step)] if action_at else self.dynamics.actions()
            replies = (action and self.replies(state, action, is_free) for action in actions)
            allowed = [option for option in replies if option]
            return [[reply] for option in allowed for reply in option] if is_helped else allowed

        states = [s for s in self.dynamics.case.states() if is_free or self.is_safe(s)]
        if self.horizon:
            return self._backwards(states, options)
        if self.target:
            return self._to_the_target(states, options)
        game = lasting({state: options(state) for state in states})
        if not self.discount:
            return {s: rounded(TINY * value) for s, value in game_worth(game, TINY).items()}
        if self.dynamics.is_timed:
            return game_worth(game, Fraction(-math.log(self.discount)))
        values = game_worth(game, 1 / self.discount - 1)
        return {state: value / self.discount for state, value in values.items()}

    def _backwards(self, states, options):
        later, factor = {s: self.end_cost(s) for s in states if self.is_goal(s)}, self.discount or 1
        for step in reversed(range(self.horizon)):
            costs = {
                state: [
                    max(c + factor * sum(p * later[t] for t, p in ws.items()) for c, ws in option)
                    for option in options(state, step)
                    if all(later.keys() >= ws.keys() for _, ws in option)
                ]
                for state in states
            }
            later = {state: min(own) for state, own in costs.items() if own}
        return later

    def _to_the_target(self, states, options):
        game = {
            state: [[(TINY**2 * self.end_cost(state), {})]]
            if self.is_goal(state)
            else [[(cost + TINY, ws) for cost, ws in option] for option in options(state)]
            for state in states
        }
        values = game_worth(lasting(game), TINY**2)
        return {state: rounded(value) for state, value in values.items() if value < NEVER}

    def best_chance(self):
        """Of ever reaching the target, by state, where there are no constraints."""
        game = {
            state: [[(0, {})]]
            if self.is_goal(state)
            else [
                [(1, o[0][1])]
                for a in self.dynamics.actions()
                if (o := self.replies(state, a, False))
            ]
            for state in self.dynamics.case.states()
        }
        return {state: 1 - TINY * value for state, value in game_worth(game, TINY).items()}

    def violation(self, action_at):
        """By state, in synchronous steps: the chance of a breach before the run ends."""
        states = self.dynamics.case.states()
        risk = {state: Fraction(not self.is_safe(state)) for state in states}
        if self.horizon:
            for step in reversed(range(self.horizon)):
                by_state = {s: self.outcomes(s, *action_at(s, step)) for s in states}
                risk = {
                    state: sum(p * (risk[t] if is_allowed else 1) for p, _, t, is_allowed in own)
                    for state, own in by_state.items()
                }
            return risk
        chain = {"broken": (1, {})}
        for state in states:
            weights = defaultdict(Fraction)
            for chance, _, successor, is_allowed in self.outcomes(state, *action_at(state, 0)):
                weights[successor if is_allowed else "broken"] += chance
            chain[state] = (risk[state], {}) if self.stops_at(state) else (0, weights)
        return {s: rounded(TINY * value) for s, value in worth(without_loops(chain), TINY).items()}


def names_in(formula):
    if formula[0] in ("at least", "mode"):
        return {formula[1] if formula[0] == "at least" else "@"}
    return set().union(*map(names_in, formula[1:]))


def rounded(value):
    return value.limit_denominator(10**11)


def without_loops(chain):
    return {s: (c, {t: w for t, w in ws.items() if t != s}) for s, (c, ws) in chain.items()}


def lasting(game):
    for _ in range(len(game) + 1):
        alive = {state for state, options in game.items() if options}
        game = {s: [o for o in game[s] if all(alive >= ws.keys() for _, ws in o)] for s in alive}
    return game


def game_worth(game, rate):
    """Hoffman and Karp: the controller moves only once no reply can be bettered."""
    picked = {state: (options[0], options[0][0]) for state, options in game.items()}
    while True:
        values = worth(without_loops({s: reply for s, (_, reply) in picked.items()}), rate)

        def score(state, reply, values=values):
            return reply[0] + sum(w * (values[t] - values[state]) for t, w in reply[1].items())

        def worst(state, option, first=()):
            return option, max([*first, *option], key=partial(score, state))

        better = {s: worst(s, option, [reply]) for s, (option, reply) in picked.items()}
        if better == picked:
            better = {
                s: min([own, *(worst(s, o) for o in game[s])], key=lambda p, s=s: score(s, p[1]))
                for s, own in picked.items()
            }
        if better == picked:
            return values
        picked = better


@st.composite
def objective_cases(draw, kinds=("target", "horizon", "discount", "average"), sides=None):
    dynamics, kind = draw(chance_cases()), draw(st.sampled_from(kinds))
    sides = sides or ["adversary", *(["nobody", "chance", "chance"] * (kind != "average"))]
    side, case = draw(st.sampled_from(sides)), dynamics.case
    if side != "chance" or kind == "horizon":
        dynamics.updating, dynamics.rates = "synchronous", {}
    if side != "chance":
        dynamics.noise = 0
    if side == "nobody":
        dynamics.switching = dynamics.disturbances = dynamics.second_rules = dynamics.starts = {}
    elif side == "adversary" and not (dynamics.switching or dynamics.second_rules):
        dynamics.disturbances = {next(iter(case.tops)): Fraction(1, 3)}
    atoms = st.sampled_from(
        [("at least", n, k + 1) for n, top in case.tops.items() for k in range(top)]
    )
    literals = atoms | st.tuples(st.just("!"), atoms)
    formulas = literals | st.tuples(st.sampled_from("&|"), literals, literals)
    has_target = kind == "target" or (kind == "horizon" and draw(st.booleans()))
    if has_target:
        case.cost = [(formula, abs(weight)) for formula, weight in case.cost]
    weights = st.sampled_from([Fraction(1, 3), 7] + [-2] * (not has_target))
    ends = kind in ("target", "horizon")
    is_discounted = kind == "discount" or (kind == "horizon" and draw(st.booleans()))
    return ObjectiveCase(
        dynamics=dynamics,
        target=draw(formulas) if has_target else None,
        horizon=draw(st.integers(1, 6)) if kind == "horizon" else None,
        terminal=draw(st.lists(st.tuples(formulas, weights), max_size=1)) if ends else [],
        discount=draw(DISCOUNTS) if is_discounted else None,
        worst_case=side == "adversary",
    )

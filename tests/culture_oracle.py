"""Random small dishes of cells that divide and die, worked out apart from the package.

It uses dense matrices over all states, SciPy's matrix exponential and NumPy's eigenvalues.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st
from objective_oracle import names_in
from oracle import holds, text
from schedule_oracle import ScheduleCase, closure, schedule_cases
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

import colomoto_sbcn as sbcn

RATES = st.sampled_from([Fraction(1, 10), Fraction(1, 2), Fraction(3, 2)])


@dataclass
class CultureCase:
    plain: ScheduleCase
    division: object
    """A list of formulas with their rates, or a formula in a tuple for an event, or None."""
    death: object
    preculture: object
    burden: int
    """What each living cell pays, all the time."""

    def __post_init__(self):
        self.states, self.is_timed = self.plain.states, self.plain.dynamics.is_timed
        self.grows = self.division is not None or self.death is not None
        self.alive = ~self.event(self.death)
        self.known = {}

    def event(self, written):
        is_event = isinstance(written, tuple)
        return np.array([is_event and holds(written[0], self.plain.levels(s)) for s in self.states])

    def is_price(self, formula):
        return self.grows and not names_in(formula) & self.plain.case.tops.keys()

    @property
    def cost_terms(self):
        is_rate = self.grows and self.plain.repeats
        return [(f, w) for f, w in self.plain.case.cost if not is_rate or self.is_price(f)]

    def problem(self):
        def table(terms):
            found = {}
            for formula, weight in terms:
                found[text(formula)] = found.get(text(formula), 0) + Fraction(weight)
            return found

        keys = {"preculture": self.preculture, "cost": table(self.cost_terms)}
        for key, own in (("division", self.division), ("death", self.death)):
            keys[key] = text(own[0]) if isinstance(own, tuple) else own and table(own)
        if self.grows and not self.plain.repeats:
            keys["cost"]["cells"] = self.burden
            keys["terminal_cost"] = table(self.plain.terminal) | {"cells": 1}
        try:
            return self.plain.problem().replace(**keys)
        except sbcn.ProblemError as error:
            assert "no cell is alive" in str(error) and not self.plain.starts() @ self.alive
            assume(False)

    def mean_of(self, terms, on, mode):
        """The sum of the weights that hold in each state, in the mean over any drawn modes."""
        inputs = {name: int(name in on) for name in self.plain.case.inputs}
        modes = self.plain.dynamics.switching or {mode: 1}
        return np.array(
            [
                sum(
                    float(chance * Fraction(weight))
                    for drawn, chance in modes.items()
                    for formula, weight in terms
                    if holds(formula, self.plain.levels(state) | inputs, drawn)
                )
                for state in self.states
            ],
            float,
        )

    def held(self, on, mode, duration, discount=None):
        """The matrix over the states, the dish and the cost so far, what may happen, and fail."""
        key = frozenset(on), mode, duration, discount
        if key in self.known:
            return self.known[key]
        moves, _, broken = self.plain.one_step(on, mode)
        size, factor, dividing = len(moves), float(discount or 1), self.event(self.division)
        terms = [(f, r) for f, r in self.division] if isinstance(self.division, list) else []
        terms += [(f, -r) for f, r in self.death] if isinstance(self.death, list) else []
        growth, living = self.mean_of(terms, on, mode), np.outer(self.alive, self.alive)
        links, broken = (moves > 0) & living, broken & self.alive
        moves = moves * living * (1 + np.outer(~dividing, dividing))
        whole = np.zeros((size + 2, size + 2))
        by_cell = [term for term in self.cost_terms if not self.is_price(term[0])]
        prices = [term for term in self.cost_terms if self.is_price(term[0])]
        burden = self.burden * (self.grows and not self.plain.repeats)
        whole[:size, -1] = (self.mean_of(by_cell, on, mode) + burden) * self.alive
        whole[size, -1] = self.mean_of(prices, on, mode)[0]
        if self.is_timed:
            whole[:size, :size] = moves + np.diag(growth + math.log(factor))
            whole[size, size] = math.log(factor)
            whole, links = expm(float(duration) * whole), closure(links) & living
            whole[:size, :size] *= links
            found = whole, links, links @ broken
        else:
            whole[:size, :size] = factor * np.exp(growth)[:, np.newaxis] * moves
            whole[size, size], whole[-1, -1] = factor, 1
            reach, fails = np.diag(self.alive), broken & False
            for _ in range(int(duration)):
                reach, fails = reach @ links, fails | reach @ broken
            found = np.linalg.matrix_power(whole, int(duration)), reach, fails
        self.known[key] = found
        return found

    def untreated(self, duration):
        return self.held((), self.plain.first_mode, duration)

    def origins(self):
        """The cells at time 0: one row, or one for each living start of a set."""
        starts = self.plain.starts()
        rows = np.eye(len(starts))[starts > 0] if self.plain.free_nodes else starts[np.newaxis]
        rows = rows * self.alive
        if self.preculture == "settled":
            rows = np.array([self.settled(row) for row in rows])
        elif self.preculture:
            rows = rows @ self.untreated(self.preculture)[0][:-2, :-2]
        rows = rows[rows.sum(axis=1) > 0]
        return rows / rows.sum(axis=1, keepdims=True)

    def settled(self, shares):
        matrix, links, _ = self.untreated(1)
        is_reached = (shares > 0) @ closure(links)
        matrix = matrix[:-2, :-2] * is_reached[:, np.newaxis]
        if radius(matrix) == 0:
            return 0 * shares
        power = matrix / radius(matrix) + np.eye(len(matrix))
        for _ in range(24):
            before, power = shares @ power, power @ power
            power /= power.max()
        after = shares @ power
        assume(abs(after / after.sum() - before / before.sum()).sum() < 1e-8)
        return np.where(after > 1e-30 * after.sum(), after, 0)

    def whole(self, schedule, discount=None):
        size = len(self.states)
        matrix, reach, fails = np.eye(size + 2), np.diag(self.alive), np.zeros(size, bool)
        for doses, mode in schedule:
            own, links, broken = self.held(doses, mode, self.plain.interval, discount)
            matrix, reach, fails = matrix @ own, reach @ links, fails | reach @ broken
        return matrix, reach, fails

    def final(self, schedule):
        """The cells in each state when the dish is read, from each origin."""
        matrix = self.whole(schedule)[0]
        if self.plain.washout:
            matrix = matrix @ self.untreated(self.plain.washout)[0]
        return self.origins() @ matrix[:-2, :-2]

    def costs(self, schedule):
        """The cost from each origin, and whether a constraint may be broken from it."""
        plain, origins = self.plain, self.origins()
        matrix, reach, fails = self.whole(schedule, plain.discount)
        if plain.repeats:
            period, is_reached = (
                float(plain.interval * plain.intervals),
                (origins > 0) @ closure(reach),
            )
            with np.errstate(divide="ignore"):
                rates = np.log([radius(matrix[:-2, :-2] * own[:, None]) for own in is_reached])
            return (rates + matrix[-2, -1]) / period, is_reached @ fails
        at_end, unsafe = np.zeros(len(matrix)), ~plain.is_safe() & self.alive
        for formula, weight in plain.terminal:
            mean = self.mean_of([(formula, weight)], (), plain.first_mode)
            at_end[: len(mean) + 1] += (
                [*0 * mean, mean[0]] if self.is_price(formula) else [*mean, 0]
            )
        at_end[:-2] = (at_end[:-2] + self.grows) * self.alive
        if plain.washout:
            washout, links, broken = self.untreated(plain.washout)
            at_end, unsafe = washout @ at_end, broken | links @ unsafe
        at_end[-1] = 1
        values = matrix @ at_end
        return origins @ values[:-2] + values[-2], (origins > 0) @ (fails | reach @ unsafe)

    def cost(self, schedule):
        """Infinite if a constraint may be broken. Forbidden starts of a set do not count."""
        costs, fails = self.costs(schedule)
        counts = np.ones(len(costs), bool)
        if self.plain.free_nodes and not self.preculture:
            counts = self.origins() @ self.plain.is_safe() > 0
        return math.inf if fails[counts].any() or not counts.any() else costs[counts].max()


def radius(matrix):
    """The spectral radius, block by block: between blocks, eigenvalues are ill-conditioned."""
    count, labels = connected_components(matrix > 0, connection="strong")
    blocks = (matrix[np.ix_(labels == label, labels == label)] for label in range(count))
    return max(abs(np.linalg.eigvals(block)).max() for block in blocks)


@st.composite
def culture_cases(draw, repeats=None, is_set=None):
    plain = draw(schedule_cases(repeats))
    options = {key: own for key, own in plain.options.items() if key != "doses"}
    washout = None if plain.washout == "settled" else plain.washout
    free_nodes = [] if is_set is False else plain.free_nodes
    plain = replace(plain, options=options, washout=washout, free_nodes=free_nodes, known={})
    formulas = [f for rules in plain.case.rules.values() for fs in rules.values() for f in fs]
    on_nodes = [f for f in formulas if names_in(f) <= plain.case.tops.keys()]
    rates = st.lists(st.tuples(st.sampled_from(formulas), RATES), min_size=1, max_size=2)
    either = rates | st.tuples(st.sampled_from(on_nodes)) if on_nodes else rates
    division, death = draw(st.none() | either), draw(st.none() | either)
    lengths = st.sampled_from([1, 3, "settled"])
    if division is None and death is None:
        assume(not plain.repeats)
        return CultureCase(plain, None, None, draw(lengths), 0)
    preculture = draw(st.none() | lengths)
    return CultureCase(plain, division, death, preculture, draw(st.sampled_from([0, 0, 2])))

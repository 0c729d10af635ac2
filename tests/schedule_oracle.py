"""Random small problems about schedules, solved by trying every one, apart from the package.

It works on all states with dense matrices and SciPy's matrix exponential. What may happen at all is
kept in Boolean matrices beside them.
"""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
from chance_oracle import ChanceCase, chance_cases
from hypothesis import assume
from hypothesis import strategies as st
from objective_oracle import names_in
from oracle import holds, text
from scipy.linalg import expm

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record


def closure(links):
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach


def long_run(matrix):
    """The Cesàro limit of the powers of a stochastic matrix."""
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(60):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


@dataclass
class Held:
    """What an action does in some time: the transitions, the cost, and what may happen."""

    matrix: np.ndarray
    cost: np.ndarray
    links: np.ndarray
    fails: np.ndarray
    survives: np.ndarray
    """The transitions of the runs that break no constraint."""


@dataclass
class ScheduleCase:
    dynamics: ChanceCase
    interval: Fraction
    intervals: int
    repeats: bool
    washout: object
    discount: object
    terminal: list
    free_nodes: list
    """The nodes that may start at any level, which makes the start a set."""
    max_active: object
    options: dict
    known: dict = field(default_factory=dict, repr=False)

    def __post_init__(self):
        self.case, self.states = self.dynamics.case, self.dynamics.case.states()
        self.first_mode = None if self.dynamics.switching else next(iter(self.case.rules))

    def levels(self, state):
        return dict(zip(self.case.tops, state, strict=True))

    def problem(self):
        keys = {"interval": self.interval, "max_active": self.max_active}
        if not self.repeats:
            terminal = {}
            for formula, weight in self.terminal:
                terminal[text(formula)] = terminal.get(text(formula), 0) + weight
            keys |= {"horizon": self.interval * self.intervals, "terminal_cost": terminal}
            keys |= {"washout": self.washout, "discount": self.discount}
        if self.free_nodes:
            keys["initial"] = self.case.start | dict.fromkeys(self.free_nodes, "*")
        try:
            problem = self.dynamics.problem(**keys)
        except sbcn.ProblemError as error:
            assume("the initial state is forbidden" not in str(error))
            raise
        # In "x | (u ^ u)" the brute force sees an input, and the product only the state.
        on_state = sum(item.on_state_alone for item in problem_record(problem).expressions)
        assume(on_state == len(self.state_constraints()))
        return problem

    def plan_options(self):
        return self.options | ({"period": self.interval * self.intervals} if self.repeats else {})

    def state_constraints(self):
        return [f for f in self.case.constraints if names_in(f) <= self.case.tops.keys()]

    def is_safe(self):
        return np.array(
            [all(holds(f, self.levels(s)) for f in self.state_constraints()) for s in self.states]
        )

    def one_step(self, on, mode):
        """The generator or the transition matrix, the costs, and where a constraint is broken."""
        inputs, size = {name: int(name in on) for name in self.case.inputs}, len(self.states)
        matrix, costs, broken = np.zeros((size, size)), np.zeros(size), np.zeros(size, bool)
        modes = [m for m, chance in self.dynamics.switching.items() if chance] or [mode]
        for row, state in enumerate(self.states):
            costs[row], weights, _ = self.dynamics.step(state, inputs, mode)
            for target, weight in weights.items():
                matrix[row, self.states.index(target)] = weight
            matrix[row, row] = (not self.dynamics.is_timed) - sum(weights.values())
            levels = self.levels(state) | inputs
            broken[row] = not all(holds(f, levels, m) for f in self.case.constraints for m in modes)
        return matrix, costs, broken

    def held(self, on, mode, duration, discount=None):
        key = frozenset(on), mode, duration, discount
        if key not in self.known:
            advance = self.in_time if self.dynamics.is_timed else self.in_steps
            self.known[key] = advance(*self.one_step(on, mode), duration, float(discount or 1))
        return self.known[key]

    @staticmethod
    def in_time(generator, costs, broken, duration, factor):
        size, whole = len(costs), np.zeros((len(costs) + 1,) * 2)
        whole[:size, :size], whole[:size, size] = generator + math.log(factor) * np.eye(size), costs
        whole, links = expm(float(duration) * whole), closure(generator > 0)
        kept = np.outer(~broken, ~broken)
        survives = expm(float(duration) * generator * kept) * kept
        return Held(
            whole[:size, :size] * links, whole[:size, size], links, links @ broken, survives
        )

    @staticmethod
    def in_steps(matrix, costs, broken, duration, factor):
        same = np.eye(len(costs))
        held = Held(same, 0 * costs, same > 0, broken & False, same)
        for _ in range(int(duration)):
            held = Held(
                factor * held.matrix @ matrix,
                held.cost + held.matrix @ costs,
                held.links @ (matrix > 0),
                held.fails | held.links @ broken,
                held.survives @ (matrix * ~broken[:, np.newaxis]),
            )
        return held

    def end_costs(self):
        return np.array(
            [sum(w for f, w in self.terminal if holds(f, self.levels(s))) for s in self.states],
            float,
        )

    def at_horizon(self):
        """The matrix from the horizon to the reading, and where a constraint breaks by then."""
        unsafe = ~self.is_safe()
        if not self.washout:
            return np.eye(len(self.states)), unsafe
        if self.washout != "settled":
            held = self.held((), self.first_mode, self.washout)
            return held.matrix, held.fails | held.links @ unsafe
        held = self.held((), self.first_mode, 1)
        return long_run(held.matrix), closure(held.links) @ held.fails

    def together(self, parts):
        same = np.eye(len(self.states))
        whole = Held(same, np.zeros(len(same)), same > 0, np.zeros(len(same), bool), same)
        for part in parts:
            whole = Held(
                whole.matrix @ part.matrix,
                whole.cost + whole.matrix @ part.cost,
                whole.links @ part.links,
                whole.fails | whole.links @ part.fails,
                whole.survives @ part.survives,
            )
        return whole

    def values_of(self, whole):
        """The cost from each state, and whether a constraint may be broken."""
        if self.repeats:
            gains = long_run(whole.matrix) @ whole.cost / float(self.interval * self.intervals)
            return gains, closure(whole.links) @ whole.fails
        matrix, fails = self.at_horizon()
        return (
            whole.cost + whole.matrix @ matrix @ self.end_costs(),
            whole.fails | whole.links @ fails,
        )

    def cells(self, schedule, discount):
        """The share of each kind of cell, and what the whole schedule does to it."""
        cuts = [
            sorted({0, 1, *(doses.get(n, 0) for doses, _ in schedule)}) for n in self.case.inputs
        ]
        for ranges in product(*map(pairwise, cuts)):
            threshold = {n: sum(r) / 2 for n, r in zip(self.case.inputs, ranges, strict=True)}
            parts = (
                self.held(
                    [n for n, d in doses.items() if d > threshold[n]], mode, self.interval, discount
                )
                for doses, mode in schedule
            )
            yield float(math.prod(high - low for low, high in ranges)), self.together(parts)

    def values(self, schedule):
        costs, fails = 0.0, False
        for share, whole in self.cells(schedule, self.discount):
            own, may_fail = self.values_of(whole)
            costs, fails = costs + share * own, fails | may_fail
        return costs, fails

    def starts(self):
        """The probability of each state at time 0, or for a set 1 at each start."""
        if not self.free_nodes:
            chances = self.dynamics.start_chances()
            return np.array([float(chances.get(state, 0)) for state in self.states])
        fixed = {n: level for n, level in self.case.start.items() if n not in self.free_nodes}
        return np.array(
            [self.levels(state).items() >= fixed.items() for state in self.states], float
        )

    def from_start(self, values, counted=True):
        starts = self.starts()
        return values[(starts > 0) & counted].max() if self.free_nodes else starts @ values

    def cost(self, schedule):
        """Infinite if a constraint may be broken. Forbidden starts of a set do not count."""
        costs, fails = self.values(schedule)
        counted = (self.starts() > 0) & (self.is_safe() if self.free_nodes else True)
        return (
            math.inf
            if fails[counted].any() or not counted.any()
            else self.from_start(costs, counted)
        )

    def violation(self, schedule):
        survival = 0.0
        for share, whole in self.cells(schedule, None):
            if self.repeats:
                ever = np.linalg.matrix_power(whole.survives, 2**26)
            elif self.washout == "settled":
                step = self.held((), self.first_mode, 1).survives
                ever = whole.survives @ np.linalg.matrix_power(step, 2**26)
            else:
                washout = self.held((), self.first_mode, self.washout or 0).survives
                ever = whole.survives @ washout if self.washout else whole.survives
            survival = survival + share * ever @ self.is_safe()
        return self.from_start(1 - survival)

    def final_levels(self, schedule):
        reached = sum(share * whole.matrix for share, whole in self.cells(schedule, None))
        means = self.starts() @ reached @ self.at_horizon()[0] @ np.array(self.states)
        return dict(zip(self.case.tops, means, strict=True))

    def dosings(self, offered):
        modes = [None] if self.dynamics.switching else list(self.case.rules)
        for doses in product(*([0, *offered.get(name, [1])] for name in self.case.inputs)):
            on = {name: dose for name, dose in zip(self.case.inputs, doses, strict=True) if dose}
            is_opposed = any(f"{node}_off" in on and f"{node}_on" in on for node in self.case.tops)
            if not is_opposed and (self.max_active is None or len(on) <= self.max_active):
                yield from ((on, mode) for mode in modes)

    def schedules(self, **tighter):
        options = self.options | tighter
        for schedule in product(self.dosings(options.get("doses", {})), repeat=self.intervals):
            times = [sum(d.get(name, 0) for d, _ in schedule) for name in self.case.inputs]
            if (
                changes_of(schedule) <= options.get("max_changes", math.inf)
                and sum(map(bool, times)) <= options.get("max_drugs", math.inf)
                and max(times, default=0) * self.interval <= options.get("max_time_on", math.inf)
            ):
                yield schedule

    def written(self, schedule):
        phases = [
            (self.interval, doses | ({f"@{mode}": 1} if mode else {})) for doses, mode in schedule
        ]
        return sbcn.Schedule(phases, repeat=self.repeats)

    def read(self, written):
        schedule = []
        for duration, doses in written.phases:
            [mode] = [name[1:] for name in doses if name[0] == "@"] or [self.first_mode]
            on = {n: Fraction(str(dose)) for n, dose in doses.items() if n[0] != "@"}
            schedule += [(on, mode)] * round(duration / self.interval)
        return schedule

    def feedback_values(self):
        """The least cost from each state, for a controller that looks once an interval."""
        actions = [
            self.held(on, mode, self.interval, self.discount) for on, mode in self.dosings({})
        ]
        matrix, fails = self.at_horizon()
        values = matrix @ self.end_costs()
        for _ in range(self.intervals):
            totals = [
                np.where(a.fails | a.links @ fails, np.inf, a.cost + a.matrix @ values)
                for a in actions
            ]
            fails = np.isinf(values := np.min(totals, axis=0))
            values = np.where(fails, 0, values)
        return values, fails

    def sampled_options(self):
        """For each state, the cost and transitions of each action that is safe for an interval."""
        actions = [self.held(on, mode, self.interval) for on, mode in self.dosings({})]
        options = {
            row: [
                (
                    Fraction(a.cost[row]) / self.interval,
                    {
                        to: Fraction(max(a.matrix[row, to], 1e-18))
                        for to in np.flatnonzero(a.links[row]).tolist()
                        if to != row
                    },
                )
                for a in actions
                if not a.fails[row]
            ]
            for row in range(len(self.states))
        }
        for _ in range(len(options) + 1):
            alive = {state for state, own in options.items() if own}
            options = {s: [o for o in options[s] if alive >= o[1].keys()] for s in alive}
        return options


def changes_of(schedule):
    return sum(before != after for before, after in pairwise(schedule))


def dose_of(schedule):
    return sum(sum(doses.values()) for doses, _ in schedule)


@st.composite
def schedule_cases(draw, repeats=None, shapes=((1, 1), (1, 1, 1), (2, 1), (2, 1, 1), (3,), (2, 2))):
    dynamics = draw(chance_cases(shapes))
    case = dynamics.case
    repeats = draw(st.sampled_from([False, False, True])) if repeats is None else repeats
    times = st.sampled_from([Fraction(1, 2), 1, Fraction(5, 2)] if dynamics.is_timed else [1, 2, 3])
    on_nodes = [f for rules in case.rules.values() for fs in rules.values() for f in fs]
    on_nodes = [f for f in on_nodes if names_in(f) <= case.tops.keys()]
    terms = st.lists(st.tuples(st.sampled_from(on_nodes), st.integers(-5, 20)), max_size=2)
    partial = st.sampled_from([[Fraction(1, 2)], [Fraction(3, 10), 1]])
    options = {
        "max_changes": st.integers(0, 1),
        "max_drugs": st.integers(0, 1),
        "max_time_on": st.sampled_from([0, 1, Fraction(5, 2)]),
    }
    if case.inputs:
        options["doses"] = st.dictionaries(st.sampled_from(case.inputs), partial, max_size=2)
    found = ScheduleCase(
        dynamics=dynamics,
        interval=draw(times),
        intervals=draw(st.integers(1, 4)),
        repeats=repeats,
        washout=None if repeats else draw(st.none() | st.just("settled") | times),
        discount=None if repeats else draw(st.sampled_from([None, None, Fraction(4, 5)])),
        terminal=draw(terms) if on_nodes and not repeats else [],
        free_nodes=[]
        if dynamics.starts
        else draw(st.lists(st.sampled_from(list(case.tops)), max_size=2)),
        max_active=draw(st.sampled_from([None, None, 1])),
        options=draw(st.fixed_dictionaries({}, optional=options)),
    )
    while len(list(found.dosings(found.options.get("doses", {})))) ** found.intervals > 600:
        found.intervals -= 1
    return found

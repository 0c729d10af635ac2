"""With concentrations and half-lives, plans and evaluations agree with a brute force.

It takes the mean of dense matrices over every way in which the inputs can be on. A concentration
that falls in continuous time is held at its value in the middle of each of many short times.
"""

import math
from dataclasses import dataclass, fields
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from culture_oracle import CultureCase, culture_cases
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from schedule_oracle import ScheduleCase

import colomoto_sbcn as sbcn

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*has no rule"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
PIECES = 40


def corners(on):
    """Each set of inputs that is on, with its chance, from triples of name, dose and occupancy."""
    for values in product((0, 1), repeat=len(on)):
        pairs = list(zip(on, values, strict=True))
        chance = math.prod(share if value else 1 - share for (_, _, share), value in pairs)
        if chance:
            yield frozenset(name for (name, _, _), value in pairs if value), chance


class Mixed(ScheduleCase):
    def one_step(self, on, mode):
        def plain(names):
            if (names, mode) not in self.known:
                self.known[names, mode] = ScheduleCase.one_step(self, names, mode)
            return self.known[names, mode]

        matrix = sum(chance * plain(names)[0] for names, chance in corners(on))
        return matrix, None, plain(frozenset(name for name, dose, _ in on if dose))[2]


@dataclass
class Dosed(CultureCase):
    drugs: dict

    def problem(self):
        return super().problem().replace(pharmacology=self.drugs)

    def mean_of(self, terms, on, mode):
        total = 0
        for names, chance in corners(on):
            key = repr(terms), names, mode
            if key not in self.known:
                self.known[key] = CultureCase.mean_of(self, terms, names, mode)
            total = total + chance * self.known[key]
        return total

    def occupancy(self, name, level):
        own = self.drugs.get(name, {})
        if "ec50" in own:
            level = level ** own["hill"] / (level ** own["hill"] + own["ec50"] ** own["hill"])
        return own.get("max_effect", 1) * level

    def stage(self, levels, doses, mode, duration, discount):
        """The matrices of one stage in turn. `levels` go from those before it to those after."""
        count = (PIECES if levels else 1) if self.is_timed else int(duration)

        def level(name, time):
            half_life = self.drugs.get(name, {}).get("half_life")
            left = levels.get(name, 0) * 2 ** (-time / half_life) if half_life else 0
            return max(left, doses.get(name, 0))

        length, names = float(duration) / count, sorted({*levels, *doses})
        for piece in range(count):
            time = length * (piece + self.is_timed / 2)
            on = tuple((n, doses.get(n, 0), self.occupancy(n, level(n, time))) for n in names)
            yield self.held(on, mode, length, discount)
        lingering = [name for name in names if "half_life" in self.drugs.get(name, {})]
        levels.update({name: level(name, float(duration)) for name in lingering})

    def chained(self, parts):
        size = len(self.states)
        matrix, reach, fails = np.eye(size + 2), np.diag(self.alive), np.zeros(size, bool)
        for own, links, broken in parts:
            matrix, reach, fails = matrix @ own, reach @ links, fails | reach @ broken
        return matrix, reach, fails

    def whole(self, schedule, discount=None):
        levels, interval = {}, self.plain.interval
        for _ in range(1 + self.plain.repeats):
            parts = [p for own in schedule for p in self.stage(levels, *own, interval, discount)]
        self.left = levels
        return self.chained(parts)

    def untreated(self, duration):
        levels = {} if self.is_before else dict(self.left)
        return self.chained(self.stage(levels, {}, self.plain.first_mode, duration, None))

    def origins(self):
        self.is_before = True
        origins = super().origins()
        self.is_before = False
        return origins

    def doses_of(self, name):
        own = self.drugs.get(name)
        return [1] if own is None else [0.5, 3] if "ec50" in own else [0.5, 1]

    def schedules(self):
        """Every schedule, of which the doses take turns so that there are few."""
        for schedule in self.plain.schedules():
            yield [
                ({name: self.doses_of(name)[-(k % 2)] for name in doses}, mode)
                for k, (doses, mode) in enumerate(schedule)
            ]


@st.composite
def dosed_cases(draw, lingers, **keys):
    case = draw(culture_cases(**keys))
    plain, drugs = case.plain, {}
    assume(plain.case.inputs and case.preculture != "settled")
    assume(case.grows or not plain.repeats)
    for name in draw(st.sets(st.sampled_from(sorted(plain.case.inputs)), min_size=1)):
        own = drugs[name] = {"max_effect": draw(st.sampled_from([1, 1, 0.75, 0]))}
        if draw(st.booleans()):
            own |= {"ec50": 2, "hill": draw(st.sampled_from([1, 2]))}
        if lingers and not plain.problem()._record.network.rivals_of(name):
            own["half_life"] = draw(st.sampled_from([1, 3]))
    plain = Mixed(*(getattr(plain, own.name) for own in fields(plain)[:-2]), options={})
    case = Dosed(plain, case.division, case.death, case.preculture, case.burden, drugs)
    assume(len(case.origins()))
    return case


def cost_of(result):
    return result.average_cost if result.total_cost is None else result.total_cost


def near(value, lingers):
    return pytest.approx(value, rel=2e-3, abs=1e-3) if lingers else pytest.approx(value, 1e-6, 1e-7)


@pytest.mark.parametrize("lingers", [False, True])
@settings(max_examples=40)
@given(data=st.data())
def test_evaluate(lingers, data):
    case = data.draw(dosed_cases(lingers))
    plain, schedule = case.plain, data.draw(st.sampled_from(list(case.schedules())))
    found = sbcn.evaluate(case.problem(), plain.written(schedule), method="exact")
    costs, fails = case.costs(schedule)
    assert cost_of(found) == near(costs.max(), lingers and case.is_timed)
    if not (plain.dynamics.switching or plain.repeats):
        assert (found.violation > 0) == fails.any() or found.violation == 0 == case.cost(schedule)
    if not (plain.repeats or plain.free_nodes):
        [cells] = case.final(schedule)
        levels = list(cells @ np.array(case.states) / (cells.sum() or 1))
        assert list(found.final) == near(levels, lingers and case.is_timed)
    assert "nan" not in str(found).lower()


@pytest.mark.parametrize("lingers", [False, True])
@settings(max_examples=25)
@given(data=st.data())
def test_plan(lingers, data):
    case = data.draw(dosed_cases(lingers, repeats=False))
    plain, doses = case.plain, {name: case.doses_of(name)[0] for name in case.drugs}
    assume(len(list(plain.schedules())) <= (32 if lingers else 300))
    schedules = [
        [({name: doses.get(name, 1) for name in on}, mode) for on, mode in schedule]
        for schedule in plain.schedules()
    ]
    least = min(map(case.cost, schedules))
    if least == math.inf:
        with pytest.raises((sbcn.InfeasibleError, sbcn.LimitError), match="no schedule"):
            sbcn.plan(case.problem(), doses=doses, method="exact")
        return
    plan = sbcn.plan(case.problem(), doses=doses, method="exact")
    assert plan.total_cost == near(least, lingers and case.is_timed)
    weights = [Fraction(weight) for _, weight in (*case.cost_terms, *plain.terminal)]
    assert plan.optimal or lingers or min(weights) < 0
    assert "nan" not in str(plan).lower()


@pytest.mark.parametrize("lingers", [False, True])
@settings(max_examples=30)
@given(data=st.data())
def test_simulation(lingers, data):
    case = data.draw(dosed_cases(lingers, repeats=False, is_set=False))
    assume(not (isinstance(case.death, tuple) and case.preculture))  # too few runs may be left
    schedule = data.draw(st.sampled_from(list(case.schedules())))
    found = sbcn.evaluate(case.problem(), case.plain.written(schedule), method="simulate")
    [cost], [fails] = case.costs(schedule)
    slack = 2e-3 if lingers else 1e-9
    assert abs(found.total_cost - cost) <= 5 * found.standard_error + slack * (1 + abs(cost))
    assert fails or not found.violation

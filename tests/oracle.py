"""Random small problems, and a brute-force solver that shares no code with the package."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product

from hypothesis import strategies as st

import colomoto_sbcn as sbcn


def text(formula):
    match formula:
        case ("at least", name, level):
            return f"{name} >= {level}"
        case ("mode", name):
            return f"@{name}"
        case ("!", operand):
            return f"!({text(operand)})"
        case (operator, left, right):
            return f"({text(left)}) {operator} ({text(right)})"


def holds(formula, levels, mode=None):
    match formula:
        case ("at least", name, level):
            return levels[name] >= level
        case ("mode", name):
            return mode == name
        case ("!", operand):
            return not holds(operand, levels, mode)
        case (operator, left, right):
            a, b = holds(left, levels, mode), holds(right, levels, mode)
            return {"&": a and b, "|": a or b, "^": a != b, "->": not a or b}[operator]


@dataclass
class Case:
    tops: dict
    """Highest level of each node."""
    free_inputs: list
    inhibit: list
    activate: list
    rules: dict
    """rules[mode][node][k - 1] says when the node aims at level k or higher."""
    cost: list
    constraints: list
    max_active: int | None
    start: dict

    @property
    def inputs(self):
        drugs = [f"{n}_off" for n in self.inhibit] + [f"{n}_on" for n in self.activate]
        return self.free_inputs + drugs

    def problem(self, initial=None, copies=0):
        """`copies` adds nodes that mirror the first one, and a cost that never applies."""
        mirrors = [f"mirror{i}" for i in range(copies)]
        first = next(iter(self.tops))
        modes = {
            mode: {m: " | ".join(map(text, rules[first])) for m in mirrors}
            | {n: {k + 1: text(f) for k, f in enumerate(fs)} for n, fs in rules.items()}
            | {name: name for name in self.free_inputs}
            for mode, rules in self.rules.items()
        }
        net = sbcn.load(
            modes, inputs=self.free_inputs, inhibit=self.inhibit, activate=self.activate
        )
        cost = {}
        for formula, weight in self.cost:
            cost[text(formula)] = cost.get(text(formula), 0) + weight
        if mirrors:
            cost[f"({' | '.join(mirrors)}) & !({' & '.join(mirrors)})"] = 1000
        return sbcn.Problem(
            net,
            initial=initial or self.start | dict.fromkeys(mirrors, 0),
            cost=cost,
            constraints=[text(formula) for formula in self.constraints],
            max_active=self.max_active,
        )

    def states(self):
        return list(product(*(range(top + 1) for top in self.tops.values())))

    def step(self, state, inputs, mode):
        """(successor, cost), or None if the step is not allowed."""
        levels = dict(zip(self.tops, state, strict=True)) | inputs
        if self.max_active is not None and sum(inputs.values()) > self.max_active:
            return None
        if any(inputs.get(f"{n}_off") and inputs.get(f"{n}_on") for n in self.tops):
            return None
        if not all(holds(formula, levels, mode) for formula in self.constraints):
            return None
        successor = []
        for node, top in self.tops.items():
            aims = [k + 1 for k, f in enumerate(self.rules[mode][node]) if holds(f, levels)]
            target = 0 if inputs.get(f"{node}_off") else max(aims, default=0)
            target = top if inputs.get(f"{node}_on") else target
            successor.append(levels[node] + (target > levels[node]) - (target < levels[node]))
        cost = sum(weight for formula, weight in self.cost if holds(formula, levels, mode))
        return tuple(successor), Fraction(cost)

    def graph(self):
        edges = {state: {} for state in self.states()}
        for state, mode in product(edges, self.rules):
            for levels in product((0, 1), repeat=len(self.inputs)):
                if result := self.step(state, dict(zip(self.inputs, levels, strict=True)), mode):
                    successor, cost = result
                    edges[state][successor] = min(cost, edges[state].get(successor, cost))
        return edges


def lasso_costs(costs, cycle_start):
    """(average, bias) straight from their definitions."""
    cycle = costs[cycle_start:]
    average = sum(cycle) / len(cycle)
    excess = [sum(costs[:time]) - time * average for time in range(cycle_start, len(costs))]
    return average, sum(excess) / len(excess)


def best_lasso(graph, start):
    """The least (average, bias, steps on the way in) over every simple lasso, or None."""
    tenths = {s: [(t, int(10 * cost)) for t, cost in edges.items()] for s, edges in graph.items()}
    # One lasso for each distinct (paid on the way, paid on the cycle, ...) keeps this quick.
    found, pending = {}, [([start], [0])]
    while pending:
        path, paid = pending.pop()
        for successor, cost in tenths[path[-1]]:
            if successor in path:
                entry = path.index(successor)
                kind = (entry, len(path), paid[-1] + cost - paid[entry], sum(paid[entry:]))
                found[kind] = [*paid, paid[-1] + cost]
            else:
                pending.append(([*path, successor], [*paid, paid[-1] + cost]))
    least = min((Fraction(total, end - entry) for entry, end, total, _ in found), default=None)
    return min(
        (
            (*lasso_costs([Fraction(b - a, 10) for a, b in pairwise(paid)], entry), entry)
            for (entry, end, total, _), paid in found.items()
            if total == least * (end - entry)
        ),
        default=None,
    )


def runs_for_ever(graph, start):
    alive = set(graph)
    for _ in graph:
        alive = {state for state in alive if alive & graph[state].keys()}
    return start in alive


def formulas(atoms, size=4):
    return st.recursive(
        st.sampled_from(atoms),
        lambda inner: (
            st.tuples(st.just("!"), inner)
            | st.tuples(st.sampled_from(["&", "|", "^", "->"]), inner, inner)
        ),
        max_leaves=size,
    )


SHAPES = [(1,), (1, 1), (1, 1, 1), (1, 1, 1), (2, 1), (1, 3)]


@st.composite
def cases(draw, shapes=SHAPES):
    tops = {f"x{i}": top for i, top in enumerate(draw(st.sampled_from(shapes)))}
    some_nodes = st.lists(st.sampled_from(list(tops)), unique=True, max_size=2)
    free_inputs = draw(st.sampled_from([[], ["u"], ["u"]]))
    case = Case(tops, free_inputs, draw(some_nodes), draw(some_nodes)[:1], {}, [], [], None, {})
    atoms = [("at least", n, k + 1) for n, top in tops.items() for k in range(top)]
    rule = formulas(atoms + [("at least", name, 1) for name in free_inputs])
    for mode in "abc"[: draw(st.integers(1, 3))]:
        case.rules[mode] = {n: [draw(rule) for _ in range(top)] for n, top in tops.items()}
    controls = [("at least", name, 1) for name in case.inputs] + [("mode", m) for m in case.rules]
    weights = st.integers(-3, 5) | st.sampled_from([Fraction(1, 2), Fraction(-7, 10)])
    case.cost = draw(
        st.lists(st.tuples(formulas(atoms + controls, 2), weights), min_size=1, max_size=6)
    )
    loose = st.tuples(st.just("|"), formulas(atoms, 2), formulas(atoms + controls, 2))
    case.constraints = draw(st.lists(loose, max_size=2))
    case.max_active = draw(st.sampled_from([None, None, 1, 2]))
    case.start = {node: draw(st.integers(0, top)) for node, top in tops.items()}
    return case


def check_run(case, controller):
    """Replay the listed steps on the oracle's own rules."""
    steps = controller.transient + controller.cycle
    for step, following in zip(steps, [*steps[1:], controller.cycle[0]], strict=True):
        state, successor = (tuple(s.state[node] for node in case.tops) for s in (step, following))
        assert case.step(state, step.inputs, step.mode) == (successor, step.cost)
        action = controller(step.state)
        assert (action.inputs, action.mode) == (step.inputs, step.mode)
    costs = lasso_costs([step.cost for step in steps], len(controller.transient))
    assert costs == (controller.average_cost, controller.transient_cost)

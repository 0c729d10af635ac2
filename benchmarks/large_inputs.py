"""Made-up problems, tables and files of ten times the usual size or more, for limits.py."""

import random
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import colomoto_sbcn as sbcn


def tangle(nodes: int, inputs: int, **options: Any) -> sbcn.Problem:
    """Random rules round a ring, so that every node matters and runs do not settle."""
    generator, rules = random.Random(0), {}
    for node in range(nodes):
        one, other, third = (f"x{generator.randrange(nodes)}" for _ in range(3))
        rules[f"x{node}"] = f"!x{(node - 1) % nodes} ^ ({one} & {other} | {third})"
    net = sbcn.load(rules, inhibit=[f"x{node + 1}" for node in range(inputs)])
    return sbcn.Problem(net, **{"initial": [], "cost": {"x0": 10}} | options)


def disturbed(nodes: int, cost: str) -> sbcn.Problem:
    """Each step has 2^nodes outcomes, of which Parity reads all, and Growth one."""
    names = [f"d{node}" for node in range(nodes)]
    rules = {"K": "1", "Growth": "d0 & K", "Parity": " ^ ".join(names)}
    net = sbcn.load(rules | {name: name for name in names}, inhibit=["K"])
    costs = {cost: 10, "K_off": 1}
    return sbcn.Problem(net, initial=[], cost=costs, disturbances=dict.fromkeys(names, 0.3))


def counter(bits: int, **options: Any) -> sbcn.Problem:
    """One run of 2^bits steps."""
    rules = {
        f"c{bit}": f"c{bit} ^ ({' & '.join(['1', *(f'c{low}' for low in range(bit))])})"
        for bit in range(bits)
    }
    net = sbcn.load(rules | {"K": "1"}, inhibit=["K"])
    return sbcn.Problem(net, initial=[], cost={f"c{bits - 1} & K": 3, "K_off": 1}, **options)


def oscillator(nodes: int) -> sbcn.Problem:
    """Drugs lead to all 2^nodes states. Proving the figures takes more memory than solving does."""
    rules = {"x0": f"!x{nodes - 1}"} | {f"x{node}": f"x{node - 1}" for node in range(1, nodes)}
    net = sbcn.load(rules, inhibit=["x0", f"x{nodes // 3}"], activate=[f"x{2 * nodes // 3}"])
    cost = {"x0": 1} | dict.fromkeys(net.inputs, 10)
    return sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous")


def idle_crowd(nodes: int) -> sbcn.Problem:
    """A switch that is quick to solve, beside many restless nodes that cost nothing."""
    rules = {f"x{node}": f"!x{(node - 1) % nodes} ^ x{node * 7 % nodes}" for node in range(nodes)}
    net = sbcn.load(rules | {"K": "1", "Growth": "K"}, inhibit=["K"])
    return sbcn.Problem(net, initial=[], cost={"Growth": 10, "K_off": 1}, updating="asynchronous")


def many_starts(nodes: int) -> sbcn.Problem:
    """A law has to cover 2^nodes starts, of which few differ to the solver."""
    names = [f"x{node}" for node in range(nodes)]
    rules = dict.fromkeys(names, "K") | {"K": "1", "Growth": f"K & ({' ^ '.join(names)})"}
    net = sbcn.load(rules, inhibit=["K"])
    return sbcn.Problem(net, initial="all", cost={"Growth": 10, "K_off": 1})


def dish(nodes: int, inputs: int, horizon: int | None = 12, **options: Any) -> sbcn.Problem:
    """A tangle that is treated by the clock."""
    timing = {"updating": "asynchronous", "interval": 1, "horizon": horizon}
    return tangle(nodes, inputs, **timing | options)


def mutants(members: int) -> sbcn.Cohort:
    problem = dish(200, 3)
    starts = (
        [f"x{bit + 10}" for bit in range(16) if number >> bit & 1] for number in range(members)
    )
    return sbcn.Cohort({str(n): problem.replace(initial=start) for n, start in enumerate(starts)})


def culture(nodes: int, inputs: int, horizon: int | None = 12, **options: Any) -> sbcn.Problem:
    """A dish whose cells divide and die."""
    fates = {"cost": {}, "division": {"x0": 0.04}, "death": {"x1 & !x0": 0.03}}
    return dish(nodes, inputs, horizon, **fates | options)


def dosed(nodes: int, inputs: int, half_life: float | None = None, **options: Any) -> sbcn.Problem:
    """A culture whose drugs have concentrations."""
    curve = {"ec50": 1} | ({"half_life": half_life} if half_life else {})
    pharmacology = {f"x{node + 1}_off": curve for node in range(inputs)}
    return culture(nodes, inputs, pharmacology=pharmacology, **options)


def population(nodes: int, steps: int, is_coupled: bool = True) -> sbcn.Problem:
    """An UPMaBoSS model of a ring. If it is coupled, each rate reads a share of the cells."""
    files = {
        "bnd": "Node Toxin { rate_up = 0; rate_down = 0; }\n"
        "Node Division { rate_up = x0 ? 0.01 : 0; rate_down = 0; }\n"
        "Node Death { rate_up = Toxin & x1 ? 0.01 : 0; rate_down = 0; }\n",
        "cfg": "max_time = 1;\ntime_tick = 0.1;\n",
        "upp": f"death = Death;\ndivision = Division;\nsteps = {steps};\n",
    }
    for node in range(nodes):
        rule = f"logic = !x{(node - 1) % nodes} ^ x{(node + 2) % nodes};"
        rates = f"rate_up = @logic ? $k{node} : 0; rate_down = @logic ? 0 : 1;"
        files["bnd"] += f"Node x{node} {{ {rule} {rates} }}\n"
        files["cfg"] += f"$k{node} = 1;\n"
        if is_coupled:
            files["upp"] += f"$k{node} u= 0.5 + p[(x{node}) = (1)];\n"
    with tempfile.TemporaryDirectory() as folder:
        for suffix, text in files.items():
            Path(folder, f"ring.{suffix}").write_text(text)
        net = sbcn.load(Path(folder, "ring.bnd"), inputs=["Toxin"])
    return sbcn.Problem(net, initial=[], interval=max(1, steps // 100))


def patients(members: int, nodes: int) -> sbcn.Cohort:
    """A cohort from random tables, of mutations in 5 nodes and of expression in 10."""
    draw, names = np.random.default_rng(0), [f"P{member}" for member in range(members)]
    levels = draw.choice([0, 1, np.nan], (members, 5), p=[0.1, 0.1, 0.8])
    mutations = pd.DataFrame(levels, names, [f"x{node}" for node in range(4, 9)])
    expression = pd.DataFrame(
        draw.random((members, 10)), names, [f"x{node}" for node in range(nodes - 10, nodes)]
    )
    return sbcn.Cohort.from_profiles(dish(nodes, 3), mutations, expression)


class Study(NamedTuple):
    problem: sbcn.Problem
    data: pd.DataFrame
    free: list[str]


def study(
    problem: sbcn.Problem,
    rows: int,
    treatments: int,
    readouts: int = 1,
    times: int = 3,
    free: str = "growth",
) -> Study:
    """Random counts and shares of the first nodes, under random concentrations."""
    draw, drugs = np.random.default_rng(0), list(problem.network.inputs)
    doses = draw.uniform(0.1, 10, (treatments, len(drugs))).round(3)
    data = pd.DataFrame(doses[np.arange(rows) % treatments], columns=drugs)
    shares = pd.DataFrame(draw.random((rows, readouts - 1))).add_prefix("x")
    data = data.assign(
        time=draw.integers(1, times + 1, rows) * 12 / times, cells=draw.uniform(1, 2, rows)
    )
    return Study(problem, data.join(shares), [free])


DISHES: dict[str, Callable[[], Any]] = {
    "a dish of 3,000 nodes": lambda: dish(3000, 3),
    "a dish with 200 drugs": lambda: dish(300, 200, max_active=2),
    "50 drugs, 500 intervals": lambda: dish(200, 50, horizon=500, max_active=2),
    "500 intervals": lambda: dish(200, 3, horizon=500),
    "500 intervals, 16 nodes": lambda: dish(16, 3, horizon=500),
    "500 intervals, synchronous": lambda: dish(200, 3, horizon=500, updating="synchronous"),
    "2,000 members": lambda: mutants(2000),
}
PROBLEMS: dict[str, Callable[[], sbcn.Problem]] = {
    "3,000 nodes": lambda: tangle(3000, 3),
    "3,000 nodes, asynchronous": lambda: tangle(3000, 3, updating="asynchronous"),
    "3,000 nodes, horizon 10,000": lambda: tangle(3000, 3, horizon=10_000),
    "10,000 nodes": lambda: tangle(10_000, 3),
    "10,000 nodes, asynchronous": lambda: tangle(10_000, 3, updating="asynchronous"),
    "17 inputs": lambda: tangle(200, 17),
    "17 inputs, asynchronous": lambda: tangle(200, 17, updating="asynchronous"),
    "200 inputs": lambda: tangle(300, 200),
    "16,384 outcomes": lambda: disturbed(14, "Parity"),
    "horizon 10,000": lambda: counter(14, horizon=10_000),
    "16,384 outcomes that cost nothing": lambda: disturbed(14, "Growth"),
    "3,000 nodes that cost nothing": lambda: idle_crowd(3000),
    "4 million starts": lambda: many_starts(22),
    "131,072 states that oscillate": lambda: oscillator(17),
    "262,144 states that oscillate": lambda: oscillator(18),
}
CULTURES: dict[str, Callable[[], Any]] = {
    "3,000 nodes that grow": lambda: culture(3000, 3),
    "200 drugs, growth": lambda: culture(300, 200, max_active=2),
    "500 intervals, growth": lambda: culture(200, 3, horizon=500),
    "500 intervals, 16 nodes that grow": lambda: culture(16, 3, horizon=500),
}
GROWTH_RATES: dict[str, Callable[[], Any]] = {
    f"the growth rate of {nodes:,} nodes": partial(culture, nodes, 3, None) for nodes in (16, 3000)
}
CONCENTRATIONS: dict[str, Callable[[], Any]] = {
    "50 concentrations": lambda: dosed(200, 50),
    "12 concentrations, synchronous": lambda: dosed(14, 12, updating="synchronous"),
    "half-lives, 16 nodes": lambda: dosed(16, 3, half_life=2),
    "half-lives, 3,000 nodes": lambda: dosed(3000, 3, half_life=2),
    "half-lives, 500 intervals": lambda: dosed(10, 3, half_life=2, horizon=500),
    "50 half-lives": lambda: dosed(200, 50, half_life=2),
}
POPULATIONS: dict[str, Callable[[], Any]] = {
    "1,000 coupled nodes": lambda: population(1000, 48),
    "16 coupled nodes": lambda: population(16, 48),
    "10,000 steps, 6 coupled nodes": lambda: population(6, 10_000),
    "10,000 steps, 100 coupled nodes": lambda: population(100, 10_000),
    "10,000 steps, 14 nodes": lambda: population(14, 10_000, is_coupled=False),
}
COHORTS: dict[str, Callable[[], Any]] = {
    "2,000 patients of 20 nodes": lambda: patients(2000, 20),
    "200 patients of 500 nodes": lambda: patients(200, 500),
}
STUDIES: dict[str, Callable[[], Any]] = {
    "100,000 rows": lambda: study(dosed(6, 3), 100_000, 20),
    "10,000 treatments": lambda: study(dosed(6, 3), 10_000, 10_000),
    "10,000 times": lambda: study(dosed(6, 3), 20_000, 2, times=10_000),
    "200,000 values": lambda: study(dosed(100, 3), 2000, 20, readouts=100),
    "1.9 million values": lambda: study(dosed(100, 3), 19_000, 20, readouts=100),
    "a plate for 16 nodes": lambda: study(dosed(16, 3), 100, 20, free="rates"),
    "a plate for 3,000 nodes": lambda: study(dosed(3000, 3), 100, 20),
    "900 parameters": lambda: study(dosed(450, 3), 100, 4, free="rates"),
    "20,000 rows, 200 parameters": lambda: study(dosed(100, 3), 20_000, 4, free="rates"),
}
INPUTS = (
    PROBLEMS | DISHES | CULTURES | GROWTH_RATES | CONCENTRATIONS | POPULATIONS | COHORTS | STUDIES
)
OVERSIZED: dict[str, tuple[str, Callable[[], str]]] = {
    "a file of 40 MB": ("large.bnet", lambda: "A, A\n" + "#" * 40_000_000),
    "200,000 brackets": ("deep.bnet", lambda: f"A, {'(' * 200_000}A{')' * 200_000}"),
    "200,000 brackets, MaBoSS": (
        "deep.bnd",
        lambda: f"node A {{ logic = {'(' * 200_000}A{')' * 200_000}; }}",
    ),
    "190,000 rules of five operators": (
        "many.bnet",
        lambda: "".join(f"x{i}, x{i} & !a | x{i} & !b | x{i} & !c\n" for i in range(190_000)),
    ),
    "190,000 votes": (
        "votes.bnet",
        lambda: "".join(f"x{i}, maj(x{i}, a, b, c, d)\n" for i in range(190_000)),
    ),
    "190,000 exclusive ors, MaBoSS": (
        "many.bnd",
        lambda: "".join(f"node x{i} {{ logic = x{i} ^ x1 ^ x2; }}\n" for i in range(190_000)),
    ),
    "190,000 truth tables": (
        "many.cnet",
        lambda: (
            ".v 190000\n"
            + "".join(f".n {i} 4 {i} 1 2 3\n1010 1\n0101 1\n" for i in range(1, 190_001))
        ),
    ),
    "10,000 levels of XML": ("deep.sbml", lambda: "<a>" * 10_000 + "</a>" * 10_000),
    "a key with 40,000 dots": ("dotted.toml", lambda: "a." * 40_000 + "a = 1"),
    "a .upp file of 40 MB": ("large.upp", lambda: "steps = 1;\n" + "#" * 40_000_000),
    "200,000 brackets, .upp": ("deep.upp", lambda: f"$k u= {'(' * 200_000}1{')' * 200_000};"),
    "900,000 updates": (
        "many.upp",
        lambda: "".join(f"$k{i} u= p[A = 1];\n" for i in range(900_000)),
    ),
    "2 million terms in an update": ("long.upp", lambda: "$k u= 1" + " + p[A = 1]" * 2_000_000),
    "a billion steps": ("steps.upp", lambda: "steps = 1000000000;"),
    "a table of 40 MB": ("large.csv", lambda: "time,cells\n" + "1,1.00000\n" * 4_000_000),
    "a million rows": ("long.csv", lambda: "time,cells\n" + "1,1\n" * 1_000_000),
    "30 million empty lines": ("empty.csv", lambda: "time,cells\n" + "\n" * 30_000_000),
    "10 million columns": ("wide.csv", lambda: "x0," * 10_000_000 + "\n1"),
    "15 million cells": ("full.csv", lambda: "x0," * 999 + "x0\n" + ("1," * 999 + "1\n") * 15_000),
    "90,000 treatments": (
        "doses.csv",
        lambda: "x1_off,cells\n" + "".join(f"{i},1\n" for i in range(90_000)),
    ),
}

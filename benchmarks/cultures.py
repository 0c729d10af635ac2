"""Cells that divide and die: proofs, a published optimum, simulation, and what growth costs.

python benchmarks/cultures.py [proofs] [tolerance] [simulated] [lncap] [overhead] [scaling]
                              [concentrations] [graded]
"""

import json
import math
import statistics
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from common import SHARED, agree, heading, measure, published, row, run_sections, warm_up
from schedules import kind_of, ring, timed

import colomoto_sbcn as sbcn

CASES = SHARED / "cultures"
GROWTH = {"division": {"x1": 0.2}, "death": {"Out & !x3": 0.3}, "terminal_cost": None}
PULSES = sbcn.Schedule([(2, ["x0_off"]), (2, ["x1_off"])], repeat=True)


def questions(*kinds: str) -> list[dict[str, Any]]:
    lines = map(json.loads, (CASES / "questions.jsonl").read_text().splitlines())
    return [line for line in lines if kind_of(line) in kinds]


def asked(question: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The problem or the cohort of a question, and the options of its plan."""
    problem, options = published(question["problem"]).replace(**question["with"]), question["plan"]
    if "spare" in question:
        options = options | {"spare": problem.replace(**question["spare"])}
    members = {name: problem.replace(**own) for name, own in question.get("members", {}).items()}
    return sbcn.Cohort(members, question["weights"]) if members else problem, options


def proofs() -> None:
    warm_up()
    heading("Exact plans", ["Questions", "Count", "Proved", "Median (s)", "Longest (s)"])
    for kind in ("count", "events", "burden", "clones", "steps", "spare", "rate"):
        seconds, proved = [], 0
        for question in questions(kind):
            problem, options = asked(question)
            plan, time_taken = timed(sbcn.plan, problem, **options)
            known = question.get("total_cost", question.get("average_cost"))
            is_right = math.isclose(
                plan.upper_bound, known, rel_tol=1e-6, abs_tol=1e-7 * (kind == "rate")
            )
            agree(question["name"], True, is_right)
            seconds.append(time_taken)
            proved += plan.optimal
        row(kind, len(seconds), proved, statistics.median(seconds), max(seconds))


def drug_tolerance(rise: float, fall: float, intervals: int, doses: int) -> sbcn.Problem:
    """The model of Gunnarsson, Magnússon and Foo (2025), with a mode for each dose."""
    modes, death = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for number, dose in enumerate(np.linspace(0, 10, doses).tolist()):
            up, down = 0.0004 + rise * dose, max(0, round(0.004 - fall * dose, 12))
            modes[f"c{number}"] = path = Path(folder, f"c{number}.bnd")
            path.write_text(f"Node T {{ rate_up = {up:.12f}; rate_down = {down:.12f}; }}\n")
            death[f"!T & @c{number}"] = 0.08 * dose / (1 + dose)
            path.with_suffix(".cfg").write_text("T.istate = 0;\n")
        net = sbcn.load(modes)
    return sbcn.Problem(
        net,
        initial={"T": {0: 0.990706, 1: 0.009294}},
        division={"!T": 0.04, "T": 0.001},
        death=death,
        horizon=1200,
        interval=1200 // intervals,
    )


def tolerance() -> None:
    warm_up()
    heading("Drug tolerance", ["k", "m", "Intervals", "Doses", "log(cells)", "Proved", "Seconds"])
    known = {
        (0.0004, 0): (-5.44901, -5.45622),
        (0, 0.0004): (-5.91484, -5.99897),
        (0.0004, 0.0004): (-4.48503, -4.52778),
    }
    for rates, logs in known.items():
        for size, log in zip(((12, 11), (50, 21)), logs, strict=True):
            plan, seconds = timed(sbcn.plan, drug_tolerance(*rates, *size))
            row(*rates, *size, f"{math.log(plan.cells):.5f}", plan.optimal, seconds)
            agree(str(rates), True, abs(math.log(plan.cells) - log) < 3e-5)  # the start is rounded


def simulated(stride: int = 1) -> None:
    """The exact evaluator judges each plan. The gain is in log(cells), over the best constant."""
    warm_up()
    shares, is_within, seconds = defaultdict(list), defaultdict(list), defaultdict(list)
    for question in questions("count", "events", "clones")[::stride]:
        problem, options = asked(question)
        constant = sbcn.plan(problem, **options, max_changes=0).cells
        plan, time_taken = timed(sbcn.plan, problem, method="simulate", time_limit=10, **options)
        cells = sbcn.evaluate(problem, plan.schedule, method="exact").cells
        for kind in (kind_of(question), "all"):
            gain = math.log(constant / cells) / math.log(constant / question["total_cost"])
            shares[kind].append(min(1.0, gain))
            is_within[kind].append(abs(plan.cells - cells) <= 2 * plan.cells_error)
            seconds[kind].append(time_taken)
    columns = ["Mean share of the gain", "Least share", "Within two errors", "Median (s)"]
    heading("Forced to simulate", ["Questions", "Count", *columns])
    for kind in sorted(shares, key=lambda kind: kind == "all"):
        figures = statistics.mean(shares[kind]), min(shares[kind]), float(np.mean(is_within[kind]))
        row(kind, len(shares[kind]), *figures, statistics.median(seconds[kind]))


def lncap() -> None:
    warm_up()
    heading("LNCaP", ["Treatment", "Cells", "Standard error", "Independent count", "Seconds"])
    problem, both = sbcn.Problem.load(CASES / "lncap_growth.toml"), ["PI3K_off", "AR_off"]
    long = problem.replace(horizon=672)
    cases = [
        ("None", problem, None, 4.175),
        ("Both throughout", problem, both, 1.825),
        (
            "Both for 24, then HSPs_off",
            problem,
            sbcn.Schedule([(24, both), (24, ["HSPs_off"])]),
            1.957,
        ),
        ("Both for 672", long, both, 160),
        ("The same, with AR_off idle", long, ["PI3K_off"], 615_000),
    ]
    for name, own, treatment, known in cases:
        found, seconds = timed(sbcn.evaluate, own, treatment, runs=24_000)
        row(name, found.cells, found.cells_error, known, seconds)
    plan, seconds = timed(sbcn.plan, problem, max_time_on=24)
    fresh = sbcn.evaluate(problem, plan, runs=100_000, seed=1)
    row(f"The plan, on fresh runs: {plan.schedule}", fresh.cells, fresh.cells_error, "", seconds)


def job(name: str, grows: bool) -> None:
    """A job with growth, or with a cost on the same nodes in its place."""
    nodes = 16 if name == "Exact evaluation" else 11 if name == "Exact plan" else 100
    keys = GROWTH if grows else {"terminal_cost": {"x1": 1, "Out & !x3": 1}}
    problem = ring(nodes, interval=2, **keys)
    if name == "Exact evaluation":
        sbcn.evaluate(problem, PULSES, method="exact")
    elif name == "Exact plan":
        sbcn.plan(problem, method="exact", max_time_on=4)
    elif name == "Simulation":
        sbcn.evaluate(problem, PULSES, method="simulate", runs=50_000)
    else:
        problem = sbcn.Problem.load(CASES / "lncap_growth.toml")
        if not grows:
            cost = {"Proliferation": 1, "Apoptosis": 1}
            problem = problem.replace(division=None, death=None, terminal_cost=cost)
        sbcn.evaluate(problem, ["PI3K_off", "AR_off"], method="simulate", runs=50_000)


def overhead() -> None:
    heading("What growth costs", ["Job", "Without (s)", "With (s)", "Ratio"])
    for name in ("Exact evaluation", "Exact plan", "Simulation", "Simulation of LNCaP"):
        without, growing = (measure(job, name, grows, repeats=3).seconds for grows in (False, True))
        row(name, without, growing, growing / without)


def dish(method: str, horizon: int, runs: int, clones: int) -> None:
    problem = ring(12 if method == "exact" else 40, horizon=horizon, **GROWTH)
    cohort = sbcn.Cohort.with_random_rates(problem, fold=2, size=clones)
    sbcn.evaluate(cohort, PULSES, method=method, runs=runs)


def scaling() -> None:
    heading("Ten times the size", ["Method", "Horizon", "Runs", "Clones", "Seconds", "Peak (MB)"])
    for size in ((20, 4096, 4), (200, 4096, 4), (20, 40_960, 4), (20, 4096, 40)):
        for method in ("exact", "simulate")[size[1] > 4096 :]:
            row(method, *size, *measure(dish, method, *size)[1:])


def concentrations() -> None:
    warm_up()
    columns = [
        "Questions",
        "Count",
        "Proved",
        "Most above the optimum",
        "Median (s)",
        "Longest (s)",
    ]
    heading("Plans with concentrations", columns)
    for kind in ("graded", "linger"):
        seconds, excesses, proved = [], [], 0
        for question in questions(kind):
            problem, options = asked(question)
            plan, time_taken = timed(sbcn.plan, problem, **options)
            seconds.append(time_taken)
            excesses.append(abs(plan.total_cost / question["total_cost"] - 1))
            proved += plan.optimal
        row(kind, len(seconds), proved, max(excesses), statistics.median(seconds), max(seconds))


def six_drugs(method: str, pharmacology: dict[str, float] | None) -> None:
    """Give six drugs to a ring, from random starts, for the first half of the time."""
    size = 16 if method == "exact" else 40
    rules = {f"x{n}": f"x{n - 1} & !x{(n + 2) % size}" for n in range(1, size)}
    net = sbcn.load({"x0": f"!x{size - 1}"} | rules, inhibit=[f"x{2 * n}" for n in range(6)])
    doses = {name: 1 + number * bool(pharmacology) for number, name in enumerate(net.inputs)}
    problem = sbcn.Problem(
        net,
        initial="random",
        updating="asynchronous",
        horizon=10,
        terminal_cost={f"x{size - 1}": 1},
        pharmacology=pharmacology and dict.fromkeys(net.inputs, pharmacology),
    )
    sbcn.evaluate(problem, sbcn.Schedule([(5, doses)]), method=method, runs=50_000)


def graded() -> None:
    columns = ["Method", "Full doses (s)", "Graded (s)", "Ratio", "With a half-life (s)"]
    heading("Six drugs at once", columns)
    for method in ("exact", "simulate"):
        drugs = None, {"ec50": 1}, {"ec50": 1, "half_life": 2}
        full, mixed, fading = (measure(six_drugs, method, own, repeats=3).seconds for own in drugs)
        row(method, full, mixed, mixed / full, fading)


SECTIONS = {
    "proofs": proofs,
    "tolerance": tolerance,
    "simulated": simulated,
    "lncap": lncap,
    "overhead": overhead,
    "scaling": scaling,
    "concentrations": concentrations,
    "graded": graded,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(has no rule|the change lasts)")
    run_sections(SECTIONS, __doc__)

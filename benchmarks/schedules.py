"""Schedules: proofs, the search by simulation, published cases, and speed beside Storm and MaBoSS.

python benchmarks/schedules.py [proofs] [storm] [growth] [simulated] [published] [maboss]
    [rates] [scaling]
"""

import csv
import json
import random
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from common import (
    SHARED,
    agree,
    heading,
    measure,
    published,
    row,
    run_sections,
    warm_up,
)
from peers import maboss_run, storm_at_horizon

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.evaluation.evaluator import explore_treatments
from colomoto_sbcn.policy.reading import read_treatment

CASES = SHARED / "schedules"
PROSTATE = SHARED / "cohorts" / "prostate"
HORIZON = 10


def questions(*kinds: str) -> list[dict[str, Any]]:
    texts = [(CASES / name).read_text() for name in ("questions.jsonl", "drug_speed.jsonl")]
    lines = [json.loads(line) for text in texts for line in text.splitlines()]
    return [line for line in lines if kind_of(line) in kinds]


def kind_of(question: dict[str, Any]) -> str:
    return question["name"].rpartition("-")[2]


def problem_of(question: dict[str, Any]) -> sbcn.Problem:
    return published(question["problem"]).replace(**question["with"])


def known_cost(question: dict[str, Any]) -> float:
    return next(
        question[key] for key in ("total_cost", "average_cost", "at_most") if key in question
    )


def is_near(found: float, expected: float) -> bool:
    return abs(found - expected) <= 1e-6 * max(1, abs(expected))


def timed(call: Callable[..., Any], *arguments: Any, **keys: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(*arguments, **keys), time.perf_counter() - started


def proofs() -> None:
    """The time is that of `plan`, with its baselines and alternatives."""
    warm_up()
    heading("Exact plans", ["Questions", "Count", "Proved", "Median (s)", "Longest (s)"])
    for kind in ("course", "limits", "washout", "steps", "doses", "period", "long"):
        seconds, proved = [], 0
        for question in questions(kind):
            problem, known = problem_of(question), known_cost(question)
            plan, time_taken = timed(sbcn.plan, problem, time_limit=30, **question["plan"])
            is_right = is_near(plan.upper_bound, known) or (
                kind == "long" and plan.upper_bound < known
            )
            is_right &= is_near(plan.baselines.best_constant, question["best_constant"])
            if "with_feedback" in question:
                is_right &= is_near(sbcn.solve(problem).upper_bound, question["with_feedback"])
            agree(question["name"], True, is_right)
            seconds.append(time_taken)
            proved += plan.optimal
        row(kind, len(seconds), proved, statistics.median(seconds), max(seconds))


def whole_problem(name: str, seed: int, horizon: int = HORIZON) -> sbcn.Problem:
    """The published problem's first term, read at the horizon, from a start that `seed` draws.

    On the way, every node costs 1 while it is on, so that none can be dropped.
    """
    problem = published(name)
    nodes, draw = problem.network.nodes, random.Random(seed).random
    return problem.replace(
        initial=[node for node in nodes if draw() < 0.5],
        updating="asynchronous",
        horizon=horizon,
        cost=dict.fromkeys(nodes, 1),
        terminal_cost={next(iter(problem.cost)): 1},
    )


def storm_file(name: str, seed: int, horizon: int = HORIZON) -> float:
    problem = whole_problem(name, seed, horizon)
    return storm_at_horizon(problem, problem.network.inputs[:1])


def evaluate_file(name: str, seed: int, horizon: int = HORIZON) -> float:
    problem = whole_problem(name, seed, horizon)
    found = sbcn.evaluate(problem, problem.network.inputs[:1], method="exact")
    agree(name, True, found.exact)
    return found.total_cost


def large_problems() -> Iterator[tuple[str, int, int]]:
    """Each problem with the first of five seeds that gives 30,000 to 400,000 states, and those."""
    for path in sorted((SHARED / "problems").glob("*-three.toml")):
        for seed in range(5):
            record = problem_record(whole_problem(path.stem, seed))
            policy = read_treatment(record, record.network.inputs[:1])
            try:
                states = explore_treatments(record, [policy], Budget(), 400_000)[0].member.states
            except sbcn.LimitError:
                break
            if states > 30_000:
                yield path.stem, seed, states
                break


def beside_storm() -> None:
    """The first ten large problems by name, each with its first input held on."""
    warm_up()
    columns = ["Problem", "States", "Ours (s)", "Storm (s)", "Ratio", "Ratio at horizon 2"]
    heading(f"Evaluating at horizon {HORIZON}", columns)
    ratios = defaultdict(list)
    for name, seed, states in islice(large_problems(), 10):
        for horizon in (2, HORIZON):
            tries = [timed(evaluate_file, name, seed, horizon) for _ in range(3)]
            (ours, seconds), (theirs, peer) = min(tries), timed(storm_file, name, seed, horizon)
            agree(name, True, abs(ours - theirs) < 1e-3)
            ratios[horizon].append(peer / seconds)
        row(name, states, seconds, peer, ratios[HORIZON][-1], ratios[2][-1])
    row("Geometric mean", "", "", "", *(statistics.geometric_mean(ratios[h]) for h in (HORIZON, 2)))


def ring(nodes: int, top: int = 1, **keys: Any) -> sbcn.Problem:
    """A ring with a negative feedback and a graded output. Its random starts reach all states."""
    rules: dict[str, Any] = {f"x{i}": "!" * (i == 0) + f"x{(i - 1) % nodes}" for i in range(nodes)}
    net = sbcn.load(rules | {"Out": dict.fromkeys(range(1, top + 1), "x1")}, inhibit=["x0", "x1"])
    keys = {"horizon": HORIZON, "terminal_cost": {"level(Out)": 1}} | keys
    return sbcn.Problem(net, initial="random", updating="asynchronous", **keys)


def evaluate_ring(nodes: int, top: int) -> int:
    agree("ring", True, sbcn.evaluate(ring(nodes, top), method="exact").exact)
    return (top + 1) << nodes


def growth() -> None:
    heading(
        "Growth of an exact evaluation",
        ["States", "Seconds", "Peak (MB)", "Microseconds a state", "Bytes a state"],
    )
    for size in ((17, 1), (19, 4)):
        states, seconds, megabytes = measure(evaluate_ring, *size)
        row(states, seconds, megabytes, 1e6 * seconds / states, 1e6 * megabytes / states)


def simulated(stride: int = 1) -> None:
    """The exact evaluator judges each plan, on the questions where a schedule gains over 3%."""
    warm_up()
    shares, is_within, seconds = defaultdict(list), defaultdict(list), defaultdict(list)
    chosen = [
        q
        for q in questions("course", "limits", "doses", "long")
        if q["best_constant"] - known_cost(q) > 0.03 * abs(q["best_constant"])
    ]
    for question in chosen[::stride]:
        problem, constant = problem_of(question), question["best_constant"]
        plan, time_taken = timed(
            sbcn.plan, problem, method="simulate", time_limit=10, **question["plan"]
        )
        cost = sbcn.evaluate(problem, plan.schedule, method="exact").total_cost
        for kind in (kind_of(question), "all"):
            shares[kind].append(min(1.0, (constant - cost) / (constant - known_cost(question))))
            is_within[kind].append(abs(plan.total_cost - cost) <= 2 * plan.standard_error)
            seconds[kind].append(time_taken)
    heading(
        "Forced to simulate",
        [
            "Questions",
            "Count",
            "Mean share of the gain",
            "Least share",
            "Within two errors",
            "Median (s)",
        ],
    )
    for kind in sorted(shares, key=lambda kind: kind == "all"):
        figures = statistics.mean(shares[kind]), min(shares[kind]), float(np.mean(is_within[kind]))
        row(kind, len(shares[kind]), *figures, statistics.median(seconds[kind]))


def published_cases() -> None:
    warm_up()
    tnf, collombet, lncap = (
        sbcn.Problem.load(CASES / f"{name}.toml") for name in ("tnf", "collombet", "lncap")
    )
    heading("Published schedules", ["Case", "Figures", "Largest difference", "Mean difference"])
    pulses = [[(105, ["TNF"])], [(30, ["TNF"]), (30, []), (30, ["TNF"])]]
    finals = [sbcn.evaluate(tnf, sbcn.Schedule(phases), runs=50_000).final for phases in pulses]
    differences = {
        "TNF": np.array([[final["Apoptosis"], final["NonACD"]] for final in finals])
        - [[0.828, 0.111], [0.874, 0.123]]
    }
    protocols = [
        ([(10, ["Spi1_off", "Ebf1_on"])], 0.21),
        ([(15, ["Spi1_off", "Ebf1_on"])], 0.70),
        ([(10, ["Cebpa_off", "Pax5_on"])], 0.40),
        ([(5, ["Spi1_off"]), (15, ["Ebf1_on"])], 0.87),
        ([(10, ["Ebf1_on"]), (10, ["Spi1_off"])], 0),
    ]
    differences["Collombet"] = np.array(
        [
            1 - sbcn.evaluate(collombet, sbcn.Schedule(phases), runs=20_000).total_cost - share
            for phases, share in protocols
        ]
    )
    untreated = sbcn.evaluate(lncap, runs=50_000).total_cost

    differences["LNCaP"] = np.array(
        [
            sbcn.evaluate(lncap, drugs, runs=10_000).total_cost - untreated - change
            for drugs, change in full_doses()
        ]
    )
    for name, own in differences.items():
        row(name, own.size, float(abs(own).max()), float(abs(own).mean()))
    heading("Plans", ["Case", "Share of the cells left", "Best constant", "Changes", "Seconds"])
    for name, problem, keys in (
        ("TNF", tnf, {}),
        ("Collombet", collombet, {}),
        ("LNCaP", lncap, {"max_drugs": 2}),
    ):
        plan, seconds = timed(sbcn.plan, problem, **keys)
        row(
            name,
            plan.total_cost,
            plan.baselines.best_constant,
            len(plan.schedule.phases) - 1,
            seconds,
        )


def full_doses() -> list[tuple[list[str], float]]:
    with (CASES / "lncap_doses.csv").open(newline="") as file:
        rows = [line for line in csv.DictReader(file) if line["dose1"] == line["dose2"] == "1"]
    return [([f"{r['drug1']}_off", f"{r['drug2']}_off"], float(r["change"])) for r in rows]


def patient(name: str, horizon: float = 50) -> sbcn.Problem:
    net = sbcn.load(PROSTATE / "model.bnd", cfg=PROSTATE / "patients" / f"{name}.cfg")
    return sbcn.Problem(net, initial="istate", horizon=horizon, terminal_cost={"Proliferation": 1})


def beside_maboss(runs: int = 50_000) -> None:
    """Both sides have read the model before the clock starts, and get all threads."""
    warm_up()
    heading(f"{runs:,} runs to time 50", ["Patient", "Ours (s)", "MaBoSS (s)", "Ratio"])

    def cost_end_and_course(problem: sbcn.Problem) -> list[float]:
        found = sbcn.evaluate(problem, runs=runs)
        course = found.to_dataframe()["Proliferation"]
        return [found.total_cost, found.final["Proliferation"], course.iloc[-1]]

    for name in ("000", "100", "200", "300"):
        files = (PROSTATE / "model.bnd", PROSTATE / "patients" / f"{name}.cfg")
        theirs, peer_seconds = maboss_run(*files, "Proliferation", runs, 50, 50)
        tries = [timed(cost_end_and_course, patient(name)) for _ in range(3)]
        ours, seconds = min(tries, key=lambda pair: pair[1])
        agree(name, True, max(abs(own - theirs) for own in ours) < 0.015)
        row(name, seconds, peer_seconds, peer_seconds / seconds)


def other_rates(count: int = 100) -> None:
    """A ring of 10 nodes, with new rates each time. A network loaded anew shares nothing."""
    warm_up()
    heading("Other rates", ["Treatment", "Again (ms)", "Explored anew (ms)", "Ratio"])
    schedule = sbcn.Schedule([(5, ["x0_off"]), (5, ["x1_off"])])
    draws = np.random.default_rng(0).uniform(0.5, 2, (count, 9, 2)).round(4).tolist()
    rates = [{f"x{node}": pair for node, pair in enumerate(draw)} for draw in draws]

    def costs(problems: list[sbcn.Problem], treatment: Any) -> list[float]:
        pairs = zip(problems, rates, strict=True)
        return [sbcn.evaluate(p.replace(rates=own), treatment).total_cost for p, own in pairs]

    for name, treatment in (("A schedule", schedule), ("Constant", ["x0_off"])):
        anew, peer = timed(costs, [ring(9) for _ in range(count)], treatment)
        again, seconds = timed(costs, [ring(9)] * count, treatment)
        agree(name, anew, again)
        row(name, 1000 * seconds / count, 1000 * peer / count, peer / seconds)


def simulate_ring(runs: int, nodes: int, horizon: int) -> None:
    sbcn.evaluate(
        ring(nodes, horizon=horizon), sbcn.Schedule([(2, ["x0_off"])]), method="simulate", runs=runs
    )


def scaling() -> None:
    heading("Growth of a simulation", ["Runs", "Nodes", "Horizon", "Seconds", "Peak (MB)"])
    for size in ((20_000, 100, 10), (200_000, 100, 10), (20_000, 1000, 10), (20_000, 100, 100)):
        row(*size, *measure(simulate_ring, *size)[1:])


SECTIONS = {
    "proofs": proofs,
    "storm": beside_storm,
    "growth": growth,
    "simulated": simulated,
    "published": published_cases,
    "maboss": beside_maboss,
    "rates": other_rates,
    "scaling": scaling,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(has no rule|the change lasts)")
    run_sections(SECTIONS, __doc__)

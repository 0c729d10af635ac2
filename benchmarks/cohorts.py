"""Cohorts: proofs, the published patients beside MaBoSS, an ensemble, a screen and a plan for all.

python benchmarks/cohorts.py [proofs] [patients] [ensemble] [screen] [plan] [growth] [tables]
"""

import csv
import statistics
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import SHARED, agree, heading, measure, row, run_sections, warm_up
from peers import maboss_run
from schedules import CASES, PROSTATE, is_near, problem_of, questions, timed

import colomoto_sbcn as sbcn

RUNS = 4000


def proofs() -> None:
    warm_up()
    seconds, proved = [], 0
    for question in questions("cohort"):
        problem = problem_of(question)
        cohort = sbcn.Cohort({n: problem.replace(**own) for n, own in question["members"].items()})
        plan, time_taken = timed(sbcn.plan, cohort, **question["plan"])
        agree(question["name"], True, is_near(plan.total_cost, question["total_cost"]))
        agree(
            question["name"], True, is_near(plan.baselines.best_constant, question["best_constant"])
        )
        seconds.append(time_taken)
        proved += plan.optimal
    heading("Exact plans for cohorts", ["Questions", "Proved", "Median (s)", "Longest (s)"])
    row(len(seconds), proved, statistics.median(seconds), max(seconds))


def prostate(members: object, **keys: object) -> sbcn.Cohort:
    """The share of the cells that proliferate at time 50, in these members."""
    net = sbcn.load(PROSTATE / "model.bnd", cfg=PROSTATE / "patients" / "000.cfg", **keys)
    problem = sbcn.Problem(
        net, initial="istate", interval=10, horizon=50, terminal_cost={"Proliferation": 1}
    )
    return sbcn.Cohort.from_models(problem, members)


def inhibitors() -> list[str]:
    inputs = sbcn.Problem.load(CASES / "lncap.toml").network.inputs
    return [name.removesuffix("_off") for name in inputs]


def patients(stride: int = 16) -> None:
    """MaBoSS runs every 16th patient, and its time is scaled up. Neither side's has reading."""
    warm_up()
    cohort, loading = timed(prostate, PROSTATE / "patients")
    evaluation, seconds = timed(sbcn.evaluate, cohort, runs=RUNS)
    with (PROSTATE / "untreated.csv").open(newline="") as file:
        known = {line["cfg"]: float(line["Proliferation"]) for line in csv.DictReader(file)}
    costs, sample = evaluation.members["cost"], list(cohort)[::stride]
    error = statistics.mean(abs(cost - known[f"patients/{n}.cfg"]) for n, cost in costs.items())
    files = {
        name: (PROSTATE / "model.bnd", PROSTATE / "patients" / f"{name}.cfg") for name in sample
    }
    peers = {name: maboss_run(*files[name], "Proliferation", RUNS, 50, 0) for name in sample}
    for name, (share, _) in peers.items():
        agree(name, True, abs(share - costs[name]) < 0.05)
    peer = len(cohort) * statistics.mean(time_taken for _, time_taken in peers.values())
    heading(
        f"{len(cohort)} patients, {RUNS:,} runs each",
        ["Loading (s)", "Mean error", "Ours (s)", "MaBoSS (s)", "Ratio"],
    )
    row(loading, error, seconds, peer, peer / seconds)


def ensemble() -> None:
    path = SHARED / "cohorts" / "cellfate_ensemble.zip"
    with zipfile.ZipFile(path) as archive:
        net = sbcn.load(archive.read("bn0.bnet").decode())
    problem = sbcn.Problem(
        net,
        initial={"TNF": 1, "FADD": 1, "ATP": 1, "cIAP": 1, "FASL": 0},
        others="random",
        updating="asynchronous",
        horizon=100,
        terminal_cost={"Survival": 1},
    )
    warm_up()
    cohort, loading = timed(sbcn.Cohort.from_models, problem, path)
    final, seconds = timed(lambda: sbcn.evaluate(cohort).final)
    heading(f"An ensemble of {len(cohort):,} models", ["Fate", "Ours", "Published"])
    for node, share in {"Apoptosis": 0.174, "NonACD": 0.495, "Survival": 0.331}.items():
        row(node, float(final[node]), share)
    print(f"\nLoading took {loading:.0f} s, and evaluating {seconds:.0f} s.")


def screen() -> None:
    cohort = prostate(PROSTATE / "cell_lines")
    warm_up()
    table, seconds = timed(
        sbcn.screen, cohort, inhibit=inhibitors(), price=0, plan={"max_changes": 0}
    )
    heading(f"{len(table)} sets on {len(cohort)} cell lines", ["Targets", "Cost", "Error"])
    for line in table.head(5).itertuples():
        row(line.names, line.total_cost, line.standard_error)
    print(f"\nThe screen took {seconds:.0f} s.")


def plan() -> None:
    cohort = prostate(PROSTATE / "patients", inhibit=inhibitors())
    warm_up()
    found, seconds = timed(sbcn.plan, cohort, max_drugs=2, time_limit=120)
    report, reporting = timed(str, found)
    print(f"\n{report}\n\nThe search took {seconds:.0f} s, and the report {reporting:.0f} s.")


def evaluate_patients(count: int) -> None:
    cohort = prostate(sorted((PROSTATE / "patients").iterdir())[:count], inhibit=["AKT"])
    sbcn.evaluate(cohort, ["AKT_off"], runs=500)


def growth() -> None:
    heading("Loading and evaluating a cohort", ["Members", "Seconds", "Peak (MB)"])
    for count in (48, 480):
        row(count, *measure(evaluate_patients, count)[1:])


def tables(size: int = 2000) -> None:
    """The published BRAF scores, and the time to read patients of whom hardly two are alike."""
    folder = SHARED / "lab" / "braf"
    problem = sbcn.Problem(
        sbcn.load(folder / "BRAF_Model.bnd", inhibit=["BRAF"]),
        initial="random",
        horizon=49,
        terminal_cost={"Proliferation_b1": 0.5, "Proliferation_b2": 0.5},
    )
    cohort = sbcn.Cohort.from_profiles(
        problem,
        mutations=folder / "BRAF_Model_CL_mut.csv",
        expression=folder / "BRAF_Model_CL_RNA_norm.csv",
    )
    warm_up()
    members, seconds = timed(lambda: sbcn.evaluate(cohort, ["BRAF_off"]).members)
    published = pd.read_csv(folder / "measured.csv").groupby("Patient_ID")["Score"].first()
    correlation = published.corr(members["cost"] / members["untreated"])
    agree("BRAF scores", True, correlation >= 0.99)
    heading("BRAF inhibition", ["Members", "Published scores", "r", "Seconds"])
    row(len(cohort), len(published), f"{correlation:.4f}", seconds)

    random, nodes = np.random.default_rng(0), problem.network.nodes
    shape, names = (size, len(nodes)), [f"patient {n}" for n in range(size)]
    levels = random.choice([0, 1, np.nan], shape, p=[0.05, 0.05, 0.9])
    with tempfile.TemporaryDirectory() as scratch:
        mutations, expression = Path(scratch, "mutations.csv"), Path(scratch, "expression.csv")
        pd.DataFrame(levels, names, nodes).to_csv(mutations)
        pd.DataFrame(random.random(shape), names, nodes).to_csv(expression)
        alone = timed(sbcn.Cohort.from_perturbations, problem, mutations)[1]
        both = timed(sbcn.Cohort.from_profiles, problem, mutations, expression)[1]
    heading(f"{size:,} patients by {len(nodes)} nodes", ["Mutations (s)", "With expression (s)"])
    row(alone, both)


SECTIONS = {
    "proofs": proofs,
    "patients": patients,
    "ensemble": ensemble,
    "screen": screen,
    "plan": plan,
    "growth": growth,
    "tables": tables,
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(has no rule|the change lasts|has no row)")
    run_sections(SECTIONS, __doc__)

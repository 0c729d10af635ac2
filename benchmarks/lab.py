"""Fit three published signalling models to wet-lab data, and predict the rows that were held out.

Usage: python benchmarks/lab.py [pdgf] [liver] [pancreas]
"""

import time
from typing import Any

import pandas as pd
from common import SHARED, heading, row, run_sections

import colomoto_sbcn as sbcn

FREE = ["rates", "starts", "noise", "pharmacology"]
COLUMNS = ["Held out", "Default", "Mean", "Linear", "Fitted", "Seconds"]
SEEDS = 10


def read(name: str, table: str = "measured") -> tuple[sbcn.Problem, pd.DataFrame]:
    folder = SHARED / "lab" / name
    return sbcn.Problem.load(folder / "problem.toml"), pd.read_csv(folder / f"{table}.csv")


def validate(
    label: str, problem: sbcn.Problem, data: pd.DataFrame, folds: Any, seed: int = 0
) -> None:
    """Print the held-out RMSE of a fit, beside those of the default model and the baselines."""
    start = time.perf_counter()
    held_out = sbcn.fit(problem, data, free=FREE, folds=folds, seed=seed).held_out
    seconds = time.perf_counter() - start
    assert held_out is not None
    held = data if isinstance(folds, int) else data[[own is not None for own in folds]]
    default = sbcn.compare(problem, held, method="simulate")
    errors = default.rmse, held_out.baselines["mean"], held_out.baselines["linear"], held_out.rmse
    row(label, *(f"{own:.3f}" for own in errors), f"{seconds:.0f}")


def pdgf() -> None:
    heading("PDGF signalling", COLUMNS)
    problem, data = read("pdgf")
    folds = [None] * (len(data) - 4) + ["last"] * 4
    for seed in range(SEEDS):
        validate(f"The last four rows, seed {seed}", problem, data, folds, seed)


def liver() -> None:
    heading("Liver cells", COLUMNS)
    problem, data = read("liver")
    validate("Five folds", problem, data, 5)
    inhibitors = data.filter(like="_off")
    folds = [doses.idxmax() if doses.any() else None for _, doses in inhibitors.iterrows()]
    validate("Each inhibitor in turn", problem, data, folds)


def pancreas() -> None:
    heading("Pancreatic cancer", COLUMNS)
    for sample in ("AsPC1", "BxPC3", "primarytumor1"):
        problem, data = read("pancreas", sample)
        # EGF is always on, and one drug inhibits both AktP and PDPK1.
        drugs = data.drop(columns=["EGF", "PDPK1_off", "Cas3"]).sum(axis=1)
        folds = ["pairs" if count > 1 else None for count in drugs]
        validate(f"All pairs of {sample}", problem, data, folds)


if __name__ == "__main__":
    sbcn.compare(*read("pdgf"), method="simulate")  # loads the kernels before any timing
    run_sections({"pdgf": pdgf, "liver": liver, "pancreas": pancreas}, __doc__)

"""Fit three published signalling models to wet-lab data, and predict the rows that were held out.

Usage: python benchmarks/lab.py [pdgf] [liver] [pancreas] [independence]
"""

import time
from typing import Any

import pandas as pd
from common import SHARED, heading, row, run_sections

import colomoto_sbcn as sbcn

FREE = ["rates", "starts", "noise", "pharmacology"]
COLUMNS = ["Held out", "Default", "Mean", "Linear", "Fitted", "Seconds"]
SEEDS, SEEDS_FOR_LIVER = 10, 3
SAMPLES = ["AsPC1", "BxPC3", "primarytumor1"]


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
    row(label, *(f"{own:.4f}" for own in errors), f"{seconds:.0f}")


def pdgf() -> None:
    heading("PDGF signalling", COLUMNS)
    problem, data = read("pdgf")
    folds = [None] * (len(data) - 4) + ["last"] * 4
    for seed in range(SEEDS):
        validate(f"The last four rows, seed {seed}", problem, data, folds, seed)


def liver() -> None:
    heading("Liver cells", COLUMNS)
    problem, data = read("liver")
    inhibitors = data.filter(like="_off")
    folds = [doses.idxmax() if doses.any() else None for _, doses in inhibitors.iterrows()]
    for seed in range(SEEDS_FOR_LIVER):
        validate(f"Five folds, seed {seed}", problem, data, 5, seed)
        validate(f"Each inhibitor in turn, seed {seed}", problem, data, folds, seed)


def drugs_in(data: pd.DataFrame) -> pd.DataFrame:
    """EGF is always on, and one drug inhibits both AktP and PDPK1."""
    return data.drop(columns=["EGF", "PDPK1_off", "Cas3"])


def pancreas() -> None:
    heading("Pancreatic cancer", COLUMNS)
    for sample in SAMPLES:
        problem, data = read("pancreas", sample)
        folds = ["pairs" if count > 1 else None for count in drugs_in(data).sum(axis=1)]
        validate(f"All pairs of {sample}", problem, data, folds)


def independence() -> None:
    """Give the fit what Bliss independence expects of each pair, from the single drugs alone."""
    heading("Pancreatic cancer, with expected pairs", ["Sample", "Bliss", "Fitted to it"])
    for sample in SAMPLES:
        problem, data = read("pancreas", sample)
        drugs = drugs_in(data)
        is_single, is_pair = drugs.sum(axis=1) == 1, drugs.sum(axis=1) > 1
        alone = drugs[is_single].T @ data["Cas3"][is_single]
        expected = 1 - (1 - drugs * alone).prod(axis=1)
        bliss = ((expected - data["Cas3"])[is_pair] ** 2).mean() ** 0.5
        filled = data.assign(Cas3=data["Cas3"].mask(is_pair, expected))
        fitted = sbcn.fit(problem, filled, free=FREE, folds=0)
        pairs = sbcn.compare(fitted.problem, data[is_pair], method="simulate")
        row(sample, f"{bliss:.3f}", f"{pairs.rmse:.3f}")


if __name__ == "__main__":
    sbcn.compare(*read("pdgf"), method="simulate")  # loads the kernels before any timing
    sections = {"pdgf": pdgf, "liver": liver, "pancreas": pancreas, "independence": independence}
    run_sections(sections, __doc__)

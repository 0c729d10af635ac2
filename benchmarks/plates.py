"""Fit made-up plates of single drugs, and check the intervals and the plan against the truth.

Usage: python benchmarks/plates.py [coverage] [comparing] [planning]
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import heading, row, run_sections, warm_up

import colomoto_sbcn as sbcn

RULES = {
    "Signal": "1",
    "Growth": "Signal",
    "Survival": "Signal",
    "Apoptosis": "(Toxin & Growth) | !Survival",
}
DRUGS = ["Toxin", "Growth_off", "Survival_off"]
NAMES = ["division with Growth", "death with Apoptosis", *(f"ec50 of {drug}" for drug in DRUGS)]
GUESS = np.array([0.03, 0.08, 1, 1, 1])
FOLDS_OFF = np.array([2, 2, 10, 10, 10])
"""How far each true value may be from the guess."""
PLATES, COMPARISONS, PLANS, NOISE = 40, 200, 6, 0.05
FREE = ["growth", "pharmacology"]
OPTIONS = {"doses": {drug: [1, 4] for drug in DRUGS}, "max_time_on": 48}


def problem_with(values: np.ndarray) -> sbcn.Problem:
    division, death, *ec50s = (float(f"{value:.4g}") for value in values)
    return sbcn.Problem(
        sbcn.load(RULES, inputs=["Toxin"], inhibit=["Growth", "Survival"]),
        initial=["Signal", "Growth", "Survival"],
        updating="asynchronous",
        rates={"Growth": 0.3, "Survival": 0.3, "Apoptosis": 0.2},
        division={"Growth": division},
        death={"Apoptosis": death},
        pharmacology={drug: {"ec50": own} for drug, own in zip(DRUGS, ec50s, strict=True)},
        horizon=72,
        interval=12,
        max_active=1,
    )


def made_up(seed: int) -> tuple[np.ndarray, pd.DataFrame]:
    """True values, and a plate of each drug alone at seven doses and two times."""
    random = np.random.default_rng(seed)
    truth = GUESS * FOLDS_OFF ** random.uniform(-1, 1, len(GUESS))
    doses = (0, 0.1, 0.3, 1, 3, 10, 30)
    wells = [{drug: dose, "time": hour} for drug in DRUGS for dose in doses for hour in (24, 72)]
    plate = pd.DataFrame(wells).fillna(0).assign(cells=1.0)
    counts = sbcn.compare(problem_with(truth), plate).table["predicted"]
    return truth, plate.assign(cells=counts * np.exp(random.normal(0, NOISE, len(counts))))


def recovered(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    truth, plate = made_up(seed)
    began = time.perf_counter()
    found = sbcn.fit(problem_with(GUESS), plate, free=FREE, folds=0).parameters.loc[NAMES]
    is_held = (found["lower"] <= truth) & (truth <= found["upper"])
    errors = abs(found["value"] / truth - 1)
    return errors.to_numpy(), is_held.to_numpy(), time.perf_counter() - began


def coverage() -> None:
    with ProcessPoolExecutor(2, get_context("spawn"), initializer=warm_up) as pool:
        errors, is_held, seconds = map(
            np.array, zip(*pool.map(recovered, range(PLATES)), strict=True)
        )
    heading(
        f"{PLATES} plates", ["Parameter", "Median error", "Worst", "95% intervals that hold it"]
    )
    for name, own, held in zip(NAMES, errors.T, is_held.T, strict=True):
        row(name, f"{np.median(own):.1%}", f"{own.max():.1%}", f"{held.sum()} of {PLATES}")
    row("All", f"{np.median(errors):.1%}", f"{errors.max():.1%}", f"{is_held.mean():.1%}")
    print(f"\nA fit takes {np.median(seconds):.2g} s.")


def comparing() -> None:
    """The true problem errs by the noise alone, so its RMSE on endless plates is known."""
    warm_up()
    variance = np.exp(2 * NOISE**2) - 2 * np.exp(NOISE**2 / 2) + 1
    held = 0
    for seed in range(COMPARISONS):
        truth, plate = made_up(seed)
        found = sbcn.compare(problem_with(truth), plate)
        lower, upper = found.rmse_interval
        held += lower <= np.sqrt(variance * np.mean(found.table["predicted"] ** 2)) <= upper
    heading("The RMSE of compare", ["Plates", "95% intervals that hold it"])
    row(COMPARISONS, int(held))


def planning() -> None:
    warm_up()
    columns = ["Plate", "From the guess", "From the fit", "From cohort(50)", "Seconds to draw it"]
    heading("Cells left in truth, over those of the true optimum", columns)
    for seed in range(PLANS):
        values, plate = made_up(seed)
        truth, fitted = (
            problem_with(values),
            sbcn.fit(problem_with(GUESS), plate, free=FREE, folds=0),
        )
        problems, seconds = [problem_with(GUESS), fitted.problem], "-"
        if seed == 0:
            began = time.perf_counter()
            problems.append(fitted.cohort(50))
            seconds = f"{time.perf_counter() - began:.2g}"
        least = sbcn.plan(truth, **OPTIONS).cells
        left = [sbcn.evaluate(truth, sbcn.plan(own, **OPTIONS)).cells / least for own in problems]
        row(seed, *[*(f"{own:.3f}" for own in left), "-"][:3], seconds)


if __name__ == "__main__":
    run_sections({"coverage": coverage, "comparing": comparing, "planning": planning}, __doc__)

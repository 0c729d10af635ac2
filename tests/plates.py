"""How the bundled plate was made."""

import numpy as np
import pandas as pd

import colomoto_sbcn as sbcn


def true_problem():
    return sbcn.example("plate").replace(
        division={"Cycling": 0.035},
        death={"Damage": 0.09},
        pharmacology={"Brake": {"ec50": 0.4, "unit": "uM"}, "Toxin": {"ec50": 3, "unit": "uM"}},
    )


def made_up_plate():
    """Each drug alone at five doses, and neither, counted on three days with an error of 5%."""
    problem, random, rows = true_problem(), np.random.default_rng(0), []
    doses = [(0, 0), *((dose, 0) for dose in (0.1, 0.3, 1, 3, 10))]
    doses += [(0, dose) for dose in (0.3, 1, 3, 10, 30)]
    for brake, toxin in doses:
        course = sbcn.evaluate(problem, {"Brake": brake, "Toxin": toxin}).to_dataframe([24, 48, 72])
        for time, cells in course["cells"].items():
            rows.append((brake, toxin, time, float(f"{cells * random.lognormal(0, 0.05):.3g}")))
    return pd.DataFrame(rows, columns=["Brake (uM)", "Toxin (uM)", "time (h)", "cells"])

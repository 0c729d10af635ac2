"""The public UPMaBoSS models, against their known curves."""

import numpy as np
import pandas as pd
import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn

FOLDER = SHARED / "cultures" / "upmaboss"
pytestmark = needs_shared


def problem_of(name, parameters=None, **keys):
    net = sbcn.load(FOLDER / f"{name}.bnd", cfg=[FOLDER / f"{name}.cfg", parameters or {}])
    return sbcn.Problem(net, initial="istate", **keys)


def curves_of(name):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col=0).rename(columns={"PopRatio": "cells"})


@pytest.mark.parametrize("name", ["fork", "toy", "icd_small"])
def test_exact_curves(name):
    known = curves_of(name)
    result = sbcn.evaluate(problem_of(name, horizon=float(known.index[-1])))
    table = result.to_dataframe()
    assert table.index.to_numpy() == pytest.approx(known.index.to_numpy())
    assert np.abs(table[known.columns].to_numpy() - known.to_numpy()).max() < 1e-6
    assert result.exact == (name == "fork")


def test_cell_fate():
    result, known = sbcn.evaluate(problem_of("cellfate"), runs=40_000), curves_of("cellfate")
    assert abs(result.cells - known["cells"][48]) < 4 * result.cells_error + 0.001 < 0.015
    assert np.abs(result.to_dataframe()[known.columns].to_numpy() - known.to_numpy()).max() < 0.015


def test_cell_fate_without_its_loop():
    result = sbcn.evaluate(problem_of("cellfate", {"$ProdTNF_NFkB": 0}), runs=40_000)
    assert abs(result.cells - 0.434) < 4 * result.cells_error + 0.002 < 0.025


@pytest.mark.slow
def test_psoriasis():
    """The authors' 15,000 runs drift by up to 0.1 in a share: see docs/benchmarks.md."""
    table, known = sbcn.evaluate(problem_of("psoriasis")).to_dataframe(), curves_of("psoriasis")
    assert table["cells"].to_numpy() == pytest.approx(known.pop("cells").to_numpy(), abs=0.06)
    gaps = np.abs(table[known.columns][1:].to_numpy() - known[:-1].to_numpy())
    assert gaps.mean() < 0.02 and gaps.max() < 0.12


@pytest.mark.parametrize(
    ("name", "steps"), [("cart", 48), pytest.param("icd", 600, marks=pytest.mark.slow)]
)
def test_the_large_models_run(name, steps):
    result = sbcn.evaluate(problem_of(name), runs=2000)
    table = result.to_dataframe()
    assert len(table) == 1 + steps
    assert table["cells"].iloc[-1] == pytest.approx(result.cells) and 0 < result.cells != 1
    assert (table[["Death", "Division"]][1:] == 0).all(axis=None)

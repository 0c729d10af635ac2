"""UPMaBoSS models: speed beside the real UPMaBoSS, memory, a plan, and a published run.

python benchmarks/populations.py [speed] [memory] [planning] [psoriasis]

The real UPMaBoSS is pyMaBoSS with the MaBoSS program on the path. Without them it is skipped.
"""

import importlib.util
import itertools
import math
import os
import random
import shutil
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from common import SHARED, agree, heading, measure, row, run_sections, warm_up
from schedules import timed

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.budget import Budget

MODELS = SHARED / "cultures" / "upmaboss"
RUNS = 100_000
HOURS, INTERVAL = 48, 4
DRUG_RATES = {"TNF_on": ("TNF", 1 / 6, 0), "IKK_off": ("IKK", 0, 1)}
"""Each drug's node, and its rates up and down. A drug is as fast as the node's fastest rate."""
NO_PEER = "skipped: pyMaBoSS or the MaBoSS program is absent"


def has_peer() -> bool:
    return bool(importlib.util.find_spec("maboss") and shutil.which("MaBoSS"))


def problem_of(name: str, **keys: Any) -> sbcn.Problem:
    return sbcn.Problem(sbcn.load(MODELS / f"{name}.bnd"), initial="istate", **keys)


def peer_of(name: str, runs: int) -> Any:
    import maboss

    model = maboss.load(str(MODELS / f"{name}.bnd"), str(MODELS / f"{name}.cfg"))
    model.update_parameters(thread_count=Budget().threads, sample_count=runs)
    return maboss.UpdatePopulation(model, str(MODELS / f"{name}.upp"))


def with_cpu_time(job: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a job, and the CPU time of all its threads and child processes."""
    before = sum(os.times()[:4])
    result = job()
    return result, sum(os.times()[:4]) - before


def speed() -> None:
    warm_up()
    heading("Cell fate, 100,000 runs", ["Tool", "Cells at 12", "Cells at 48", "CPU (s)", "Ratio"])
    problem = problem_of("cellfate")

    def ours() -> pd.Series:
        return sbcn.evaluate(problem, method="simulate", runs=RUNS).to_dataframe()["cells"]

    tries = [with_cpu_time(ours) for _ in range(3)]
    cells, seconds = min(tries, key=lambda own: own[1])
    row("Ours", f"{cells[12]:.4f}", f"{cells[48]:.4f}", seconds, "")
    if not has_peer():
        print(NO_PEER)
        return
    peer = peer_of("cellfate", RUNS)
    theirs, their_seconds = with_cpu_time(lambda: peer.run().get_population_ratios())
    row(
        "UPMaBoSS", f"{theirs[12]:.4f}", f"{theirs[48]:.4f}", their_seconds, their_seconds / seconds
    )
    agree("cellfate", True, abs(cells.to_numpy() - theirs.to_numpy()).max() < 0.01)


def follow_cell_fate(steps: int) -> None:
    sbcn.evaluate(problem_of("cellfate", horizon=steps), runs=RUNS).to_dataframe()


def memory() -> None:
    heading("Ten times the steps", ["Steps", "Seconds", "Peak (MB)"])
    for steps in (48, 480):
        row(steps, *measure(follow_cell_fate, steps)[1:])


def peer_count(schedule: sbcn.Schedule, runs: int, seeds: random.Random) -> float:
    """The cells that the real UPMaBoSS leaves under a schedule, with a fresh seed at each step.

    Its own chaining of phases, by ``previous_run``, would leave out an update at each change and
    forget the parameters. So the doses are set within one run, after each of its own updates.
    """
    from maboss.upp.results import UpdatePopulationResults

    hourly = [doses for hours, doses in schedule.phases for _ in range(int(hours))]

    def set_step(model: Any, step: int) -> None:
        doses = hourly[step] if step < len(hourly) else {}
        model.param.update({f"${drug}": doses.get(drug, 0) for drug in DRUG_RATES})
        model.param["seed_pseudorandom"] = seeds.randrange(2**30)

    class Treated(UpdatePopulationResults):
        def _buildUpdateCfg(self, model: Any, trajectory: Any, step: int) -> Any:
            model = super()._buildUpdateCfg(model, trajectory, step)
            if model is not None:
                set_step(model, step)
            return model

    peer = peer_of("cellfate", runs)
    for drug, (name, up, down) in DRUG_RATES.items():
        node = peer.model.network[name]
        node.rt_up = f"${drug} ? {up} : ({node.rt_up})"
        node.rt_down = f"${drug} ? {down} : ({node.rt_down})"
    set_step(peer.model, 0)
    return Treated(peer).get_population_ratios().iloc[-1]


def pulses(treatments: list[list[str]]) -> Iterator[sbcn.Schedule]:
    """Every two treatments in turn, of which one may be plain medium."""
    for first, second in itertools.permutations(treatments, 2):
        for hours in itertools.product((4, 8, 12, 24), repeat=2):
            yield sbcn.Schedule(list(zip(hours, (first, second), strict=True)), repeat=True)


def best_of(problem: sbcn.Problem, treatments: list[Any]) -> Any:
    """The best treatment's outcome, on fresh runs. A first round leaves five to compare closely."""
    for runs, seed, kept in ((4096, 1, 5), (RUNS // 2, 2, 1)):
        counts = [sbcn.evaluate(problem, own, runs=runs, seed=seed).cells for own in treatments]
        order = sorted(range(len(counts)), key=counts.__getitem__)
        treatments = [treatments[place] for place in order[:kept]]
    return sbcn.evaluate(problem, treatments[0], runs=RUNS, seed=3)


def planning() -> None:
    warm_up()
    net = sbcn.load(MODELS / "cellfate.bnd", activate=["TNF"], inhibit=["IKK"])
    for most in (2, 1):
        problem = sbcn.Problem(net, initial="istate", interval=INTERVAL, max_active=most)
        plan, seconds = timed(sbcn.plan, problem, time_limit=55)
        title = f"Cell fate, drugs at once: {most}, planned in {seconds:.1f} s: {plan.schedule}"
        heading(title, ["Treatment", "Cells", "Standard error"])
        held = [list(own) for n in range(most + 1) for own in itertools.combinations(DRUG_RATES, n)]
        grid = list(pulses(held))
        fresh = sbcn.evaluate(problem, plan.schedule, runs=RUNS, seed=3)
        rivals = {
            f"The best of {len(held)} constant treatments": best_of(problem, held),
            f"The best of {len(grid)} regular pulses": best_of(problem, grid),
        }
        for name, own in ({"The plan": fresh} | rivals).items():
            row(name, own.cells, own.cells_error)
        for name, own in rivals.items():
            error = math.hypot(fresh.cells_error, own.cells_error)
            agree(name, True, fresh.cells <= own.cells + 2 * error)
        if not has_peer():
            print(NO_PEER)
            continue
        seeds = random.Random(0)
        counts = [peer_count(plan.schedule, 10_000, seeds) for _ in range(6)]
        mean, error = statistics.mean(counts), statistics.stdev(counts) / len(counts) ** 0.5
        row("The plan in UPMaBoSS, 6 times 10,000 runs", mean, error)
        agree("UPMaBoSS", True, abs(mean - fresh.cells) < 4 * math.hypot(error, fresh.cells_error))


def psoriasis() -> None:
    """Compare with the authors' run, and test whether drawing its cells anew explains the rest."""
    warm_up()
    authors, their_runs = pd.read_csv(MODELS / "psoriasis.csv", index_col=0), 15_000
    result, seconds = timed(sbcn.evaluate, problem_of("psoriasis"), runs=RUNS)
    ours = result.to_dataframe()
    # Their shares are those before the next update, which clears these two nodes.
    shares = authors.drop(columns=["PopRatio", "Division", "Death"])[:-1]
    later = ours[shares.columns][1:].set_axis(shares.index)
    # Nothing turns KC on, and it decays at 1/120 for 0.75 of each step: so its curve is known.
    kept = math.exp(-0.75 / 120)
    known = 0.7 * kept ** (shares.index.to_numpy() + 1)

    columns = ["Step", "Our cells", "Theirs", "Our KC", "Their KC", "KC by formula"]
    heading(f"Psoriasis, 100,000 runs in {seconds:.0f} s", columns)
    for step in (50, 150, 299):
        counts = ours["cells"][step], authors["PopRatio"][step]
        figures = *counts, later["KC"][step], shares["KC"][step], known[step]
        row(step, *(f"{figure:.3f}" for figure in figures))

    random_numbers, theirs = np.random.default_rng(0), shares["KC"].to_numpy()
    replays, furthest = np.full(2000, 0.7), np.zeros(2000)
    for expected in known:
        replays = random_numbers.binomial(their_runs, kept * replays) / their_runs
        furthest = np.maximum(furthest, abs(replays - expected))
    due = kept * theirs[:-1]
    jumps = (theirs[1:] - due) / np.sqrt(due * (1 - due) / their_runs)
    gaps, their_gap = (later - shares).abs(), abs(theirs - known).max()
    heading("What explains the difference", ["Figure", "Value"])
    row("Our cells at 300", f"{result.cells:.4f} +/- {result.cells_error:.4f}")
    row("Theirs", f"{authors['PopRatio'][300]:.4f}")
    row("Our standard error, at their runs", result.cells_error * (RUNS / their_runs) ** 0.5)
    row("Mean difference of the shares", float(gaps.mean(axis=None)))
    row("Largest differences", gaps.max().nlargest(4).round(3).to_dict())
    row("Our KC, at its furthest from the formula", float(abs(later["KC"] - known).max()))
    row("Their KC, at its furthest", float(their_gap))
    row(
        "Mean and spread of its jumps, in binomial errors", f"{jumps.mean():.2f}, {jumps.std():.2f}"
    )
    row("Share of redrawn samples that stray as far", float((furthest >= their_gap).mean()))


SECTIONS = {"speed": speed, "memory": memory, "planning": planning, "psoriasis": psoriasis}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*(has no rule|the change lasts)")
    run_sections(SECTIONS, __doc__)

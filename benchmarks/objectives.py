"""Targets, horizons, discounts and games.

python benchmarks/objectives.py [tcell] [variations] [search]
"""

import statistics
import time
from collections import defaultdict
from contextlib import suppress

from common import (
    SHARED,
    agree,
    expected_answers,
    heading,
    measure,
    published,
    row,
    run_sections,
    variations,
    warm_up,
)
from peers import storm_on

import colomoto_sbcn as sbcn

MOST_GENES_FOR_STORM = 14
FAMILIES = ("worst", "discount", "horizon", "target")


def tcell_problem(free: int) -> sbcn.Problem:
    """The last `free` genes start at any level, and the others off."""
    problem = sbcn.Problem.load(SHARED / "published" / "tcell28_off.toml")
    return problem.replace(initial=dict.fromkeys(problem.network.nodes[-free:], "*"), others=0)


def tcell_by_us(free: int) -> float:
    controller = sbcn.solve(tcell_problem(free))
    agree("tcell28", (controller.optimal, sum(controller.total_costs.values())), (True, 2**free))
    return controller.total_cost


def tcell_by_storm(free: int) -> float:
    return storm_on(tcell_problem(free))


def tcell() -> None:
    columns = [
        "Initial states",
        "Worst expected steps",
        "Ours (s)",
        "Peak (MB)",
        "Storm (s)",
        "Ratio",
    ]
    heading("The 28-gene T-cell network", columns)
    for free in (MOST_GENES_FOR_STORM, 28):
        ours, beside = measure(tcell_by_us, free), ["", ""]
        if free <= MOST_GENES_FOR_STORM:
            peer = measure(tcell_by_storm, free)
            agree("tcell28", round(ours.result, 3), round(peer.result, 3))
            beside = [peer.seconds, peer.seconds / ours.seconds]
        row(f"2^{free}", f"{ours.result:.9g}", ours.seconds, ours.megabytes, *beside)


def all_variations() -> None:
    heading("The published variations", ["Family", "Problems", "Median (s)", "Longest (s)"])
    warm_up()
    seconds = defaultdict(list)
    for line in variations():
        if (family := line["name"].rpartition("-")[2]) in FAMILIES:
            started, is_proved = time.perf_counter(), False
            with suppress(sbcn.InfeasibleError):
                is_proved = sbcn.solve(published(line["problem"]).replace(**line["with"])).optimal
            seconds[family].append(time.perf_counter() - started)
            agree(line["name"], is_proved, not line.get("infeasible"))
    for family, times in seconds.items():
        row(family, len(times), statistics.median(times), max(times))


def search() -> None:
    """Every fourth hard problem: over 25 steps, and until its first two cost terms are 0."""
    heading(
        "Past listing, in 5 s each", ["Objective", "Problems", "Proved", "Median gap of the rest"]
    )
    warm_up()
    names = [name for name, answer in expected_answers().items() if answer.get("hard")][::4]
    gaps = defaultdict(list)
    for problem in map(published, names):
        harms = [term for term in problem.cost if not term.endswith(("_off", "_on"))][:2]
        to_a_target = {
            "target": " & ".join(f"!({term})" for term in harms),
            "cost": {term: abs(weight) for term, weight in problem.cost.items()} | {"1": 1},
        }
        for objective, keys in (("horizon", {"horizon": 25}), ("target", to_a_target)):
            try:
                found = sbcn.solve(problem.replace(**keys), method="bounds", time_limit=5)
                gaps[objective].append(float(found.gap / max(1, abs(found.total_cost))))
            except sbcn.InfeasibleError:
                gaps[objective].append(0.0)
            except sbcn.LimitError:
                gaps[objective].append(1.0)
    for objective, some in gaps.items():
        left = [gap for gap in some if gap]
        row(objective, len(some), len(some) - len(left), statistics.median(left or [0.0]))


SECTIONS = {"tcell": tcell, "variations": all_variations, "search": search}

if __name__ == "__main__":
    run_sections(SECTIONS, __doc__)

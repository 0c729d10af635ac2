"""A screen of 60 nodes, singly and in pairs, on one and two workers; and a published drug panel.

python benchmarks/screening.py [nodes] [panel]
"""

import csv
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import SHARED, agree, expected_answers, heading, published, row, run_sections, warm_up

import colomoto_sbcn as sbcn


def node_screen(name: str = "002-three") -> None:
    nodes = expected_answers()[name]["nodes"]
    source = published(name)
    network = sbcn.load(SHARED / "models" / f"{name[:3]}.bnet")
    cost = {
        term: weight for term, weight in source.cost.items() if term.lstrip("!") in network.nodes
    }
    problem = sbcn.Problem(network, initial=source.initial, cost=cost)
    warm_up()
    # Rows that can be inferred would flatter the timing, so nodes that matter come first.
    singles = sbcn.screen(problem, inhibit="all", size=1, price=1).itertuples()
    ranked = sorted((single.inferred, *single.targets) for single in singles if single.targets)
    candidates = [target.removesuffix("_off") for _, target in ranked[:60]]

    def timed(workers: int | None) -> tuple[float, list[object]]:
        started = time.perf_counter()
        pool = workers and ProcessPoolExecutor(workers, get_context("spawn"))
        table = sbcn.screen(problem, inhibit=candidates, price=1, executor=pool)
        seconds = time.perf_counter() - started
        if pool:
            pool.shutdown()
        row(
            workers or "default",
            len(table),
            int((~table["inferred"]).sum()),
            int(table["optimal"].sum()),
            seconds,
        )
        return seconds, table.to_numpy().tolist()

    title = f"{len(candidates)} of the {nodes} nodes of {name}"
    heading(title, ["Workers", "Sets", "Not inferred", "Proved optimal", "Seconds"])
    (_, default), (one, first), (two, second) = timed(None), timed(1), timed(2)
    agree(name, default, first, second)
    print(f"\nTwo workers are {one / two:.2f} times as fast as one.")


def panel() -> None:
    folder = SHARED / "lab" / "synergy"
    warnings.filterwarnings("ignore", ".*the rules of .* conflict")
    warm_up()
    columns = ["Cell line", "Sets", "Proved", "Published calls", "The same", "Seconds"]
    heading("All pairs of 18 drugs", columns)
    for line in ("AGS", "COLO205", "DU145", "SW620"):
        started = time.perf_counter()
        problem = sbcn.Problem.load(folder / f"{line}.toml")
        table = sbcn.screen(problem, drugs="all", plan={"max_changes": 0})
        seconds = time.perf_counter() - started
        excess = {frozenset(own.targets): own.hsa_excess for own in table.itertuples()}
        calls = csv.DictReader((folder / f"{line}_WT.txt").read_text().splitlines(), delimiter="\t")
        same = [
            (excess[frozenset(call["drugs"].split("-"))] > 0.1) == (call["prediction"] == "synergy")
            for call in calls
            if call["classification"] != "n/a"
        ]
        row(line, len(table), int(table["optimal"].sum()), len(same), sum(same), seconds)
        agree(line, len(same), sum(same))


if __name__ == "__main__":
    run_sections({"nodes": node_screen, "panel": panel}, __doc__)

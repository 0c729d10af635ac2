"""A screen of all single and paired inhibitions of 60 nodes, and its speed-up on two workers.

python benchmarks/screening.py [PROBLEM]
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import SHARED, agree, expected_answers, heading, published, row, warm_up

import colomoto_sbcn as sbcn


def main(name: str = "002-three") -> None:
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


if __name__ == "__main__":
    main(*sys.argv[1:2])

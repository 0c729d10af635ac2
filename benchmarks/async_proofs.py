"""How many of the hard asynchronous problems are proved optimal, and the gaps that are left.

python benchmarks/async_proofs.py [--method auto] [--time-limit 30] [--jobs 1] [PROBLEM ...]
"""

import argparse
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from common import heading, published, row, variations, warm_up

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.solve import controller_record

ROUNDING = 1e-5
STANDARD_ERRORS = 4


class Outcome(NamedTuple):
    problem: str
    lower: float
    cost: float
    error: float
    upper: float
    constant: float
    guaranteed: float
    proof: str
    is_worse: bool
    seconds: float


def solved(line: dict[str, Any], method: str, time_limit: float) -> Outcome:
    problem, started = published(line["problem"]).replace(**line["with"]), time.perf_counter()
    found = sbcn.solve(problem, method=method, time_limit=time_limit)
    seconds, solution = time.perf_counter() - started, controller_record(found).solution
    is_too_high = found.lower_bound > line.get("at_most", line["guaranteed"]) + ROUNDING
    if is_too_high or found.upper_bound < line.get("at_least", found.lower_bound) - ROUNDING:
        sys.exit(f"{found!r} contradicts {line}")
    is_fair = solution.stages and solution.stages.ceiling <= found.average_cost + ROUNDING
    proof = "for every fair order" if is_fair else "by a law" if solution.rules else "by listing"
    constant, margin = found.average_cost, ROUNDING + STANDARD_ERRORS * found.standard_error
    if not found.optimal:
        constant = found.baselines.best_constant
        margin += STANDARD_ERRORS * found.baselines.standard_error
    return Outcome(
        line["problem"], found.lower_bound, found.average_cost, found.standard_error,
        found.upper_bound, constant, line["guaranteed"], proof * found.optimal,
        found.average_cost > min(line["guaranteed"] + ROUNDING, constant + margin), seconds,
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=30)
    parser.add_argument("--jobs", type=int, default=1, help="at once, on one thread each")
    options = parser.parse_args()
    lines = [
        v
        for v in variations()
        if v.get("hard") and v["problem"] in (options.problems or [v["problem"]])
    ]
    if options.jobs > 1:
        os.environ["NUMBA_NUM_THREADS"] = "1"
    heading(
        "Gaps left",
        ["Problem", "Lower bound", "Cost", "Error", "Upper bound", "Best constant", "Guaranteed"],
    )
    outcomes = []
    with ProcessPoolExecutor(options.jobs, initializer=warm_up) as pool:
        for outcome in pool.map(
            partial(solved, method=options.method, time_limit=options.time_limit), lines
        ):
            outcomes.append(outcome)
            if not outcome.proof:
                row(*outcome[:7])
    proofs, seconds = [o.proof for o in outcomes if o.proof], [o.seconds for o in outcomes]
    gaps = [(o.cost - o.lower) / max(1, o.cost) for o in outcomes if not o.proof]
    worse = ", ".join(outcome.problem for outcome in outcomes if outcome.is_worse)
    print(
        f"\nProved optimal: {len(proofs)} of {len(lines)} "
        f"({', '.join(f'{proofs.count(kind)} {kind}' for kind in sorted(set(proofs)))}). "
        f"Median gap of the rest: {statistics.median(gaps or [0]):.0%} of the cost. "
        f"Worse than guaranteed or constant: {worse or 'none'}. "
        f"Seconds: median {statistics.median(seconds):.1f}, most {max(seconds):.1f}."
    )


if __name__ == "__main__":
    main()

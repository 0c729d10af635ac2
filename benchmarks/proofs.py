"""How many of the hard problems are proved optimal, and the gaps that are left.

python benchmarks/proofs.py [--method auto] [--time-limit 30] [NAME ...]
"""

import argparse
import statistics
import sys
import time
from fractions import Fraction

from common import expected_answers, heading, published, row, warm_up

import colomoto_sbcn as sbcn


def contradicts(controller: sbcn.Controller, answer: dict[str, str]) -> bool:
    at_least = answer.get("average_cost", answer.get("at_least"))
    at_most = answer.get("average_cost", answer.get("at_most"))
    too_good = at_least is not None and controller.average_cost < Fraction(at_least)
    return too_good or controller.lower_bound > Fraction(at_most)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--time-limit", type=float, default=30)
    options = parser.parse_args()
    answers = expected_answers()
    names = options.names or [name for name, answer in answers.items() if answer.get("hard")]
    warm_up()
    heading("Gaps left", ["Problem", "Lower bound", "Average cost"])
    seconds, proved, worse = [], [], []
    for name in names:
        answer, started = answers[name], time.perf_counter()
        controller = sbcn.solve(
            published(name), method=options.method, time_limit=options.time_limit
        )
        seconds.append(time.perf_counter() - started)
        if contradicts(controller, answer):
            sys.exit(f"{name}: {controller} contradicts {answer}")
        known = Fraction(answer.get("average_cost") or answer["at_most"])
        worse += [name] * (controller.average_cost > known)
        if controller.optimal:
            proved.append(controller.method)
        else:
            row(name, float(controller.lower_bound), float(controller.average_cost))
    print(
        f"\nProved optimal: {len(proved)} of {len(names)}, {proved.count('howard')} of them "
        f"with the least transient cost too. Worse than known: {', '.join(worse) or 'none'}. "
        f"Seconds: median {statistics.median(seconds):.1f}, most {max(seconds):.1f}."
    )


if __name__ == "__main__":
    main()

"""Asynchronous updating: the solver beside Storm, hard problems, and growth.

python benchmarks/chance.py [storm] [unreduced] [hard] [growth]
"""

import signal
import statistics
import sys
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import psutil
from common import (
    agree,
    heading,
    measure,
    published,
    row,
    run_sections,
    variations,
)
from peers import storm

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.solve import controller_record

SECONDS_FOR_STORM = 60


def asynchronous_lines() -> list[dict[str, Any]]:
    return [
        v
        for v in variations()
        if v["name"].endswith("-async") and "size" in v and "infeasible" not in v
    ]


def proved(problem: sbcn.Problem, memory: int | None = None) -> tuple[float, float, int]:
    """The cost, the gap, and the states that were listed."""
    controller = sbcn.solve(problem, method="howard", memory_limit=memory)
    if not controller.optimal:
        sys.exit(f"not proved: {controller!r}")
    states = len(controller_record(controller).solution.table.actions)
    return controller.average_cost, controller.gap, states


def solve_file(name: str) -> tuple[float, float, int]:
    return proved(published(name).replace(updating="asynchronous"))


def comparable_lines() -> list[dict[str, Any]]:
    """Storm has no constraints that hold surely, so problems that have any are left out."""
    lines = [
        v for v in asynchronous_lines() if 30_000 <= v["size"] <= 100_000 and not v.get("hard")
    ]
    return [v for v in lines if not published(v["problem"]).constraints]


def storm_in_time(name: str) -> float:
    """Storm cannot be interrupted, so the alarm ends its whole process."""
    signal.alarm(SECONDS_FOR_STORM)
    return storm(name, "asynchronous")


def beside_storm(title: str, lines: list[dict[str, Any]]) -> None:
    heading(title, ["Problem", "States", "States we list", "Ours (s)", "Storm (s)", "Ratio"])
    ratios = []
    for line in lines:
        name = line["problem"]
        ours = measure(solve_file, name, repeats=3)
        cost, _, states = ours.result
        try:
            peer = measure(storm_in_time, name)
        except BrokenProcessPool:
            agree(name, True, abs(cost - line["average_cost"]) < 1e-5)
            row(name, line["size"], states, ours.seconds, f"over {SECONDS_FOR_STORM}", "left out")
            continue
        agree(name, True, abs(cost - peer.result) < 1e-3, abs(cost - line["average_cost"]) < 1e-5)
        ratios.append(peer.seconds / ours.seconds)
        row(name, line["size"], states, ours.seconds, peer.seconds, ratios[-1])
    row("Geometric mean", "", "", "", "", statistics.geometric_mean(ratios))


def typical() -> None:
    """Ten at even steps through those of this size, so that none is picked."""
    lines = comparable_lines()
    beside_storm("Whole job", [lines[place * len(lines) // 10] for place in range(10)])


def unreduced() -> None:
    """All of this size in which we list every state that Storm lists."""
    lines = [v for v in comparable_lines() if solve_file(v["problem"])[2] == v["size"]]
    beside_storm("Whole job, where no node can be dropped", lines)


def hard() -> None:
    heading("Hard problems of known size", ["Problem", "States", "Cost", "Gap", "Seconds"])
    for line in (v for v in asynchronous_lines() if v.get("hard")):
        (cost, gap, _), seconds, _ = measure(solve_file, line["problem"])
        row(line["problem"], line["size"], f"{cost:.8g}", gap, seconds)


def solve_cascade(nodes: int, top: int) -> tuple[float, float, int]:
    """A cascade with a negative feedback, three drugs and a graded output. It visits all."""
    rules: dict[str, Any] = {"x0": f"!x{nodes - 1}"} | {
        f"x{i}": f"x{i - 1}" for i in range(1, nodes)
    }
    rules["Out"] = {top: f"x{nodes // 2}"}
    drugs = ["x0", f"x{nodes // 3}", f"x{2 * nodes // 3}"]
    net = sbcn.load(rules, inhibit=drugs[:2], activate=drugs[2:])
    cost = {f"Out < {top}": 10, f"x{nodes - 1}": 3} | dict.fromkeys(net.inputs, 4)
    problem = sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous")
    return proved(problem, psutil.virtual_memory().available)


def growth(sizes: tuple[tuple[int, int], ...] = ((19, 1), (21, 4))) -> None:
    heading("Growth", ["States", "Seconds", "Peak (MB)", "Microseconds a state", "Bytes a state"])
    for size in sizes:
        if 350 * (size[1] + 1) << size[0] > psutil.virtual_memory().available:
            sys.exit("skipped: the next size needs more memory than is free")
        (_, _, states), seconds, megabytes = measure(solve_cascade, *size)
        row(states, seconds, megabytes, 1e6 * seconds / states, 1e6 * megabytes / states)


SECTIONS = {"storm": typical, "unreduced": unreduced, "hard": hard, "growth": growth}

if __name__ == "__main__":
    run_sections(SECTIONS, __doc__)

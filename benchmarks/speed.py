"""Speed and memory of ``method="howard"``, beside LEMON, Storm and the paper's algorithm.

python benchmarks/speed.py [lemon] [storm] [karp] [startup] [scaling] [all-states] [vectors]
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path

from common import SHARED, agree, expected_answers, heading, measure, published, row, run_sections
from peers import lemon, storm

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.solve import controller_record
from colomoto_sbcn.engine.exploration import machine
from colomoto_sbcn.engine.runtime.cache import Entry
from colomoto_sbcn.engine.runtime.compiler import compile_kernel
from colomoto_sbcn.engine.runtime.kernels import HELPERS, prefetch

LARGE = 250_000
BESIDE_STORM = ("005-eight", "204-three", "176-eight")
BESIDE_KARP = ("002-three", "001-eight", "001-twenty")


def solve_file(name: str, method: str = "howard") -> Fraction:
    problem = sbcn.example(name) if "-" not in name else published(name)
    return sbcn.solve(problem, method=method).average_cost


def beside_lemon() -> None:
    columns = [
        "Problem",
        "States",
        "Edges",
        "Ours (s)",
        "LEMON (s)",
        "Ratio",
        "Ratio, merged graph",
        "Ratio, our own graph",
    ]
    heading("Our whole solve, and LEMON's cycle search", [*columns, "Peak (MB)", "Of allowance"])
    ratios, shares = [], []
    for name, answer in expected_answers().items():
        if answer.get("size", 0) <= LARGE or "average_cost" not in answer:
            continue
        ours = measure(solve_file, name)
        peer = lemon(name, merged=False)
        runs = [peer, lemon(name, merged=True), lemon(name, merged=True, held=True)]
        agree(name, ours.result, Fraction(answer["average_cost"]), *(run.cost for run in runs))
        ratios.append([run.seconds / ours.seconds for run in runs])
        shares.append(ours.megabytes * 1e6 / (12 * peer.edges + 100 * peer.states))
        row(name, *peer[2:], ours.seconds, peer.seconds, *ratios[-1], ours.megabytes, shares[-1])
    means = [statistics.geometric_mean(column) for column in zip(*ratios, strict=True)]
    row(
        f"Geometric mean of {len(ratios)}",
        "",
        "",
        "",
        "",
        *means,
        "",
        statistics.geometric_mean(shares),
    )


def beside_storm() -> None:
    heading("Whole job", ["Problem", "Ours (s)", "Storm (s)", "Ratio", "Ours (MB)", "Storm (MB)"])
    for name in BESIDE_STORM:
        ours, peer = measure(solve_file, name, repeats=3), measure(storm, name)
        agree(name, ours.result, Fraction(peer.result).limit_denominator(100))  # Storm uses floats
        row(
            name,
            ours.seconds,
            peer.seconds,
            peer.seconds / ours.seconds,
            ours.megabytes,
            peer.megabytes,
        )


def beside_karp() -> None:
    heading("The paper's algorithm", ["Problem", "howard (s)", "karp (s)", "Ratio", "karp (MB)"])
    for name in ("tlgl", *BESIDE_KARP):
        ours = measure(solve_file, name, repeats=9)
        peer = measure(solve_file, name, "karp", repeats=2)
        agree(name, ours.result, peer.result)
        row(name, ours.seconds, peer.seconds, peer.seconds / ours.seconds, peer.megabytes)


FIRST_JOBS = {
    "Synchronous feedback": "sbcn.solve(published('005-eight'))",
    "Asynchronous feedback": "sbcn.solve(published('056-three').replace(updating='asynchronous'))",
    "An exact plan": "sbcn.plan(published('056-three').replace(**COURSE), method='exact')",
    "A simulated plan": "sbcn.plan(published('056-three').replace(**COURSE), method='simulate')",
}
_PRELUDE = """
import colomoto_sbcn as sbcn
from common import published
COURSE = dict(updating='asynchronous', interval=1, horizon=3)
"""


def startup() -> None:
    """Python's bytecode is kept for both sides, as it is after `pip install`."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}

    def seconds(cache: str, *arguments: str) -> float:
        own = environment | {"NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": bytecode}
        command, started = [sys.executable, *arguments], time.perf_counter()
        subprocess.run(command, env=own, cwd=Path(__file__).parent, capture_output=True, check=True)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as bytecode, tempfile.TemporaryDirectory() as caches:
        small = "-m", "colomoto_sbcn", "solve", str(SHARED / "paper" / "tlgl.toml")
        pairs = [
            (seconds(caches, "-c", "import colomoto.minibn"), seconds(caches, *small))
            for _ in range(12)
        ]
        peer, ours = map(statistics.median, zip(*pairs[1:], strict=True))
        heading("With an empty cache", ["Command", "Seconds", "Times the import of minibn"])
        row("import colomoto.minibn", peer, 1.0)
        row("solve T-LGL", ours, ours / peer)
        whole = seconds(f"{caches}/all", "-m", "colomoto_sbcn", "compile")
        row("compile", whole, whole / peer)
        heading("The first large job", ["Job", "First (s)", "Again (s)", "Wait (s)"])
        for name, job in FIRST_JOBS.items():
            first, again = (seconds(f"{caches}/{name}", "-c", _PRELUDE + job) for _ in range(2))
            row(name, first, again, first - again)


def solve_synthetic(kind: str, bits: int) -> tuple[int, int]:
    """Networks in which no states merge. Returns the number of states and of edges."""
    if kind == "counter":
        carries = [" & ".join(["u", *(f"b{j}" for j in range(i))]) for i in range(bits)]
        rules = {f"b{i}": f"b{i} ^ ({carry})" for i, carry in enumerate(carries)}
        inputs, cost = ["u"], {f"!({' & '.join(rules)})": 1, "u": 1}
    else:
        inputs = ["u0", "u1", "u2"]
        rules = {f"b{i}": f"u{i} ^ b{bits - 3 + i}" if i < 3 else f"b{i - 3}" for i in range(bits)}
        rules = {
            node: f"({rule}) ^ (u0 & u1 & b{(i + 1) % bits})"
            for i, (node, rule) in enumerate(rules.items())
        }
        cost = {"u0": 1, "u1": 2, "u2": 3} | {
            f"b{i} ^ b{(i + 4) % bits}": i % 5 - 2 for i in range(bits)
        }
    problem = sbcn.Problem(sbcn.load(rules, inputs=inputs), initial=[], cost=cost)
    result = controller_record(sbcn.solve(problem, method="howard"))
    states = len(result.solution.table.actions)
    return states, states << len(inputs)


def scaling() -> None:
    columns = [
        "Network",
        "States",
        "Edges at most",
        "Seconds",
        "ns an edge",
        "Peak (MB)",
        "Of allowance",
    ]
    heading("Growth with the graph", columns)
    sizes = {"shift register": (18, 19, 20, 21, 22), "counter": (18, 20, 22)}
    for kind, bits in [(name, size) for name in sizes for size in sizes[name]]:
        (states, edges), seconds, megabytes = measure(solve_synthetic, kind, bits, repeats=3)
        share = (megabytes * 1e6 - 8 * states) / (12 * edges + 100 * states)
        row(f"{bits}-bit {kind}", states, edges, seconds, 1e9 * seconds / edges, megabytes, share)


def solve_from_everywhere(name: str) -> dict[str, int]:
    problem = published(name)
    problem = sbcn.Problem(problem.network, initial="all", cost=problem.cost)
    controller = sbcn.solve(problem, method="howard")
    return {str(cost): count for cost, count in controller.average_costs.items()}


def all_states() -> None:
    heading("From every state", ["Problem", "Initial states", "Classes", "Seconds", "Peak (MB)"])
    for name, answer in expected_answers().items():
        has_answer = answer["nodes"] == 24 and name.endswith("all")
        if has_answer or (answer["nodes"] == 28 and name.endswith("three")):
            costs, seconds, megabytes = measure(solve_from_everywhere, name)
            agree(name, sum(costs.values()), 2 ** answer["nodes"])
            if has_answer:
                agree(name, costs, answer["average_costs"])
            row(name, f"2^{answer['nodes']}", len(costs), seconds, megabytes)


def vectors() -> None:
    """Each hot loop is compiled alone, and must hold vector instructions."""
    heading("Vectorisation", ["Loop", "Widest vector (64-bit lanes)"])
    loops = [machine.conjoin, machine.swap_bits, machine.add_terms]
    compiled = [compile_kernel(loop, HELPERS, prefetch, Entry(None, False)) for loop in loops]
    for loop, machine_code in zip(loops, compiled, strict=True):
        [listing] = machine_code.inspect_llvm().values()
        widths = re.findall(r"= (?:and|xor|add)[a-z ]* <(\d+) x i64>", listing)
        if not widths:
            sys.exit(f"{loop.__name__} is not vectorised")
        row(loop.__name__, max(map(int, widths)))


SECTIONS = {
    "lemon": beside_lemon,
    "storm": beside_storm,
    "karp": beside_karp,
    "startup": startup,
    "scaling": scaling,
    "all-states": all_states,
    "vectors": vectors,
}

if __name__ == "__main__":
    run_sections(SECTIONS, __doc__)

"""Time and peak memory beside the limits, on made-up problems of ten times the usual size.

python benchmarks/limits.py [solve] [evaluate] [plan] [later] [refusals]

It exits with an error if a limit is broken. A `LimitError` in good time keeps the limits.
The peak is read from /proc, so this needs Linux.
"""

import multiprocessing
import random
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

from common import Measured, heading, row, warm_up

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.memory import return_freed_memory

SECONDS, MEGABYTES, SECONDS_OF_GRACE = 2, 100, 2
LIMITS: dict[str, Any] = {"time_limit": SECONDS, "memory_limit": f"{MEGABYTES}MB"}
SECONDS_TO_REFUSE, MEGABYTES_TO_REFUSE = 5, 300
IMPORTED_LATER = [
    "colomoto_sbcn.search.cycles.search",
    "colomoto_sbcn.search.paths",
    "colomoto_sbcn.search.stochastic.search",
    "colomoto_sbcn.explicit.mdp",
    "colomoto_sbcn.api.plan",
    "colomoto_sbcn.search.schedules.exact",
    "colomoto_sbcn.search.schedules.simulated",
    "pysat.solvers",
    "scipy.sparse.csgraph",
    "scipy.sparse.linalg",
]

broken: list[str] = []


def tangle(nodes: int, inputs: int, **options: Any) -> sbcn.Problem:
    """Random rules round a ring, so that every node matters and runs do not settle."""
    generator, rules = random.Random(0), {}
    for node in range(nodes):
        one, other, third = (f"x{generator.randrange(nodes)}" for _ in range(3))
        rules[f"x{node}"] = f"!x{(node - 1) % nodes} ^ ({one} & {other} | {third})"
    net = sbcn.load(rules, inhibit=[f"x{node + 1}" for node in range(inputs)])
    return sbcn.Problem(net, **{"initial": [], "cost": {"x0": 10}} | options)


def disturbed(nodes: int, cost: str) -> sbcn.Problem:
    """Each step has 2^nodes outcomes, of which Parity reads all, and Growth one."""
    names = [f"d{node}" for node in range(nodes)]
    rules = {"K": "1", "Growth": "d0 & K", "Parity": " ^ ".join(names)}
    net = sbcn.load(rules | {name: name for name in names}, inhibit=["K"])
    costs = {cost: 10, "K_off": 1}
    return sbcn.Problem(net, initial=[], cost=costs, disturbances=dict.fromkeys(names, 0.3))


def counter(bits: int, **options: Any) -> sbcn.Problem:
    """One run of 2^bits steps."""
    rules = {
        f"c{bit}": f"c{bit} ^ ({' & '.join(['1', *(f'c{low}' for low in range(bit))])})"
        for bit in range(bits)
    }
    net = sbcn.load(rules | {"K": "1"}, inhibit=["K"])
    return sbcn.Problem(net, initial=[], cost={f"c{bits - 1} & K": 3, "K_off": 1}, **options)


def oscillator(nodes: int) -> sbcn.Problem:
    """Drugs lead to all 2^nodes states. Proving the figures takes more memory than solving does."""
    rules = {"x0": f"!x{nodes - 1}"} | {f"x{node}": f"x{node - 1}" for node in range(1, nodes)}
    net = sbcn.load(rules, inhibit=["x0", f"x{nodes // 3}"], activate=[f"x{2 * nodes // 3}"])
    cost = {"x0": 1} | dict.fromkeys(net.inputs, 10)
    return sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous")


def idle_crowd(nodes: int) -> sbcn.Problem:
    """A switch that is quick to solve, beside many restless nodes that cost nothing."""
    rules = {f"x{node}": f"!x{(node - 1) % nodes} ^ x{node * 7 % nodes}" for node in range(nodes)}
    net = sbcn.load(rules | {"K": "1", "Growth": "K"}, inhibit=["K"])
    return sbcn.Problem(net, initial=[], cost={"Growth": 10, "K_off": 1}, updating="asynchronous")


def many_starts(nodes: int) -> sbcn.Problem:
    """A law has to cover 2^nodes starts, of which few differ to the solver."""
    names = [f"x{node}" for node in range(nodes)]
    rules = dict.fromkeys(names, "K") | {"K": "1", "Growth": f"K & ({' ^ '.join(names)})"}
    net = sbcn.load(rules, inhibit=["K"])
    return sbcn.Problem(net, initial="all", cost={"Growth": 10, "K_off": 1})


def dish(nodes: int, inputs: int, horizon: int = 12, **options: Any) -> sbcn.Problem:
    """A tangle that is treated by the clock."""
    timing = {"updating": "asynchronous", "interval": 1, "horizon": horizon}
    return tangle(nodes, inputs, **timing | options)


def mutants(members: int) -> sbcn.Cohort:
    problem = dish(200, 3)
    starts = (
        [f"x{bit + 10}" for bit in range(16) if number >> bit & 1] for number in range(members)
    )
    return sbcn.Cohort({str(n): problem.replace(initial=start) for n, start in enumerate(starts)})


DISHES: dict[str, Callable[[], Any]] = {
    "a dish of 3,000 nodes": lambda: dish(3000, 3),
    "a dish with 200 drugs": lambda: dish(300, 200, max_active=2),
    "50 drugs, 500 intervals": lambda: dish(200, 50, horizon=500, max_active=2),
    "500 intervals": lambda: dish(200, 3, horizon=500),
    "500 intervals, 16 nodes": lambda: dish(16, 3, horizon=500),
    "500 intervals, synchronous": lambda: dish(200, 3, horizon=500, updating="synchronous"),
    "2,000 members": lambda: mutants(2000),
}
PROBLEMS: dict[str, Callable[[], sbcn.Problem]] = {
    "3,000 nodes": lambda: tangle(3000, 3),
    "3,000 nodes, asynchronous": lambda: tangle(3000, 3, updating="asynchronous"),
    "3,000 nodes, horizon 10,000": lambda: tangle(3000, 3, horizon=10_000),
    "10,000 nodes": lambda: tangle(10_000, 3),
    "10,000 nodes, asynchronous": lambda: tangle(10_000, 3, updating="asynchronous"),
    "17 inputs": lambda: tangle(200, 17),
    "17 inputs, asynchronous": lambda: tangle(200, 17, updating="asynchronous"),
    "200 inputs": lambda: tangle(300, 200),
    "16,384 outcomes": lambda: disturbed(14, "Parity"),
    "horizon 10,000": lambda: counter(14, horizon=10_000),
    "16,384 outcomes that cost nothing": lambda: disturbed(14, "Growth"),
    "3,000 nodes that cost nothing": lambda: idle_crowd(3000),
    "4 million starts": lambda: many_starts(22),
    "131,072 states that oscillate": lambda: oscillator(17),
    "262,144 states that oscillate": lambda: oscillator(18),
}
CALLS: dict[str, Callable[[sbcn.Problem], object]] = {
    "solve": lambda problem: sbcn.solve(problem, **LIMITS),
    "solve by listing": lambda problem: sbcn.solve(problem, method="howard", **LIMITS),
    "evaluate": lambda problem: sbcn.evaluate(problem, **LIMITS),
    "plan": lambda problem: sbcn.plan(problem, **LIMITS),
}
LATER: dict[str, Callable[[sbcn.Controller], object]] = {
    "report": str,
    "activity": lambda controller: dict(controller.activity),
    "law": lambda controller: controller.law(),
}
OVERSIZED: dict[str, tuple[str, Callable[[], str]]] = {
    "a file of 40 MB": ("large.bnet", lambda: "A, A\n" + "#" * 40_000_000),
    "200,000 brackets": ("deep.bnet", lambda: f"A, {'(' * 200_000}A{')' * 200_000}"),
    "200,000 brackets, MaBoSS": (
        "deep.bnd",
        lambda: f"node A {{ logic = {'(' * 200_000}A{')' * 200_000}; }}",
    ),
    "190,000 rules of five operators": (
        "many.bnet",
        lambda: "".join(f"x{i}, x{i} & !a | x{i} & !b | x{i} & !c\n" for i in range(190_000)),
    ),
    "190,000 votes": (
        "votes.bnet",
        lambda: "".join(f"x{i}, maj(x{i}, a, b, c, d)\n" for i in range(190_000)),
    ),
    "190,000 exclusive ors, MaBoSS": (
        "many.bnd",
        lambda: "".join(f"node x{i} {{ logic = x{i} ^ x1 ^ x2; }}\n" for i in range(190_000)),
    ),
    "190,000 truth tables": (
        "many.cnet",
        lambda: (
            ".v 190000\n"
            + "".join(f".n {i} 4 {i} 1 2 3\n1010 1\n0101 1\n" for i in range(1, 190_001))
        ),
    ),
    "10,000 levels of XML": ("deep.sbml", lambda: "<a>" * 10_000 + "</a>" * 10_000),
    "a key with 40,000 dots": ("dotted.toml", lambda: "a." * 40_000 + "a = 1"),
}


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def outcome_of(
    work: Callable[[Any], object], argument: object, expected: type[Exception]
) -> Measured:
    """Measure the work alone, without the making of its argument."""
    warnings.simplefilter("ignore")
    return_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    outcome, before, started = "an answer", peak_megabytes(), time.perf_counter()
    try:
        work(argument)
    except expected as error:
        outcome = type(error).__name__
    return Measured(outcome, time.perf_counter() - started, peak_megabytes() - before)


def run_call(call: str, name: str) -> Measured:
    problem = (PROBLEMS | DISHES)[name]()
    if call in LATER:
        return outcome_of(LATER[call], sbcn.solve(problem, **LIMITS), sbcn.LimitError)
    return outcome_of(CALLS[call], problem, sbcn.LimitError)


def run_reader(path: Path) -> Measured:
    read = sbcn.Problem.load if path.suffix == ".toml" else sbcn.load
    return outcome_of(read, path, sbcn.SBCNError)


def judge(call: str, name: str, limits: tuple[float, float], job: Any, *arguments: Any) -> None:
    try:
        # A fork is already warm, and warming up takes longer than most rows.
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            outcome, seconds, megabytes = pool.submit(job, *arguments).result()
    except Exception as error:  # one that a user should never see
        outcome, seconds, megabytes = type(error).__name__, float("inf"), float("inf")
    is_kept = seconds <= limits[0] and megabytes <= limits[1]
    is_kept = is_kept and not (job is run_reader and outcome == "an answer")
    row(call, name, outcome, seconds, megabytes, "yes" if is_kept else "NO")
    broken.extend([f"{call}: {name}"] * (not is_kept))


def table(title: str) -> None:
    heading(title, ["Call", "Input", "Outcome", "Seconds", "Peak (MB)", "Within the limits"])


def calls(names_by_call: dict[str, list[str]]) -> None:
    table(f"time_limit={SECONDS}, memory_limit={MEGABYTES} MB")
    for call, names in names_by_call.items():
        for name in names:
            judge(call, name, (SECONDS + SECONDS_OF_GRACE, MEGABYTES), run_call, call, name)


def solving() -> None:
    listed = ["3,000 nodes", "17 inputs", "17 inputs, asynchronous", "16,384 outcomes"]
    listed += ["131,072 states that oscillate", "262,144 states that oscillate"]
    calls({"solve": list(PROBLEMS)[:10], "solve by listing": listed})


def evaluating() -> None:
    calls({"evaluate": [*list(PROBLEMS)[:5], "16,384 outcomes", "horizon 10,000"]})


def planning() -> None:
    calls({"plan": list(DISHES), "evaluate": list(DISHES)})


def later() -> None:
    idle = ["16,384 outcomes that cost nothing", "3,000 nodes that cost nothing"]
    long = ["horizon 10,000", "4 million starts"]
    calls({"report": [*idle, *long], "activity": idle, "law": long})


def refusals() -> None:
    table(f"Oversized input: {SECONDS_TO_REFUSE} s and {MEGABYTES_TO_REFUSE} MB")
    with tempfile.TemporaryDirectory() as folder:
        for name, (file, text) in OVERSIZED.items():
            (path := Path(folder, file)).write_text(text())
            judge("load", name, (SECONDS_TO_REFUSE, MEGABYTES_TO_REFUSE), run_reader, path)


if __name__ == "__main__":
    sections = {
        "solve": solving,
        "evaluate": evaluating,
        "plan": planning,
        "later": later,
        "refusals": refusals,
    }
    if not set(sys.argv[1:]) <= sections.keys():
        sys.exit(__doc__)
    warm_up()
    for module in IMPORTED_LATER:  # they are the interpreter's own
        import_module(module)
    for section in sys.argv[1:] or sections:
        sections[section]()
    if broken:
        sys.exit(f"limits are broken by {'; '.join(broken)}")

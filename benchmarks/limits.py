"""Time and peak memory beside the limits, on made-up problems of ten times the usual size.

python benchmarks/limits.py [solve] [evaluate] [plan] [growth] [doses] [populations] [cohorts]
    [measurements] [later] [refusals]

It exits with an error if a limit is broken. A `LimitError` in good time keeps the limits.
The peak is read from /proc, so this needs Linux.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from common import Measured, heading, row, warm_up
from large_inputs import (
    COHORTS,
    CONCENTRATIONS,
    CULTURES,
    DISHES,
    GROWTH_RATES,
    INPUTS,
    OVERSIZED,
    POPULATIONS,
    PROBLEMS,
    STUDIES,
    dosed,
)

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.memory import return_freed_memory

SECONDS, MEGABYTES, SECONDS_OF_GRACE = 2, 100, 2
LIMITS: dict[str, Any] = {"time_limit": SECONDS, "memory_limit": f"{MEGABYTES}MB"}
SECONDS_TO_REFUSE, MEGABYTES_TO_REFUSE = 5, 300
SECONDS_TO_FIT = 15
IMPORTED_LATER = [
    "colomoto_sbcn.api.doses",
    "colomoto_sbcn.api.fit",
    "scipy.integrate",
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


def pulses(problem: sbcn.Problem) -> sbcn.Schedule:
    """All drugs at once, and then a pause in which they wear off."""
    return sbcn.Schedule([(2, dict.fromkeys(problem.network.inputs, 1)), (2, {})], repeat=True)


def screen_a_drug(problem: sbcn.Problem) -> object:
    """The time is for each of two sets. They run in this process, so that their memory shows."""
    options = {"max_changes": 0, "memory_limit": LIMITS["memory_limit"]}
    keys: dict[str, Any] = {"drugs": problem.network.inputs[:1], "plan": options}
    with ThreadPoolExecutor(1) as executor:
        return sbcn.screen(problem, time_limit=SECONDS, executor=executor, **keys)


CALLS: dict[str, Callable[[Any], object]] = {
    "solve": lambda problem: sbcn.solve(problem, **LIMITS),
    "solve by listing": lambda problem: sbcn.solve(problem, method="howard", **LIMITS),
    "evaluate": lambda problem: sbcn.evaluate(problem, **LIMITS),
    "plan": lambda problem: sbcn.plan(problem, **LIMITS),
    "evaluate a schedule": lambda problem: sbcn.evaluate(problem, pulses(problem), **LIMITS),
    "plan with cells to spare": lambda problem: sbcn.plan(
        problem, spare=problem, min_viability=0.9, **LIMITS
    ),
    "plan a period": lambda problem: sbcn.plan(problem, period=6, **LIMITS),
    "plan doses": lambda problem: sbcn.plan(problem, doses=[0.5, 2], max_drugs=2, **LIMITS),
    "dose_response": lambda problem: sbcn.dose_response(
        problem, problem.network.inputs[:2], **LIMITS
    ),
    "dose_response, 100 by 100": lambda problem: sbcn.dose_response(
        problem, problem.network.inputs[:2], doses=range(100), **LIMITS
    ),
    "screen a drug": screen_a_drug,
    "compare": lambda study: sbcn.compare(study.problem, study.data, **LIMITS),
    "fit": lambda study: sbcn.fit(study.problem, study.data, free=study.free, **LIMITS),
}
LATER: dict[str, Callable[[sbcn.Controller], object]] = {
    "report": str,
    "activity": lambda controller: dict(controller.activity),
    "law": lambda controller: controller.law(),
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
    problem = INPUTS[name]()
    if call in LATER:
        return outcome_of(LATER[call], sbcn.solve(problem, **LIMITS), sbcn.LimitError)
    return outcome_of(CALLS[call], problem, sbcn.LimitError)


def run_bootstrap(name: str) -> Measured:
    """The fit itself gets the time that it needs to give an answer."""
    problem, data, free = STUDIES[name]()
    keys = LIMITS | {"time_limit": SECONDS_TO_FIT, "free": free, "folds": 0}
    fitted = sbcn.fit(problem, data, **keys)
    return outcome_of(partial(fitted.cohort, time_limit=SECONDS), 1000, sbcn.LimitError)


def run_reader(path: Path) -> Measured:
    if path.suffix == ".csv":
        return outcome_of(partial(sbcn.compare, dosed(6, 3)), path, sbcn.SBCNError)
    if path.suffix == ".upp":
        (model := path.with_suffix(".bnd")).write_text("Node A { rate_up = $k; rate_down = 1; }")
        path.with_suffix(".cfg").write_text("$k = 1;")
        return outcome_of(sbcn.load, model, sbcn.LimitError)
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
            sets = 2 if CALLS.get(call) is screen_a_drug else 1
            judge(
                call, name, (sets * (SECONDS + SECONDS_OF_GRACE), MEGABYTES), run_call, call, name
            )


def solving() -> None:
    listed = ["3,000 nodes", "17 inputs", "17 inputs, asynchronous", "16,384 outcomes"]
    listed += ["131,072 states that oscillate", "262,144 states that oscillate"]
    calls({"solve": list(PROBLEMS)[:10], "solve by listing": listed})


def evaluating() -> None:
    calls({"evaluate": [*list(PROBLEMS)[:5], "16,384 outcomes", "horizon 10,000"]})


def planning() -> None:
    calls({"plan": list(DISHES), "evaluate": list(DISHES)})


def growing() -> None:
    calls(
        {
            "evaluate": [*CULTURES, *GROWTH_RATES],
            "plan": list(CULTURES),
            "plan with cells to spare": list(CULTURES),
            "plan a period": list(GROWTH_RATES),
        }
    )


def dosing() -> None:
    names = list(CONCENTRATIONS)
    calls(
        {
            "evaluate a schedule": names,
            "plan doses": names,
            "dose_response": names,
            "dose_response, 100 by 100": names[:3],
            "screen a drug": list(CULTURES),
        }
    )


def populations() -> None:
    calls({"evaluate": list(POPULATIONS), "plan": list(POPULATIONS)})


def cohorts() -> None:
    calls({"evaluate": list(COHORTS), "plan": list(COHORTS)})


def measurements() -> None:
    calls({"compare": list(STUDIES), "fit": list(STUDIES)})
    for name in ("100,000 rows", "a plate for 16 nodes"):
        judge(
            "Fit.cohort(1000)", name, (SECONDS + SECONDS_OF_GRACE, MEGABYTES), run_bootstrap, name
        )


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
        "growth": growing,
        "doses": dosing,
        "populations": populations,
        "cohorts": cohorts,
        "measurements": measurements,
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

"""What unsigned indices and Numba's private `_nrt` are worth, in CPU seconds on one thread.

python benchmarks/compiling.py

Each variant has a process and an empty cache of its own. They take turns, kernel by kernel and run
by run, so that a drift in the machine's speed meets all alike.
"""

import multiprocessing
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from typing import Any

import chance
import schedules
import speed
from common import agree, expected_answers, heading, row

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.runtime import compiler
from colomoto_sbcn.engine.runtime.kernels import KERNELS, every_kernel

REPEATS = 9
VARIANTS = ("As shipped", "With signed indices", "With reference counts")

patient = cache(schedules.patient)


def simulate_patient() -> float:
    return sbcn.evaluate(patient("000"), runs=20_000).final["Proliferation"]


JOBS = {
    "Synchronous solve, 211-three": partial(speed.solve_file, "211-three"),
    "Synchronous solve, 19-bit shift register": partial(speed.solve_synthetic, "shift", 19),
    "Asynchronous solve, 056-three": partial(chance.solve_file, "056-three"),
    "Exact evaluation, 17-node ring": partial(schedules.evaluate_ring, 17, 1),
    "Simulation, 20,000 runs of a patient": simulate_patient,
}


def set_up(variant: str) -> None:
    warnings.filterwarnings("ignore", ".*(has no rule|the change lasts)")
    every_kernel()
    if variant == "With signed indices":
        compiler.with_unsigned_indices = lambda function: function
    if variant == "With reference counts":
        for options in (compiler._OPTIONS, *compiler._HELPER_OPTIONS.values()):
            options.pop("_nrt", None)


def load(name: str) -> None:
    next(kernel for kernel in KERNELS if kernel.name == name).load()


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    started = time.process_time()
    answer = job()
    return time.process_time() - started, answer


def in_turn(variants: list[ProcessPoolExecutor], job: Callable[[], Any]) -> list[float]:
    """The seconds that each variant takes for the job."""
    results = [variant.submit(timed, job).result() for variant in variants]
    agree(str(job), *(answer for _, answer in results))
    return [seconds for seconds, _ in results]


def compare(variants: list[ProcessPoolExecutor]) -> None:
    columns = ["Job", "As shipped (s)", *(f"{variant} (ratio)" for variant in VARIANTS[1:])]
    heading("How kernels are compiled", columns)
    loads = [in_turn(variants, partial(load, kernel.name)) for kernel in every_kernel()]
    shipped, *totals = map(sum, zip(*loads, strict=True))
    row("Compiling every kernel", shipped, *(total / shipped for total in totals))
    for name, job in JOBS.items():
        in_turn(variants, job)  # the first run imports modules
        runs = [in_turn(variants, job) for _ in range(REPEATS)]
        ratios = [[seconds / run[0] for seconds in run[1:]] for run in runs]
        medians = map(statistics.median, zip(*ratios, strict=True))
        row(name, statistics.median(run[0] for run in runs), *medians)


def main() -> None:
    expected_answers()
    os.environ |= {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        variants = []
        for variant in VARIANTS:
            os.environ["NUMBA_CACHE_DIR"] = stack.enter_context(tempfile.TemporaryDirectory())
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            variants.append(stack.enter_context(pool))
            pool.submit(set_up, variant).result()
        compare(variants)


if __name__ == "__main__":
    main()

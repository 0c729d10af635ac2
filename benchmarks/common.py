"""Measuring a job in a process of its own, and printing tables."""

import json
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.runtime.kernels import every_kernel

SHARED = Path(__file__).resolve().parents[2] / "shared"


class Measured(NamedTuple):
    result: Any
    seconds: float
    megabytes: float
    """The peak, above what the warmed-up interpreter held."""


def expected_answers() -> dict[str, dict[str, Any]]:
    if not SHARED.is_dir():
        sys.exit("skipped: the published models (../shared) are absent")
    return json.loads((SHARED / "problems" / "expected.json").read_text())


def variations() -> list[dict[str, Any]]:
    expected_answers()
    return list(
        map(json.loads, (SHARED / "problems" / "variations.jsonl").read_text().splitlines())
    )


def published(name: str) -> sbcn.Problem:
    return sbcn.Problem.load(SHARED / "problems" / f"{name}.toml")


def warm_up() -> None:
    for kernel in every_kernel():
        kernel.load()
    sbcn.solve(sbcn.example("tlgl"))


def measure(job: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measured:
    """The result, the best time and the peak memory of `job`, in a fresh, warmed-up process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure_here, job, arguments, repeats).result()


def _peak_megabytes() -> float:
    # ru_maxrss is inherited across exec on Linux, so it may be the parent's; VmHWM is not.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def _measure_here(job: Callable[..., Any], arguments: tuple[Any, ...], repeats: int) -> Measured:
    warm_up()
    before, runs = _peak_megabytes(), []
    for _ in range(repeats):
        started = time.perf_counter()
        result = job(*arguments)
        runs.append((time.perf_counter() - started, _peak_megabytes() - before))
    return Measured(result, min(seconds for seconds, _ in runs), runs[0][1])


def agree(name: str, *answers: object) -> None:
    if any(answer != answers[0] for answer in answers):
        sys.exit(f"{name}: the answers differ: {answers}")


def heading(title: str, columns: Iterable[str]) -> None:
    columns = list(columns)
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    def shown(cell: object) -> str:
        if isinstance(cell, float):
            return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
        return f"{cell:,}" if type(cell) is int else str(cell)

    print(f"| {' | '.join(map(shown, cells))} |", flush=True)


def run_sections(sections: Mapping[str, Callable[[], None]], usage: str | None) -> None:
    """Those that the command line names, or all."""
    if not set(sys.argv[1:]) <= sections.keys():
        sys.exit(usage)
    expected_answers()
    for section in sys.argv[1:] or sections:
        sections[section]()

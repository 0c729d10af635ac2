"""Machine code: who compiles what, whose time that is, and what a bad cache does."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from colomoto_sbcn.engine.runtime.cache import opened, using

PRELUDE = """
import colomoto_sbcn as sbcn
from colomoto_sbcn.engine.runtime.kernels import KERNELS
from synthetic import shift_register
"""

# The quickest job to compile for: it numbers many keys.
NUMBER_KEYS = """
import numpy as np
from colomoto_sbcn.engine.exploration.table import table_of
print(table_of(np.arange(200_000).reshape(-1, 1) // 2).size[0])
"""


def run(script, cache):
    settings = {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(Path(__file__).parents[1])}
    process = subprocess.run(
        [sys.executable, "-c", PRELUDE + script],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert process.returncode == 0, process.stderr
    return process


def test_a_first_solve_compiles_what_it_calls_and_is_not_charged_for_it(tmp_path):
    script = """
print(sbcn.solve(shift_register(15), method="howard", time_limit=3).optimal)
print(*(kernel.name for kernel in KERNELS if kernel.compiled))
"""
    first, second = run(script, tmp_path), run(script, tmp_path)
    optimal, *compiled = first.stdout.split()
    assert optimal == "True" and "graph.howard._sweep" in compiled
    assert not {"exploration.counting._count", "graph.pruning._prune"} & set(compiled)
    assert (first.stderr.count("compiling"), second.stderr) == (1, "")


def test_a_second_process_compiles_ahead_and_ends(tmp_path):
    script = """
from colomoto_sbcn.engine.graph import pruning
from colomoto_sbcn.engine.runtime import cache, precompile
precompile._LIKELY_NEXT["first"], precompile._processes = "graph.pruning", lambda: 2
precompile.look_ahead("first")
print(precompile._running[0].wait(), cache.holds("graph.pruning._peel"))
print(any(kernel.compiled for kernel in KERNELS))
"""
    assert run(script, tmp_path).stdout.split() == ["0", "True", "False"]


def test_compile_says_if_the_cache_cannot_be_written(write):
    command = [sys.executable, "-m", "colomoto_sbcn", "compile"]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(write("a file", ""))}
    process = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert process.returncode == 1 and "Set NUMBA_CACHE_DIR" in process.stderr


@pytest.fixture(scope="module")
def filled_cache(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    run(NUMBER_KEYS, cache)
    return cache


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.nbc", lambda data: data[: len(data) // 2]),
        ("*.nbi", lambda data: b""),
        ("*.nbc", lambda data: data[:500] + bytes(500) + data[1000:]),
    ],
)
def test_a_damaged_cache_is_compiled_again(filled_cache, tmp_path, pattern, damage):
    cache = shutil.copytree(filled_cache, tmp_path / "cache")
    for file in cache.rglob(pattern):
        file.write_bytes(damage(file.read_bytes()))
    mending, after = run(NUMBER_KEYS, cache), run(NUMBER_KEYS, cache)
    assert mending.stdout == after.stdout == "100000\n"
    assert "is damaged" in mending.stderr and after.stderr == ""


def test_a_cache_with_no_room_is_done_without(tmp_path):
    pytest.importorskip("resource")
    no_room = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    cramped = run(no_room + NUMBER_KEYS, tmp_path)
    assert cramped.stdout == "100000\n" and "without its cache" in cramped.stderr
    assert run(NUMBER_KEYS, tmp_path).stdout == "100000\n"


def test_a_cache_that_cannot_be_made_is_done_without(write):
    process = run(NUMBER_KEYS, write("a file", "") / "cache")
    assert process.stdout == "100000\n" and "Set NUMBA_CACHE_DIR" in process.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_child_forked_during_a_compile_finishes(tmp_path):
    script = """
import multiprocessing, sys, time
from colomoto_sbcn.engine.graph.howard import _sweep
from colomoto_sbcn.engine.runtime.threads import in_background

compiling = in_background(_sweep.load)
while "numba" not in sys.modules:
    time.sleep(0.01)
assert not compiling.done()
child = multiprocessing.get_context("fork").Process(target=KERNELS[0].load, daemon=True)
child.start()
child.join(100)
print(child.exitcode)
"""
    assert run(script, tmp_path).stdout == "0\n"


@pytest.mark.parametrize("is_writable", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_screen_compiles_each_kernel_once(tmp_path, write, is_writable):
    script = """
import os
os.environ |= {"NUMBA_DEBUG_CACHE": "1", "NUMBA_NUM_THREADS": "2", "PYTHONUNBUFFERED": "1"}
from colomoto_sbcn.parallel import executors
executors._SECONDS_BEFORE_A_POOL = 0
table = sbcn.screen(shift_register(10), inhibit=[f"s{i}" for i in range(8)], size=1)
assert table["optimal"].all()
"""
    process = run(script, tmp_path if is_writable else write("a file", "") / "cache")
    saved = [line for line in process.stdout.splitlines() if "data saved" in line]
    assert len(saved) == len(set(saved)) > 5 and "data loaded" in process.stdout
    assert process.stderr.count("compiling") == 1


def test_a_kernels_folder_stays_while_it_is_emptied(tmp_path):
    """A worker that found it gone took the cache for one that cannot be written."""
    folder = tmp_path / "kernel"
    (folder / "inner").mkdir(parents=True)
    (folder / "inner" / "old.nbc").write_bytes(b"cut short")
    (folder / "old.nbi").write_bytes(b"")
    held = os.open(folder, os.O_RDONLY)
    try:
        with using(tmp_path), opened("kernel") as entry:
            assert entry == (folder, False) and not any(folder.iterdir())
            assert os.path.samestat(os.fstat(held), folder.stat())
    finally:
        os.close(held)

"""Machine code: who compiles what, whose time that is, and what a bad cache does."""

import os
import shutil
import subprocess
import sys
import tempfile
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


def run(script, cache, launcher=(), **settings):
    settings |= {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(Path(__file__).parents[1])}
    process = subprocess.run(
        [*launcher, sys.executable, "-c", PRELUDE + script],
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


def test_a_quiet_command_gives_no_notice_of_compiling(tmp_path):
    quiet = "from colomoto_sbcn.cli import main\nmain(['example', 'tlgl', '--quiet'])"
    assert run(quiet + NUMBER_KEYS, tmp_path).stderr == ""
    assert list(tmp_path.rglob("*.nbc"))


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


@pytest.fixture
def read_only_cache(filled_cache):
    """A copy of the filled cache that every user can read, and only root can write."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(filled_cache, folder, dirs_exist_ok=True)
        for path in [Path(folder), *Path(folder).rglob("*")]:
            path.chmod(0o555)
        yield Path(folder)


@pytest.fixture
def run_as_reader(read_only_cache):
    """Runs a script as a user whom permissions bind, and has Numba say what it loads and saves."""
    if os.name != "posix":
        pytest.skip("folders have no permission bits here")
    launcher = []
    if os.geteuid() == 0:
        # The user may still read every file, since Python may be installed in root's home.
        launcher = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
        launcher += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        if not shutil.which("setpriv") or subprocess.run([*launcher, "true"]).returncode:
            pytest.skip("root cannot become another user here")

    def run_script(script, **settings):
        is_bound = f"import os; assert not os.access({str(read_only_cache)!r}, os.W_OK)\n"
        settings |= {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
        return run(is_bound + script, read_only_cache, launcher, **settings)

    return run_script


WITHOUT_COMPILING = """
from numba.core import event
with event.install_recorder("numba:compile") as compiles:
    exec({!r})
assert not compiles.buffer
"""

IN_A_STAND_IN = """
from colomoto_sbcn.engine.runtime import cache
with cache.stand_in() as folder:
    assert folder and cache.has_been_used() and cache.holds("exploration.table._intern_all")
    exec({!r})
"""


@pytest.mark.parametrize("script", [NUMBER_KEYS, IN_A_STAND_IN.format(NUMBER_KEYS)])
def test_a_read_only_cache_is_read(run_as_reader, script):
    process = run_as_reader(WITHOUT_COMPILING.format(script))
    assert "data loaded" in process.stdout and process.stdout.endswith("100000\n")
    assert process.stderr == ""


def test_a_read_only_cache_is_read_with_no_temporary_folder(run_as_reader):
    no_folder = "import tempfile; tempfile.tempdir = os.environ['NUMBA_CACHE_DIR']\n"
    process = run_as_reader(no_folder + WITHOUT_COMPILING.format(NUMBER_KEYS))
    assert "data loaded" in process.stdout and process.stderr == ""


def test_a_kernel_that_a_read_only_cache_lacks_is_compiled(run_as_reader):
    script = """
from colomoto_sbcn.engine.graph.pruning import _peel
_peel.load()
print(len(_peel.compiled.signatures))
"""
    process = run_as_reader(script + NUMBER_KEYS)
    assert process.stdout.startswith("1\n") and "data loaded" in process.stdout
    assert process.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_a_damaged_read_only_cache_is_not_read(run_as_reader, read_only_cache):
    for file in read_only_cache.rglob("*.nbc"):
        file.chmod(0o644)
        file.write_bytes(file.read_bytes()[:500])
    process = run_as_reader(NUMBER_KEYS)
    assert process.stdout == "100000\n" and "is damaged" in process.stderr


def test_a_read_only_cache_for_another_processor_is_done_without(run_as_reader):
    process = run_as_reader(NUMBER_KEYS, NUMBA_CPU_NAME="generic")
    assert process.stdout.endswith("100000\n") and "data loaded" not in process.stdout
    assert process.stderr.count("Set NUMBA_CACHE_DIR") == 1


def test_a_stand_in_keeps_the_code_for_another_processor(run_as_reader):
    again = "\nfor kernel in KERNELS: kernel.compiled = None\n"
    script = IN_A_STAND_IN.format(NUMBER_KEYS + again + WITHOUT_COMPILING.format(NUMBER_KEYS))
    printed = run_as_reader(script, NUMBA_CPU_NAME="generic").stdout
    assert printed.count("data saved") == printed.count("data loaded") > 0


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

"""The options of a long job: limits, Ctrl-C and progress."""

import _thread
import subprocess
import sys
import threading

import pytest
from published import SHARED, needs_shared
from synthetic import shift_register

import colomoto_sbcn as sbcn


def test_too_many_input_combinations():
    names = [f"u{i}" for i in range(60)]
    net = sbcn.load({"A": " | ".join(names)}, inputs=names)
    with pytest.raises(sbcn.LimitError, match="input combinations.*max_active"):
        sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 1}), method="howard")
    assert sbcn.solve(sbcn.Problem(net, initial=[], cost={"!A": 1}, max_active=1)).average_cost == 0


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (shift_register(30), {"method": "howard", "memory_limit": "20MB"}, "Raise memory_limit"),
        (shift_register(30), {"method": "howard", "time_limit": 0.2}, "Raise time_limit"),
        (shift_register(14), {"method": "karp", "memory_limit": "100MB"}, 'table.*method="howard"'),
        (shift_register(40, initial="all"), {}, r"2\^40 initial states"),
    ],
)
def test_limits(problem, options, message):
    with pytest.raises(sbcn.LimitError, match=message):
        sbcn.solve(problem, **options)


@pytest.mark.parametrize(
    "options", [{"method": "fast"}, {"time_limit": -1}, {"memory_limit": "lots"}]
)
def test_bad_options(options):
    with pytest.raises(sbcn.ProblemError, match=next(iter(options))):
        sbcn.solve(sbcn.example("example1"), **options)


def test_ctrl_c_stops_a_solve():
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sbcn.solve(shift_register(30), method="howard", time_limit=60)


def test_progress(capsys):
    reports = []
    sbcn.solve(shift_register(10), progress=reports.append)
    assert reports[0]["memory"] > 0 and "states" in reports[0]
    sbcn.solve(shift_register(10), progress=True)
    assert " MB" in capsys.readouterr().err


PEAK_OF_A_SEARCH = """
import sys, pysat.solvers, colomoto_sbcn as sbcn, colomoto_sbcn.search.cycles.search
from pathlib import Path
from colomoto_sbcn.engine.runtime.kernels import every_kernel

def peak():
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])

problem = sbcn.Problem.load(sys.argv[1])
for kernel in every_kernel():
    kernel.load()
Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
before = peak()
sbcn.solve(problem, method="bounds", memory_limit="40MB", time_limit=8)
print(peak() - before)
"""


@needs_shared
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_a_search_by_bounds_stays_within_its_memory():
    path = SHARED / "problems" / "004-twenty.toml"
    assert (
        10e6 < int(subprocess.check_output([sys.executable, "-c", PEAK_OF_A_SEARCH, path])) < 40e6
    )

import itertools
import signal

import pytest
from hypothesis import HealthCheck, settings

from colomoto_sbcn.engine.runtime.clock import CLOCK
from colomoto_sbcn.engine.runtime.kernels import every_kernel

# A background job starts with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["interpreted", "compiled"])
def kernels(request, monkeypatch):
    """Runs a test with the kernels as plain Python, and again as machine code."""
    for kernel in every_kernel():
        if request.param == "compiled":
            kernel.load()
        else:
            monkeypatch.setattr(kernel, "compiled", kernel.interpreted)


@pytest.fixture
def write(tmp_path):
    def write_file(name, content):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def ticking_clock(monkeypatch):
    """Moves the clock by a millisecond at each look, so that no machine is faster than another."""
    ticks = itertools.count()
    monkeypatch.setattr(CLOCK, "now", lambda: next(ticks) / 1000)

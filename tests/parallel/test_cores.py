"""How many threads and worker processes a container's CPU quota allows."""

import builtins
import os
import sys

import loky
import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.engine import budget
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.parallel import executors

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")

CPU_MAX = "/sys/fs/cgroup/cpu.max"


@pytest.fixture
def set_quota(monkeypatch, tmp_path):
    """Shows loky a machine of 64 cores, and a file in place of the control group's quota."""
    file, real_open, real_exists = tmp_path / "cpu.max", open, os.path.exists

    def redirected(path):
        return file if path == CPU_MAX else path

    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os.path, "exists", lambda path: real_exists(redirected(path)))
    monkeypatch.setattr(builtins, "open", lambda p, *a, **k: real_open(redirected(p), *a, **k))
    budget._machine_at.cache_clear()
    yield file.write_text
    budget._machine_at.cache_clear()


@pytest.mark.parametrize(("quota", "threads"), [("max", 64), ("250000", 3), ("10000", 1)])
def test_threads_keep_to_the_quota(set_quota, quota, threads):
    set_quota(f"{quota} 100000")
    assert Budget().threads == threads


def test_the_users_setting_overrides_the_quota(set_quota, monkeypatch):
    set_quota("100000 100000")
    monkeypatch.setenv("NUMBA_NUM_THREADS", "5")
    assert Budget().threads == 5


def test_a_screens_pool_keeps_to_the_quota(set_quota, monkeypatch):
    sizes, real_pool = [], loky.ProcessPoolExecutor

    def pool(workers, **options):
        sizes.append(workers)
        return real_pool(1, **options)

    set_quota("300000 100000")
    monkeypatch.setattr(loky, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(executors, "_SECONDS_BEFORE_A_POOL", 0)
    problem = sbcn.Problem(sbcn.load({"A": "B", "B": "A"}), initial=["A"], cost={"A": 1})
    assert sbcn.screen(problem, inhibit="all")["optimal"].all()
    assert sizes == [3]

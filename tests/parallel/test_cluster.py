"""Dask clusters on loopback, whose workers or scheduler have another copy of the package."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import colomoto_sbcn as sbcn

distributed = pytest.importorskip("distributed")

RULES = {"A": "A", "B": "A", "Growth": "A & B"}
PROBLEM = sbcn.Problem(sbcn.load(RULES), initial=["A"], cost={"Growth": 10})
ROOT = Path(sbcn.__file__).parents[1]

# These copies have nothing else, so no job can be unpacked under them.
OLDER = '__version__ = "0.9"'
ABSENT = 'raise ModuleNotFoundError("colomoto_sbcn")'
CAUSES = {OLDER: "has colomoto_sbcn 0.9", ABSENT: "cannot import colomoto_sbcn"}


@pytest.fixture
def start(tmp_path):
    """Starts a Dask program, with this package or with a copy that has the given source."""
    processes = []

    def start_program(*arguments, source=None):
        folder = tmp_path / str(len(processes))
        folder.mkdir()
        if source:
            (folder / "colomoto_sbcn.py").write_text(source)
        command = [sys.executable, "-m", "dask", *arguments, "--host=127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0"]
        settings = os.environ | {"PYTHONPATH": str(folder if source else ROOT)}
        processes.append(subprocess.Popen(command, cwd=folder, env=settings))

    yield start_program
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def client():
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def add_worker(start, client, source=None):
    """Returns the address of the new worker, once it has joined."""
    before = set(client.nthreads())
    start("worker", client.scheduler.address, "--nthreads=1", "--no-nanny", source=source)
    client.wait_for_workers(len(before) + 1, timeout=120)
    [address] = set(client.nthreads()) - before
    return address


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_one_worker_of_another_version_is_refused_before_any_work(start, client):
    add_worker(start, client)
    other = add_worker(start, client, OLDER)
    cohort = sbcn.Cohort.with_random_rates(
        PROBLEM.replace(updating="asynchronous", horizon=1), 3, 2
    )
    with pytest.raises(sbcn.SBCNError) as refusal:
        sbcn.screen(PROBLEM, inhibit="all", executor=client)
    assert str(refusal.value) == (
        f"Dask worker {other} has colomoto_sbcn 0.9, but this process has {sbcn.__version__}. "
        f"Install colomoto-sbcn {sbcn.__version__} on every worker, and restart the workers."
    )
    with pytest.raises(sbcn.SBCNError, match=CAUSES[OLDER]):
        sbcn.evaluate(cohort, executor=client)
    assert "work" not in client.cluster.scheduler.task_prefixes


@pytest.mark.parametrize("source", CAUSES, ids=["older", "absent"])
def test_a_worker_that_joins_later_is_refused(start, client, source):
    with ThreadPoolExecutor(1) as aside:
        running = aside.submit(sbcn.screen, PROBLEM, inhibit="all", executor=client)
        wait_until(lambda: "work" in client.cluster.scheduler.task_prefixes)
        other = add_worker(start, client, source)
        with pytest.raises(sbcn.SBCNError, match=f"{other} {CAUSES[source]}"):
            running.result(120)
    assert other in client.nthreads()  # the cluster may serve others, so its worker is left alive


@pytest.mark.filterwarnings("error:the executor lost")
def test_the_scheduler_does_not_need_the_package(start, tmp_path):
    file = tmp_path / "scheduler.json"
    start("scheduler", "--port=0", f"--scheduler-file={file}", source=ABSENT)
    wait_until(lambda: file.exists() and file.read_text().endswith("}"))
    problem = PROBLEM.replace(cost=lambda state, inputs, mode: 10 * state["Growth"])
    with distributed.Client(json.loads(file.read_text())["address"]) as client:
        add_worker(start, client)
        for own in (PROBLEM, problem):
            table = sbcn.screen(own, inhibit="all", executor=client)
            assert table.equals(sbcn.screen(own, inhibit="all"))

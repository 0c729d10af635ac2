import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction
from multiprocessing import get_context
from pathlib import Path

import distributed
import pandas as pd
import psutil
import pytest
from synthetic import counter

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main
from colomoto_sbcn.parallel import executors
from colomoto_sbcn.screening import rows

RULES = {"A": "1", "B": "!C", "C": "B & A", "Growth": "A | B", "Idle": "Growth"}
PROBLEM = sbcn.Problem(sbcn.load(RULES), initial=[], cost={"Growth": 10})
TLGL = sbcn.example("tlgl")
LEUKAEMIA = sbcn.Problem(
    sbcn.load(
        Path(sbcn.__file__).with_name("examples") / "tlgl.bnet", fixed={"u1": 1, "u2": 0, "u3": 1}
    ),
    initial=TLGL.initial,
    cost={"!Apoptosis": 5},
)
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def reference():
    return sbcn.screen(LEUKAEMIA, inhibit="all", executor=ThreadPoolExecutor(1))


@pytest.fixture
def solved(monkeypatch):
    """The sets that this process solves."""
    sets, solve = [], rows._solve
    monkeypatch.setattr(executors, "_SECONDS_BEFORE_A_POOL", 1000)
    monkeypatch.setattr(rows, "_solve", lambda *args: sets.append(args[1]) or solve(*args))
    return sets


def test_every_row_equals_a_separate_solve():
    prices = {"A_off": 0.5, "C_on": 3, "Idle_off": -1}
    table = sbcn.screen(PROBLEM, inhibit="all", activate=["C", "Idle"], price=prices)
    assert isinstance(table, pd.DataFrame) and len(table) == 1 + 6 + 15
    ranks = list(zip(table["message"].str.contains("unused"), table["average_cost"], strict=True))
    assert ranks == sorted(ranks)
    costs = dict(zip(table["targets"], table["average_cost"], strict=True))
    for row in table.itertuples():
        off, on = (
            [t.removesuffix(s) for t in row.targets if t.endswith(s)] for s in ("_off", "_on")
        )
        cost = {"Growth": 10} | {name: prices.get(name, 0) for name in row.targets}
        alone = sbcn.solve(
            sbcn.Problem(sbcn.load(RULES, inhibit=off, activate=on), initial=[], cost=cost)
        )
        assert (row.average_cost, row.transient_cost) == (alone.average_cost, alone.transient_cost)
        assert (row.constant_cost, row.gain) == (
            alone.baselines.best_constant,
            10 - alone.average_cost,
        )
        subsets = [cost for other, cost in costs.items() if set(other) < set(row.targets)]
        assert row.beats_subsets == (bool(subsets) and row.average_cost < min(subsets))


def test_idle_candidates_are_not_solved(solved):
    table = sbcn.screen(PROBLEM, inhibit="all", exclude=["C"])
    assert solved == [(), ("A_off",), ("B_off",), ("A_off", "B_off")]
    assert [t for t in table[table["inferred"]]["targets"] if "Idle_off" not in t] == []
    assert table["inferred"].sum() == 3


def test_a_rows_controller_and_the_plot(reference):
    assert reference.controller().average_cost == reference["average_cost"][0] == 0
    assert reference[reference["beats_subsets"]].controller("S1P_off").problem.network.inputs == (
        "S1P_off",
    )
    figure = reference.plot_targets()
    assert [axes.get_title() for axes in figure.axes[:3]] == [
        "Single targets",
        "The way in",
        "Synergy of pairs (15 of 18 targets)",
    ]


def test_sets_that_fail_are_marked():
    def cost(state, inputs, mode):
        return 1 / (1 - inputs.get("B_off", 0)) + state["Growth"]

    table = sbcn.screen(
        sbcn.Problem(PROBLEM.network, initial=[], cost=cost), inhibit=["A", "B"], size=1
    )
    assert list(table["status"]) == ["optimal", "optimal", "failed"]
    assert "ZeroDivisionError" in table["message"][2]
    strict = sbcn.Problem(PROBLEM.network, initial=[], cost={}, constraints=["!C"])
    table = sbcn.screen(strict, inhibit=["A", "Idle"], size=1)
    assert list(table["status"]) == ["optimal", "infeasible", "infeasible"]
    assert list(table["beats_subsets"]) == [True, False, False]


def test_a_set_that_times_out_is_marked(solved, tmp_path):
    net = sbcn.load(counter(40, "go") | {"go": "0"})
    problem = sbcn.Problem(net, initial=[], cost={f"!({' & '.join(counter(40))})": 5})
    for limit in (0.3, 0.3, 0.4):
        table = sbcn.screen(problem, activate=["go"], time_limit=limit, checkpoint=tmp_path / "c")
        assert list(table["status"]) == ["optimal", "not proved"]
    assert solved == [(), ("go_on",), ("go_on",)]


def test_the_default_pool_needs_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import colomoto_sbcn as sbcn\n"
        "from colomoto_sbcn.parallel import executors\n"
        "executors._SECONDS_BEFORE_A_POOL = 0\n"
        f"problem = sbcn.Problem(sbcn.load({RULES}), initial=[], cost={{'Growth': 10}})\n"
        "print(*sbcn.screen(problem, inhibit='all')['average_cost'])\n"
    )
    printed = subprocess.check_output([sys.executable, script], text=True)
    assert printed.split() == list(map(str, sbcn.screen(PROBLEM, inhibit="all")["average_cost"]))


class Counting(Executor):
    def __init__(self, inner, kill_at=None):
        self.inner, self._max_workers, self.kill_at = inner, inner._max_workers, kill_at
        self.tasks = self.plans_sent = 0

    def submit(self, function, *args):
        self.tasks += 1
        self.plans_sent += not isinstance(args[0], str)
        if self.tasks == self.kill_at:
            self.inner.submit(os._exit, 1)
        return self.inner.submit(function, *args)


def test_a_process_pool_gets_the_model_once(reference):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        table = sbcn.screen(LEUKAEMIA, inhibit="all", executor=(counting := Counting(pool)))
    assert table.equals(reference) and counting.plans_sent == 1


def test_a_broken_pool_does_not_end_the_screen(reference):
    with (
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
        pytest.warns(UserWarning, match="lost"),
    ):
        assert sbcn.screen(LEUKAEMIA, inhibit="all", executor=Counting(pool, 20)).equals(reference)


def lines_in(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for_rows(path, count):
    deadline = time.monotonic() + 120
    while lines_in(path) <= count:
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_dask_with_a_worker_killed(reference, tmp_path, write, capsys):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as aside,
    ):
        victim, path = next(iter(client.run(os.getpid).values())), tmp_path / "rows"
        running = aside.submit(
            sbcn.screen, LEUKAEMIA, inhibit="all", executor=client, checkpoint=path
        )
        wait_for_rows(path, 5)
        os.kill(victim, signal.SIGKILL)
        rows_at_the_kill = lines_in(path)
        assert running.result().equals(reference) and rows_at_the_kill < lines_in(path)

        arguments = ["--inhibit", "A", "--scheduler", cluster.scheduler_address]
        assert main(["screen", str(problem_file(write)), *arguments]) == 0
        assert len(capsys.readouterr().out.splitlines()) == 3


def problem_file(write):
    write("net.bnet", "".join(f"{node}, {rule}\n" for node, rule in RULES.items()))
    return write("p.toml", 'model = "net.bnet"\ninitial = []\n[cost]\nGrowth = 10\n')


def test_a_killed_screen_resumes(tmp_path, solved):
    path, problem = tmp_path / "rows", Path(sbcn.__file__).with_name("examples") / "tlgl.toml"
    nodes = list(TLGL.network.nodes[:8])
    command = [sys.executable, "-m", "colomoto_sbcn", "screen", problem, "--inhibit", *nodes]
    with subprocess.Popen([*command, "--checkpoint", path], start_new_session=True) as process:
        wait_for_rows(path, 3)
        os.killpg(process.pid, signal.SIGKILL)
    kept = lines_in(path) - 1
    with path.open("ab") as file:
        file.write(b'{"prices": {"CREB_of')
    table = sbcn.screen(TLGL, inhibit=nodes, checkpoint=path)
    assert 0 < len(solved) == len(table) - kept
    stored = [tuple(json.loads(line)["prices"]) for line in path.read_text().splitlines()[1:]]
    assert sorted(stored) == sorted(table["targets"])
    assert table.equals(sbcn.screen(TLGL, inhibit=nodes))


@pytest.mark.parametrize(
    ("problem", "price", "message"),
    [
        (sbcn.Problem(PROBLEM.network, initial=[], cost={"Growth": 9}), 1, r"\(cost\)"),
        (
            sbcn.Problem(sbcn.load(RULES | {"A": "0"}), initial=[], cost=PROBLEM.cost),
            1,
            r"\(rules\)",
        ),
        (PROBLEM, 2, r"\(price\)"),
    ],
)
def test_a_checkpoint_of_a_different_problem_is_refused(tmp_path, problem, price, message):
    sbcn.screen(PROBLEM, inhibit=["A"], checkpoint=tmp_path / "rows")
    before = (tmp_path / "rows").read_bytes()
    with pytest.raises(sbcn.ProblemError, match=f"different problem {message}"):
        sbcn.screen(problem, inhibit=["A"], price=price, checkpoint=tmp_path / "rows")
    assert (tmp_path / "rows").read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(write):
    with pytest.raises(sbcn.ProblemError, match="not a screen checkpoint"):
        sbcn.screen(PROBLEM, inhibit=["A"], checkpoint=write("notes.txt", "precious"))


def test_version_1_checkpoints_still_open(tmp_path, solved):
    path = shutil.copy(STORED / "checkpoint_v1.jsonl", tmp_path)
    table = sbcn.screen(PROBLEM, inhibit="all", price=0.5, checkpoint=path)
    assert (solved, table["average_cost"][0]) == ([], Fraction(1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no candidates"),
        ({"inhibit": ["Idel"]}, 'Did you mean "Idle"'),
        ({"inhibit": ["A"], "price": {"A": 1}}, 'no candidate "A".*A_off'),
        ({"inhibit": ["A"], "size": -1}, "size must be"),
        ({"inhibit": ["A"], "executor": 4}, "executor must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.screen(PROBLEM, **options)


def test_the_command_writes_csv(write, tmp_path):
    arguments = ["--inhibit", "A,B", "--price", "A_off=0.5", "--output", str(tmp_path / "out.csv")]
    assert main(["screen", str(problem_file(write)), *arguments]) == 0
    with (tmp_path / "out.csv").open(newline="") as file:
        best = next(csv.DictReader(file))
    assert (best["targets"], best["average_cost"], best["gain"]) == ("A_off;B_off", "0.5", "9.5")


SLOW_SCREEN = """
import sys
from concurrent.futures import ProcessPoolExecutor
import colomoto_sbcn as sbcn
from colomoto_sbcn.parallel import executors

executors._SECONDS_BEFORE_A_POOL = 0
executor = ProcessPoolExecutor(2) if sys.argv[2] == "standard" else None
problem = sbcn.example("tlgl")
nodes = problem.network.nodes
sbcn.screen(problem, inhibit=nodes, size=6, checkpoint=sys.argv[1], executor=executor)
"""


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("pool", "how"),
    [("own", signal.SIGTERM), ("own", signal.SIGKILL), ("standard", signal.SIGKILL)],
)
def test_workers_end_with_a_killed_screen(tmp_path, pool, how):
    with subprocess.Popen([sys.executable, "-c", SLOW_SCREEN, tmp_path / "rows", pool]) as process:
        wait_for_rows(tmp_path / "rows", 20)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        deadline = time.monotonic() + 30
        while any(map(is_alive, children)) and time.monotonic() < deadline:
            time.sleep(0.1)
    survivors = list(filter(is_alive, children))
    for child in survivors:
        child.kill()
    assert children and not survivors


def screen_with_a_pool_if_allowed():
    executors._SECONDS_BEFORE_A_POOL = 0
    return sbcn.screen(PROBLEM, inhibit="all")


def test_a_screen_inside_a_pools_worker_stays_there():
    with get_context("spawn").Pool(1) as pool:
        table = pool.apply(screen_with_a_pool_if_allowed)
    assert table.equals(sbcn.screen(PROBLEM, inhibit="all"))

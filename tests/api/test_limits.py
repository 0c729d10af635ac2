"""The options of a long job: limits, Ctrl-C and progress."""

import gc
import math
import signal
import subprocess
import sys
import tracemalloc
from importlib import import_module

import numpy as np
import pytest
from published import SHARED, needs_shared
from synthetic import counter, shift_register

import colomoto_sbcn as sbcn
from colomoto_sbcn.analysis.law import law_of
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.api.solve import controller_record
from colomoto_sbcn.engine.budget import Budget, SizeLimitError, TimeLimitError
from colomoto_sbcn.engine.exploration.machine import simulate
from colomoto_sbcn.engine.mdp.context import MdpContext
from colomoto_sbcn.engine.mdp.transient import ActionChains
from colomoto_sbcn.engine.sampling.sampler import Sampler
from colomoto_sbcn.explicit.graph import RunModel
from colomoto_sbcn.explicit.graph_exploration import graph_of_run
from colomoto_sbcn.explicit.mdp_exploration import explore_mdp
from colomoto_sbcn.system.machines import to_machine
from colomoto_sbcn.system.reduction import reduced_system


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
    def press_while_listing(status):
        if status["stage"] == "listing states":
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        sbcn.solve(shift_register(30), method="howard", progress=press_while_listing)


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


def long_run(bits, **options):
    net = sbcn.load(counter(bits) | {"K": "1"}, inhibit=["K"])
    return sbcn.Problem(net, initial=[], cost={f"b{bits - 1} & K": 3, "K_off": 1}, **options)


def scattering(nodes):
    """Every state has 2^nodes successors."""
    names = [f"d{i}" for i in range(nodes)]
    net = sbcn.load({name: name for name in names} | {"Odd": " ^ ".join(names)})
    return sbcn.Problem(net, initial=[], cost={"Odd": 1}, disturbances=dict.fromkeys(names, 0.3))


def traced_peak(job, *arguments, **options):
    """The most that `job` allocates before it is refused, touched or not."""
    tracemalloc.start()
    try:
        with pytest.raises(SizeLimitError, match="memory_limit"):
            job(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("inputs", "updating"), [(17, "synchronous"), (17, "asynchronous"), (13, "asynchronous")]
)
def test_many_inputs_are_refused_before_their_workspace_is_made(inputs, updating):
    rules = {f"x{i}": f"!x{(i - 1) % 70}" for i in range(70)}
    net = sbcn.load(rules, inhibit=list(rules)[:inputs])
    problem = sbcn.Problem(net, initial=["x0"], cost={"x69": 1}, updating=updating)
    import_module("colomoto_sbcn.explicit.mdp")
    assert traced_peak(sbcn.solve, problem, method="howard", memory_limit="10MB") < 10e6


@pytest.mark.parametrize("updating", ["synchronous", "asynchronous"])
def test_small_workspaces_give_the_same_answer(updating):
    rules = {f"x{i}": f"!x{(i - 1) % 7} ^ x{(i + 2) % 7}" for i in range(7)}
    net = sbcn.load(rules, inhibit=list(rules)[:5])
    cost = {"!x6": 9} | {f"x{i}_off": 1 for i in range(5)}
    problem = sbcn.Problem(net, initial="all", cost=cost, updating=updating)
    tight, roomy = (sbcn.solve(problem, memory_limit=size) for size in ("600kB", "1GB"))
    assert tight.optimal and tight.average_cost == pytest.approx(roomy.average_cost)


def test_exploration_gives_up_on_edges_long_before_it_has_them_all():
    problem, budget = problem_record(scattering(13)), Budget(memory=10**10)
    with pytest.raises(SizeLimitError, match="too many edges"):
        explore_mdp(problem, reduced_system(problem), budget, max_states=100_000)


def test_edges_and_keys_are_limited_in_proportion_to_the_states():
    budget, most = Budget(), 4_000_000
    budget.count_states(most, most, edges=22 * most, words=8)
    budget.count_states(most, math.inf, edges=10**12, words=1000)
    with pytest.raises(SizeLimitError, match="too many edges"):
        budget.count_states(most // 10, most, edges=25 * most)
    with pytest.raises(SizeLimitError, match="too many nodes"):
        budget.count_states(most // 10, most, words=100)


def test_memory_that_is_held_counts_against_later_work():
    budget = Budget(memory=100)
    with pytest.raises(SizeLimitError):
        budget.holding(60, "one").reserve(60, "another")
    budget.reserve(60, "another")


@pytest.mark.parametrize(("bits", "discount"), [(10, None), (9, None), (9, 0.5)])
def test_a_long_run_over_a_horizon_needs_no_table_of_steps_by_steps(bits, discount, tmp_path):
    problem = long_run(bits, horizon=900, discount=discount)
    found = sbcn.solve(problem, method="bounds", time_limit=0.5, memory_limit="40MB")
    assert len(controller_record(found).solution.table.later) < 10
    assert found.lower_bound <= sbcn.solve(problem, method="howard").total_cost <= found.total_cost
    assert sbcn.evaluate(problem, found).total_cost == found.total_cost
    found.save(tmp_path / "found.json")
    assert sbcn.Controller.load(tmp_path / "found.json").total_cost == found.total_cost


def test_a_run_that_leaves_a_state_in_two_ways_is_kept_to():
    net = sbcn.load({"A": "u"}, inputs=["u"])
    problem = problem_record(sbcn.Problem(net, initial=[], cost={"A": 2, "u": 1}, horizon=6))
    system, doses = reduced_system(problem), np.array([0, 1, 1, 0, 0, 1], np.int32)
    choices, start = system.actions.choices(), np.zeros(1, np.int64)
    states, costs = simulate(to_machine(system, choices), start, doses, Budget())
    space = graph_of_run(problem, system, choices, doses, states, costs)
    solution = RunModel(problem, space, Budget(), states).solution("bounds")
    assert solution.value.cost == 7 and solution.run.actions.tolist() == doses.tolist()


@pytest.mark.parametrize("cover", ["runs", "reachable"])
@pytest.mark.parametrize("options", [{}, {"horizon": 3}])
def test_a_law_keeps_to_its_budget(cover, options):
    result = controller_record(sbcn.solve(shift_register(12, initial="all", **options)))
    arguments = result.problem, result.solution, cover
    with pytest.raises(SizeLimitError, match="memory_limit"):
        law_of(*arguments, Budget(memory=50_000))
    with pytest.raises(TimeLimitError):
        law_of(*arguments, Budget(1).at_most(-1))


def test_listing_a_run_keeps_to_its_budget():
    net = sbcn.load(counter(12) | {"K": "1"}, inhibit=["K"])
    run = controller_record(sbcn.solve(sbcn.Problem(net, initial=[], cost={"K": 1}))).solution.run
    with pytest.raises(SizeLimitError, match="memory_limit"):
        run.until_all_nodes_repeat(Budget(memory=50_000))


@pytest.mark.parametrize("rates", [None, {"X0": 3}])
def test_the_chain_of_one_dosing_does_not_copy_the_rates_of_all(rates):
    nodes = [f"X{i}" for i in range(7)]
    rules = {node: f"!{nodes[i - 1]}" for i, node in enumerate(nodes)}
    problem = sbcn.Problem(
        sbcn.load(rules, inhibit=nodes, activate=nodes),
        initial=[],
        updating="asynchronous",
        rates=rates,
        horizon=1,
        interval=1,
        terminal_cost=dict.fromkeys(nodes, 1),
    )
    sbcn.plan(problem, max_drugs=1)  # loads the kernels
    tracemalloc.start()
    try:
        assert sbcn.plan(problem, max_drugs=3).optimal
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()


def test_stiff_chains_keep_only_as_many_dense_matrices_as_fit(monkeypatch):
    nodes = [f"X{i}" for i in range(7)]
    problem = sbcn.Problem(
        sbcn.load({node: f"!{nodes[i - 1]}" for i, node in enumerate(nodes)}, inhibit=nodes),
        initial="random",
        updating="asynchronous",
        rates={"X0": 1e6},
        horizon=2,
        interval=1,
        max_active=2,
        terminal_cost=dict.fromkeys(nodes, 1),
    )
    kept, make_room = [], ActionChains.make_room_to_square

    def counting(chains):
        make_room(chains)
        kept.append(sum(chain.has_square for chain in chains._held.values()))

    monkeypatch.setattr(ActionChains, "make_room_to_square", counting)
    ample = sbcn.plan(problem, method="exact")
    most, kept[:] = max(kept), []
    scarce = sbcn.plan(problem, method="exact", memory_limit="20MB")
    assert max(kept) <= 12 < most
    assert scarce.total_cost == pytest.approx(ample.total_cost)


@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize("half_life", [None, 3])
def test_states_and_runs_are_freed_without_the_garbage_collector(method, half_life):
    """Otherwise each dose of a dose response, and each step of a fit, would add to the memory."""
    drug = {"ec50": 1, "half_life": half_life} if half_life else {"ec50": 1}
    problem = sbcn.example("plate").replace(pharmacology={"Toxin": drug})
    pulse = sbcn.Schedule([(24, {"Toxin": 2}), (48, {})])

    def held():
        return sum(type(own) in (MdpContext, Sampler) for own in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = held()
        assert sbcn.evaluate(problem, pulse, method=method, runs=500).cells > 0
        assert held() == before
    finally:
        gc.enable()


def test_a_fit_counts_its_derivatives_against_the_memory_limit():
    data = {"Primed_on": [1] * 30_000, "time": [1, 2, 3] * 10_000, "Primed": [0.5] * 30_000}
    keys = {"free": ["rates", "noise", "starts"], "folds": 0}
    with pytest.raises(sbcn.LimitError, match=r"parameters to 30,000 values needs more than"):
        sbcn.fit(sbcn.example("priming"), data, memory_limit="20MB", **keys)

"""What the search under chance finds, and how it says so."""

import json
import os
import signal
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import biodivine_aeon as aeon
import pytest
from published import SHARED, VARIATIONS, needs_shared, published_problem
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.api.solve import controller_record
from colomoto_sbcn.display.json_report import as_json
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.engine.runtime.clock import CLOCK
from colomoto_sbcn.engine.runtime.kernels import every_kernel
from colomoto_sbcn.search.stochastic.search import StochasticSearch
from colomoto_sbcn.system.reduction import reduced_system

CHECKS_A_SECOND = 1500
FAIR = "Under every fair order of updates"


def buried(rules, cost, initial=(), wobbling=40, **options):
    """With 2^40 states of nodes that matter to the cost only while Sick is on."""
    wobble = {f"w{i}": f"!w{i} | (w{i + 1} & Sick)" for i in range(wobbling)} | {
        f"w{wobbling}": "1"
    }
    net = sbcn.load(rules | wobble, **options)
    cost = cost | {"Sick & w0": 1}
    return sbcn.Problem(net, initial=list(initial), cost=cost, updating="asynchronous")


def two_switches():
    """A must be switched off before B can be, and no two drugs go together."""
    rules = {"A": "A", "B": "A | B", "Sick": "A | B"}
    cost = {"Sick": 10, "A_off": 1, "B_off": 1}
    return buried(rules, cost, ["A", "B"], inhibit=["A", "B"]).replace(max_active=1)


def races():
    """No held treatment keeps Sick off, and the best law is not proved."""
    rules = {f"r{i}": f"r{i - 1} ^ r{(i + 7) % 24}" for i in range(1, 24)} | {"r0": "!r23"}
    cost = {"Sick": 10, "Sick_off": 6, "r3_off": 1, "r9_on": 1}
    return buried(rules | {"Sick": "r3 & !r9 | r15"}, cost, inhibit=["Sick", "r3"], activate=["r9"])


@contextmanager
def counted_time():
    """Make a second of any time limit a fixed amount of work, whatever the machine and its load."""
    for kernel in every_kernel():  # interpreted kernels look at the clock at other places
        kernel.load()
    checks, check = [0], Budget.check

    def counted(budget):
        checks[0] += 1
        check(budget)

    with (
        patch.object(CLOCK, "now", lambda: checks[0] / CHECKS_A_SECOND),
        patch.object(Budget, "check", counted),
        patch.object(Budget, "wait_for", lambda _, future: future.result()),
        patch.dict(os.environ, NUMBA_NUM_THREADS="1"),
    ):
        yield


def check_attractors(controller, start):
    """By AEON: the cost is the promised one throughout each attractor that can be reached."""
    graph = aeon.AsynchronousGraph(controller.to_aeon())
    reached = aeon.Reachability.reach_fwd(graph, graph.mk_subspace(start))
    attractors = aeon.Attractors.attractors(graph, reached)
    assert attractors
    for attractor in attractors:
        for vertex, _ in zip(attractor.vertices(), range(20), strict=False):
            state = {name: int(on) for name, on in vertex.to_named_dict().items()}
            on = state | controller(state).inputs
            problem = sbcn.Problem(
                sbcn.load({name: name for name in on}),
                initial=on,
                cost=dict(controller.problem.cost),
            )
            assert sbcn.evaluate(problem).average_cost <= controller.upper_bound


def test_held_treatments_in_turn_hold_for_every_fair_order():
    problem = two_switches()
    controller = sbcn.solve(problem)
    assert (controller.average_cost, controller.upper_bound, controller.optimal) == (0, 0, True)
    assert (controller.method, controller.standard_error) == ("bounds", 0)
    stages = "  first: A_off\n  once A is off: B_off\n  once A is off, B is off: no input"
    assert FAIR in str(controller) and stages in str(controller)
    assert controller.baselines.no_treatment == 11 and not controller.baselines.simulated
    check_attractors(controller, problem.initial[0])


@needs_shared
@pytest.mark.parametrize("name", ["006-eight", "011-three", "060-eight", "161-three"])
def test_aeon_confirms_the_stages_of_published_models(name):
    problem = published_problem(name).replace(updating="asynchronous")
    controller = sbcn.solve(problem, method="bounds")
    assert controller.optimal and FAIR in str(controller)
    check_attractors(controller, problem.initial[0])


def test_a_listed_problem_names_stages_beside_its_own_law():
    report = str(sbcn.solve(sbcn.example("ara_operon").replace(updating="asynchronous")))
    assert FAIR not in report and "at any timing" in report and "  first: Ae" in report


@pytest.mark.filterwarnings("ignore:.*had not settled")
def test_a_goal_that_only_some_orders_reach_is_not_called_fair():
    """Done is set only if P and Q happen to be on together, which a fair order can avoid."""
    rules = {"P": "!P", "Q": "!Q", "Done": "Done | (P & Q & Drug)", "Sick": "!Done", "Drug": "0"}
    controller = sbcn.solve(buried(rules, {"Sick": 10, "Drug_on": 1}, activate=["Drug"]))
    assert (controller.average_cost, controller.optimal) == (0, True)
    assert FAIR not in str(controller) and controller.activity["Done"] > 0.99


def test_the_fair_bound_is_not_the_average_at_these_rates():
    net = sbcn.load({"A": "!A", "B": "B"}, inhibit=["B"])
    problem = sbcn.Problem(net, initial=["B"], cost={"A": 4, "B": 1}, updating="asynchronous")
    parts = problem_record(problem), reduced_system(problem_record(problem)), Budget(5)
    solution = StochasticSearch(*parts, may_explore=False).run(is_interrupted=True)
    assert solution.value.upper == approx(2) and solution.stages.ceiling == 4


def test_an_exact_solve_inside_a_trap_space_meets_the_bound():
    rules = {"Sick": "Sick", "A": "!B", "B": "A"}
    cost = {"Sick": 20, "!A": 4, "B_off": 3, "Sick_off": 1}
    controller = sbcn.solve(buried(rules, cost, ["Sick"], inhibit=["Sick", "B"]))
    small = sbcn.solve(buried(rules, cost, ["Sick"], wobbling=1, inhibit=["Sick", "B"]))
    assert controller.optimal and controller.average_cost == approx(small.average_cost)
    assert controller.average_cost == approx(2)


@pytest.fixture(scope="module")
def estimated():
    with counted_time():
        return sbcn.solve(races().replace(noise=0.1), method="bounds", time_limit=8)


def test_an_estimate_stays_apart_from_the_bounds(estimated):
    assert not estimated.optimal and estimated.standard_error > 0
    assert estimated.lower_bound < estimated.average_cost < estimated.upper_bound
    with counted_time():
        baselines = estimated.baselines
    assert estimated.average_cost < baselines.best_constant
    assert baselines.simulated and baselines.standard_error > 0
    again = sbcn.evaluate(estimated.problem, estimated, seed=5, method="simulate")
    assert again.average_cost == approx(estimated.average_cost, abs=6 * estimated.standard_error)
    assert estimated.standard_error < 10 * again.standard_error  # it has hundreds of runs
    assert "about" in repr(estimated) and "on fresh runs" in str(estimated)
    assert sum(fate.probability for fate in estimated.fates) == approx(1)
    data = json.loads(json.dumps(as_json(controller_record(estimated))))
    assert (data["standard_error"], data["transient_cost"]) == (estimated.standard_error, None)


def test_laws_are_saved_whole_and_exported(estimated, tmp_path):
    for controller in (estimated, sbcn.solve(two_switches())):
        controller.save(tmp_path / "c.json")
        copy = sbcn.Controller.load(tmp_path / "c.json")
        assert (repr(copy), copy.fates) == (repr(controller), controller.fates)
        assert copy.law().rules == controller.law().rules
        assert (FAIR in str(copy)) == (controller is not estimated)
    for name in ("c.bnd", "c.csv"):
        estimated.save(tmp_path / name)
    assert "+/-" in (tmp_path / "c.bnd").read_text() and estimated.plot().axes
    with pytest.raises(sbcn.ProblemError, match="not listed"):
        estimated.average_cost_from(races().initial[0])


def test_ctrl_c_gives_the_best_so_far():
    pressed = []

    def press(status):
        if status["upper_bound"] is not None and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    controller = sbcn.solve(races(), progress=press)
    assert "Ctrl-C" in str(controller) and controller.average_cost <= controller.upper_bound


def test_a_node_that_starts_at_random_and_never_moves_counts_in_the_bound():
    problem = buried(
        {"Gene": "Gene", "Sick": "Gene"}, {"Sick": 10, "Sick_off": 2}, inhibit=["Sick"]
    )
    controller = sbcn.solve(
        problem.replace(initial={"Gene": {0: 0.75, 1: 0.25}}, others="random"), time_limit=6
    )
    assert controller.lower_bound == approx(0.5)
    assert controller.average_cost == approx(0.5, abs=4 * controller.standard_error + 1e-6)


def test_no_controller_is_no_proof_of_infeasibility():
    problem = races().replace(constraints=["!(r1 & r2 & r20 & w3 & w30)"])
    with pytest.raises(sbcn.LimitError, match="no controller found and no proof"):
        sbcn.solve(problem, time_limit=2)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("line", [v for v in VARIATIONS if v.get("hard")], ids=lambda v: v["name"])
def test_hard_problems_agree_with_what_is_known(line):
    problem = published_problem(line["problem"]).replace(**line["with"])
    for seconds in (5, 60):  # a busy machine may need the longer search
        controller = sbcn.solve(problem, time_limit=seconds)
        assert controller.lower_bound <= line.get("at_most", line["guaranteed"]) + 1e-6
        assert controller.upper_bound >= line.get("at_least", controller.lower_bound) - 1e-6
        if controller.average_cost <= line["guaranteed"] + 1e-6:
            break
    assert controller.average_cost <= line["guaranteed"] + 1e-6


@needs_shared
@pytest.mark.parametrize(
    ("seconds", "most", "clock"),
    # Counted time stands still in HiGHS, so it could not end the long search's last programme.
    [(2, 2, counted_time), pytest.param(60, 0.9, nullcontext, marks=pytest.mark.slow)],
)
def test_maboss_confirms_a_law_for_prostate(tmp_path, seconds, most, clock):
    cmaboss = pytest.importorskip("cmaboss_256n")
    drugs = ["AKT", "ERK", "PI3K", "MEK1_2", "AR", "MYC_MAX", "EGFR", "HSPs", "SHH", "mTORC1"]
    net = sbcn.load(SHARED / "maboss" / "prostate.bnd", inhibit=drugs)
    cost = {"Proliferation": 10} | dict.fromkeys(net.inputs, 1)
    with clock():
        controller = sbcn.solve(sbcn.Problem(net, initial="istate", cost=cost), time_limit=seconds)
    controller.save(tmp_path / "loop.bnd")
    peer = cmaboss.MaBoSSSim(network=str(tmp_path / "loop.bnd"), config=str(tmp_path / "loop.cfg"))
    read = ["Proliferation", *controller.law().sensors]
    peer.network.set_output(list(dict.fromkeys(read)))
    peer.update_parameters(sample_count=1000, max_time=100, time_tick=20, statdist_traj_count=0)
    seen = 0
    [chances], _, states = peer.run().get_last_probtraj()[:3]
    for chance, state in zip(chances, states, strict=True):
        on = [node for node in state.split(" -- ") if node in read]
        seen += chance * (10 * ("Proliferation" in on) + sum(controller(on).inputs.values()))
    assert (
        seen == approx(controller.average_cost, abs=0.2) and controller.average_cost <= most + 0.01
    )

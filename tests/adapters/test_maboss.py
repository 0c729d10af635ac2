"""Against the real MaBoSS: our runs of its models, and its runs of our closed loops."""

import re
import shutil
import warnings
from fractions import Fraction

import cmaboss
import cmaboss_256n
import maboss
import pytest
from chance_oracle import chance_cases
from dishes import priming
from hypothesis import assume, given, settings
from published import SHARED, VARIATIONS, needs_shared, published_problem
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.problem import problem_record
from colomoto_sbcn.engine.budget import Budget
from colomoto_sbcn.experiment.cells import named
from colomoto_sbcn.experiment.sampled.simulation import Simulation
from colomoto_sbcn.policy.reading import read_treatment

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

RUNS = 3000


def last_means(simulation, nodes, duration, window):
    """MaBoSS's mean of each node over the last `window` of `duration`."""
    simulation.update_parameters(
        max_time=duration, time_tick=window, sample_count=RUNS, use_physrandgen=0,
        seed_pseudorandom=1, statdist_traj_count=0, thread_count=1, discrete_time=0,
    )  # fmt: skip
    simulation.network.set_output(nodes)
    means, _, names = simulation.run().get_last_nodes_probtraj()[:3]
    return dict.fromkeys(nodes, 0) | dict(zip(names, means[0], strict=True))


def saved(controller, folder):
    controller.save(folder / "loop.bnd")
    return cmaboss.MaBoSSSim(network=str(folder / "loop.bnd"), config=str(folder / "loop.cfg"))


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("maboss/*.bnd")), ids=lambda path: path.stem)
def test_untreated_runs_agree(path):
    stated = sbcn.Problem(sbcn.load(path), initial="istate", cost={}, updating="asynchronous")
    problem = problem_record(stated)
    cells = Simulation(problem, read_treatment(problem, None), 0).cells(RUNS, Budget(), True)
    cells.experiment.advance_to(6)
    ours = named(cells.loop.figures.levels, cells.means_over(2)[0].mean(axis=0))
    theirs = cmaboss_256n.MaBoSSSim(network=str(path), config=str(path.with_suffix(".cfg")))
    nodes = sorted(ours, key=lambda node: abs(ours[node] - 0.5))[:10]
    assert last_means(theirs, nodes, 8, 2) == approx({n: ours[n] for n in nodes}, abs=0.05)


@settings(max_examples=25)
@given(chance_cases())
def test_closed_loops_show_the_promised_activities(tmp_path, case):
    assume(
        case.is_timed
        and case.noise != Fraction(1, 100)
        and case.safe_options().keys() >= case.start_chances().keys()
    )
    controller, tops = sbcn.solve(case.problem()), case.case.tops
    bits = {n: [f"{n}_b{k + 1}" for k in range(top)] if top > 1 else [n] for n, top in tops.items()}
    means = last_means(
        saved(controller, tmp_path), [b for own in bits.values() for b in own], 400, 100
    )
    for node, own in bits.items():
        assert sum(means[bit] for bit in own) == approx(
            controller.activity[node], abs=0.04 * len(own)
        )


@needs_shared
@pytest.mark.parametrize(
    "line",
    [
        v
        for v in VARIATIONS
        if v["with"].get("updating")
        and 200 < v.get("size", 0) < 2000
        and v.get("average_cost", 1) % 1
    ][:40:5],
    ids=lambda line: line["name"],
)
def test_published_closed_loops(line, tmp_path):
    controller = sbcn.solve(published_problem(line["problem"]).replace(**line["with"]))
    controller.save(tmp_path / "loop.bnd")
    simulation = cmaboss_256n.MaBoSSSim(
        network=str(tmp_path / "loop.bnd"), config=str(tmp_path / "loop.cfg")
    )
    promised = {
        node: sum(f.probability * f.activity[node] for f in controller.fates)
        for node in controller.fates[0].activity
    }
    assert last_means(simulation, list(promised), 200, 50) == approx(promised, abs=0.04)
    again = sbcn.Problem(
        sbcn.load(tmp_path / "loop.bnd"), initial="istate", cost=dict.fromkeys(promised, 1)
    )
    assert sbcn.evaluate(again).average_cost == approx(sum(promised.values()), abs=1e-5)


def oscillator():
    net = sbcn.load({"A": "!B", "B": "A", "node": "B"}, inhibit=["B"])
    return sbcn.Problem(
        net, initial=[], cost={"!A": 4, "B_off": 5}, updating="asynchronous", rates={"A": [3, 1]}
    )


def test_to_maboss_runs_as_it_is():
    controller = sbcn.solve(oscillator())
    table = controller.to_maboss().run().get_last_nodes_probtraj()
    assert table["A"].item() == approx(controller.activity["A"], abs=0.03)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_pymaboss_objects_with_their_changes(tmp_path, is_compiled):
    if not is_compiled and not shutil.which("MaBoSS"):
        pytest.skip(
            "pyMaBoSS's plain simulations need the MaBoSS program, which pip does not install"
        )
    controller = sbcn.solve(oscillator())
    controller.save(tmp_path / "loop.bnd")
    simulation = maboss.load(str(tmp_path / "loop.bnd"), cmaboss=is_compiled)

    def level_of_a():
        return sbcn.evaluate(
            sbcn.Problem(sbcn.load(simulation), initial="istate", cost={})
        ).activity["A"]

    assert level_of_a() == approx(controller.activity["A"]) != 0
    simulation.mutate("B", "ON")
    assert level_of_a() == 0


def test_a_synchronous_controller_goes_to_maboss_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="for synchronous updating"):
        saved(sbcn.solve(sbcn.example("example1")), tmp_path)
    assert "MaBoSS runs it under asynchronous updating" in (tmp_path / "loop.bnd").read_text()


@pytest.mark.parametrize(
    "logic",
    ["0/0", "0/0 > 1", "0/0 < 1", "0/0 != 1", "!(0/0)", "-1/0 < 0", "log(0) < 0", "exp(999) > 1"],
)
def test_undefined_values_are_read_as_maboss_does(write, logic):
    bnd, cfg = write("m.bnd", f"node X {{ logic = {logic}; }}"), write("m.cfg", "X.istate = 0;")
    theirs = last_means(cmaboss.MaBoSSSim(network=str(bnd), config=str(cfg)), ["X"], 30, 1)
    assert sbcn.load(bnd).step([]) == approx(theirs, abs=1e-3)


def asynchronous(rules, cost, **keys):
    net = sbcn.load(rules)
    return sbcn.solve(sbcn.Problem(net, initial=[], cost=cost, updating="asynchronous", **keys))


@pytest.mark.parametrize("has_program", [False, True])
def test_to_maboss_is_of_the_plain_kind_where_the_program_is(monkeypatch, has_program):
    monkeypatch.setattr(shutil, "which", lambda name: name if has_program else None)
    monkeypatch.setattr(maboss.Simulation, "check", lambda *_, **__: [])  # it calls the program
    names = ["_x", "Single_Expression", "NOTCH", "ORF", "logic"]
    simulation = asynchronous(dict(zip(names, ["1", *names], strict=False)), {}).to_maboss()
    assert isinstance(simulation, maboss.Simulation) == has_program
    again = sbcn.load(simulation)
    assert again.nodes == ("v__x", "v_Single_Expression", *names[2:])
    assert again.step(["NOTCH"])["ORF"] == 1


def test_to_maboss_names_its_limit_on_nodes():
    with pytest.raises(sbcn.LimitError, match="at most 1,024 nodes"):
        asynchronous({f"N{i}": "0" for i in range(1025)}, {"N0": 1}).to_maboss()


def test_max_time_allows_for_a_slow_node():
    controller = asynchronous({"A": "1", "B": "A", "C": "B"}, {"C": 10}, rates={"C": 0.001})
    assert controller.to_maboss().run().get_last_nodes_probtraj()["C"].item() > 0.99


def test_max_time_allows_for_a_network_that_is_slower_than_its_rates(tmp_path):
    clocks = {f"K{i}": f"!K{i}" for i in range(10)}
    controller = asynchronous(clocks | {"X": f"X | {' & '.join(clocks)}"}, {"X": 1})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        controller.save(tmp_path / "loop.bnd")
    duration = float(re.search(r"max_time = (.*);", (tmp_path / "loop.cfg").read_text())[1])
    # X switches on about once in 1,024 units of time.
    assert duration > 4000 or "Raise max_time" in str(caught[0].message)


def test_a_long_run_that_is_out_of_reach_gets_a_warning(tmp_path):
    controller = asynchronous({"A": "1", "B": "A", "C": "B"}, {"C": 10}, rates={"C": 1e-9})
    with pytest.warns(UserWarning, match="Raise max_time"):
        controller.save(tmp_path / "loop.bnd")


@pytest.mark.parametrize("washout", [None, 0.5, "settled"])
def test_the_phases_of_a_plan_give_the_promised_outcome(washout):
    plan = sbcn.plan(priming(washout=washout, rates={"Dead": 0.7}))
    phases = plan.to_maboss()
    assert [time for time, _ in phases[:2]] == [2, 2] and len(phases) == 2 + bool(washout)
    assert dict(phases.run(runs=20_000)) == approx(dict(plan.final), abs=0.015)


@needs_shared
def test_the_phases_of_a_published_schedule():
    pulses = sbcn.Schedule([(30, ["TNF"]), (30, []), (30, ["TNF"])])
    found = sbcn.evaluate(
        sbcn.Problem.load(SHARED / "schedules" / "tnf.toml"), pulses, method="simulate"
    )
    shares = found.to_maboss().run(RUNS)
    assert [shares["Apoptosis"], shares["NonACD"]] == approx([0.874, 0.123], abs=0.025)


def test_the_phases_of_the_readmes_plan():
    from pyboolnet.repository import get_primes

    net = sbcn.load(get_primes("krumsiek_myeloid"), activate=["GATA1"], inhibit=["Fli1"])
    keys = {"updating": "asynchronous", "horizon": 12, "washout": 6, "terminal_cost": {"EKLF": 1}}
    problem = sbcn.Problem(net, initial=["PU1", "cJun", "EgrNab"], **keys)
    found = sbcn.evaluate(problem, sbcn.Schedule([(6, ["GATA1_on"]), (6, ["Fli1_off"])]))
    assert found.to_maboss().run()["EKLF"] == approx(0.985, abs=0.005)

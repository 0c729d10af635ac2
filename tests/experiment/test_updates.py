"""UPMaBoSS populations, against a brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from update_oracle import COUPLED, MODELS, UNCOUPLED, Dish, follow

import colomoto_sbcn as sbcn

TOXIN = {"Toxin": 1}
DOSES = [TOXIN, TOXIN, {}, {}, {"Toxin": 1, "Shield_off": 1}, {"Shield_off": 1}]
GRADED = {"Toxin": {"ec50": 2, "hill": 2}, "Shield_off": {"max_effect": 0.8}}
FADING = {"Toxin": {"ec50": 2, "hill": 2, "half_life": 0.4}}
CONCENTRATIONS = [{"Toxin": 6}, {"Toxin": 1}, {}, {"Shield_off": 1}, {"Toxin": 3}, {}]
either = pytest.mark.parametrize("model", [UNCOUPLED, COUPLED], ids=["uncoupled", "coupled"])
both_methods = pytest.mark.parametrize("method", ["exact", "simulate"])


@pytest.fixture
def dish(tmp_path):
    numbers = itertools.count()

    def problem_of(model, inhibit=("Shield",), **keys):
        path = model.save(tmp_path, f"dish{next(numbers)}")
        net = sbcn.load(path, inputs=["Toxin"], inhibit=list(inhibit))
        return sbcn.Problem(net, initial="istate", **keys)

    return problem_of


def schedule(doses):
    return sbcn.Schedule([(0.5, own) for own in doses])


def close(figure):
    return pytest.approx(figure, rel=1e-6, abs=1e-9)


def check(problem, doses, known, method="auto"):
    """Compares the cost, and the count and the nodes at every update."""
    options = {"runs": 20_000} if method == "simulate" else {}
    result = sbcn.evaluate(problem, schedule(doses), method=method, **options)
    table = result.to_dataframe()
    assert table.index.tolist() == [0.5 * step for step in range(len(known.course["cells"]))]
    if method == "simulate":
        assert 0 < result.standard_error < 0.02 * known.cost
        assert abs(result.total_cost - known.cost) < 4 * result.standard_error
        assert abs(result.cells - known.cells) <= 4 * result.cells_error + 1e-9
    else:
        assert result.standard_error == 0
        assert (result.total_cost, result.cells) == close((known.cost, known.cells))
    for name, curve in known.course.items():
        near = pytest.approx(curve, rel=0.03, abs=0.025) if options else close(curve)
        assert table[name].to_numpy() == near, name
    return result


def every_schedule(options, intervals=3, steps=2):
    for chosen in itertools.product(options, repeat=intervals):
        yield [doses for doses in chosen for _ in range(steps)]


@pytest.mark.parametrize("name", MODELS)
def test_the_course(dish, name):
    problem = dish(MODELS[name])
    result = check(problem, DOSES, follow(MODELS[name], DOSES))
    assert result.exact == (name in ("uncoupled", "constant redraw"))


@pytest.mark.parametrize("name", MODELS)
def test_the_simulated_course(dish, name):
    known = follow(MODELS[name], DOSES, terminal_cost=lambda cell: 1 + cell.Shield)
    check(dish(MODELS[name], terminal_cost={"cells": 1, "Shield": 1}), DOSES, known, "simulate")


def test_a_rate_of_at_once_leaves_uncoupled_cells_exact(dish):
    model = replace(MODELS["at once"], upp="", update=UNCOUPLED.update)
    assert check(dish(model), DOSES, follow(model, DOSES)).exact


@either
def test_a_drug_on_a_node_with_constant_rates(dish, model):
    doses = [{"Signal_off": 1}] * 3 + [TOXIN] * 3
    check(dish(model, inhibit=["Signal"]), doses, follow(model, doses))


@either
@both_methods
@pytest.mark.parametrize("drugs", [GRADED, FADING], ids=["graded", "fading"])
def test_concentrations(dish, model, drugs, method):
    known = follow(model, CONCENTRATIONS, pharmacology=drugs, washout=1)
    result = check(dish(model, pharmacology=drugs, washout=0.5), CONCENTRATIONS, known, method)
    assert result.exact == (model is UNCOUPLED and drugs is GRADED and method == "exact")


@either
@both_methods
@pytest.mark.parametrize("discount", [None, 0.7])
def test_running_costs_and_prices(dish, model, discount, method):
    problem = dish(
        model,
        cost={"cells": 0.5, "Signal": 2, "Toxin": 0.3},
        terminal_cost={"Shield": 3},
        discount=discount,
        washout=1,
    )
    known = follow(
        model,
        DOSES,
        cost=lambda cell: 0.5 + 2 * cell.Signal,
        prices={"Toxin": 0.3},
        terminal_cost=lambda cell: 3 * cell.Shield,
        discount=discount or 1,
        washout=2,
    )
    check(problem, DOSES, known, method)


@both_methods
@pytest.mark.parametrize("name", ["uncoupled", "memory", "crowding"])
def test_preculture(dish, name, method):
    known = follow(MODELS[name], DOSES, preculture=4)
    check(dish(MODELS[name], preculture=2), DOSES, known, method)


@both_methods
@pytest.mark.parametrize("name", ["uncoupled", "coupled", "constant redraw"])
def test_a_constraint_holds_between_updates(dish, name, method):
    model = replace(MODELS[name], start=UNCOUPLED.start | {"Signal": 0})
    known = follow(model, DOSES, forbidden=lambda cell: cell.Signal and cell.Shield)
    problem = dish(model, constraints=["!(Signal & Shield)"])
    result = sbcn.evaluate(problem, schedule(DOSES), method=method)
    assert 0.1 < known.violation < 0.9
    assert result.violation == pytest.approx(
        known.violation, abs=1e-6 if method == "exact" else 0.04
    )


@either
def test_a_plan_keeps_to_a_constraint(dish, model):
    best = sbcn.plan(dish(model, interval=1, constraints=["!(Toxin & Shield_off)"]))
    options = every_schedule([{}, TOXIN, {"Shield_off": 1}])
    assert best.total_cost == close(min(follow(model, doses).cost for doses in options))


@either
@both_methods
def test_modes_with_other_parameters(tmp_path, model, method):
    paths = {"mild": model.save(tmp_path, "a"), "harsh": model.but(kill=4).save(tmp_path, "b")}
    problem = sbcn.Problem(sbcn.load(paths, inputs=["Toxin"]), initial="istate")
    doses = [TOXIN] * 2 + [TOXIN | {"@harsh": 1}] * 2 + [TOXIN] * 2
    known = follow(model, [TOXIN | {"mode": {"kill": k}} for k in (1.2, 1.2, 4, 4, 1.2, 1.2)])
    check(problem, doses, known, method)


@both_methods
def test_members_are_separate_dishes(dish, method):
    models = {"loud": COUPLED.but(gain=8), "deaf": COUPLED.but(gain=0), "plain": UNCOUPLED}
    cohort = sbcn.Cohort({name: dish(own) for name, own in models.items()}, [1, 2, 1])
    result = sbcn.evaluate(cohort, schedule(DOSES), method=method)
    known = [follow(own, DOSES).cells for own in models.values()]
    error = 1e-6 if method == "exact" else 0.1
    assert result.members["cells"].tolist() == pytest.approx(known, rel=error)
    assert result.cells == pytest.approx(np.dot(known, [0.25, 0.5, 0.25]), rel=error)
    assert "Members" in str(result)


@pytest.mark.parametrize("name", ["uncoupled", "constant redraw", "coupled", "memory", "at once"])
def test_a_plan_is_the_best_of_all_schedules(dish, name):
    model, prices = MODELS[name], {"Toxin": 0.15, "Shield_off": 0.05}
    problem = dish(model, interval=1, max_active=1, cost=prices, terminal_cost={"cells": 1})
    options = every_schedule([{}, TOXIN, {"Shield_off": 1}])
    best = sbcn.plan(problem)
    assert best.total_cost == close(min(follow(model, own, prices=prices).cost for own in options))
    assert best.optimal == (name in ("uncoupled", "constant redraw"))
    assert (best.method == "integrate") == (not best.optimal)


def test_a_simulated_plan_is_near_the_best(dish):
    problem = dish(COUPLED, interval=1, max_active=1)
    least = min(follow(COUPLED, own).cost for own in every_schedule([TOXIN, {"Shield_off": 1}]))
    best = sbcn.plan(problem, method="simulate", time_limit=10)
    exact = sbcn.evaluate(problem, best.schedule).cells
    assert not best.optimal and exact < 1.05 * least
    assert abs(best.cells - exact) < 4 * best.cells_error


@either
def test_cells_to_spare(dish, model):
    normal = model.but(kill=0.5, gain=6)
    untreated = follow(normal, [{}] * 6).cells
    options = list(every_schedule([{}, TOXIN]))
    gentle = [own for own in options if follow(normal, own).cells >= 0.6 * untreated]
    assert 1 < len(gentle) < len(options)
    keys = {"inhibit": [], "interval": 1}
    best = sbcn.plan(dish(model, **keys), spare=dish(normal, **keys), min_viability=0.6)
    assert best.cells == close(min(follow(model, own).cells for own in gentle))


@either
def test_a_screen(dish, model):
    problem = dish(model, inhibit=["Shield", "Signal"])
    table = sbcn.screen(problem, drugs="all", size=2, plan={"max_changes": 0})
    assert len(table) == 7
    for targets, cost in zip(table["targets"], table["held_cost"], strict=True):
        assert cost == close(follow(model, [dict.fromkeys(targets, 1)] * 6).cells)


@either
def test_a_dose_response(dish, model):
    table = sbcn.dose_response(dish(model, pharmacology=GRADED), "Toxin", doses=[0, 1, 4])
    known = [follow(model, [{"Toxin": c}] * 6, pharmacology=GRADED).cells for c in (0, 1, 4)]
    assert table["viability"].tolist() == close([cells / known[0] for cells in known])


def test_a_screen_offers_the_nodes_that_formulas_read(dish):
    table = sbcn.screen(dish(COUPLED, inhibit=[]), inhibit="all", size=1, plan={"max_changes": 0})
    assert set(table["targets"]) == {(), ("Signal_off",), ("Shield_off",)}


def test_a_dose_response_reads_the_cost_if_the_count_cannot_change(dish):
    model = MODELS["neither"]
    table = sbcn.dose_response(dish(model, terminal_cost={"Shield": 1}), "Shield_off")
    known = [follow(model, [doses] * 6).course["Shield"][-1] for doses in ({}, {"Shield_off": 1})]
    assert table["share"].tolist() == close(known)


@both_methods
def test_a_fixed_division_node_doubles_the_cells_at_every_update(tmp_path, method):
    net = sbcn.load(MODELS["only division"].save(tmp_path), inputs=["Toxin"], fixed={"Division": 1})
    assert sbcn.evaluate(sbcn.Problem(net, initial="istate"), method=method).cells == close(2**6)


def test_a_feedback_law_is_simulated(dish):
    known = Dish(COUPLED)
    for _ in range(6):
        known.step(lambda cell: {"Toxin": cell.Signal})
    result = sbcn.evaluate(dish(COUPLED, inhibit=[]), {"Toxin": "Signal"}, runs=40_000)
    assert abs(result.cells - known.cells.sum()) < 4 * result.cells_error < 0.04


def test_the_standard_error_is_the_spread_over_seeds(dish):
    problem, known = dish(MODELS["memory"]), follow(MODELS["memory"], DOSES).cells
    results = [
        sbcn.evaluate(problem, schedule(DOSES), method="simulate", seed=seed) for seed in range(24)
    ]
    scores = [(own.cells - known) / own.cells_error for own in results]
    assert abs(np.mean(scores)) < 0.8 and 0.55 < np.std(scores) < 1.6


@both_methods
def test_a_dish_that_dies_out(dish, method):
    model = replace(COUPLED, start=COUPLED.start | {"Death": 1})
    result = sbcn.evaluate(dish(model), method=method)
    assert result.cells == 0 and not result.to_dataframe().isna().any(axis=None)


@pytest.mark.parametrize(
    "keys",
    [
        {"horizon": 1.25},
        {"interval": 0.75},
        {"washout": 0.2},
        {"preculture": 0.7},
        {"preculture": "settled"},
        {"updating": "synchronous"},
        {"division": {"Shield": 1}},
        {"death": "Signal"},
        {"rates": {"Shield": 2}},
        {"disturbances": {"Shield": 0.5}},
    ],
    ids=str,
)
def test_keys_that_are_refused(dish, keys):
    with pytest.raises(sbcn.ProblemError, match=next(iter(keys))):
        dish(COUPLED, **keys)


def test_calls_that_are_refused(dish):
    problem = dish(COUPLED)
    with pytest.raises(sbcn.ProblemError, match="upp=False"):
        sbcn.solve(problem)
    with pytest.raises(sbcn.ProblemError, match="max_time"):
        sbcn.evaluate(problem, sbcn.Schedule([(0.75, TOXIN)]))
    with pytest.raises(sbcn.ProblemError, match="max_time"):
        sbcn.evaluate(problem).to_dataframe([0.5, 0.8])
    with pytest.raises(sbcn.ProblemError, match="initial"):
        problem.replace(initial="all")
    with pytest.raises(sbcn.SBCNError, match="Toxin"):
        dish(replace(COUPLED, upp="$secreted u= p[(Toxin) = (1)];"))


def test_switching_is_refused(tmp_path):
    net = sbcn.load({name: COUPLED.save(tmp_path, name) for name in "ab"}, inputs=["Toxin"])
    with pytest.raises(sbcn.ProblemError, match="switching"):
        sbcn.Problem(net, initial="istate", switching={"a": 0.5, "b": 0.5})


@both_methods
@pytest.mark.parametrize("formula", ["-p[(Signal) = (1)]", "0 / p[(Death) = (1)]"])
def test_a_formula_that_gives_no_rate(dish, formula, method):
    problem = dish(replace(COUPLED, upp=f"\n\n$secreted u= {formula};"))
    with pytest.raises(sbcn.ModelError, match=r"dish0\.upp\D+3\b"):
        sbcn.evaluate(problem, method=method)


@either
def test_the_reports(dish, model):
    problem = dish(model, interval=1)
    best = sbcn.plan(problem)
    for report in (str(best), str(sbcn.evaluate(problem, TOXIN)), problem._repr_html_()):
        text = " ".join(report.split())
        assert "updated every 0.5 units of time by dish0.upp" in text
        assert "Death are removed" in text and "Division are doubled" in text
        assert ("the cells are coupled" in text) == (model is COUPLED)
    assert ("local, as the cells are coupled" in str(best)) == (model is COUPLED)
    drawn = best.plot().axes[1].lines[0]
    assert drawn.get_xdata().tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3]
    assert drawn.get_ydata()[-1] == close(best.cells)


def test_a_count_that_cannot_change_is_not_shown(dish):
    result = sbcn.evaluate(dish(MODELS["neither"], terminal_cost={"Shield": 1}), TOXIN)
    assert "no cell divides or dies" in str(result) and "Living cells" not in str(result)
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["", "Cells (%)"]

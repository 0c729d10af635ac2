"""UPMaBoSS's .upp files, and dicts of parameters, from each way in to each way out."""

import json
import math
import zipfile
from fractions import Fraction

import pandas as pd
import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn
from colomoto_sbcn.api.network import network_record
from colomoto_sbcn.cli import main
from colomoto_sbcn.model.forms import with_ids
from colomoto_sbcn.model.formulas import COUNT, Share, value_of
from colomoto_sbcn.storage.problem import model_from_data, model_to_data

BND = """
node Ligand { rate_up = $make; rate_down = 0; }
node Receptor { rate_up = $bound; rate_down = 0; }
node Death { rate_up = Receptor ? 1 : 0; rate_down = 0; }
node Division { rate_up = 0.25; rate_down = 0; }
"""
CFG = """
$make = 1; $free = 0; $gain = 2; $spare = 0;
$bound = $free / 4;
Ligand.istate = 0; Receptor.istate = 0; Death.istate = 0; Division.istate = 0;
max_time = 0.3; time_tick = 0.1;
"""
UPP = "death = Death;\ndivision = Division;\n$free u= $gain * p[(Ligand) = (1)];\nsteps = 4;\n"
LIGAND = Share((("Ligand", 1),))


@pytest.fixture
def dish(write):
    def write_dish(upp=UPP, bnd=BND, cfg=CFG, name="m"):
        write(f"{name}.cfg", cfg)
        write(f"{name}.upp", upp)
        return write(f"{name}.bnd", bnd)

    return write_dish


def model_of(network, mode="default"):
    return network_record(network).models[mode]


def updates_of(source, **keys):
    return model_of(sbcn.load(source, **keys)).updates


def rates_after(updates, shares):
    """Return the varying rates after the first update."""
    known = {**updates.first_values, **shares}
    for name, own in updates.parameters.items():
        known[name] = value_of(own.formula, known)
    return {key: float(value_of(own, known)) for key, own in updates.rates.items()}


def problem_on(source, **keys):
    return sbcn.Problem(sbcn.load(source, inhibit=["Ligand"], **keys), initial="istate")


def test_a_bnd_follows_the_upp_of_its_name(dish, write):
    path = dish()
    updates = updates_of(path)
    assert (updates.steps, updates.death, updates.division) == (4, "Death", "Division")
    assert (updates.max_time, updates.time_tick) == (Fraction(3, 10), Fraction(1, 10))
    assert updates.first_values == {"$free": 0, "$bound": 0}
    assert updates.parameters["$bound"].place.endswith("m.cfg, line 3")
    assert rates_after(updates, {LIGAND: 0.5}) == {("Receptor", 0): 0.25}
    assert updates_of(path.with_suffix(".upp")) == updates
    assert updates_of(BND, cfg=path.with_suffix(".cfg"), upp=path.with_suffix(".upp")) == updates
    assert updates_of(path, upp=False) is None
    assert updates_of(path, upp=write("other.upp", "steps = 7")).steps == 7
    assert model_of(sbcn.load(sbcn.load(path), use_names=True)).updates == updates


def test_a_upp_that_has_no_effect_is_refused(dish, write):
    path = dish()
    with pytest.raises(sbcn.ModelError, match=r"alone.bnd, do not exist.*has m.bnd"):
        sbcn.load(write("alone.upp", UPP))
    with pytest.raises(sbcn.ModelError, match=r"no \.bnd is read here"):
        sbcn.load({"A": "A"}, upp=path.with_suffix(".upp"))
    with pytest.raises(sbcn.ModelError, match="has them already"):
        sbcn.load(sbcn.load(path), upp=False)
    with pytest.raises(sbcn.ModelError, match="upp must be the path"):
        sbcn.load(path, upp=3)


@pytest.mark.parametrize(
    "text",
    [
        UPP.replace(";", ""),
        UPP.replace("\n", " "),
        UPP.replace(" ", "\t").replace("\n", "\t\r\n\n  "),
        UPP.replace(" ", ""),
        UPP.replace("= (1)", "= 1").replace("steps", "Steps"),
        f"# title\n/* a\nb */{UPP}MaBoSS = ./bin//*MaBoSS\n".replace("4;", "4 // hours"),
        f"\ufeff{UPP}$spare u= p[(Death) = 0] # nothing reads it",
    ],
)
def test_spellings_of_the_same_file(dish, text):
    assert updates_of(dish(text, name="other")) == updates_of(dish())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("$fre u= 1", r'no parameter "\$fre". Did you mean "\$free"'),
        ("$free u= $gian", r'no parameter "\$gian"'),
        ("$free u= p[(Ligend) = 1]", 'no node "Ligend". Did you mean "Ligand"'),
        ("$spare u= p[(Ligend) = 1]", 'no node "Ligend"'),
        ("@Ligend u= 1", 'no node "Ligend"'),
        ("death = Deaht", 'Did you mean "Death"'),
        ("death = death", 'Did you mean "Death"'),
        ("death = Apoptosis", 'no node "Apoptosis"'),
        ("$free u= 2 * #rand", "#rand is not supported"),
        ("$free u= Ligand", "expected a number, a parameter or a share"),
        ("$free u= p[(Ligand, Death) = 1]", "needs 2 level"),
        ("$free u= p[(Ligand) = 2]", "needs 1 level"),
        ("$free u= p[(Ligand, Ligand) = (0, 1)]", "names a node twice"),
        ("$free u= 2 *", "found the end of the formula"),
        ("$free u= 2 3", "expected the end of the formula"),
        ("$free u= open(1)", 'no function "open"'),
        ("$free = 1", "expected .*u="),
        ("$free u= $bound", "read each other in a circle"),
        ("$free u= 1; $free u= 2", "given twice"),
        ("step = 3", 'Did you mean "steps"'),
        ("steps = 0", "positive whole number"),
        ("steps = 2.5", "positive whole number"),
        ("steps = 10001", "limit of 10,000"),
        ("/* steps = 1", "never closed"),
        ("death = Death; division = Death", "also the death node"),
    ],
)
def test_faults_name_their_line(dish, line, message):
    with pytest.raises(sbcn.SBCNError, match=rf"m\.upp, line 2: .*{message}"):
        sbcn.load(dish(f"// first\n{line}\n"))


def test_a_fate_that_the_model_lacks(dish):
    bnd, cfg = "node A { logic = A; }", "A.istate = 1;"
    updates = updates_of(dish("death = Death\ndivision = Division", bnd, cfg))
    assert (updates.death, updates.division, updates.steps) == (None, None, 1)
    assert (updates.max_time, updates.time_tick) == (1000, Fraction(1, 2))
    with pytest.raises(sbcn.ModelError, match='Did you mean "CellDeath"'):
        sbcn.load(dish("death = Death", f"{bnd} node CellDeath {{ logic = A; }}", cfg))


@pytest.mark.parametrize("setting", ["time_tick = 1;", "max_time = 0;", "time_tick = 0/0;"])
def test_times_that_make_no_step(dish, setting):
    with pytest.raises(sbcn.ModelError, match=r"m\.cfg, line 6: (max_time|time_tick)"):
        sbcn.load(dish(cfg=CFG + setting))


@pytest.mark.parametrize("formula", ["0 * p[Ligand = 1]", "$free", "$free * #pop_ratio", "$spare"])
def test_a_parameter_that_keeps_its_value_does_not_vary(dish, formula):
    updates = updates_of(dish(f"$free u= {formula}"))
    assert not (updates.parameters or updates.first_values or updates.rates)


def test_formulas_read_others_as_they_are_and_themselves_as_they_were(dish):
    updates = updates_of(dish("$free u= $gain * 4\n$gain u= $gain + #pop_ratio"))
    assert list(updates.parameters) == ["$gain", "$free", "$bound"]
    assert rates_after(updates, {COUNT: 3.0}) == {("Receptor", 0): 5}


def test_a_derived_parameter_keeps_what_it_read_before_a_later_line(dish):
    cfg = CFG.replace("$bound = $free / 4;", "$half = $free / 2; $bound = $half + 1; $half = 9;")
    assert rates_after(updates_of(dish(cfg=cfg)), {LIGAND: 0.5}) == {("Receptor", 0): 1.5}


@pytest.mark.parametrize(
    ("attributes", "low", "high"),
    [
        ("rate_up = $free > 1 ? 3 : 5;", [5], [3]),
        ("rate_up = Ligand & $free;", [0], [1]),
        ("logic = !$free;", [1, 0], [0, 1]),
        ("logic = Ligand | $free; rate_up = @logic ? 2 : 0; rate_down = 0;", [0], [2]),
        ("rate_up = Ligand ? 7 : $free; rate_down = -log(1 / exp($free));", [0, 0], [2, 2]),
        ("rate_up = $make ? $free : $free * $free;", [0], [2]),
    ],
)
def test_a_varying_value_may_stand_anywhere(dish, attributes, low, high):
    bnd = BND.replace("rate_up = $bound; rate_down = 0;", attributes)
    model = model_of(sbcn.load(dish(bnd=bnd)))
    pieces = [rate for own in model.rates["Receptor"] for _, rate in own]
    assert [pieces[place] for _, place in model.updates.rates] == low
    assert [*rates_after(model.updates, {LIGAND: 0.0}).values()] == pytest.approx(low)
    assert [*rates_after(model.updates, {LIGAND: 1.0}).values()] == pytest.approx(high)


def test_a_varying_rate_must_start_in_range(dish):
    for rate, message in (("$free - 1", "negative"), ("1 / $free", "divides by 0")):
        with pytest.raises(sbcn.ModelError, match=f'"Receptor", rate_up: .*{message}'):
            sbcn.load(dish(bnd=BND.replace("$bound", rate)))


def test_a_redrawn_node_without_a_rule_keeps_its_level(dish):
    path = dish("@Cue u= 0.25; steps = 2", f"{BND} node Cue {{}}", f"{CFG} Cue.istate = 0;")
    assert model_of(sbcn.load(path)).rule_is_itself("Cue")
    problem = problem_on(path).replace(terminal_cost={"Cue": 1})
    assert sbcn.evaluate(problem).total_cost == pytest.approx(0.25)


def test_aliases_cannot_blow_a_formula_up(dish):
    doubling = "".join(f"a{k + 1} = @a{k} + @a{k};" for k in range(45))
    bnd = BND.replace("rate_up = $bound;", f"a0 = $free; {doubling} rate_up = @a45;")
    with pytest.raises(sbcn.LimitError, match="limit of 1,000,000 terms"):
        sbcn.load(dish(bnd=bnd))


def test_long_chains_need_no_recursion(dish):
    chain = "".join(f"$c{k + 1} = $c{k} + 1;" for k in range(2000))
    cfg = f"{CFG} $c0 = $free; {chain} $bound = $c2000;"
    upp = "$free u= " + "(1 + " * 2000 + "#pop_ratio" + ")" * 2000
    assert rates_after(updates_of(dish(upp, cfg=cfg)), {COUNT: 1.0}) == {("Receptor", 0): 4001}


def test_a_dict_of_parameters_edits_the_files_before_it(dish, write):
    path = dish(cfg=CFG + "$on = $make / 10; [Ligand].istate = 1 - $on [0], $on [1];")
    own, later = path.with_suffix(".cfg"), write("later.cfg", "$make = 3;")
    for cfg in ({"$free": 2, "make": 5}, [own, {"$free": 8}, {"$free": 2, "$make": 5}]):
        model = model_of(sbcn.load(path, cfg=cfg))
        assert model.updates.first_values == {"$free": 2, "$bound": 0.5}
        assert model.named_states["istate"]["Ligand"][1] == Fraction(1, 2)
    assert model_of(sbcn.load(path, cfg=[own, {"$make": 5}, later])).rates["Ligand"][0][0][1] == 3
    assert not updates_of(path, cfg={"$gain": 0}).rates
    assert not updates_of(path, cfg={"$bound": 2}).rates
    assert model_of(sbcn.load(BND, cfg={"$make": 2, "$bound": 3})).rates["Receptor"][0][0][1] == 3


@pytest.mark.parametrize(
    ("cfg", "message"),
    [
        ({"$gian": 1}, r'Did you mean "\$gain"'),
        ({"max_time": 1}, "no parameter"),
        ({"$gain": "1; $make = 2"}, "must be a number"),
        ({"$gain": math.nan}, "must be a number"),
        ({"$gain": 1, "gain": 2}, "given twice"),
    ],
)
def test_bad_parameters(dish, cfg, message):
    with pytest.raises(sbcn.ModelError, match=f"cfg: .*{message}"):
        sbcn.load(dish(), cfg=cfg)


def test_modes_have_their_own_updates(dish):
    modes = {"a": dish(), "b": dish(UPP.replace("$gain", "8"), name="b")}
    net = sbcn.load(modes | {"deaf": {"base": "a", "rules": {"Receptor": "Ligand"}}})
    rates = [[*rates_after(model_of(net, m).updates, {LIGAND: 1.0}).values()] for m in net.modes]
    assert rates == [[0.5], [2], []]
    assert [rate for own in model_of(net, "deaf").rates["Receptor"] for _, rate in own] == [1, 1]


def test_renaming_reaches_the_updates(dish):
    upp, names = UPP + "@Ligand u= p[(Ligand, Receptor) = (0, 1)]", {"Ligand": "Z", "Death": "D"}
    renamed = with_ids(model_of(sbcn.load(dish(upp))), names | {"Receptor": "R"})
    texts = [upp, BND, CFG]
    for old, new in (*names.items(), ("Receptor", "R")):
        texts = [text.replace(old, new) for text in texts]
    assert renamed.updates == updates_of(dish(*texts, name="renamed"))


def gains(cohort):
    """Return the rate of each member's receptor where all cells have the ligand."""
    return {
        name: rates_after(model_of(member.network).updates, {LIGAND: 1.0}).get(("Receptor", 0))
        for name, member in cohort.items()
    }


def test_members_follow_their_own_upp_or_else_the_problems(dish, write, tmp_path):
    problem = problem_on(dish())
    (tmp_path / "all").mkdir()
    dish(UPP.replace("$gain", "8"), name="all/own")
    write("all/plain.bnd", BND + "// other rules")
    write("all/plain.cfg", CFG)
    write("all/patient.cfg", CFG + "$gain = 4;")
    write("all/formula.upp", UPP.replace("$gain", "12"))
    expected = {"own": 2, "plain": 0.5, "patient": 1, "formula": 3}
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in (tmp_path / "all").iterdir():
            archive.write(path, path.name)
    for models in ("all", "all.zip"):
        assert gains(sbcn.Cohort.from_models(problem, tmp_path / models)) == expected
    members = {"same": {}, "off": {"$gain": 0}, "own": tmp_path / "all/own.bnd"}
    assert gains(sbcn.Cohort.from_models(problem, members)) == {"same": 0.5, "off": None, "own": 2}
    with pytest.raises(sbcn.ModelError, match=r"has no \.upp"):
        sbcn.Cohort.from_models(problem, {"bare": {"Ligand": "1"}})
    net = sbcn.load(tmp_path / "m.bnd", upp=False)
    single = sbcn.Problem(net, initial="istate", cost={"Death": 1})
    cohort = sbcn.Cohort.from_models(single, tmp_path / "all")
    assert [model_of(member.network).updates for member in cohort.values()] == [None] * 3


def test_a_members_cfg_leaves_the_problems_dict_in_force(dish, write):
    problem = problem_on(dish(), cfg={"$gain": 8})
    assert gains(sbcn.Cohort.from_models(problem, [write("p.cfg", CFG)])) == {"p": 2}


def test_scaled_rates_leave_varying_nodes_alone(dish):
    problem = problem_on(dish(), cfg={"$free": 4})
    own = model_of(problem.network)
    table = pd.DataFrame({"Receptor": [1.0], "Division": [1.0]}, index=["high"])
    with pytest.warns(UserWarning, match="Receptor follow the population"):
        expressed = sbcn.Cohort.from_profiles(problem, expression=table)
    for member in (*expressed.values(), *sbcn.Cohort.with_random_rates(problem, 3, 2).values()):
        model = model_of(member.network)
        assert (model.updates, model.rates["Receptor"]) == (own.updates, own.rates["Receptor"])
        assert model.rates["Division"] != own.rates["Division"]


def test_stored_updates_are_whole_and_checked(dish):
    model = model_of(sbcn.load(dish(UPP + "@Ligand u= #pop_ratio < 1 / 0 ? $free : 0")))
    text = json.dumps(model_to_data(model), allow_nan=False)
    assert model_from_data(json.loads(text), "saved").updates == model.updates
    for old, new in (
        ('["/", 2]', '["/", 3]'),
        ('["/", 2]', "1.0"),
        ('["/", 2]', '["eval", 2]'),
        ('["Receptor", 0, ["$bound"]]', '["Receptor", 1, ["$bound"]]'),
        ('["$bound"]]', '["#pop_ratio"]]'),
        ('["$free", 4.0', '["$other", 4.0'),
        ('"share": [["Ligand", 1]]', '"share": [["Other", 1]]'),
        ('"death": "Death"', '"death": "Other"'),
        ('"time_tick": "1/10"', '"time_tick": "1"'),
    ):
        assert old in text
        with pytest.raises(ValueError, match="in the updates"):
            model_from_data(json.loads(text.replace(old, new)), "saved")


def test_a_saved_plan_needs_no_source_file(dish, tmp_path):
    plan = sbcn.plan(problem_on(dish()), max_changes=0)
    plan.save(tmp_path / "plan.json")
    for path in tmp_path.glob("m.*"):
        path.unlink()
    again = sbcn.Plan.load(tmp_path / "plan.json")
    assert model_of(again.problem.network).updates == model_of(plan.problem.network).updates
    assert sbcn.evaluate(again.problem, again.schedule).total_cost == pytest.approx(plan.total_cost)


def test_a_checkpoint_tells_updates_apart(dish, tmp_path):
    def screen(upp):
        problem = sbcn.Problem(sbcn.load(dish(upp)), initial="istate")
        keys = {"plan": {"max_changes": 0}, "checkpoint": tmp_path / "rows.jsonl"}
        return sbcn.screen(problem, inhibit=["Ligand"], **keys)

    assert len(screen(UPP)) == len(screen(f"// a note\n{UPP}"))
    with pytest.raises(sbcn.ProblemError, match="different problem"):
        screen(UPP.replace("$gain", "3"))


def test_no_export_drops_the_updates(dish):
    problem = problem_on(dish())
    outcome = sbcn.evaluate(problem, ["Ligand_off"])
    for export in (outcome.to_maboss, outcome.to_minibn):
        with pytest.raises(sbcn.SBCNError, match="cannot hold"):
            export()
    with pytest.raises(sbcn.ModelError, match="upp=False"):
        problem.network.to_unswitched()


def test_problem_files(dish, write):
    dish()
    write("other.upp", UPP.replace("4", "2"))

    def problem(lines):
        return sbcn.Problem.load(write("p.toml", f'model = "m.bnd"\ninitial = "istate"\n{lines}'))

    assert problem("").horizon == pytest.approx(1.2)
    assert problem('upp = "other.upp"').horizon == pytest.approx(0.6)
    assert problem("upp = false\ncost = { Death = 1 }").horizon is None
    for cfg in ('{ "$gain" = 0.5 }', '["m.cfg", { gain = 0.5 }]'):
        assert gains({"p": problem(f"cfg = {cfg}")}) == {"p": 0.125}
    for lines, message in (
        ("upp = false", '"cost" is missing'),
        ("upp = true", "upp must be a path"),
        ("[terminal_cost]\nDeath = 1\nupp = false", r'"upp" stands below \[terminal_cost\]'),
    ):
        with pytest.raises(sbcn.ProblemError, match=message):
            problem(lines)


@pytest.mark.parametrize(
    ("arguments", "horizon"),
    [(["m.upp"], 1.2), (["m.bnd", "--upp", "other.upp"], 0.6), (["m.bnd", "--no-upp"], None)],
)
def test_init_writes_a_working_problem(dish, write, tmp_path, monkeypatch, arguments, horizon):
    dish()
    write("other.upp", "steps = 2")
    monkeypatch.chdir(tmp_path)
    assert main(["init", *arguments]) == 0
    assert sbcn.Problem.load("m.toml").horizon == pytest.approx(horizon)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_update_population_of_pymaboss(dish, monkeypatch):
    maboss = pytest.importorskip("maboss")
    pytest.importorskip("cmaboss")
    path = dish()
    bnd, cfg, upp = (str(path.with_suffix(suffix)) for suffix in (".bnd", ".cfg", ".upp"))
    with pytest.raises(sbcn.ModelError, match="cmaboss keeps the values"):
        sbcn.load(maboss.UpdatePopulation(maboss.load(bnd, cfg, cmaboss=True), upp))
    monkeypatch.setattr(maboss.Simulation, "check", lambda *_, **__: [])  # it calls the program
    simulation = maboss.load(bnd, cfg)
    population = maboss.UpdatePopulation(simulation, upp)
    assert updates_of(population) == updates_of(path)
    assert updates_of(population, upp=False) is None
    population.setStepNumber(9)
    population.setExternalVariable("$free", "8 * p[(Ligand) = (1)]", overwrite=True)
    population.setNodeFormula("Ligand", "0.5")
    updates = updates_of(population)
    assert (updates.steps, updates.redraws["Ligand"].formula) == (9, (0.5,))
    assert rates_after(updates, {LIGAND: 1.0}) == {("Receptor", 0): 2}
    with pytest.raises(sbcn.ModelError, match="nodes_init are not read"):
        sbcn.load(maboss.UpdatePopulation(simulation, upp, nodes_init={"Ligand": 1}))


@needs_shared
def test_published_files():
    folder = SHARED / "cultures" / "upmaboss"
    steps = {path.stem: updates_of(path).steps for path in folder.glob("*.upp")}
    assert (steps["icd"], steps["cart"], steps["psoriasis"]) == (600, 48, 300)
    assert updates_of(folder / "psoriasis.upp").parameters["$u_CD28"].formula[0] == "$rate_CD80"
    assert updates_of(folder / "cellfate.upp").rates == {("TNF", 0): ("$TNF_induc",)}
    assert not updates_of(folder / "cellfate.upp", cfg={"$ProdTNF_NFkB": 0}).parameters

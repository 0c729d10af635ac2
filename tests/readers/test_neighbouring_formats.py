"""Gitsbe, which is read, and TabularQual and MaBoSS's populations, which are refused by name."""

import zipfile

import pytest

import colomoto_sbcn as sbcn

GITSBE = """#Boolean model file in gitsbe format
modelname: run_1
fitness: 0.75
stablestate: 011
trapspace: 01-
equation:  Brake *=  (  Out ) and not  (  (  IL6/R )  or Out )
equation:  IL6/R *=  not  ( Brake )
equation:  Out *=  (  IL6/R ) or not  ( Out )
mapping: Brake = x1
"""
SHEETS = {
    "m_Transitions.csv": 'Transitions_ID,Name,Target,Level,Rule\nt1,,A,1,"B & !C"\n',
    "short.csv": "My model;;\nTarget;Level;Rule\nA;1;B\n",
    "m_Species.csv": "Species_ID,Name\nA,Alpha\n",
    "m_Model.csv": "Model_ID,toy\nName,Toy\n",
    "signed.csv": '"Target","Source","Sign"\nA,B,positive\n',
    "m_Interactions.csv": "Target,Source\nA,B\n",
}
CELL = "Node A { rate_up = 1; rate_down = 0; }\n"


@pytest.mark.parametrize("name", ["m.gitsbe", "m.txt"])
def test_gitsbe(write, name):
    for source in (write(name, GITSBE), GITSBE):
        assert sbcn.load(source).attractors() == [{"Brake": 0, "IL6/R": 1, "Out": 1}]


def test_gitsbe_faults_have_their_place(write):
    with pytest.raises(sbcn.ModelError, match="line 2, column 22"):
        sbcn.load(write("m.gitsbe", "modelname: m\nequation: A *= B and )\n"))
    with pytest.raises(sbcn.ModelError, match="line 10: expected a line of Gitsbe"):
        sbcn.load(GITSBE + "equaton: B *= A\n")


@pytest.mark.parametrize("name", SHEETS)
def test_a_sheet_of_tabularqual(write, name):
    with pytest.raises(sbcn.ModelError, match="TabularQual files are not read.*to-sbml"):
        sbcn.load(write(name, SHEETS[name]))


def test_all_sheets_of_tabularqual(write, tmp_path):
    sheets = '<sheets><sheet name="Species"/><sheet name="Transitions"/></sheets>'
    for name, member, text, kind in (
        ("m.xlsx", "xl/workbook.xml", sheets, "TabularQual"),
        ("m.zip", "m/m_Transitions.csv", "", "TabularQual"),
        ("other.xlsx", "xl/workbook.xml", '<sheet name="Species"/>', "Excel"),
    ):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, text)
        with pytest.raises(sbcn.ModelError, match=f"{kind} files are not read"):
            sbcn.load(tmp_path / name)
    with pytest.raises(sbcn.ModelError, match="TabularQual"):
        sbcn.load(write("m_Transitions.csv", "").parent)


def test_rules_that_only_resemble_tabularqual_are_read(write):
    net = sbcn.load(write("my_Model.csv", "Target, Source\nSource, Level\nLevel, Target\n"))
    assert net.nodes == ("Target", "Source", "Level")


@pytest.mark.parametrize(
    ("bnd", "cfg", "sign"),
    [
        (CELL + "death\n{ rate = A; }", "", "line 2: this has a death block"),
        ("Division { rate = 1; A.daughter1 = 0; }\n" + CELL, "", "a division block"),
        ("Node A { rate_up = 1 / #cell(A);\n}", "", "line 1: this has #cell"),
        (CELL, "[A].pop_istate = 1 [{[0]: 10}];", "m.cfg, line 1: this has pop_istate"),
        (CELL, "custom_pop_output = #cell(A);", "#cell"),
    ],
)
def test_popmaboss(write, bnd, cfg, sign):
    write("m.cfg", cfg)
    with pytest.raises(sbcn.ModelError, match=f"{sign}.*PopMaBoSS models are not read"):
        sbcn.load(write("m.pbnd", bnd))


def test_a_node_named_death_and_a_comment_on_cells_are_read(write):
    write("m.cfg", "")
    bnd = "#cell(s) of the gut\nNode Death { logic = division; } #cell (dead)\ndivision: 1"
    assert sbcn.load(write("m.bnd", bnd)).nodes == ("Death", "division")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_an_ensemble_is_refused_with_advice_that_works(write, tmp_path):
    maboss = pytest.importorskip("maboss")
    write("a.bnet", "K, K\nG, K\n")
    write("b.bnet", "K, K\nG, !K\n")
    ensemble = maboss.Ensemble(str(tmp_path))
    with pytest.raises(sbcn.ModelError, match=r"Ensemble.*Cohort.from_models\(problem, ensemble"):
        sbcn.load(ensemble)
    problem = sbcn.Problem(sbcn.load(ensemble.models_files[0]), initial=["K"], cost={"G": 1})
    cohort = sbcn.Cohort.from_models(problem, ensemble.models_files)
    assert [sbcn.evaluate(member).average_cost for member in cohort.values()] == [1, 0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_simulations_of_populations_are_refused(write):
    maboss, cmaboss = pytest.importorskip("maboss"), pytest.importorskip("cmaboss")
    bnd, cfg = str(write("m.bnd", CELL)), str(write("m.cfg", "max_time = 1;"))
    for thing in (maboss.PopSimulation(bnd, cfg), cmaboss.PopMaBoSSSim(bnd, config=cfg)):
        with pytest.raises(sbcn.ModelError, match="PopMaBoSS simulations are not read"):
            sbcn.load(thing)

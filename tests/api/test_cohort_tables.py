"""Cohorts from tables of mutations and of expression, as people save them."""

import io
import math
from fractions import Fraction

import pandas as pd
import pytest
from published import SHARED, needs_shared
from pytest import approx

import colomoto_sbcn as sbcn
from colomoto_sbcn.readers import member_table

RULES = {"Egf": "Egf", "Raf": "Egf", "Rb": "1", "Cycle": "Raf | !Rb"}
TABLE = "id,Raf,Rb\nplain,NA,\ngain,1,NA\nloss,,0\nboth,0,1\n"
FIXED = {"plain": {}, "gain": {"Raf": 1}, "loss": {"Rb": 0}, "both": {"Raf": 0, "Rb": 1}}


def cell(net=None, **keys):
    usual = {"initial": ["Rb"], "updating": "asynchronous", "horizon": 2}
    return sbcn.Problem(net or sbcn.load(RULES), terminal_cost={"Cycle": 1}, **usual | keys)


def fixed_in(cohort):
    return {name: dict(member._record.network.setup.fixed) for name, member in cohort.items()}


def frame(text, **keys):
    return pd.read_csv(io.StringIO(text), **{"index_col": 0} | keys)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return save


def test_a_table_gives_the_costs_of_its_mutants(saved):
    cohort = sbcn.Cohort.from_perturbations(cell(updating="synchronous"), str(saved(TABLE)))
    costs = sbcn.evaluate(cohort).members["cost"].to_dict()
    assert costs == {"plain": 0, "gain": 1, "loss": 1, "both": 0}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        TABLE.replace(",", ";").replace("1", "1,0"),
        TABLE.replace(",", "\t").encode("utf-16"),
        "\ufeff" + TABLE.replace("\n", "\r\n"),
        TABLE.upper().splitlines(keepends=True)[0] + TABLE.partition("\n")[2].replace("NA", "n/a"),
        TABLE.replace("\n", "\n\n,,\n"),
        "Raf, Rb and more\n\n" + TABLE,
        TABLE.replace("id", '""').replace("1", "1.0"),
        TABLE.removeprefix("id,"),
        '"Raf" "Rb"\n"plain" NA NA\n"gain" 1 NA\n"loss" NA 0\n"both" 0 1\n',
        "".join(f",{line},\n" for line in TABLE.splitlines()),
        TABLE.replace(",", " , "),
    ],
)
def test_a_file_is_read_however_it_was_saved(saved, text):
    assert fixed_in(sbcn.Cohort.from_perturbations(cell(), saved(text))) == FIXED


@pytest.mark.parametrize(
    "table",
    [
        frame(TABLE),
        frame(TABLE, index_col=None),
        frame(TABLE + ",,\n", index_col=None),
        frame(TABLE).astype("Int64"),
        frame(TABLE, dtype=str, keep_default_na=False),
    ],
)
def test_a_dataframe_is_read_like_its_file(table):
    assert fixed_in(sbcn.Cohort.from_perturbations(cell(), table)) == FIXED


def test_members_may_be_named_by_numbers_or_after_nodes(saved):
    numbered = sbcn.Cohort.from_perturbations(cell(), pd.DataFrame({"Rb": [0, None]}))
    assert fixed_in(numbered) == {"0": {"Rb": 0}, "1": {}}
    alone = sbcn.Cohort.from_perturbations(cell(), saved("Rb\nRaf,0\nNA,1\n"))
    assert fixed_in(alone) == {"Raf": {"Rb": 0}, "NA": {"Rb": 1}}


def test_a_header_may_have_every_gene(saved):
    genes = ",".join(f"gene{n}" for n in range(20_000))
    path = saved(f"id,{genes},Rb\na,{'1,' * 20_000}0\n".replace(",", "\t"))
    with pytest.warns(UserWarning, match="gene0, gene1, .* and 19,970 more"):
        assert fixed_in(sbcn.Cohort.from_perturbations(cell(), path)) == {"a": {"Rb": 0}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,Raf\na,1\nb,2\n", '(line 3|row 2), member "b", column "Raf": .* 0 or 1, not "2"'),
        ("id,Raf\na,0.5\n", 'column "Raf": the level must be 0 or 1, not "0.5"'),
        ("id,Raf\na,V600E\n", 'not "V600E". A loss of function is 0'),
        ("id,Raf\na,False\n", 'not "False"'),
        ("id,Raf\na,1\na,0\n", 'two members are named "a", here and in (line 2|row 1)'),
        ("id,Raf\na,1\n,0\n", "(line 3|row 2): the member has no name"),
        ("id,Raf,Raf\na,1,0\n", 'two columns for one node, "Raf" and "Raf'),
        ("id,Raf,RAF\na,1,0\n", 'two columns for one node, "Raf" and "RAF"'),
        ("gene,a,b\nMyc,1,1\nRaf,1,0\n", 'the row "Raf" is. Transpose'),
        ("id,Myc\na,1\n", "no column is a node.*Egf, Raf"),
        ("id,Raf\n", "no row below the headings"),
    ],
)
def test_a_fault_is_named_in_a_file_and_in_a_dataframe(saved, text, message):
    for table in saved(text), frame(text):
        with pytest.raises(sbcn.ProblemError, match=message):
            sbcn.Cohort.from_perturbations(cell(), table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Raf,Rb\n1,0\n", "line 1: the first column must name the members"),
        ("Raf,Rb,\na,1,0\n", "each heading above its own column"),
        ("id,Raf,Rb\na,1,0\nb,1\n", 'line 3: the row "b" has 2 cell'),
        ("id,Raf,Rb\na,1,0\nb,1,0,0\n", "line 3: .* write 0.5 and not 0,5"),
        ("id,Raf,\na,1,0\n", 'line 2: "0" stands in column 3, which has no heading'),
        ("Myc,Raf,Rb\na,1,0,\n", '"Myc" may head the names or the column after them'),
        ('id,Raf,note\na,1,"old\nb,0,new\n', "line 2: a quote is opened and not closed"),
        (b"PK\x03\x04", "this is a workbook"),
        ("", "no column is a node"),
    ],
)
def test_a_file_whose_cells_may_have_slipped_is_refused(saved, text, message):
    with pytest.raises(sbcn.ProblemError, match=f"table.csv: .*{message}"):
        sbcn.Cohort.from_perturbations(cell(), saved(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,Raf\n" + "".join(f"p{n},1\n" for n in range(20_001)), "20,000 members"),
        ("id,Raf" + "," * member_table.MAX_COLUMNS, "100,000 columns"),
        ("id,Raf" + "\n" * member_table.MAX_LINES, "1,100,000 lines"),
    ],
    ids=["members", "columns", "lines"],
)
def test_a_table_past_a_limit_is_refused(saved, text, message):
    with pytest.raises(sbcn.LimitError, match=message):
        sbcn.Cohort.from_perturbations(cell(), saved(text))


def test_the_stray_columns_of_both_tables_are_named_in_one_warning():
    mutations, expression = frame("id,Raf,age\na,1,70\n"), frame("id,Myc,Rb\na,7,0.5\n")
    with pytest.warns(UserWarning, match="left out: age, Myc$") as warned:
        sbcn.Cohort.from_profiles(cell(), mutations=mutations, expression=expression)
    assert [warning.filename for warning in warned] == [__file__]


def test_a_member_that_one_table_lacks_is_kept_and_named():
    with pytest.warns(UserWarning, match="mutations has no row for b, and expression .* for a"):
        cohort = sbcn.Cohort.from_profiles(cell(), frame("id,Raf\na,1\n"), frame("id,Rb\nb,1\n"))
    assert fixed_in(cohort) == {"a": {"Raf": 1}, "b": {}}
    assert cohort["b"].rates == {"Rb": (100, Fraction(1, 100))}


def test_expression_scales_the_rates_and_draws_the_start_of_a_signal(saved):
    problem = cell(rates={"Raf": [0.2, 3]})
    table = saved("id;Egf;Raf\na;0,3;0,75\nb;2e-96;NA\n")
    cohort = sbcn.Cohort.from_profiles(problem, expression=table)
    assert cohort["a"].rates["Raf"] == (2, Fraction(3, 10))
    assert cohort["a"].initial[0]["Raf"] == 0
    raf = {name: sbcn.evaluate(member).final["Raf"] for name, member in cohort.items()}
    assert raf == approx({"a": 0.3 * (1 - math.exp(-4)), "b": 0}, abs=1e-6)


def test_expression_scales_the_rates_of_a_file(saved):
    bnd = "Node Cycle { rate_up = Egf ? 0.4 : 0.1; rate_down = 0; }\nNode Egf { logic = Egf; }\n"
    problem = cell(sbcn.load(saved(bnd, "cell.bnd")), initial=[])
    cohort = sbcn.Cohort.from_profiles(problem, expression=frame("id,Cycle,Egf\na,0.75,0.5\n"))
    assert sbcn.evaluate(cohort).total_cost == approx(1 - (math.exp(-8) + math.exp(-2)) / 2)


@pytest.mark.filterwarnings("ignore:.*no rule")
@pytest.mark.parametrize("initial", [[], "random"])
def test_a_signal_returns_to_the_start_that_its_expression_drew(initial):
    net = sbcn.load({"Cycle": "Egf"}, inhibit=["Egf"])
    problem = cell(net, initial=initial, interval=1, washout="settled")
    cohort = sbcn.Cohort.from_profiles(problem, expression=frame("id,Egf\na,0.4\n"))
    assert sbcn.evaluate(cohort, ["Egf_off"]).total_cost == approx(0.4)


def test_a_mutation_decides_the_start_whatever_the_expression():
    tables = frame("id,Egf\na,0\n"), frame("id,Egf\na,0.9\n")
    cohort = sbcn.Cohort.from_profiles(cell(initial="random"), *tables)
    assert cohort["a"].initial[0]["Egf"] == 0


@pytest.mark.parametrize(
    ("keys", "text", "message"),
    [
        ({}, "id,Rb\na,7.2\n", 'expression: row 1, member "a", column "Rb": .* 0 to 1, not "7.2"'),
        ({}, "id,Rb\na,-0.1\n", 'not "-0.1"'),
        ({"updating": "synchronous"}, "id,Rb\na,1\n", 'needs updating="asynchronous"'),
        ({"initial": "all"}, "id,Egf\na,0.5\n", "cannot be mixed with a set of starts"),
        ({}, None, "needs a table"),
    ],
)
def test_expression_that_cannot_be_used_is_refused(keys, text, message):
    with pytest.raises(sbcn.ProblemError, match=message):
        sbcn.Cohort.from_profiles(cell(**keys), expression=text and frame(text))


@pytest.mark.parametrize(
    "line", ['perturbations = "table.csv"', 'profiles = { mutations = "table.csv" }']
)
def test_a_problem_file_names_a_table_beside_it(saved, line):
    saved(TABLE)
    head = 'model = { Raf = "Rb", Rb = "1" }\ninitial = []\ncost = { Raf = 1 }\n[cohort]\n'
    assert fixed_in(sbcn.Cohort.load(saved(head + line, "cohort.toml"))) == FIXED
    with pytest.raises(sbcn.ProblemError, match="profiles must be a table such as"):
        sbcn.Cohort.load(saved(head + 'profiles = { rna = "table.csv" }', "cohort.toml"))


@needs_shared
@pytest.mark.filterwarnings("ignore:.*has no row")
def test_profiles_give_the_published_braf_scores():
    folder = SHARED / "lab" / "braf"
    problem = sbcn.Problem(
        sbcn.load(folder / "BRAF_Model.bnd", inhibit=["BRAF"]),
        initial="random",
        horizon=49,
        terminal_cost={"Proliferation_b1": 0.5, "Proliferation_b2": 0.5},
    )
    tables = folder / "BRAF_Model_CL_mut.csv", folder / "BRAF_Model_CL_RNA_norm.csv"
    members = sbcn.evaluate(sbcn.Cohort.from_profiles(problem, *tables), ["BRAF_off"]).members
    published = pd.read_csv(folder / "measured.csv").groupby("Patient_ID")["Score"].first()
    assert set(published.index) <= set(members.index)
    assert published.corr(members["cost"] / members["untreated"]) >= 0.99

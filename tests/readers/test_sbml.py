import pytest

import colomoto_sbcn as sbcn


def document(math, default=0, result=1, extra="", names=("Gène A", "B")):
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
  xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true"><model>
<qual:listOfQualitativeSpecies>
<qual:qualitativeSpecies qual:id="a" qual:name="{names[0]}" qual:maxLevel="2"/>
<qual:qualitativeSpecies qual:id="b" qual:name="{names[1]}" qual:maxLevel="2"/>
<qual:qualitativeSpecies qual:id="out"/>
</qual:listOfQualitativeSpecies>
<qual:listOfTransitions><qual:transition>
<qual:listOfInputs><qual:input qual:id="theta" qual:qualitativeSpecies="a" qual:thresholdLevel="2"/>
</qual:listOfInputs>
<qual:listOfOutputs><qual:output qual:qualitativeSpecies="out"/></qual:listOfOutputs>
<qual:listOfFunctionTerms><qual:defaultTerm qual:resultLevel="{default}"/>
<qual:functionTerm qual:resultLevel="{result}">
<math xmlns="http://www.w3.org/1998/Math/MathML">{math}</math>
</qual:functionTerm></qual:listOfFunctionTerms>
</qual:transition>{extra}</qual:listOfTransitions></model></sbml>"""


def apply(operator, *operands):
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


A, B, ONE = "<ci> a </ci>", "<ci>b</ci>", '<cn type="integer">1</cn>'
A_IS_1, B_IS_1 = apply("eq", A, ONE), apply("eq", B, ONE)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        (document(apply("gt", A, ONE)), lambda a, b: a > 1),
        (document(apply("neq", A, ONE)), lambda a, b: a != 1),
        (document(apply("geq", ONE, A)), lambda a, b: a <= 1),
        (document(apply("lt", A, B)), lambda a, b: a < b),
        (document(apply("leq", A, ONE, B)), lambda a, b: a <= 1 <= b),
        (document(apply("geq", A, "<ci>theta</ci>")), lambda a, b: a >= 2),
        (document(apply("xor", A_IS_1, B_IS_1)), lambda a, b: (a == 1) != (b == 1)),
        (document(apply("and", A_IS_1)), lambda a, b: a == 1),
        (document(apply("or", apply("not", A_IS_1), "<false/>")), lambda a, b: a != 1),
        (document(A_IS_1, default=1, result=0), lambda a, b: a != 1),
    ],
    ids=range(10),
)
def test_what_the_specification_allows(write, text, meaning):
    net = sbcn.load(write("model.xml", text))
    for a in range(3):
        for b in range(3):
            assert net.step(f"{a}{b}0") == {"a": a, "b": b, "out": meaning(a, b)}


@pytest.mark.parametrize(
    ("encoding", "declared"),
    [("utf-8-sig", "UTF-8"), ("utf-16", "UTF-8"), ("utf-16", "UTF-16"), ("cp1252", "windows-1252")],
)
def test_a_unique_name_works_like_an_id(write, encoding, declared):
    text = document(A_IS_1).replace("UTF-8", declared)
    net = sbcn.load(write("model.sbml", text.encode(encoding)), inhibit=["Gène A"])
    problem = sbcn.Problem(net, initial=["Gène A"], cost={'"Gène A" >= 1': 3, '"Gène A_off"': 1})
    controller = sbcn.solve(problem)
    assert (controller.average_cost, controller.transient_cost) == (1, 3)
    assert {"Gène A", "Gène A_off"} < set(controller.to_dataframe())


def test_a_screen_goes_by_names_too(write):
    problem = sbcn.Problem(
        sbcn.load(write("m.sbml", document(A_IS_1))), initial=["a"], cost={"out": 3}
    )
    table = sbcn.screen(problem, inhibit=["Gène A"], price={"Gène A_off": 2})
    assert table.loc[0, ["targets", "names"]].tolist() == [("a_off",), "Gène A_off"]
    assert table.controller("Gène A_off").average_cost == 2


def test_a_repeated_name_is_refused(write):
    with pytest.raises(sbcn.ModelError, match='several nodes are named "X".*a, b'):
        sbcn.load(write("m.sbml", document(A_IS_1, names="XX")), inhibit=["X"])


def with_doctype(declarations):
    return document(A_IS_1, names=("&e;", "B")).replace(
        "<sbml", f"<!DOCTYPE sbml [{declarations}]><sbml"
    )


SECOND = document(B_IS_1).partition("<qual:listOfTransitions>")[2].partition("</qual:listOfTr")[0]
BAD_FILES = {
    "empty apply": (document(apply("or", A_IS_1, "<apply/>")), "line 15: an empty <apply>"),
    "arithmetic": (document(apply("eq", apply("plus", A, B), ONE)), "line 15: .*<plus>"),
    "one side": (document(apply("eq", A)), "<eq> cannot take 1"),
    "unknown species": (document(apply("eq", "<ci>c</ci>", ONE)), 'no species or threshold "c"'),
    "bad level": (document(A_IS_1, result="high"), 'resultLevel "high"'),
    "two transitions": (document(A_IS_1, extra=SECOND), "two transitions"),
    "lost term": (document(A_IS_1).replace(' qual:resultLevel="1"', ""), "only 0 of 1"),
    "cut short": (document(A_IS_1)[:-20], "line 17, column .*not well-formed"),
    "entity": (with_doctype('<!ENTITY e "ha">'), 'entity "e" is refused'),
    "external entity": (with_doctype('<!ENTITY e SYSTEM "other.txt">'), 'entity "e" is refused'),
    "nesting": (document("<apply><not/>" * 2000 + A + "</apply>" * 2000), "1,000 levels"),
    "not qual": ('<sbml level="2" version="4"><model/></sbml>', "not an SBML-qual model"),
    "code page": (document(A_IS_1).encode("cp1252"), "line 5: byte 0xE8"),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_file(write, name):
    content, message = BAD_FILES[name]
    with pytest.raises(sbcn.SBCNError, match=message):
        sbcn.load(write("model.sbml", content))

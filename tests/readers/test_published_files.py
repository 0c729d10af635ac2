import json

import pytest
from published import SHARED, needs_shared

import colomoto_sbcn as sbcn

pytestmark = needs_shared

FILES = SHARED / "files"
RECORDS = (FILES / "steps.jsonl").read_text().splitlines() if FILES.is_dir() else []


@pytest.mark.parametrize("record", [json.loads(line) for line in RECORDS], ids=lambda r: r["file"])
def test_steps_as_recorded(record):
    net = sbcn.load(FILES / record["file"])
    if not record["file"].endswith("ginml"):  # GINsim renames a few ids
        assert list(net.nodes) == record["nodes"]
    assert "".join(str(net.max_levels[node]) for node in net.nodes) == record["max_levels"]
    for state, successor in record["steps"]:
        assert "".join(map(str, net.step(state).values())) == successor


@pytest.mark.parametrize(("number", "node"), [(146, "Swe1"), (179, "FA")])
def test_conflicting_rules_warn(number, node):
    with pytest.warns(UserWarning, match=f'"{node}" conflict'):
        sbcn.load(FILES / "awkward" / f"{number}_conflicting_rules.zginml")


def test_a_file_that_libsbml_reads_in_part_is_refused():
    with pytest.raises(sbcn.ModelError, match=r"272_empty_apply.sbml, line \d+: .*<apply>"):
        sbcn.load(FILES / "awkward" / "272_empty_apply.sbml")


@pytest.mark.slow
def test_the_deep_model_solves_and_exports(tmp_path):
    net = sbcn.load(FILES / "awkward" / "248_deep.bnet")
    cost = {f"!{node}": 1 for node in net.nodes}
    controller = sbcn.solve(
        sbcn.Problem(sbcn.load(net, activate=net.nodes[:1]), initial=[], cost=cost)
    )
    steps = controller.transient + controller.cycle + controller.cycle[:1]
    for name in ("loop.bnet", "loop.sbml"):
        controller.save(tmp_path / name)
        loop = sbcn.load(tmp_path / name)
        assert [loop.step(step.state) for step in steps[:-1]] == [step.state for step in steps[1:]]
    assert controller.to_minibn()(steps[0].state) == steps[1].state

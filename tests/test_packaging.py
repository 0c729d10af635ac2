import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEEDS = list(map(Requirement, PROJECT["dependencies"]))


def test_the_conda_recipe_has_the_wheels_dependencies():
    recipe = (ROOT / "packaging" / "conda" / "meta.yaml").read_text().replace("-base", "")
    for need in NEEDS:
        assert need.marker or f"- {need.name} {need.specifier}\n" in recipe


@pytest.mark.parametrize(
    ("system", "machine", "is_capped"),
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False)],
)
def test_numba_is_capped_where_later_releases_have_no_wheels(system, machine, is_capped):
    platform = {"sys_platform": system, "platform_machine": machine}
    needs = [
        n for n in NEEDS if n.name == "numba" and (not n.marker or n.marker.evaluate(platform))
    ]
    assert all("0.62.1" in need.specifier for need in needs)
    assert any("0.63.0" not in need.specifier for need in needs) == is_capped

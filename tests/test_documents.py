"""The manual and the tutorials do what they say. pytest runs their ``>>>`` examples by itself."""

import re
import shlex
from fractions import Fraction
from pathlib import Path

import nbclient
import nbformat
import pytest

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorial(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    stored = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output for output in stored if output.get("name") == "stderr"] == []
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


def test_the_readmes_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"colomoto-sbcn (.*)", "".join(blocks("README.md", "sh")))
    assert len(commands) >= 3
    assert [main(shlex.split(command, comments=True)) for command in commands] == [0] * len(
        commands
    )
    assert "proved optimal" in capsys.readouterr().out and Path("closed_loop.sbml").exists()


def test_the_manuals_problem_file(write):
    problem = sbcn.Problem.load(write("p.toml", blocks("docs/problem-file.md", "toml")[0]))
    assert sbcn.solve(problem).average_cost == Fraction(1, 2)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = re.sub(r"`[^`\n]+`", "", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)

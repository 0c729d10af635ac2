"""The manual and the tutorials do what they say. pytest runs their ``>>>`` examples by itself."""

import re
import shlex
from fractions import Fraction
from pathlib import Path

import draw
import nbclient
import nbformat
import pytest
from PIL import Image

import colomoto_sbcn as sbcn
from colomoto_sbcn.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
REDRAW = "stale: run python docs/pictures/draw.py"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)


def shown_by(cell):
    """The words and figures of a cell's outputs, unless the clock or another tool decides them."""
    words = []
    for output in () if "varies" in cell.metadata.get("tags", ()) else cell.get("outputs", ()):
        data = output.get("data", {"text/plain": output.get("text")})
        if "image/png" in data:
            words.append("a picture")
        elif output.get("name") != "stderr":
            text = re.sub(r"<style.*?</style>|<.*?>", " ", data.get("text/html", ""), flags=re.S)
            words += (text or data["text/plain"]).split()
    return words


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_tutorial(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    stored = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output for output in stored if output.get("name") == "stderr"] == []
    before = [*map(shown_by, notebook.cells)]
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert [*map(shown_by, notebook.cells)] == before, "stale: see docs/contributing.md"
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md"])
def test_the_commands(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"colomoto-sbcn (.*)", "".join(blocks(page, "sh")))
    assert len(commands) >= 3
    assert [main(shlex.split(command, comments=True)) for command in commands] == [0] * len(
        commands
    )
    assert "proved optimal" in capsys.readouterr().out and Path("protocol.pdf").exists()


def test_the_manuals_problem_file(write):
    dish, modes = blocks("docs/problem-file.md", "toml")
    write("cell.bnet", "AKT, EGF\nMEK, EGF\nApoptosis, !AKT & !MEK\n")
    assert sbcn.plan(sbcn.Problem.load(write("dish.toml", dish))).total_cost < 0.01
    assert sbcn.solve(sbcn.Problem.load(write("p.toml", modes))).average_cost == Fraction(1, 2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pictures_are_of_the_examples_above_them(page):
    for name, examples in draw.pictures_of(page).items():
        with Image.open(draw.FOLDER / f"{name}.png") as picture:
            assert picture.info["examples"] == draw.digest(examples), f"{REDRAW} {name}"


def test_every_picture_is_shown_and_described():
    shown = [name for page in PAGES for name in draw.pictures_of(page)]
    stored = [path.stem for path in draw.FOLDER.glob("*.png")]
    assert sorted(shown) == sorted(stored) == sorted(draw.PLOTS)
    assert [page for page in PAGES if "![]" in page.read_text(encoding="utf-8")] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if draw.pictures_of(page)], ids=lambda page: page.name
)
def test_pictures_say_what_the_plots_say(page):
    for name, figure in draw.figures(page, draw.PLOTS):
        with Image.open(draw.FOLDER / f"{name}.png") as picture:
            assert picture.info["words"] == draw.words_of(figure), f"{REDRAW} {name}"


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

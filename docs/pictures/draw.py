"""Draws the manual's pictures from its own examples: ``python docs/pictures/draw.py [NAME ...]``.

The examples of a page are run down to the line that shows a picture, and its entry in `PLOTS` then
plots their results. Each file records those examples and the figure's words, so that the tests can
tell when it is stale.
"""

import contextlib
import doctest
import hashlib
import io
import re
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import SimpleNamespace

from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image, PngImagePlugin

import colomoto_sbcn as sbcn

FOLDER = Path(__file__).resolve().parent
PAGES = [FOLDER.parents[1] / "README.md", *sorted(FOLDER.parent.glob("*.md"))]

PLOTS: dict[str, Callable[[SimpleNamespace], Figure]] = {
    "clones": lambda page: sbcn.evaluate(page.dish, ["Toxin"]).plot(),
    "comparison": lambda page: sbcn.compare(page.problem, "plate.csv").plot(),
    "controller_run": lambda page: page.controller.plot(),
    "dose_curve": lambda page: page.curve.plot(),
    "dose_matrix": lambda page: page.table.plot(),
    "growth_curves": lambda page: page.best.plot(),
    "half_life": lambda page: page.best.plot(),
    "held_out": lambda page: page.fitted.plot(),
    "mean_run": lambda page: page.controller.plot(),
    "ostg": lambda page: page.controller.plot("ostg"),
    "reprogramming": lambda page: page.best.plot(nodes=["EKLF"]),
    "schedule": lambda page: page.best.plot(),
    "synergy": lambda page: page.table.plot_targets(),
    "targets": lambda page: page.table.plot_targets(),
    "time_course": lambda page: page.result.plot(),
    "waterfall": lambda page: page.result.plot(),
}


def pictures_of(page: Path) -> dict[str, list[doctest.Example]]:
    """Lists the pictures of a page, each with the examples above it.

    A page without examples only borrows its pictures, and has none of its own.
    """
    text = page.read_text(encoding="utf-8")
    found = {}
    for match in re.finditer(r"pictures/(\w+)\.png\)", text):
        examples = doctest.DocTestParser().get_examples(text[: match.start()])
        if examples:
            found[match[1]] = examples
    return found


def digest(examples: list[doctest.Example]) -> str:
    code = "".join(example.source for example in examples)
    return hashlib.sha256(code.encode()).hexdigest()


def words_of(figure: Figure) -> str:
    """Lists the titles, labels and legends of a figure. Its ticks depend on the fonts at hand."""
    texts = (text.get_text() for text in figure.findobj(Text) if text.get_visible())
    return "\n".join(
        sorted({text for text in texts if re.search(r"(?<![\\a-z])[A-Za-z]{3}", text)})
    )


def figures(page: Path, names: Collection[str]) -> Iterator[tuple[str, Figure]]:
    """Runs the examples of a page in a temporary folder, and plots its pictures among `names`."""
    variables: dict[str, object] = {}
    done = 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, examples in pictures_of(page).items():
            if name not in names:
                continue
            test = doctest.DocTest(examples[done:], variables, page.name, str(page), 0, None)
            doctest.DebugRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
                test, clear_globs=False
            )
            variables, done = test.globs, len(examples)
            yield name, PLOTS[name](SimpleNamespace(**variables))


def save(figure: Figure, examples: list[doctest.Example], path: Path) -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_text("examples", digest(examples))
    notes.add_text("words", words_of(figure))
    drawn = io.BytesIO()
    figure.savefig(drawn, format="png", dpi=110)
    # A palette makes the file a third of the size.
    picture = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True, pnginfo=notes)


def main(names: Collection[str]) -> None:
    if unknown := sorted(set(names) - PLOTS.keys()):
        sys.exit(f"There is no picture {unknown[0]!r}. Choose from: {', '.join(PLOTS)}.")
    for page in PAGES:
        for name, figure in figures(page, names):
            save(figure, pictures_of(page)[name], FOLDER / f"{name}.png")


if __name__ == "__main__":
    main(sys.argv[1:] or PLOTS)

"""Adds to the site what a page cannot hold if it is to read well on GitHub too."""

import base64
import io
import json
import re
from pathlib import Path
from typing import Any

from PIL import Image

import colomoto_sbcn as sbcn

REFERENCE = ["problems", "schedules", "measurements", "feedback", "screens", "records", "errors"]
# Words that people search for, and that the manual spells or says otherwise.
KEYWORDS = {
    "docs/command-line": "CLI, terminal, shell",
    "docs/concentrations": "pharmacokinetics, pharmacodynamics, PK, PD",
    "docs/growth": "tumor, cancer, relapse, toxicity",
    "docs/measurements": "calibration, calibrate, training, validation",
    "docs/problem-file": "knockdown, overexpression, perturbation",
}


def toctree(names: list[str]) -> str:
    return "\n".join(["```{toctree}", ":hidden:", "", *names, "```"])


def thumbnail(cells: list[dict[str, Any]]) -> str:
    """Returns the first picture of a notebook at a small size, as a URL that holds it."""
    outputs = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    stored = next(data["image/png"] for data in outputs if "image/png" in data)
    picture = Image.open(io.BytesIO(base64.b64decode("".join(stored))))
    picture.thumbnail((560, 360))
    small = io.BytesIO()
    picture.save(small, format="webp")
    return "data:image/webp;base64," + base64.b64encode(small.getvalue()).decode()


def card(notebook: Path) -> str:
    """Presents a tutorial by its title, its first paragraph and its first picture."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    heading, opening, *_ = "".join(cells[0]["source"]).split("\n\n")
    title = heading.lstrip("# ")
    picture = f"![The first figure of this tutorial]({thumbnail(cells)})"
    summary = " ".join(opening.split())
    return f"- [{picture} **{title}**](../tutorials/{notebook.name})\n\n  {summary}\n"


def gallery(folder: Path) -> str:
    notebooks = sorted(folder.glob("*.ipynb"), key=lambda path: int(path.name.split("_")[0]))
    cards = "\n".join(map(card, notebooks))
    pages = toctree([f"../tutorials/{notebook.stem}" for notebook in notebooks])
    return f"````{{container}} gallery\n{cards}````\n\n{pages}"


def link_to_entry(link: re.Match[str]) -> str:
    prefix = "~colomoto_sbcn" if link[1] in sbcn.__all__ else ""
    return f"{{py:obj}}`{prefix}.{link[1]}`"


def complete(app: Any, name: str, source: list[str]) -> None:
    text = source[0]
    if name == "docs/tutorials":
        app.env.note_reread()  # the folder may have changed
        cards = gallery(Path(app.srcdir, "tutorials"))
        # GitHub has no cards, and lists the folder.
        text = re.sub(r"(?s)<!-- gallery -->.*", lambda _: cards, text)
    if name == "docs/api":
        # On GitHub a name links to its source, and here to its entry.
        text = re.sub(r"\[`(\w+)`\]\(\.\./colomoto_sbcn/\S+\.py\)", link_to_entry, text)
        text += "\n" + toctree([f"reference/{page}" for page in REFERENCE])
    if name == "README":
        # Its own title is that of the landing page too.
        text = text.replace("# colomoto-sbcn\n", "# Overview\n", 1)
    if name in KEYWORDS:
        text += f"\n```{{eval-rst}}\n.. meta::\n   :keywords: {KEYWORDS[name]}\n```\n"
    source[0] = text


def setup(app: Any) -> None:
    app.connect("source-read", complete)
